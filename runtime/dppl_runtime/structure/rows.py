"""The row of an observation: the data that the loops around it have given it.

Outlined code tells of each round, look-up and assignment. The notes form a stack, of which an
observation keeps the top. They are read only if someone asks for the columns beside the data.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from dppl_runtime.context import context
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.structure.arrays import Array, Choice, as_text
from dppl_runtime.structure.domains import Known
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Routine, SomeNumber, Value
from dppl_runtime.values.nests import Record, Variant

_Sources = dict[str, Any]  # sequences by name, whose entries at one place belong together
_NOTED = {float, int, bool, str, Known, Choice, Record}
_MOST_NOTES = 300  # that are read for one observation
_MOST_PARTS = 8  # of parts of a sequence
_MOST_SEQUENCES = 1024  # that are remembered: the first, and the latest


class _Origin(NamedTuple):
    sequence: Value  # held, so that its identity stays its own
    sources: _Sources  # what it was made from, element by element
    table: _Sources  # the other arguments that were as long as those, and came with them


class _Part(NamedTuple):
    """The elements of a source at some places."""

    source: Value
    places: Value


class _Place(NamedTuple):
    origin: _Origin
    position: SomeNumber
    is_round: bool  # of a loop, and not a look-up


Notes = tuple[str, Any, "Notes"] | None  # a name, a value or a `_Place`, and the earlier notes


class Rows:
    def __init__(self, version: Callable[[Routine], Routine] = lambda function: function) -> None:
        self.version, self.versions = version, dict[int, tuple[Routine, Routine]]()
        self.latest: Notes = None
        self._origins: dict[int, _Origin] = {}

    def _keep(self, sequence: Value, sources: _Sources, table: _Sources) -> None:
        if len(self._origins) > _MOST_SEQUENCES:
            for key in list(self._origins)[_MOST_SEQUENCES // 4 : -_MOST_SEQUENCES // 4]:
                del self._origins[key]
        self._origins[id(sequence)] = _Origin(sequence, sources, table)

    def name(self, names: Sequence[str], values: Sequence[Value]) -> None:
        """A sequence keeps the first name that it has. The fields of a record come together."""
        for value in values:
            if type(value) is Record:
                self.name(list(vars(value)), list(vars(value).values()))
        new = {
            name: value
            for name, value in zip(names, values)
            if (type(value) is list or isinstance(value, Array)) and id(value) not in self._origins
        }
        for name, value in new.items():
            table = {
                n: x
                for n, x in new.items()
                if type(x) is type(value) is list and len(x) == len(value)
            }
            self._keep(value, {name: value}, table)

    def derived(self, result: Value, *sequences: Value) -> Value:
        """Note that the result has an element for each of theirs, and return it."""
        if origins := [found for x in sequences if (found := self._origins.get(id(x)))]:
            sources = {name: x for origin in origins for name, x in origin.sources.items()}
            self._keep(
                result, sources, {n: x for origin in origins for n, x in origin.table.items()}
            )
        return result

    def picked(self, result: Value, sequence: Value, places: Value) -> Value:
        """Note that the result has the sequence's elements at these places, and return it."""
        origin = self._origins.get(id(sequence))
        if origin and places is not None and not any(map(_is_deep, origin.sources.values())):
            parts = ({name: _Part(x, places) for name, x in part.items()} for part in origin[1:])
            self._keep(result, *parts)
        return result

    def visit(self, sequence: Value, index: SomeNumber, is_round: bool = True) -> None:
        if type(index) in (int, Known) and (origin := self._origins.get(id(sequence))):
            self.latest = "", _Place(origin, index, is_round), self.latest

    def note(self, name: str, value: Value) -> None:
        if type(value) in _NOTED or issubclass(type(value), Variant):
            self.latest = name, value, self.latest
        elif type(value) is tuple:
            for at, part in enumerate(value):
                self.note(f"{name}.{at}", part)


def _is_deep(source: Value) -> bool:
    """A recursion that takes the tail again and again is not followed for long."""
    for _ in range(_MOST_PARTS):
        if type(source) is not _Part:
            return False
        source = source.source
    return True


def current_rows() -> Rows:
    """Outlined code may outlive its trace, as a closure."""
    return context.rows or Rows()  # type: ignore[return-value]


def columns_of(notes: Notes, element: Callable[[Value, SomeNumber], Value]) -> dict[str, Value]:
    """The numbers and strings of a row, by name. Those from named sequences come first."""
    entries = list(islice(_unwound(notes), _MOST_NOTES))
    found: dict[str, Value] = {}
    for name, (sequence, index) in _places([x for _, x in entries if type(x) is _Place]).items():
        with suppress(Untraceable, IndexError):
            while type(sequence) is _Part:
                sequence, index = sequence.source, element(sequence.places, index)
            found |= _scalars(name, element(sequence, index))
    variables, fields = dict[str, Value](), dict[str, Value]()
    for name, value in reversed(entries):
        variables |= (own := _scalars(name, value))
        fields |= own if type(value) is Record else {}
    variables |= fields  # which a variable of the same name does not hide
    return found | {name: x for name, x in variables.items() if name and name not in found}


def _unwound(notes: Notes) -> Iterator[tuple[str, Any]]:
    while notes:
        name, value, notes = notes
        yield name, value


def _places(places: list[_Place]) -> dict[str, tuple[Value, SomeNumber]]:
    """Where the row is in each sequence, from the newest place to the oldest.

    A loop over a sequence settles that. One that is only looked up, and at several places, counts
    at that of the last look-up. The rest of a table counts if all that was read of it agrees.
    """
    read: dict[str, list[_Place]] = {}
    for place in places:
        for name in place.origin.sources:
            read.setdefault(name, []).append(place)
    last = next((place for place in places if not place.is_round), None)
    chosen = {}
    for name, found in reversed(read.items()):
        rounds = [place for place in found if place.is_round]
        is_clear = all(_is_same(place, found[0]) for place in found)
        if rounds or is_clear or (found := [x for x in found if last and _is_same(x, last)]):
            chosen[name] = (rounds or found)[0]
    result = {name: (x.origin.sources[name], x.position) for name, x in chosen.items()}
    for place in chosen.values():
        others = [x for name, x in chosen.items() if name in place.origin.table]
        if all(_is_same(place, other) for other in others):
            result |= {
                n: (x, place.position) for n, x in place.origin.table.items() if n not in read
            }
    return result


def _is_same(a: _Place, b: _Place) -> bool:
    return a.position is b.position or (a.position == b.position) is True


def _scalars(label: str, value: Value, depth: int = 0) -> dict[str, Value]:
    kind, inside = type(value), dict[str, Value]()
    if kind is Choice and (text := as_text(value)) is not None:
        value, kind = text, Known
    elif kind is list and value and all(type(c) is str and len(c) == 1 for c in value):
        value, kind = "".join(value), str
    if kind in ops.PLAIN or kind in (str, Known):
        return {re.sub(r"_\d*(?=$|\.)", "", label): value}  # without the compiler's suffixes
    if kind is Record:
        inside = dict(vars(value))
    elif kind is tuple:
        inside = {f"{label}.{at}": part for at, part in enumerate(value)}
    elif issubclass(kind, Variant):
        inside = {label: value.value}
    parts = (_scalars(name, part, depth + 1) for name, part in inside.items() if depth < 3)
    return {name: x for found in parts for name, x in found.items()}
