"""The library file whose names need no `include`."""

from functools import cache

from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.includes import LIBRARY
from dppl2pyro.syntax.parser import parse
from dppl2pyro.syntax.source import from_text, read_text

_NAME = "prelude.mc"


@cache
def parsed() -> t.Program:
    return parse(from_text(read_text(LIBRARY / _NAME), _NAME, "dppl", is_library=True))


def option() -> t.TypeDecl:
    """Its first constructor is `Some`, and its second `None`; the runtime relies on that."""
    return next(d for d in parsed().declarations if isinstance(d, t.TypeDecl))


def used_by(program: t.Program, resolved: tuple[t.Statement, ...]) -> tuple[t.Statement, ...]:
    """The prelude's types, and those of its functions that the program can reach."""
    needed = _variables(program)
    kept = []
    for statement in reversed(resolved):
        if not isinstance(statement, t.Let) or needed.intersection(t.bound_by(statement)):
            kept.append(statement)
            needed |= _variables(statement)
    return tuple(reversed(kept))


def _variables(root: t.Node) -> set[t.Binder]:
    return {node.binder for node in t.walk(root) if isinstance(node, t.Var)}
