"""Shapes: types without modifiers and effects, as Hindley-Milner inference finds them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from dppl2pyro.syntax import tree as t


@dataclass(eq=False, slots=True)
class Unknown:
    """A shape still to be found, and what is demanded of it so far."""

    level: int
    link: Shape | None = None
    numeric: bool = False  # Int or Float
    equatable: bool = False  # what `==` takes: a number, a Bool, a Char or a String
    nest: bool = False  # floats in tuples, records and sequences
    fields: dict[str, Shape] = field(default_factory=dict)
    mean: Shape | None = None  # this shape with its integers turned to floats


@dataclass(frozen=True, eq=False, slots=True)
class Known:
    """`head` is a built-in type's name, a record's sorted labels, or a variant's declaration."""

    head: str | tuple[str, ...] | t.TypeDecl
    parts: tuple[Shape, ...] = ()


Shape = Unknown | Known

FLOAT, INT, BOOL, CHAR = Known("Float"), Known("Int"), Known("Bool"), Known("Char")
UNIT = Known(())


def arrow(parameter: Shape, result: Shape) -> Known:
    return Known("->", (parameter, result))


def sequence(element: Shape) -> Known:
    return Known("[]", (element,))


def record(fields: dict[str, Shape]) -> Known:
    labels = tuple(sorted(fields, key=lambda label: (len(label) * label.isdigit(), label)))
    return Known(labels, tuple([fields[label] for label in labels]))


def follow(shape: Shape) -> Shape:
    end = shape
    while isinstance(end, Unknown) and end.link is not None:
        end = end.link
    while isinstance(shape, Unknown) and shape.link is not None:  # a long chain is walked once
        shape.link, shape = end, shape.link
    return end


def head_of(shape: Shape) -> str | tuple[str, ...] | t.TypeDecl | None:
    shape = follow(shape)
    return shape.head if isinstance(shape, Known) else None


def parts_of(shape: Shape) -> tuple[Shape, ...]:
    shape = follow(shape)
    return shape.parts if isinstance(shape, Known) else ()


def fields_of(shape: Shape) -> dict[str, Shape]:
    shape = follow(shape)
    if isinstance(shape, Unknown):
        return shape.fields
    return dict(zip(shape.head, shape.parts)) if isinstance(shape.head, tuple) else {}


def is_text(shape: Shape) -> bool:
    return head_of(shape) == "[]" and head_of(parts_of(shape)[0]) == "Char"


def walk(shape: Shape) -> Iterator[Shape]:
    """The shape and everything in it, demands included. What is shared comes once per use."""
    stack = [shape]
    while stack:
        shape = follow(stack.pop())
        yield shape
        if isinstance(shape, Known):
            stack += reversed(shape.parts)
        else:
            stack += shape.fields.values()
            if shape.mean is not None:
                stack.append(shape.mean)


def from_written(type: t.Type, variable: Callable[[str | None], Shape]) -> Shape:
    """The shape of an annotation. `variable` supplies type variables, and holes for None."""
    match type:
        case t.TFloat():
            return FLOAT
        case t.TVar():
            return variable(type.name)
        case t.TAll():
            return from_written(type.body, variable)
        case t.TArrow():
            parameter = from_written(type.parameter, variable)
            return arrow(parameter, from_written(type.result, variable))
        case t.TRecord():
            return record({k: from_written(v, variable) for k, v in type.fields.items()})
        case t.TName() if type.declaration or type.name != "Unknown":
            parts = tuple([from_written(part, variable) for part in type.arguments])
            return Known(type.declaration or type.name, parts)
    return variable(None)


def show_record(fields: dict[str, str], is_open: bool = False) -> str:
    if is_open and all(label.isdigit() and len(label) < 3 for label in fields):
        count = max(map(int, fields)) + 1
        return f"({', '.join(fields.get(str(i), '_') for i in range(count))}, …)"
    if not is_open and t.is_tuple(fields):
        return f"({', '.join(fields.values())})"
    return "{" + ", ".join([*(f"{k} : {v}" for k, v in fields.items()), *["…"] * is_open]) + "}"


def show_applied(name: str, parts: list[str]) -> str:
    if name == "[]":
        return "String" if parts == ["Char"] else f"[{parts[0]}]"
    return " ".join([name, *map(bracketed, parts)])


def bracketed(text: str, if_it_holds: str = " ") -> str:
    """The text in parentheses, if the given separator stands in it outside all brackets."""
    depth = 0
    for index, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and text.startswith(if_it_holds, index):
            return f"({text})"
    return text


def show(shape: Shape, depth: int = 6) -> str:
    """A shape for a message: what is not known yet is `_`."""
    shape = follow(shape)
    if depth == 0:
        return "…"
    if isinstance(shape, Unknown):
        if shape.fields:
            return show_record({k: show(v, depth - 1) for k, v in shape.fields.items()}, True)
        return "number" if shape.numeric else "_"
    parts = [show(part, depth - 1) for part in shape.parts]
    if isinstance(shape.head, tuple):
        return show_record(dict(zip(shape.head, parts)))
    if shape.head == "->":
        return f"{bracketed(parts[0], '->')} -> {parts[1]}"
    return show_applied(shape.head if isinstance(shape.head, str) else shape.head.name, parts)


def is_numeric(shape: Shape) -> bool:
    """Whether all values of the shape have one form: numbers in tuples and records."""
    return all(
        part.numeric if isinstance(part, Unknown) else _is_numeric_head(part.head)
        for part in walk(shape)
    )


def _is_numeric_head(head: object) -> bool:
    return head in ("Float", "Int", "Bool") or isinstance(head, tuple)
