"""The statements of one Python function, as they are being written."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from dppl2pyro import limits
from dppl2pyro.check import Checked
from dppl2pyro.check.shapes import Shape
from dppl2pyro.diagnostics import error_at
from dppl2pyro.lower import py
from dppl2pyro.lower.batching import Batching
from dppl2pyro.lower.comments import Comments
from dppl2pyro.lower.names import Scope
from dppl2pyro.lower.usage import Usage
from dppl2pyro.syntax import tree as t


@dataclass(frozen=True)
class Target:
    """Where a value goes: it is returned, assigned to `place`, or dropped."""

    kind: str
    place: ast.expr | None = None


RETURN, DROP = Target("return"), Target("drop")


def assign_to(place: ast.expr) -> Target:
    return Target("assign", place)


@dataclass
class Module:
    """What all functions of the generated module share."""

    checked: Checked
    usage: Usage
    batching: Batching
    comments: Comments
    sites: dict[t.Node, str]
    # The two ways in to the rest of this package, which calls back and forth.
    value: Callable[[Body, t.Expr], ast.expr]
    into: Callable[[Body, t.Expr, Target], None]
    names: dict[t.Node, str] = field(default_factory=dict)
    lazy: set[t.Binder] = field(default_factory=set)
    top: set[t.Binder] = field(default_factory=set)  # declared in the module itself
    classes: set[str] = field(default_factory=set)


class Body:
    def __init__(self, module: Module, scope: Scope, depth: int = 0) -> None:
        self.module, self.scope, self.depth = module, scope, depth
        self.usage, self.batching, self.names = module.usage, module.batching, module.names
        self.out: list[ast.stmt] = []
        self.nesting = 0  # of the expression being written
        self.outlined: set[t.Node] = set()
        self.tail_calls: set[t.Node] = set()
        self.loop_over: list[str] | None = None  # the parameters that a tail call assigns

    def inner(self, node: t.Node) -> Body:
        """The body of a function inside this one, for the code of `node`."""
        used = {self.names[binder] for binder in self.usage.free(node) if binder in self.names}
        body = Body(
            self.module, Scope(self.batching, self.names, used | self.module.classes), self.depth
        )
        body.nesting, body.scope.parameters = self.nesting, self.scope.parameters
        body.deepen(node, 1)
        return body

    def deepen(self, node: t.Node, levels: int) -> None:
        self.depth += levels
        if self.depth > limits.BLOCK_NESTING:
            raise error_at(
                node.span,
                f"blocks are nested deeper than the limit of {limits.BLOCK_NESTING}",
                "move an inner part into a declaration of its own",
            )

    def shape(self, node: t.Node) -> Shape:
        return self.module.checked.shapes.of[node]

    def value(self, node: t.Expr) -> ast.expr:
        """An expression for the node. Statements that have to come first are written."""
        return self.module.value(self, node)

    def into(self, node: t.Expr, target: Target) -> None:
        self.module.into(self, node, target)

    @contextmanager
    def block(self, node: t.Node, levels: int = 1) -> Iterator[list[ast.stmt]]:
        """Write to a separate list, for an indented block."""
        outer, self.out = self.out, []
        self.deepen(node, levels)
        try:
            yield self.out
        finally:
            self.out, self.depth = outer, self.depth - levels

    def deliver(self, value: ast.expr, target: Target) -> None:
        if target.kind == "return":
            self.out.append(ast.Return(value))
        elif target.place is not None:
            if not (isinstance(value, ast.Name) and py.same(value, target.place)):
                self.out.append(py.assign(target.place, value))
        elif not py.is_pure(value):
            is_call = isinstance(value, ast.Call)
            self.out.append(ast.Expr(value) if is_call else py.assign(py.name("_"), value))

    def stored(self, value: ast.expr, hint: str = "value") -> ast.expr:
        """The value in a form that can be used more than once."""
        if py.is_atom(value):
            return value
        name = py.name(self.scope.fresh(hint))
        self.out.append(py.assign(name, value))
        return name

    def operands(
        self, owner: t.Node, parts: Sequence[t.Expr | Callable[[], ast.expr]]
    ) -> list[ast.expr]:
        """Values from left to right. Where one needs statements, those before it are stored."""
        values: list[ast.expr] = []
        settled = 0
        for part in parts:
            mark = len(self.out)
            if isinstance(part, t.Literal | t.Var):
                value = self.value(part)
            else:
                with self.scope.holding(owner):
                    value = self.value(part) if isinstance(part, t.Expr) else part()
            if any(py.is_code(s) and not isinstance(s, ast.FunctionDef) for s in self.out[mark:]):
                later = self.out[mark:]
                del self.out[mark:]
                values[settled:] = [
                    v if py.is_pure(v) else self.stored(v) for v in values[settled:]
                ]
                self.out += later
                settled = len(values)
            values.append(value)
        return values
