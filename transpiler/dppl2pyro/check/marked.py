"""Marked types: shapes with a mark on each scalar, and two on each arrow.

The second pass sees only shapes without variables (`Layout`s): a polymorphic definition is
checked once for each layout at which it is used. Every scalar gets a mark, also integers and
values of unknown type; nothing ever lowers an integer's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from dppl2pyro import limits
from dppl2pyro.check.flows import Graph, Mark, Trail
from dppl2pyro.check.shape_pass import Shapes
from dppl2pyro.check.shapes import Known, Shape, Unknown, follow, record
from dppl2pyro.check.unify import TooLarge
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.annotations import constructor_parts

Layout = tuple[Any, ...]  # a head, as in `Known`, then the layouts of the parts
SCALAR: Layout = ("scalar",)
ELEMENT = "element"  # the one part of a sequence or a distribution
IN, OUT, BOTH = -1, 1, 0  # which way values pass through a position, seen from inside


@dataclass(eq=False, slots=True)
class Data:
    """A record, sequence, distribution or variant. A recursive variant contains itself."""

    parts: dict[Any, Marked]


@dataclass(eq=False, slots=True)
class Cell:
    content: Marked


@dataclass(eq=False, slots=True)
class Arrow:
    parameter: Marked
    result: Marked
    effect: Mark
    capture: Mark  # the lowest modifier among the values that the closure holds


Marked = Mark | Data | Cell | Arrow


class Types:
    """Makes marked types in a graph, and relates them."""

    def __init__(self, shapes: Shapes) -> None:
        self.graph = Graph()
        self.shapes = shapes
        self.chosen: dict[Unknown, Layout] = {}  # the layouts of generalised variables, for now

    def layout(self, shape: Shape) -> Layout:
        shape = follow(shape)
        if isinstance(shape, Unknown):
            if shape in self.chosen or not shape.fields:
                return self.chosen.get(shape, SCALAR)
            shape = record(shape.fields)
        assert isinstance(shape, Known)
        if isinstance(shape.head, str) and not shape.parts:
            return SCALAR
        return (shape.head, *[self.layout(part) for part in shape.parts])

    def fresh(self, shape: Shape) -> Marked:
        return self._build(self.layout(shape), {})

    def _build(self, layout: Layout, variants: dict[Layout, Data]) -> Marked:
        head, *parts = layout
        if layout == SCALAR:
            return self.graph.mark()
        if isinstance(head, t.TypeDecl):
            return variants.get(layout) or self._variant(layout, variants or {})
        built = [self._build(part, variants) for part in parts]
        if head == "->":
            return Arrow(built[0], built[1], self.graph.mark(), self.graph.mark())
        if head == "Ref":
            return Cell(built[0])
        return Data(dict(zip(head if isinstance(head, tuple) else [ELEMENT], built)))

    def _variant(self, layout: Layout, variants: dict[Layout, Data]) -> Data:
        if len(variants) > limits.NESTING // 10:
            raise TooLarge  # a variant that holds itself at ever larger arguments
        data = variants[layout] = Data({})
        for constructor in self.shapes.constructors.get(layout[0], []):
            payload, result = constructor_parts(constructor)  # type: ignore[misc]
            given = {v.name: part for v, part in zip(result.arguments, layout[1:])}  # type: ignore[union-attr]
            data.parts[constructor] = self._build(_written(payload, given, [0]), variants)
        return data

    def flow(self, source: Marked, target: Marked, steps: Trail = ()) -> None:
        """Subtyping: a value of `source` is used as a `target`."""
        pairs, seen = [(source, target)], set()
        for a, b in pairs:
            if a is b or (a, b) in seen:
                continue
            seen.add((a, b))
            match a, b:
                case Mark(), Mark():
                    self.graph.edge(a, b, steps)
                case Data(), Data():
                    pairs += [(v, b.parts[k]) for k, v in a.parts.items() if k in b.parts]
                case Cell(), Cell():
                    pairs += [(a.content, b.content), (b.content, a.content)]
                case Arrow(), Arrow():
                    pairs += [(b.parameter, a.parameter), (a.result, b.result)]
                    pairs += [(a.effect, b.effect), (a.capture, b.capture)]

    def lowest(self, *types: Marked) -> Mark:
        """The lowest modifier that values of these types hold or have captured."""
        return self.graph.lowest([mark for type in types for mark in held(type)])

    def promoted(self, type: Marked, context: Mark, steps: Trail) -> Marked:
        return rebuilt(type, lambda mark: self.graph.promoted(mark, context, steps), False)


def _written(type: t.Type, given: dict[str, Layout], size: list[int]) -> Layout:
    match type:
        case t.TVar():
            layout = given.get(type.name, SCALAR)
            size[0] += _size(layout)
            if size[0] > limits.TYPE_SIZE:
                raise TooLarge
            return layout
        case t.TArrow():
            return ("->", _written(type.parameter, given, size), _written(type.result, given, size))
        case t.TRecord():
            labels = record(type.fields).head  # type: ignore[arg-type]
            return (labels, *[_written(type.fields[k], given, size) for k in labels])  # type: ignore[union-attr]
        case t.TName() if type.declaration or type.arguments:
            parts = [_written(part, given, size) for part in type.arguments]
            return (type.declaration or type.name, *parts)
    return SCALAR


def _size(layout: Layout) -> int:
    return 1 + sum([_size(part) for part in layout[1:]])


def held(type: Marked) -> list[Mark]:
    """The marks of what a value holds. Of a function that is its capture alone."""
    found, seen, stack = [], set(), [type]
    while stack:
        match part := stack.pop():
            case Mark():
                found.append(part)
            case Arrow():
                found.append(part.capture)
            case Cell():
                stack.append(part.content)
            case Data() if part not in seen:
                seen.add(part)
                stack += part.parts.values()
    return found


def positions(type: Marked) -> Iterator[tuple[Mark, int]]:
    """Every mark of the type, with the direction of its position."""
    seen, stack = set(), [(type, OUT)]
    while stack:
        if (item := stack.pop()) in seen:
            continue
        seen.add(item)
        match item:
            case Mark() as mark, way:
                yield mark, way
            case Arrow() as arrow, way:
                stack += [(arrow.parameter, -way), (arrow.result, way)]
                stack += [(arrow.effect, way), (arrow.capture, way)]
            case Cell() as cell, _:
                stack.append((cell.content, BOTH))
            case Data() as data, way:
                stack += [(part, way) for part in data.parts.values()]


def rebuilt(type: Marked, change: Callable[[Mark], Mark], everywhere: bool) -> Marked:
    """A copy with changed marks: all of them, or only those that a value holds immutably."""
    copies: dict[Marked, Marked] = {}

    def copy(part: Marked) -> Any:
        if part in copies:
            return copies[part]
        result = part
        if isinstance(part, Mark):
            result = change(part)
        elif isinstance(part, Data):
            result = copies[part] = Data({})
            result.parts.update({key: copy(value) for key, value in part.parts.items()})
        elif isinstance(part, Arrow) and everywhere:
            parameter, outcome = copy(part.parameter), copy(part.result)
            result = Arrow(parameter, outcome, copy(part.effect), copy(part.capture))
        elif isinstance(part, Arrow):
            result = Arrow(part.parameter, part.result, part.effect, copy(part.capture))
        elif everywhere:
            result = Cell(copy(part.content))
        copies[part] = result
        return result

    return copy(type)
