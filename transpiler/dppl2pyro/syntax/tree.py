"""The syntax tree. Nodes are immutable and compare by identity, so later passes key tables on them.

The parser leaves names as `Name`, `PCon` and `TName` with text only. The resolver returns a tree
in which each of them points at its declaration or at a built-in.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

from dppl2pyro.builtins import Builtin
from dppl2pyro.methods import MethodKind
from dppl2pyro.syntax.source import Source, Span

_T = TypeVar("_T")


@dataclass_transform(frozen_default=True, eq_default=False)
def _node(cls: type[_T]) -> type[_T]:
    return dataclass(frozen=True, eq=False, slots=True)(cls)


@_node
class Node:
    span: Span


@_node
class Binder(Node):
    """One declaration of a variable. Shadowing makes a new one."""

    name: str


# Types, as written


@_node
class Type(Node):
    pass


@_node
class TName(Type):
    name: str
    arguments: tuple[Type, ...] = ()
    declaration: TypeDecl | None = None


@_node
class TVar(Type):
    name: str


@_node
class TFloat(Type):
    modifier: str  # "A", "P", "N", or "" to infer it


@_node
class TArrow(Type):
    parameter: Type
    result: Type
    effect: str = ""  # "Det", "Rnd", or "" to infer it


@_node
class TRecord(Type):
    fields: dict[str, Type]


@_node
class TAll(Type):
    name: str
    body: Type


# Patterns


@_node
class Pattern(Node):
    pass


@_node
class PAny(Pattern):
    pass


@_node
class PVar(Pattern):
    binder: Binder


@_node
class PLiteral(Pattern):
    value: bool | int | float | str  # a str is one character


@_node
class PRecord(Pattern):
    fields: dict[str, Pattern]
    exact: bool  # a tuple names all its components; a record pattern may leave some out


@_node
class PSequence(Pattern):
    """`[before] ++ rest ++ [after]`, or exactly `[before]` without a `rest`."""

    before: tuple[Pattern, ...]
    rest: Pattern | None = None
    after: tuple[Pattern, ...] = ()
    is_text: bool = False


@_node
class PCon(Pattern):
    name: str
    payload: Pattern
    declaration: ConDecl | None = None


@_node
class PAnd(Pattern):
    left: Pattern
    right: Pattern


@_node
class POr(Pattern):
    left: Pattern
    right: Pattern


@_node
class PNot(Pattern):
    inner: Pattern


# Expressions


@_node
class Expr(Node):
    pass


@_node
class Name(Expr):
    """A name that is not resolved: in a resolved tree, one that was reported as unknown."""

    text: str
    is_constructor: bool = False


@_node
class Var(Expr):
    binder: Binder


@_node
class Constructor(Expr):
    declaration: ConDecl


@_node
class Method(Node):
    kind: MethodKind
    fields: dict[str, Expr]


@_node
class Prim(Expr):
    builtin: Builtin
    method: Method | None = None


@_node
class Literal(Expr):
    value: bool | int | float | str  # a str is one character


@_node
class Text(Expr):
    value: str


@_node
class Lam(Expr):
    parameter: Pattern
    annotation: Type | None
    body: Expr


@_node
class App(Expr):
    function: Expr
    arguments: tuple[Expr, ...]


@_node
class Record(Expr):
    """A record or, with the labels "0", "1", …, a tuple. Fields are in the order written."""

    fields: dict[str, Expr]


@_node
class Update(Expr):
    record: Expr
    fields: dict[str, Expr]


@_node
class Project(Expr):
    record: Expr
    label: str


@_node
class Sequence(Expr):
    items: tuple[Expr, ...]


@_node
class If(Expr):
    condition: Expr
    then: Expr
    otherwise: Expr


@_node
class Logical(Expr):
    is_and: bool
    left: Expr
    right: Expr


@_node
class Arm(Node):
    pattern: Pattern
    body: Expr


@_node
class Match(Expr):
    subject: Expr
    arms: tuple[Arm, ...]


@_node
class Never(Expr):
    pass


@_node
class Block(Expr):
    statements: tuple[Statement, ...]
    result: Expr


# Statements: what precedes an `in` or a `;`, and the declarations of a file


@_node
class Statement(Node):
    pass


@_node
class Let(Statement):
    """`let pattern = value`, or `match value with pattern in`."""

    pattern: Pattern
    annotation: Type | None
    value: Expr


@_node
class Recursive(Statement):
    lets: tuple[Let, ...]


@_node
class Do(Statement):
    value: Expr


@_node
class Utest(Statement):
    left: Expr
    right: Expr
    using: Expr | None


@_node
class TypeDecl(Statement):
    name: str
    parameters: tuple[str, ...]
    alias: Type | None


@_node
class ConDecl(Statement):
    name: str
    type: Type


@_node
class Include(Statement):
    path: str


@_node
class Comment(Node):
    text: str


@_node
class Program(Node):
    declarations: tuple[Statement, ...]
    main: Expr | None
    comments: dict[Source, tuple[Comment, ...]]
    prelude: tuple[Statement, ...] = ()  # what it uses of the library without an `include`


def is_tuple(labels: tuple[str, ...] | dict[str, _T]) -> bool:
    return set(labels) == {str(index) for index in range(len(labels))}


def children(node: Node) -> list[Node]:
    """The expressions, statements and patterns directly inside a node, in evaluation order."""
    match node:
        case Var() | Literal() | PVar():
            return []
        case App():
            return [node.function, *node.arguments]
        case Prim(method=Method(fields=fields)) | Record(fields=fields):
            return list(fields.values())
        case Lam():
            return [node.parameter, node.body]
        case Let():
            return [node.value, node.pattern]
        case Block():
            return [*node.statements, node.result]
        case Update():
            return [node.record, *node.fields.values()]
        case Project(record=inner) | Do(value=inner):
            return [inner]
        case Sequence():
            return list(node.items)
        case If():
            return [node.condition, node.then, node.otherwise]
        case Logical() | PAnd() | POr():
            return [node.left, node.right]
        case Match():
            return [node.subject, *node.arms]
        case Arm():
            return [node.pattern, node.body]
        case Recursive():
            return list(node.lets)
        case Utest():
            return [node.left, node.right, *([node.using] if node.using else [])]
        case PRecord():
            return list(node.fields.values())
        case PSequence():
            return [*node.before, *([node.rest] if node.rest else []), *node.after]
        case PCon(payload=part) | PNot(inner=part):
            return [part]
        case Program():
            return [*node.prelude, *node.declarations, *([node.main] if node.main else [])]
    return []


def walk(node: Node) -> Iterator[Node]:
    """The node and all that is inside it, parents first."""
    stack = [node]
    while stack:
        node = stack.pop()
        yield node
        stack += reversed(children(node))


def is_irrefutable(pattern: Pattern) -> bool:
    return all(isinstance(part, PVar | PAny | PRecord) for part in walk(pattern))


def bound_by(node: Pattern | Statement) -> list[Binder]:
    """The variables that a pattern or a statement brings into scope."""
    match node:
        case Let():
            return bound_by(node.pattern)
        case Recursive():
            return [binder for let in node.lets for binder in bound_by(let)]
        case Pattern():
            return list(dict.fromkeys(p.binder for p in walk(node) if isinstance(p, PVar)))
    return []


def top_level(program: Program) -> list[Statement]:
    """The declarations, then the statements that lead up to the main expression's result."""
    leading = program.main.statements if isinstance(program.main, Block) else ()
    return [*program.prelude, *program.declarations, *leading]
