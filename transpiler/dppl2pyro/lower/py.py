"""Short ways to make Python `ast` nodes, and the two statements that `ast` lacks."""

import ast
from collections.abc import Iterable
from typing import Any, TypeVar

from dppl2pyro.syntax.source import Span

_Expr = TypeVar("_Expr", bound=ast.expr)


class Comment(ast.stmt):
    def __init__(self, text: str = "", is_trailing: bool = False) -> None:
        super().__init__()
        self.text, self.is_trailing = text, is_trailing


class Directive(Comment):
    """A comment of the compiler's own, which is meant for a tool."""


class Blank(ast.stmt):
    """An empty line."""


def name(identifier: str) -> ast.Name:
    return ast.Name(identifier)


def dotted(path: str) -> ast.expr:
    """A name from the compiler's own tables, such as `rt.miking.log`."""
    first, *attributes = path.split(".")
    node: ast.expr = name(first)
    for attribute in attributes:
        node = ast.Attribute(node, attribute)
    return node


def constant(value: Any) -> ast.Constant:
    return ast.Constant(value)


def tuple_of(items: Iterable[ast.expr] = ()) -> ast.Tuple:
    return ast.Tuple(list(items))


def call(function: str | ast.expr, *arguments: ast.expr, **keywords: ast.expr) -> ast.Call:
    head = dotted(function) if isinstance(function, str) else function
    return ast.Call(head, list(arguments), [ast.keyword(k, v) for k, v in keywords.items()])


def at(span: Span, node: ast.Call, can_fail: bool = False) -> ast.Call:
    """Mark a call that may have an effect. If it `can_fail`, its source line must stay known."""
    node.origin = (span, can_fail)  # type: ignore[attr-defined]
    return node


def placed(span: Span, node: _Expr, is_exact: bool = True) -> _Expr:
    """Mark a pure expression whose line a warning may name. If `is_exact`, that must stay known."""
    node.place = (span, is_exact)  # type: ignore[attr-defined]
    return node


def index(value: ast.expr, position: int) -> ast.expr:
    if isinstance(value, ast.Tuple | ast.List) and all(map(is_atom, value.elts)):
        return value.elts[position] if -len(value.elts) <= position < len(value.elts) else value
    return ast.Subscript(value, constant(position))


def assign(target: ast.expr, value: ast.expr) -> ast.Assign:
    return ast.Assign([target], value)


def parameters(names: Iterable[ast.arg], has_default: bool = False) -> ast.arguments:
    return ast.arguments([], list(names), None, [], [], None, [tuple_of()] * has_default)


def function(
    identifier: str,
    arguments: ast.arguments,
    body: list[ast.stmt],
    decorator: str = "",
    returns: ast.expr | None = None,
) -> ast.FunctionDef:
    decorators = [dotted(decorator)] if decorator else []
    return ast.FunctionDef(identifier, arguments, body, decorators, returns)


def docstring(text: str) -> ast.Expr:
    return ast.Expr(constant(text))


def negation(test: ast.expr) -> ast.expr:
    if isinstance(test, ast.Constant):
        return constant(not test.value)
    if isinstance(test, ast.UnaryOp) and isinstance(test.op, ast.Not):
        return test.operand
    if isinstance(test, ast.Compare) and isinstance(test.ops[0], ast.Eq | ast.NotEq):
        opposite = ast.NotEq() if isinstance(test.ops[0], ast.Eq) else ast.Eq()
        return ast.Compare(test.left, [opposite], test.comparators)
    return ast.UnaryOp(ast.Not(), test)


def junction(is_and: bool, tests: Iterable[ast.expr]) -> ast.expr:
    """`and` or `or`, without the constants that change nothing or that nothing can follow."""
    kind = ast.And if is_and else ast.Or
    kept: list[ast.expr] = []
    for test in tests:
        if isinstance(test, ast.Constant) and bool(test.value) == is_and:
            continue
        if isinstance(test, ast.Constant) and all(map(is_pure, kept)):
            return test
        if not is_and and kept and (either := _either_class(kept[-1], test)):
            kept[-1] = either
            continue
        is_same = isinstance(test, ast.BoolOp) and isinstance(test.op, kind)
        kept += test.values if is_same else [test]  # type: ignore[attr-defined]
    return ast.BoolOp(kind(), kept) if len(kept) > 1 else kept[0] if kept else constant(is_and)


def _either_class(first: ast.expr, second: ast.expr) -> ast.expr | None:
    match first, second:
        case (
            ast.Call(func=ast.Name(id="isinstance"), args=[value, known]),
            ast.Call(func=ast.Name(id="isinstance"), args=[other, new]),
        ) if same(value, other):
            classes = known.elts if isinstance(known, ast.Tuple) else [known]
            more = new.elts if isinstance(new, ast.Tuple) else [new]
            return call("isinstance", value, tuple_of([*classes, *more]))
    return None


def conditional(test: ast.expr, then: ast.expr, otherwise: ast.expr) -> ast.expr:
    match then, otherwise:
        case ast.Constant(value=bool(a)), ast.Constant(value=bool(b)) if a != b:
            return test if a else negation(test)
    return ast.IfExp(test, then, otherwise)


def is_unit(node: ast.expr | None) -> bool:
    return isinstance(node, ast.Tuple) and not node.elts


def is_atom(node: ast.expr) -> bool:
    return isinstance(node, ast.Name | ast.Constant) or is_unit(node)


def is_pure(node: ast.expr) -> bool:
    """Whether evaluating it later, twice or never makes no difference."""
    pending: list[ast.AST] = [node]
    while pending:
        part = pending.pop()
        if hasattr(part, "origin"):
            return False
        if not isinstance(part, ast.Lambda):
            pending += ast.iter_child_nodes(part)
    return True


def is_code(statement: ast.stmt) -> bool:
    return not isinstance(statement, Comment | Blank)


def same(a: ast.AST, b: ast.AST) -> bool:
    return type(a) is type(b) and ast.dump(a) == ast.dump(b)
