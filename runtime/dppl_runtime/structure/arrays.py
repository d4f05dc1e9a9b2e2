"""Sequences whose element can be taken for all rows of a loop at once.

They are Python sequences too, so code that does not know of them works, one element at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import index as as_integer
from typing import Any

import numpy as np

from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.structure.domains import Domain, Known, known
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import SEQUENCES, Record, Undecided, assemble, decided, parts

Change = Callable[[SomeNumber], SomeNumber]
_MOST_FORMS = 24  # of a value that is looked at: each is a path of its own


class Array(Sequence):
    """Its `length` is an integer, or `Known` if it differs between the rows of a loop."""

    length: SomeNumber

    def at(self, index: SomeNumber) -> Value:
        """The element at an index, which is not checked."""
        raise NotImplementedError

    def changed(self, change: Change) -> Array:
        """With a change to each number that belongs to the loop in which the sequence was made."""
        raise NotImplementedError

    @cached_property
    def items(self) -> list[Value]:
        return [self.at(index) for index in range(len(self))]

    def __len__(self) -> int:
        return as_integer(self.length)

    def __iter__(self) -> Iterator[Value]:
        return iter(self.items)

    def __getitem__(self, index: Any) -> Value:
        if type(index) is not slice:
            if type(self.length) is int and not -self.length <= as_integer(index) < self.length:
                raise IndexError(index)
            return self.at(self.length + index if index < 0 else index)
        if type(self.length) is not int and index == slice(None, None, -1):
            return Window(self, self.length - 1, -1, self.length)
        places = range(len(self))[index]
        return Window(self, places.start, places.step, len(places)) if places else []


class Column:
    """A value whose numbers belong to the rows of a domain: all elements of a sequence in one."""

    def __init__(self, value: Value, domain: Domain) -> None:
        self.value, self.domain = value, domain

    def at(self, index: SomeNumber) -> Value:
        return changed(
            self.value, lambda number: self.domain.trace.taken(number, self.domain, index)
        )

    def elements(self, rows: range) -> list[Value]:
        def of(value: Value) -> list[Value]:
            if type(value) is Known:
                return self.domain.flat(value)[np.arange(rows.start, rows.stop, rows.step)].tolist()
            if type(value) in (tuple, Record) and (found := parts(value)) and found[1]:
                return [assemble(found[0], list(row)) for row in zip(*map(of, found[1]))]
            return list(map(Column(value, self.domain).at, rows))

        return of(self.value)


class Window(Array):
    """Every `step`-th element of a source from `start` on. Without a source, those numbers."""

    def __init__(
        self, source: Column | Array | None, start: SomeNumber, step: int, length: SomeNumber
    ) -> None:
        if isinstance(source, Window):
            start, step, source = source._place(start), step * source.step, source.source
        self.source: Column | Array | None = source
        self.start, self.length = start, length
        self.step: int = step

    def _place(self, index: SomeNumber) -> SomeNumber:
        index = index if self.step == 1 else self.step * index
        return index if type(self.start) is int and not self.start else self.start + index

    def at(self, index: SomeNumber) -> Value:
        return self._place(index) if self.source is None else self.source.at(self._place(index))

    def changed(self, change: Change) -> Array:
        source = self.source.changed(change) if isinstance(self.source, Array) else self.source
        return Window(source, change(self.start), self.step, change(self.length))

    @cached_property
    def items(self) -> list[Value]:
        if type(self.source) is Column and type(self.start) is int:
            return self.source.elements(range(self.start, self._place(len(self)), self.step))
        return super().items


class Zipped(Array):
    def __init__(self, sides: Sequence[Array], length: SomeNumber) -> None:
        self.sides, self.length = sides, length

    def at(self, index: SomeNumber) -> Value:
        return tuple([side.at(index) for side in self.sides])

    def changed(self, change: Change) -> Array:
        return Zipped([side.changed(change) for side in self.sides], change(self.length))

    @cached_property
    def items(self) -> list[Value]:
        return list(zip(*self.sides)) if type(self.length) is int else super().items


class Concatenated(Array):
    def __init__(self, first: Array, second: Array) -> None:
        self.first, self.second, self.length = first, second, first.length + second.length

    def at(self, index: SomeNumber) -> Value:
        is_first, rest = index < self.first.length, index - self.first.length
        if type(is_first) is bool:
            return self.first.at(index) if is_first else self.second.at(rest)
        return either(is_first, self.first.at(index), self.second.at(rest))

    def changed(self, change: Change) -> Array:
        return Concatenated(self.first.changed(change), self.second.changed(change))

    @cached_property
    def items(self) -> list[Value]:
        return [*self.first, *self.second]


class Picked(Array):
    """The elements of a source at some places."""

    def __init__(self, source: Array, places: Array) -> None:
        self.source, self.places, self.length = source, places, places.length

    def at(self, index: SomeNumber) -> Value:
        return self.source.at(self.places.at(index))

    def changed(self, change: Change) -> Array:
        return Picked(self.source.changed(change), self.places.changed(change))


SEQUENCES.update((Window, Zipped, Concatenated, Picked))


class Choice(Undecided):
    """`cases[tag]` in each row, for data that differ in form. Looking at it is a branch.

    Cases that are `shared`, as strings are, hold nothing that belongs to a row.
    """

    __slots__ = ("_cases", "_is_shared", "_tags")

    def __init__(self, tags: SomeNumber, cases: list[Value], is_shared: bool) -> None:
        self._tags, self._cases, self._is_shared = tags, cases, is_shared

    def decided(self) -> Value:
        tags, possible = self._tags, range(len(self._cases))
        if type(tags) is Known:
            trace: Any = tags.domain.trace
            possible = np.unique(trace.domain.flat(tags)[trace.domain.flat(trace.mask())]).tolist()
        if not 0 < len(possible) <= _MOST_FORMS:
            raise Untraceable("a value has too many forms")
        return decided(self._cases[next((at for at in possible[:-1] if tags == at), possible[-1])])

    def __getattr__(self, label: str) -> Value:
        if label.startswith("_"):
            raise AttributeError(label)
        return getattr(self.decided(), label)

    def __eq__(self, other: object) -> Any:
        a, b = as_text(self), as_text(other)
        if a is None or b is None:
            return self.decided() == decided(other)
        domain = self._tags.domain.trace.domain
        return known(domain.lifted(a) == (b if type(b) is str else domain.lifted(b)), domain)

    def __ne__(self, other: object) -> Any:
        return ops.negation(self == other)


def as_text(value: Value) -> Known | str | None:
    """A string, or one that the data fix for each row. None for any other value."""
    if type(value) is not Choice:
        return value if type(value) is str else None
    if type(tags := value._tags) is not Known or set(map(type, value._cases)) != {str}:
        return None
    return Known(np.array(value._cases)[tags.values], tags.domain)


def either(condition: SomeNumber, a: Value, b: Value) -> Value:
    """`a` where the condition holds, and else `b`, without a branch and in any forms."""
    if a is b:
        return a
    if ops.is_number(a) and ops.is_number(b):
        return ops.select(condition, a, b)
    if type(a) is type(b) and type(a) in (tuple, Record):
        (form, left), (other, right) = parts(a), parts(b)  # type: ignore[misc]
        if form == other:
            return assemble(form, [either(condition, x, y) for x, y in zip(left, right)])
    texts = as_text(a), as_text(b)
    if type(condition) is Known and all(x is not None for x in texts):
        domain = condition.domain.trace.domain
        sides = [x if type(x) is str else domain.lifted(x) for x in texts]  # type: ignore[arg-type]
        joined = np.where(domain.lifted(condition), *sides)
        cases, tags = np.unique(joined, return_inverse=True)
        return Choice(Known(tags.reshape(joined.shape), domain), cases.tolist(), True)
    return Choice(ops.select(condition, 0, 1), [a, b], False)


def changed(value: Value, change: Change) -> Value:
    """The value with each of its numbers changed."""
    if type(value) is str or value is None:
        return value
    if ops.is_number(value):
        return change(value)
    if type(value) is Choice:
        if type(tags := change(value._tags)) is int:
            case = value._cases[tags]
            return case if value._is_shared else changed(case, change)
        cases = value._cases if value._is_shared else [changed(x, change) for x in value._cases]
        return Choice(tags, cases, value._is_shared)
    if isinstance(value, Array):
        return value.changed(change)
    if (found := parts(value)) is not None:
        return (
            assemble(found[0], [changed(part, change) for part in found[1]]) if found[1] else value
        )
    raise Untraceable("a loop gives functions")
