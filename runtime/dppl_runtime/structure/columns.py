"""From a Python list to arrays: one for each number in its elements, with offsets for ragged ones.

A list that was made inside a loop stands for one list in each of the loop's `R` rows. Its element
`j` of row `r` is then the entry `j R + r`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import chain
from operator import attrgetter, itemgetter
from typing import TYPE_CHECKING

import numpy as np

from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.arrays import Array, Change, Choice, Column, Window
from dppl_runtime.structure.domains import Domain, Known
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import SEQUENCES, Record, Suffix, Undecided, assemble, parts

if TYPE_CHECKING:
    from dppl_runtime.structure.trace import ModelTrace

_FEW_ARRAYS = 16  # in a list; fewer are chosen among by a branch, and not taken apart


class _InLoop(Exception):
    """The list holds numbers of a loop's rows."""


class Listed(Array):
    """A list, which is turned into arrays when a loop first asks for its elements."""

    def __init__(self, trace: ModelTrace, items: list[Value]) -> None:
        self.items, self.length, self._trace, self._domain = items, len(items), trace, trace.domain

    @cached_property
    def window(self) -> Window:
        try:
            return _Builder(self._trace.root).window(self.items)
        except _InLoop:
            return _Builder(self._domain).window(self.items)

    def at(self, index: SomeNumber) -> Value:
        if type(index) is int:
            return self.items[min(max(index, 0), self.length - 1)]
        return self.window.at(index)

    def changed(self, change: Change) -> Array:
        return self.window.changed(change)


SEQUENCES.add(Listed)


def as_array(trace: ModelTrace, sequence: Value) -> Array:
    """For a sequence that is not empty."""
    if isinstance(sequence, Array):
        return sequence
    if type(sequence) is range:
        return Window(None, sequence.start, sequence.step, len(sequence))
    if type(sequence) is Suffix:
        return as_array(trace, sequence.items)[sequence.start :]
    if id(sequence) not in trace.lists:
        items = sequence if type(sequence) is list else list(sequence)
        trace.lists[id(sequence)] = sequence, Listed(trace, items)
    return trace.lists[id(sequence)][1]


class _Builder:
    def __init__(self, owner: Domain) -> None:
        self.owner, self.trace = owner, owner.trace

    def window(self, items: list[Value]) -> Window:
        return Window(self._column(items), self.owner.rows, self.owner.size, len(items))

    def _column(self, items: list[Value]) -> Column:
        domain = Domain(self.trace, self.trace.root, len(items) * self.owner.size)
        return Column(self._value(items, domain), domain)

    def _known(self, values: np.ndarray, domain: Domain) -> Known:
        return Known(values.repeat(self.owner.size) if self.owner.depth else values, domain)

    def _value(self, items: list[Value], domain: Domain) -> Value:
        kinds = set(map(type, items))
        if kinds <= ops.PLAIN:
            try:
                kind = float if float in kinds else bool if kinds == {bool} else np.int64
                return self._known(np.array(items, kind), domain)
            except OverflowError:
                raise Untraceable("an integer is too large for an array") from None
        if any(issubclass(kind, Undecided) for kind in kinds):
            raise Untraceable("a sequence holds values whose form is not known")
        if all(map(ops.is_number, items)):
            return self._numbers(items, domain)
        if kinds == {tuple} and len(set(map(len, items))) == 1:
            places = range(len(items[0]))
            return tuple([self._value(list(map(itemgetter(at), items)), domain) for at in places])
        if kinds == {Record} and len(set(map(tuple, map(vars, items)))) == 1:
            columns = {label: list(map(attrgetter("__dict__"), items)) for label in vars(items[0])}
            return Record(**{k: self._value([x[k] for x in v], domain) for k, v in columns.items()})
        if kinds <= SEQUENCES and (kinds == {list} or len(items) >= _FEW_ARRAYS):
            return self._nested(items, domain)
        return self._by_form(items, domain)

    def _numbers(self, items: list[Value], domain: Domain) -> SomeNumber:
        trace, owner = self.trace, self.owner
        if not owner.depth and any(map(trace.varies, items)):
            raise _InLoop
        if set(map(type, items)) <= {Known, *ops.PLAIN}:
            return Known(np.concatenate(list(map(owner.flat, items))), domain)
        nodes = [trace.node_in(item, owner) for item in items]
        symbol = Symbol(
            trace, trace.graph.join(nodes, [owner.size] * len(nodes)), trace.kind_of(*items)
        )
        symbol.domain = domain
        return symbol

    def _nested(self, items: list[Sequence[Value]], domain: Domain) -> Value:
        lengths, size = np.array(list(map(len, items))), self.owner.size
        if not lengths.any():
            return []
        starts = (lengths.cumsum() - lengths)[:, None] * size + np.arange(size)
        length = int(lengths[0]) if lengths.min() == lengths.max() else self._known(lengths, domain)
        column = self._column(list(chain.from_iterable(items)))
        return Window(column, Known(starts.ravel(), domain), size, length)

    def _by_form(self, items: list[Value], domain: Domain) -> Value:
        """Where an element is of another form, a case repeats its own first element."""
        numbers: dict[Hashable, int] = {}
        tags = [numbers.setdefault(_form_of(item), len(numbers)) for item in items]
        firsts = [items[at] for at in np.unique(tags, return_index=True)[1]]
        is_shared = all(_parts_of(item) is None for item in firsts)
        cases = [
            first
            if is_shared
            else self._case([x if t == tag else first for x, t in zip(items, tags)], domain)
            for tag, first in enumerate(firsts)
        ]
        if len(cases) == 1 and (not is_shared or type(cases[0]) is str):
            return cases[0]
        return Choice(self._known(np.array(tags), domain), cases, is_shared)

    def _case(self, items: list[Value], domain: Domain) -> Value:
        if (found := _parts_of(items[0])) is None:
            return self._by_form(items, domain)
        columns = zip(*[_parts_of(item)[1] for item in items])
        return assemble(found[0], [self._value(list(column), domain) for column in columns])


def _parts_of(item: Value) -> Value:
    """None for what is not taken apart: a string, a function, an array, or a posterior."""
    is_whole = isinstance(item, Array) or getattr(item, "_parameters", None) == ()
    return None if is_whole else parts(item)


def _form_of(item: Value) -> Hashable:
    found = _parts_of(item)
    return found[0] if found else item if type(item) is str else id(item)
