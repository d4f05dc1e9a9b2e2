"""Shapes as type hints. The runtime reads them to convert what a Python caller passes."""

import ast

from dppl2pyro.check import shapes as s
from dppl2pyro.lower import py
from dppl2pyro.lower.names import is_attribute
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t

_SIMPLE = {"Float": "Float", "Int": "int", "Bool": "bool", "Char": "str", "Dist": "rt.Distribution"}
_DEEPEST = 8


class Hints:
    def __init__(self, generalised: set[s.Unknown], names: dict[t.Node, str]) -> None:
        self.generalised, self.names = generalised, names

    def result(self, shape: s.Shape) -> ast.expr:
        """A result is not checked, so its records need not list their fields."""
        return py.constant(None) if s.head_of(shape) == () else self.of(shape, 0, False)

    def of(self, shape: s.Shape, depth: int = 0, lists_fields: bool = True) -> ast.expr:
        def inner(part: s.Shape) -> ast.expr:
            return self.of(part, depth + 1, lists_fields)

        shape, head, fields = s.follow(shape), s.head_of(shape), s.fields_of(shape)
        if depth > _DEEPEST:
            return py.name("Any")
        if isinstance(head, tuple) and t.is_tuple(head):
            parts = [inner(part) for part in fields.values()]
            return _generic("tuple", parts or [py.tuple_of()])
        if fields and not lists_fields:
            return py.name("Any") if head is None else py.dotted("rt.Record")
        if fields:
            hints = {label: inner(part) for label, part in fields.items()}
            listed = ast.Call(py.dotted("rt.record"), [], keywords(hints))
            return ast.Subscript(py.dotted("rt.Annotated"), py.tuple_of([py.name("Any"), listed]))
        if isinstance(shape, s.Unknown):
            return py.name(
                "Any" if not shape.numeric else "Number" if shape in self.generalised else "int"
            )
        if head == "[]":
            if s.is_text(shape):
                return py.dotted("str" if lists_fields else "rt.String")
            return _generic("list", [inner(shape.parts[0])])
        if head == "->":
            parameters = []
            while s.head_of(shape) == "->":
                parameter, shape = s.parts_of(shape)
                parameters.append(self.of(parameter, depth + 1))
            result = py.constant(None) if s.head_of(shape) == () else inner(shape)
            return _generic("Callable", [ast.List(parameters), result])
        if head is prelude.option() and head in self.names and lists_fields:
            return _generic(self.names[head], [inner(shape.parts[0])])
        if isinstance(head, t.TypeDecl):
            return py.name(self.names.get(head, "Any"))
        return py.dotted(_SIMPLE.get(str(head), "Any"))


def _generic(name: str, parts: list[ast.expr]) -> ast.expr:
    return ast.Subscript(py.name(name), parts[0] if len(parts) == 1 else py.tuple_of(parts))


def keywords(fields: dict[str, ast.expr]) -> list[ast.keyword]:
    """Fields as keyword arguments. A label that is no identifier stays a string."""
    return [
        ast.keyword(label, value)
        if is_attribute(label)
        else ast.keyword(None, ast.Dict([py.constant(label)], [value]))
        for label, value in fields.items()
    ]
