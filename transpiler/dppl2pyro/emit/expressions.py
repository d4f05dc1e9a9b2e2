"""Python expressions as documents, with the brackets that precedence asks for and no others."""

import ast
from collections.abc import Sequence

from dppl2pyro.emit.layout import SOFT, SPACE, Break, Doc, Group, Origin, indented

LOWEST, TEST, OR, AND, NOT, COMPARE, BIT_OR, BIT_AND, SUM, PRODUCT, UNARY, ATOM = range(12)
_BINARY = {
    ast.Add: ("+", SUM),
    ast.Sub: ("-", SUM),
    ast.Mult: ("*", PRODUCT),
    ast.Div: ("/", PRODUCT),
    ast.BitAnd: ("&", BIT_AND),
    ast.BitOr: ("|", BIT_OR),
}
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t", "\r": "\\r"}
_LAST_COMMA = Break("", ",", ends_line=False)
_LONGEST_STRING = 72


def escaped(character: str) -> str:
    return _ESCAPES.get(character) or (
        character if character.isprintable() else ascii(character)[1:-1]
    )


def bracketed(opening: Doc, items: Sequence[Doc], closing: str, fills: bool = False) -> Doc:
    """On one line; or the items on a line of their own; or one to a line."""
    if not items:
        return Group(opening, closing)
    parts = [part for item in items for part in (item, ",", SPACE)][:-2]
    inner = Group(*parts, _LAST_COMMA, fills=fills) if len(items) > 1 else items[0]
    return Group(opening, indented(SOFT, inner), SOFT, closing)


def standalone(node: ast.expr) -> Doc:
    """An expression after `=`, `return` or `if`, which needs brackets only if it is broken."""
    doc = bare(node)
    is_open = _precedence(node) < ATOM or isinstance(node, ast.Tuple) and len(node.elts) > 1
    if not is_open:
        return doc
    opening, closing = Break("", "(", ends_line=False), Break("", ")", ends_line=False)
    return Group(opening, indented(SOFT, doc), SOFT, closing)


def bare(node: ast.expr) -> Doc:
    """The same, but a tuple has no brackets of its own."""
    if isinstance(node, ast.Tuple) and len(node.elts) > 1:
        items = [part for item in node.elts for part in (expression(item, TEST), ",", SPACE)]
        return Group(*items[:-2], _LAST_COMMA)
    return expression(node)


def expression(node: ast.expr, least: int = LOWEST) -> Doc:
    doc = _expression(node)
    if not isinstance(node, ast.Call) and (origin := _origin(node)):
        doc = Group(*origin, doc)
    return Group("(", indented(SOFT, doc), SOFT, ")") if _precedence(node) < least else doc


def _origin(node: ast.expr) -> list[Origin]:
    mark = getattr(node, "origin", None) or getattr(node, "place", None)
    return [Origin(*mark)] if mark else []


def _precedence(node: ast.expr) -> int:
    match node:
        case ast.Lambda():
            return LOWEST
        case ast.IfExp():
            return TEST
        case ast.BoolOp():
            return AND if isinstance(node.op, ast.And) else OR
        case ast.Compare():
            return COMPARE
        case ast.BinOp():
            return _BINARY[type(node.op)][1]
        case ast.UnaryOp():
            return NOT if isinstance(node.op, ast.Not) else UNARY
        case ast.Constant(value=int() | float() as number) if repr(number).startswith("-"):
            return UNARY
    return ATOM


def _expression(node: ast.expr) -> Doc:
    match node:
        case ast.Name():
            assert node.id.isidentifier(), node.id
            return node.id
        case ast.Constant():
            return _string(node.value) if isinstance(node.value, str) else repr(node.value)
        case ast.Attribute():
            assert node.attr.isidentifier(), node.attr
            return Group(expression(node.value, ATOM), f".{node.attr}")
        case ast.Call():
            items = [*map(expression, node.args), *map(_keyword, node.keywords)]
            opening = Group(*_origin(node), "(")  # so the brackets break for a call inside them
            return Group(expression(node.func, ATOM), bracketed(opening, items, ")"))
        case ast.Tuple() if len(node.elts) == 1:
            return Group("(", expression(node.elts[0]), ",)")
        case ast.Tuple() | ast.List():
            left, right = "()" if isinstance(node, ast.Tuple) else "[]"
            items = [expression(item) for item in node.elts]
            return bracketed(left, items, right, fills=all(map(_is_data, node.elts)))
        case ast.Dict():
            pairs = [
                Group(expression(k), ": ", expression(v))
                for k, v in zip(node.keys, node.values)
                if k
            ]
            return bracketed("{", pairs, "}", fills=all(map(_is_data, node.values)))
        case ast.Starred():
            return Group("*", expression(node.value, ATOM))
        case ast.Subscript():
            return Group(expression(node.value, ATOM), _subscript(node.slice))
        case ast.ListComp(generators=[loop]):
            source = Group("for ", standalone(loop.target), " in ", expression(loop.iter, OR))
            return bracketed("[", [Group(expression(node.elt), SPACE, source)], "]")
        case ast.Lambda():
            listed = ", ".join(map(str, parameters(node.args)))
            return Group(f"lambda {listed}: " if listed else "lambda: ", _lambda_body(node.body))
    return _operators(node)


def _lambda_body(node: ast.expr) -> Doc:
    return expression(node) if isinstance(node, ast.Tuple) else standalone(node)


def _operators(node: ast.expr) -> Doc:
    level = _precedence(node)
    match node:
        case ast.BinOp():
            parts: list[Doc] = []
            while isinstance(node, ast.BinOp) and _precedence(node) == level:
                parts[:0] = [
                    SPACE,
                    f"{_BINARY[type(node.op)][0]} ",
                    expression(node.right, level + 1),
                ]
                node = node.left
            return Group(expression(node, level), *parts)
        case ast.BoolOp():
            word = "and " if level == AND else "or "
            first, *others = [expression(value, NOT) for value in node.values]
            return Group(first, *[part for other in others for part in (SPACE, word, other)])
        case ast.Compare():
            left, right = (expression(side, level + 1) for side in (node.left, node.comparators[0]))
            return Group(left, SPACE, f"{_COMPARISONS[type(node.ops[0])]} ", right)
        case ast.UnaryOp(op=ast.Not()):
            return Group("not ", expression(node.operand, COMPARE))
        case ast.UnaryOp():
            return Group("-", expression(node.operand, ATOM))
    assert isinstance(node, ast.IfExp), node
    then, test = expression(node.body, OR), expression(node.test, OR)
    return Group(then, SPACE, "if ", test, SPACE, "else ", expression(node.orelse, TEST))


def _subscript(node: ast.expr) -> Doc:
    if isinstance(node, ast.Slice):
        ends = [
            repr(getattr(end, "value", "")).strip("'")
            for end in (node.lower, node.upper, node.step)
        ]
        return f"[{':'.join(ends if node.step else ends[:2])}]"
    if isinstance(node, ast.Tuple) and node.elts:
        return bracketed("[", [expression(item) for item in node.elts], "]")
    return Group("[", expression(node), "]")


def _keyword(keyword: ast.keyword) -> Doc:
    assert keyword.arg is None or keyword.arg.isidentifier(), keyword.arg
    return Group(f"{keyword.arg}=" if keyword.arg else "**", expression(keyword.value))


def parameters(arguments: ast.arguments) -> list[Doc]:
    docs: list[Doc] = [
        Group(f"{a.arg}: ", expression(a.annotation)) if a.annotation else a.arg
        for a in arguments.args
    ]
    return [*docs[:-1], f"{arguments.args[-1].arg}=()"] if arguments.defaults else docs


def _is_data(node: ast.expr) -> bool:
    """Numbers, and short tuples of them, fill their lines."""
    if isinstance(node, ast.Tuple):
        return len(node.elts) <= 4 and all(isinstance(item, ast.Constant) for item in node.elts)
    return isinstance(node, ast.Constant) and not isinstance(node.value, str)


def _string(text: str) -> Doc:
    pieces = [""]
    for character in map(escaped, text):
        is_full = len(pieces[-1]) >= _LONGEST_STRING - 12 * pieces[-1].endswith(" ")
        pieces += [""] * (is_full and len(text) > _LONGEST_STRING)
        pieces[-1] += character
    if len(pieces) == 1:
        return f'"{pieces[0]}"'
    lines = [part for piece in pieces for part in (SPACE, f'"{piece}"')]
    return Group("(", indented(SOFT, *lines[1:]), SOFT, ")")
