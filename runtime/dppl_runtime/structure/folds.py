"""The state of a loop that is traced once.

The body is first traced on placeholders, to see how each number of the state follows from the one
before. That gives the state before every row as an array, on which the body is then traced for
good. So only a true recurrence runs in order:

| the next value | before a row | after the last |
|---|---|---|
| is the same | the start | the start |
| does not depend on the state | that of the row before | that of the last row |
| adds a term | a running sum, if that is read | a sum, or a matrix product |
| anything else | a `scan` | that of the last row |

What depends on the data alone is computed now. The body is then probed again, as it may branch
on such a number.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dppl_runtime.graphs import scans
from dppl_runtime.graphs.evaluation import evaluate
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.domains import Known, known
from dppl_runtime.structure.events import Site
from dppl_runtime.structure.numbers import cast
from dppl_runtime.structure.sums import sum_over
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import flatten, unflatten

_Body = Callable[[Value], tuple[Value, Value]]
_LARGEST_STATE = 1000  # numbers
# A solve in a recurrence has a kernel to itself, and is done again for its derivatives. Unrolled,
# it shares one with those of other subjects.
_FEWEST_SOLVES = 100


class Fold:
    def __init__(self, trace: ModelTrace, state: Value) -> None:
        self.trace, self.graph, self.domain = trace, trace.graph, trace.domain
        self.starts, self.outline = flatten(state)
        if len(self.starts) > _LARGEST_STATE:
            raise Untraceable("the state of a loop is too large")
        self.before = {at: x for at, x in enumerate(self.starts) if not ops.is_number(x)}
        self.after: list[Value] = []

    def run(self, body: _Body) -> Value:
        """Trace the body, and give its result."""
        while len(self.before) < len(self.starts):
            self._probe(body)
        self.after, result = self._traced(body, self.before)
        for at, x in self.before.items():  # a recurrence on the data has been run on floats
            if (
                type(x) is Known
                and x.kind is int
                and self._differs(x, self._shifted(at, self.after[at]))
            ):
                raise Untraceable("an integer in a loop is too large for an array")
        return result

    def _differs(self, a: Known, b: SomeNumber) -> bool:
        return type(b) is Symbol or (self.trace.mask() & (a != b)) is not False

    def _traced(self, body: _Body, state: dict[int, Value]) -> tuple[list[Value], Value]:
        following, result = body(unflatten(self.outline, [state[at] for at in sorted(state)]))
        after, outline = flatten(following)
        pairs = zip(self.starts, after)
        if outline != self.outline or any(a is not b and not ops.is_number(a) for a, b in pairs):
            raise Untraceable("the state of a loop changes its form")
        return after, result

    def _probe(self, body: _Body) -> None:
        trace, places = self.trace, [at for at in range(len(self.starts)) if at not in self.before]
        holders = dict(zip(places, scans.placeholders(self.graph, len(places), self.domain.size)))
        given = {at: Symbol(trace, x, trace.kind_of(self.starts[at])) for at, x in holders.items()}
        with trace.tentatively() as rewind:
            count, (self.after, _) = len(trace.events), self._traced(body, self.before | given)
            has_sites = any(type(event) is Site for event in trace.events[count:])
            rewind()
        nexts = {at: trace.symbol(self.after[at]).node for at in places}
        inside = scans.dependents(self.graph, list(holders.values()), list(nexts.values()))
        found = {at: self._at_once(at, holders[at], nexts[at], inside) for at in places}
        fixed = {at: x for at, x in found.items() if x is not None and type(x) is not Symbol}
        fixed = fixed or self._by_running(holders, nexts, has_sites)
        if fixed:
            self.before |= fixed
            return
        self.before |= {at: x for at, x in found.items() if x is not None}
        sums = [
            at for at in places if scans.increment(self.graph, holders[at], nexts[at]) is not None
        ]
        for wanted in ([at for at in places if at not in sums], *([at] for at in sums)):
            if wanted := [at for at in wanted if at not in self.before]:
                self._scan(self._closed(wanted, holders, nexts), holders, nexts)

    def _kind(self, at: int) -> type:
        return self.trace.kind_of(self.starts[at], self.after[at])

    def _at_once(self, at: int, holder: int, following: int, inside: set[int]) -> SomeNumber | None:
        """The value before each row, if that needs no recurrence."""
        start, domain = self.starts[at], self.domain
        if following == holder:
            return start
        if following not in inside:
            return self._shifted(at, self.after[at])
        term = scans.increment(self.graph, holder, following)
        if (
            term is None
            or type(start) not in (Known, *ops.PLAIN)
            or (step := self.trace.fixed(term)) is None
        ):
            return None
        kind, is_ragged = self._kind(at), type(domain.length) is not int
        if is_ragged and kind is float:
            return None
        steps = domain.flat(cast(step, kind)).reshape(domain.shape)
        sums = np.zeros_like(steps)
        np.cumsum(steps[..., :-1], -1, out=sums[..., 1:])
        if is_ragged:
            sums -= sums[domain.lifted(domain.starts)]
        return start + Known(sums, domain)

    def _shifted(self, at: int, after: SomeNumber) -> SomeNumber:
        earlier = self.trace.taken(after, self.domain, self.domain.rows - 1)
        return ops.select(self.domain.counter == 0, self.starts[at], earlier)

    def _closed(
        self, wanted: list[int], holders: dict[int, int], nexts: dict[int, int]
    ) -> list[int]:
        """With the parts of the state that these depend on."""
        first, places = min(holders.values()), {node: at for at, node in holders.items()}
        pending, seen = [holders[at] for at in wanted], set[int]()
        for node in pending:
            if node >= first and node not in seen:
                seen.add(node)
                pending += [nexts[places[node]]] if node in places else self.graph.nodes[node][1]
        return [at for at, node in holders.items() if node in seen]

    def _by_running(
        self, holders: dict[int, int], nexts: dict[int, int], has_sites: bool
    ) -> dict[int, SomeNumber]:
        """A recurrence on the data alone, if there is one."""
        trace, domain = self.trace, self.domain
        plain = {at for at in holders if type(self.starts[at]) in (Known, *ops.PLAIN)}
        for at in sorted(plain):
            if not plain.issuperset(places := self._closed([at], holders, nexts)):
                continue
            if (
                scans.increment(self.graph, holders[at], nexts[at]) is not None
                and self._kind(at) is float
            ):
                continue
            step, nodes = scans.step_of(
                self.graph, *([x[p] for p in places] for x in (holders, nexts))
            )
            xs: list[SomeNumber] = list(map(trace.fixed, nodes))
            if any(x is None for x in xs):
                continue
            if domain.depth == 1 and len(places) == len(self.starts) and not has_sites:
                raise Untraceable("the loop only works on data, which Python does quickest")
            rows = zip(*[domain.flat(x).astype(float).tolist() for x in (*xs, 0)])
            starts = zip(*[domain.parent.flat(self.starts[p]).tolist() for p in places])
            states = []
            for state, length in zip(starts, np.diff(domain.offsets).tolist()):
                for _ in range(length):
                    states.append(state)
                    state = tuple(evaluate(step, (*state, *next(rows))))
            columns = np.array(states, float).T.reshape(-1, *domain.shape)
            return {p: known(x.astype(self._kind(p)), domain) for p, x in zip(places, columns)}
        return {}

    def _scan(self, places: list[int], holders: dict[int, int], nexts: dict[int, int]) -> None:
        trace, graph, domain = self.trace, self.graph, self.domain
        starts = [trace.node_in(self.starts[at], domain.parent) for at in places]
        state, following = ([nodes[at] for at in places] for nodes in (holders, nexts))
        found = scans.scan(graph, graph.data(domain.offsets), starts, state, following)
        is_short = (
            domain.depth > 1 and type(domain.length) is not int or domain.shape[-1] < _FEWEST_SOLVES
        )
        if is_short and "solve" in graph.nodes[graph.nodes[found[0]][1][0]][2].step.ops:
            raise Untraceable("a short series of solves is quicker unrolled")
        for at, node in zip(places, found):
            self.before.setdefault(at, Symbol(trace, node, self._kind(at)))

    def last(self) -> Value:
        """The state after the loop. The trace has left the loop by now."""
        return unflatten(self.outline, map(self._last, range(len(self.starts))))

    def _last(self, at: int) -> Value:
        trace, domain = self.trace, self.domain
        start, before, after = self.starts[at], self.before[at], self.after[at]
        if after is start:
            return start
        if trace.varies(before) and type(before) is type(after) is Symbol:
            nodes = (trace.node_in(x, domain) for x in (before, after))
            if (term := scans.increment(self.graph, *nodes)) is not None:
                return start + sum_over(trace, term, domain, self._kind(at))
        found = trace.taken(after, domain, domain.starts + (domain.length - 1))
        return ops.select(domain.length > 0, found, start)
