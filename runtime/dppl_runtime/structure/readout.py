"""Values of a trace, such as its result or a distribution, computed at many points."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dppl_runtime.distributions.base import Distribution
from dppl_runtime.fused.density import Compiled
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.arrays import Array
from dppl_runtime.structure.domains import Domain, Known
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import Outline, Undecided, parts


class Reader(NamedTuple):
    """From the rows of a `Readout` to an array by point, row of the value's loop, and leaf."""

    read: Callable[[np.ndarray], np.ndarray]
    outline: Outline
    kinds: list[type]  # of the leaves
    nodes: list[int]  # none, if the value depends on no draw


class Readout:
    """First `add` the values, and then read them from the `rows` of some points."""

    def __init__(self, trace: ModelTrace, inputs: list[int], order: np.ndarray) -> None:
        self._trace, self._inputs, self._order = trace, inputs, order
        self._starts: dict[int, int] = {}
        self.width = 0

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._trace, self._inputs, list(self._starts), self._order)

    def rows(self, points: np.ndarray) -> np.ndarray:
        return self._compiled.rows(points) if self._starts else np.empty((len(points), 0))

    def add(self, value: Value, domain: Domain) -> Reader:
        """It has to be a nest of numbers, of one form in all rows."""
        if isinstance(value, Undecided):
            raise Untraceable("the form of a value is not known")
        if ops.is_number(value):
            return self._number(value, domain)
        if isinstance(value, Array):
            return self._array(value, domain)
        if (found := parts(value)) is None or isinstance(value, Distribution) and not found[1]:
            raise Untraceable("a value holds more than numbers")
        inside = [self.add(part, domain) for part in found[1]]

        def read(rows: np.ndarray) -> np.ndarray:
            empty = np.empty((len(rows), domain.size, 0))
            return np.concatenate([empty, *(reader.read(rows) for reader in inside)], 2)

        key = getattr(value, "_plain", found[0][0]), found[0][1]
        outline = key, tuple([reader.outline for reader in inside])
        kinds = [kind for reader in inside for kind in reader.kinds]
        return Reader(read, outline, kinds, [node for reader in inside for node in reader.nodes])

    def _number(self, number: Value, domain: Domain) -> Reader:
        kinds = [self._trace.kind_of(number)]
        if type(number) in (Known, *ops.PLAIN):
            if kinds == [int] and np.abs(domain.flat(number)).max() > 2**53:
                raise Untraceable("an integer is too large for an array")
            return Reader(
                lambda rows: _spread(domain.flat(number)[None], rows, domain), None, kinds, []
            )
        node = self._trace.node_in(number, domain)
        size = self._trace.graph.size(node) or 1
        start = self._starts.setdefault(node, self.width)
        self.width = max(self.width, start + size)
        return Reader(
            lambda rows: _spread(rows[:, start : start + size], rows, domain), None, kinds, [node]
        )

    def _array(self, array: Array, domain: Domain) -> Reader:
        length = array.length
        if type(length) is Known and length.values.min() < length.values.max():
            raise Untraceable("a value is ragged")
        length = int(getattr(length, "values", np.array(length)).max())
        inner = Domain(self._trace, domain, length)
        with self._trace.within(inner):
            element = self.add(array.at(inner.counter), inner)
        outline = (list, length), (element.outline,) * length

        def read(rows: np.ndarray) -> np.ndarray:
            return element.read(rows).reshape(len(rows), domain.size, length * len(element.kinds))

        return Reader(read, outline, element.kinds * length, element.nodes)

    def node(self, node: int, domain: Domain) -> Reader:
        with self._trace.within(domain):
            return self._number(Symbol(self._trace, node), domain)


def _spread(values: np.ndarray, rows: np.ndarray, domain: Domain) -> np.ndarray:
    return np.broadcast_to(values, (len(rows), domain.size))[..., None]
