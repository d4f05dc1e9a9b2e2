"""The trace of a whole model, whose draws and weights must not be repeated with its branches."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from dppl_runtime.batching.calls import TailCall, call
from dppl_runtime.context import context, followed
from dppl_runtime.errors import current_line
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.graphs.tracing import Outcome
from dppl_runtime.structure.domains import Domain, Known
from dppl_runtime.structure.events import Flag, Irregular, Opaque, Site
from dppl_runtime.structure.links import Links
from dppl_runtime.structure.numbers import RowTrace
from dppl_runtime.structure.unknowns import Unknown, reach_of
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Routine, SomeNumber, Truth, Value

_Result = TypeVar("_Result")
_MOST_PATHS_IN_A_LOOP = 300
_MOST_OPAQUE = 200  # calls; each costs a failed trace, and a walk through all that it holds

# For each name, a number for the draws of it so far. Paths that agree in it share their next draw.
_Drawn = dict[str, int]


class _Done(NamedTuple):
    """A draw, a weight or a call that a run of a function has behind it."""

    decisions: int  # before it
    result: Value
    drawn: _Drawn  # after it


class ModelTrace(RowTrace):
    """A rerun of a function looks up what happened before the decision at which it turns off."""

    is_density = True
    most_nodes = 30_000_000
    has_unknown_rows = False  # whether code in such a loop may be left untraced

    def __init__(self) -> None:
        super().__init__()
        self.links = Links(self.graph)
        self.attempts = Counter[Hashable]()  # to trace a loop once, by its code and depth
        self.unrolled: dict[Hashable, Exception] = {}  # those that failed, and why
        self._drawn: _Drawn = {}
        self._tokens: dict[Hashable, int] = {}
        self._done: list[_Done] = []  # in the latest run of the current function
        self._place = 0  # in that list
        self._first: _Drawn = {}  # at the start of the current function
        self._ends: list[tuple[Truth, _Drawn]] = []  # of its paths, each with its rows
        self._open = Counter[object]()  # the code of the functions that are running
        self._opaque = 0

    @property
    def is_in_a_branch(self) -> bool:
        return self._path.count(self.graph.one) < len(self._path)

    # Effects

    def effect(self, perform: Callable[..., _Result], *arguments: Value) -> _Result:
        if context.trace is not self:
            self.refuse("it draws or observes in a loop whose length depends on a draw")
        if self._place == len(self._done):
            result = call(perform, arguments)
            self._done.append(_Done(len(self._decided), result, self._drawn))
        _, result, self._drawn = self._done[self._place]
        self._place += 1
        return result

    def site(self, name: str, term: Number, distribution: Value, value: Value) -> Site:
        place = current_line(), len(self.events), self.domain, self.mask(), self.here().node
        row = getattr(context.rows, "latest", None)
        site = Site(name, *place, self.symbol(term).node, distribution, value, row)
        self.events.append(site)
        return site

    def coordinates(self, name: str, dimension: int) -> tuple[int, tuple[int, ...], list[Number]]:
        """For the next draw of a name, its token, its inputs, and its coordinates in each row."""
        graph, domain, rows = self.graph, self.domain, self.domain.flat(self.mask())  # type: ignore[arg-type]
        count = int(rows.sum())
        form = dimension, count, domain.depth and np.packbits(rows).tobytes()
        token = self._token((name, self._drawn.get(name, 0), form))
        self._drawn = {**self._drawn, name: token}
        if not (domain.depth and dimension):
            inputs = tuple([graph.input((token, axis)) for axis in range(dimension)])
            return token, inputs, self.symbols(inputs)
        array = graph.array(token, count * dimension)
        firsts = (rows.cumsum() - 1).clip(0) * dimension
        places = [graph.data((firsts + axis).reshape(domain.shape)) for axis in range(dimension)]
        return token, (array,), self.symbols([graph.gather(array, index) for index in places])

    def _token(self, history: Hashable) -> int:
        return self._tokens.setdefault(history, len(self._tokens) + 1)

    def flag(self, kind: str, condition: Truth) -> None:
        if condition is not False and self.bound((self.here() & condition).node) is not False:
            self.events.append(Flag(kind, self.here().node, self.symbol(condition).node))

    def fail_if(self, condition: Number) -> None:
        self.flag("fault", condition)  # type: ignore[arg-type]

    @contextmanager
    def tentatively(self) -> Iterator[Callable[[], None]]:
        """Gives what takes back all effects from here on. An exception does so too."""
        count, drawn, paths = len(self.events), self._drawn, self._paths

        def rewind() -> None:
            del self.events[count:]
            self._drawn, self._paths = drawn, paths

        try:
            yield rewind
        except Exception:
            rewind()
            raise

    # Calls

    def scope(self, function: Routine, arguments: tuple[Value, ...]) -> Value:
        if not self.is_in_a_branch:
            self._paths = 0
        return self.effect(self._called, function, arguments)

    def joined_paths(self, function: Routine, arguments: tuple[Value, ...]) -> Value:
        """A call that is a part of an effect, and not one of its own."""
        return super().scope(function, arguments)

    def _called(self, function: Routine, arguments: tuple[Value, ...]) -> Value:
        """Where a recursion cannot be traced, its outermost call becomes unknown."""
        function = followed(function)
        self._open[code := getattr(function, "__code__", None)] += 1
        try:
            with self.tentatively():
                return self.joined_paths(function, arguments)
        except Untraceable as refusal:
            if self._open[code] > 1:
                raise
            return self.unknown(refusal, (function, arguments))
        finally:
            self._open[code] -= 1

    def unknown(self, refusal: Untraceable, values: Value) -> Unknown:
        """The result of running the code among the values on the others."""
        if self.domain.depth and not self.has_unknown_rows or self._opaque >= _MOST_OPAQUE:
            raise refusal
        if (reach := reach_of(self, values)).has_effects:
            raise refusal
        self._opaque += 1
        graph, used = self.graph, (self.here().node, *reach.nodes)
        node = graph.add("opaque", *[graph.summed(x, 1) for x in used], detail=self._opaque)
        self.events.append(Opaque(node, refusal, frozenset(reach.names), reach.weighs))
        return Unknown(Symbol(self, node), refusal)

    def derivative(self, f: Callable[[Value], Value], x: Value, dx: Value) -> Value:
        with self.unrolling():  # only scalars have tangents
            return super().derivative(f, x, dx)

    # Branches

    def _outcomes(self, target: TailCall) -> list[Outcome]:
        outer = self._done, self._place, self._first, self._ends, self._called_in
        self._done, self._first, self._ends, self._called_in = [], self._drawn, [], self.domain
        try:
            outcomes = super()._outcomes(target)
            self._drawn = self._merged(self._ends)
            return outcomes
        finally:
            self._done, self._place, self._first, self._ends, self._called_in = outer

    def _along(self, target: TailCall, decisions: list[bool]) -> Value:
        self._done = [done for done in self._done if done.decisions < len(decisions)]
        self._place, self._drawn = 0, self._first
        result = super()._along(target, decisions)
        self._ends.append((self.mask(), self._drawn))
        return result

    def _merged(self, ends: list[tuple[Truth, _Drawn]]) -> _Drawn:
        """Paths may differ in their draws only if the data give each row one of them."""
        if all(drawn is ends[0][1] for _, drawn in ends):
            return ends[0][1] if ends else self._first
        merged = {}
        for name in dict.fromkeys(name for _, drawn in ends for name in drawn):
            rows: dict[int, Truth] = {}
            for mask, drawn in ends:
                token = drawn.get(name, 0)
                rows[token] = rows.get(token, False) | mask
            if any((a & b) is not False for a, b in combinations(rows.values(), 2)):
                self.events.append(Irregular(name))
            merged[name] = token if len(rows) == 1 else self._token(frozenset(rows))
        return merged

    def _tail(
        self, condition: Symbol, target: TailCall, may_loop: bool
    ) -> tuple[list[Outcome], bool]:
        before, found = self._drawn, super()._tail(condition, target, may_loop)
        if self._drawn is not before and self.fixed(condition.node) is None:
            self.events += [Irregular(name) for name, _ in self._drawn.items() - before.items()]
        return found

    def _joined(self, outcomes: list[Outcome]) -> Value:
        try:
            return super()._joined(outcomes)
        except Untraceable as refusal:
            if type(outcomes[0][1]) is TailCall:
                raise
            return self.unknown(refusal, outcomes)

    def only_where(self, condition: Truth, function: Routine, *arguments: Value) -> Value:
        """A call that other rows do not make. Its result means nothing for them."""
        self._path.append(self.symbol(condition).node)
        try:
            return self.joined_paths(function, arguments)
        finally:
            self._path.pop()

    # Loops

    @contextmanager
    def looping(self, length: SomeNumber) -> Iterator[Domain]:
        """Inside it, a symbol stands for all rounds of a loop."""
        outer = self.domain, self._path, self._paths, self.most_paths
        mask, here = self.mask(), self.here()
        if type(length := self.uniform(length)) is Known:
            length, mask = ops.select(mask, length, 0), True
        is_by_data = self.fixed(here.node) is not None
        try:
            self.domain = Domain(self, self.domain, length)
            self._path = self.nodes([mask] * (mask is not True) + [here] * (not is_by_data))
            self._paths, self.most_paths = 0, _MOST_PATHS_IN_A_LOOP
            yield self.domain
        finally:
            self.domain, self._path, self._paths, self.most_paths = outer

    @contextmanager
    def unrolling(self, most_nodes: int = most_nodes) -> Iterator[None]:
        """No loop inside is traced once, and it may add so many nodes."""
        outer = self.shortest, self.most_nodes
        self.shortest = sys.maxsize
        self.most_nodes = min(self.most_nodes, len(self.graph.nodes) + most_nodes)
        try:
            yield
        finally:
            self.shortest, self.most_nodes = outer
