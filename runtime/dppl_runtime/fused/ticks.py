"""`solvers/stepping.py` on symbols: one try at a step as a graph, with derivatives of any order.

A value has *copies*: itself and, for each order of derivative, a tangent for every copy so far.
A solve's inputs are *slots*: the settings, the initial state, the captured values and the times.
What one try hands to the next is the *carry*.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.derivatives import Pattern, Tangents
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.linear import Solver, factored
from dppl_runtime.graphs.symbols import Record, Symbol
from dppl_runtime.solvers import stepping
from dppl_runtime.solvers.analysis import SEVERAL_RESULTS
from dppl_runtime.solvers.control import Settings, Status, magnitude
from dppl_runtime.solvers.methods.base import OdeMethod, Vector
from dppl_runtime.solvers.problem import Equations, Report
from dppl_runtime.solvers.switches import switches_of
from dppl_runtime.solvers.system import Body, Step, System
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth

FIRST_STATE = len(Settings._fields)

# Where a number is kept: "slot", "start", "end", "carry" or another array, and the row in it.
Place = tuple[str, int]


@dataclass(frozen=True)
class Plan:
    """All that a kernel's code depends on."""

    equations: Equations
    form: Hashable
    method: OdeMethod = field(compare=False)
    # For each order, the copies and slots that move. All times count as the first one.
    levels: tuple[frozenset[tuple[int, int]], ...] = ()
    controlled: int = 1  # the first so many copies are held to the tolerance

    @property
    def copies(self) -> int:
        return 2 ** len(self.levels)

    @property
    def first_time(self) -> int:
        return FIRST_STATE + self.equations.function.arity - 1

    @property
    def width(self) -> int:
        """The numbers of the result at one end time."""
        return self.copies * self.equations.results


class Routine(NamedTuple):
    function: Function
    sources: tuple[Place, ...]  # of its inputs
    targets: tuple[Place, ...]  # of its first outputs


class _Symbolic(System):
    def __init__(self, plan: Plan) -> None:
        self.record, self.plan, size = Record(), plan, plan.equations.size
        self.graph = self.record.graph
        slots: list[Number] = [self.slot("slot", 0, slot) for slot in range(plan.first_time)]
        super().__init__(plan.equations, switches_of(plan.equations), slots[FIRST_STATE + size :])
        self.bare_captured = list(map(self.bare, self.captured))
        self.settings = Settings(*slots[:FIRST_STATE])
        self.moves_in_time = any(
            slot == plan.first_time for level in plan.levels for _, slot in level
        )
        self.faults: Truth = False
        self.verdict: Truth = True
        self._tangents = [Tangents(self.graph, self._seeds(n)) for n in range(len(plan.levels))]

    def slot(self, array: str, copy: int, index: int) -> Symbol:
        """A number's copies lie side by side. The carry starts with the state and the drift."""
        return self.record.input((array, index * self.plan.copies + copy))

    def _seeds(self, order: int) -> dict[int, int]:
        plan, half = self.plan, 2**order
        places = [("carry", c, i) for c in range(half) for i in range(plan.equations.size + 1)]
        for copy, slot in plan.levels[order]:
            is_time = slot == plan.first_time
            places += [("start", copy, 0), ("end", copy, 0)] if is_time else [("slot", copy, slot)]
        return {self.slot(a, c, i).node: self.slot(a, c + half, i).node for a, c, i in places}

    def jets(self, numbers: Sequence[Number]) -> list[list[SomeNumber]]:
        copies = [self.record.nodes(numbers)]
        for tangents in self._tangents:
            copies += [tangents.of(copy) for copy in copies]
        return list(map(self.record.symbols, copies))

    def run(self, function: Function, arguments: Sequence[Number]) -> list[Number]:
        return self.record.inlined(function, arguments)

    def packed(self, numbers: Sequence[Number]) -> list[Number]:
        return list(numbers)

    def unpacked(self, vector: Vector) -> list[Number]:
        return vector

    def combined(
        self,
        weights: Sequence[float],
        vectors: Sequence[Vector],
        scale: Number,
        base: Vector = None,
    ) -> list[Number]:
        """The latest vector comes last, so that the others need not wait for it."""
        graph, nodes = self.graph, self.record.nodes
        totals = nodes(base) if base else [graph.zero] * len(vectors[0])
        factors = nodes([self.record.symbol(scale) * weight for weight in weights])
        for factor, vector in zip(factors, vectors):
            if factor != graph.zero:
                totals = [graph.add("madd", factor, *pair) for pair in zip(nodes(vector), totals)]
        return self.record.symbols(totals)

    def chosen(self, condition: Truth, a: Vector, b: Vector) -> list[Number]:
        return self.each(condition, a, b)

    def factored(self, pattern: Pattern, entries: Sequence[Number]) -> Solver:
        return factored(self.equations.size, pattern, list(map(self.record.symbol, entries)))

    def bare(self, number: Number) -> Number:
        return ops.detach(number) if type(number) is Symbol else number

    def values(self, vector: Vector) -> list[Number]:
        return list(map(self.bare, vector))

    def controlled(self, step: Step) -> list[list[list[Number]]]:
        vectors = (step.y, step.trial.state, step.trial.error)
        return [list(map(self.values, self.jets(v)[: self.plan.controlled])) for v in vectors]

    def orders(self, number: Number) -> Number:
        moves: Truth = False
        for (tangent,) in self.jets([number])[1:]:
            moves = moves if tangent.node == self.graph.zero else moves | (tangent != 0.0)
        return ops.select(moves, float(len(self.plan.levels)), 0.0)

    def may(self, condition: Truth) -> bool:
        return self.record.symbol(condition).node != self.graph.zero

    def repeat(self, go: Truth, body: Body, carried: list[Number]) -> list[Number]:
        """A loop of the nodes that the body adds. Older ones that it uses are computed before."""
        graph, record, first = self.graph, self.record, len(self.graph.nodes)
        inputs: list[Number] = [record.input((first, place)) for place in range(len(carried))]
        again, following = body(inputs)
        own, outputs = record.nodes(inputs), record.nodes([again, *following])
        pending, seen, fixed = list(outputs), set(own), []
        while pending:
            if (number := pending.pop()) not in seen:
                seen.add(number)
                op, operands, _ = graph.nodes[number]
                if op == "input" or number < first and op not in ("constant", *SEVERAL_RESULTS):
                    fixed.append(number)
                else:
                    pending += operands
        given = [graph.add("detach", x) for x in [*record.nodes([go, *carried]), *fixed]]
        loop = graph.add("loop", *given, detail=graph.function(own + fixed, outputs))
        return record.symbols(graph.parts(loop, len(carried)))

    def accepts(self, condition: Truth) -> Truth:
        self.verdict = condition
        return condition

    def note_fault(self, fault: SomeNumber, t: Number | None, y: Sequence[Number]) -> None:
        self.faults = self.faults | fault


class Ticks:
    """The routines of one kernel."""

    def __init__(self, plan: Plan) -> None:
        self.plan, size = plan, plan.equations.size
        self.system = system = _Symbolic(plan)
        self.start, self.end = system.slot("start", 0, 0), system.slot("end", 0, 0)
        y0 = [system.slot("slot", 0, FIRST_STATE + index) for index in range(size)]
        self.first = first = stepping.first_state(system, plan.method, y0)
        self.moving = (size + 1) * plan.copies  # rows of the carry
        self.rows = len(self._carry(first))
        rest = (system.record.input(("carry", row)) for row in range(self.moving, self.rows))
        *y, drift = [system.slot("carry", 0, index) for index in range(size + 1)]
        bare = [_filled(part, rest) for part in first[2:]]
        self.before = stepping.State(y, drift if first.watch else 0.0, *bare)
        after = stepping.tick(
            system, plan.method, system.settings, self.start, self.end, self.before
        )
        has_faulted = system.is_active & system.faults
        status = ops.select(has_faulted, float(Status.FAULTED), after.progress.status)
        self.after = after._replace(progress=after.progress._replace(status=status))

    def _carry(self, state: stepping.State) -> list[Number]:
        moving = [x for copies in zip(*self.system.jets([*state.y, state.drift])) for x in copies]
        return [*moving, *_numbers(state[2:])]

    def _results(self, state: stepping.State) -> list[Number]:
        numbers = [*state.y, *stepping.further_results(self.system, state, self.start, self.end)]
        has_failed = state.progress.status >= float(Status.EXPLODED)
        copies = self.system.jets(numbers)
        return [ops.select(has_failed, math.nan, x) for copy in copies for x in copy]

    def _routine(
        self, stores: Mapping[Place, Number], more: Sequence[Number] = (), known: Sequence[int] = ()
    ) -> Routine:
        """The `known` nodes are read from the array "known"."""
        graph, nodes = self.system.graph, self.system.record.nodes
        changed = {p: x for p, x in zip(stores, nodes(stores.values())) if x != graph.input(p)}
        outputs = [*changed.values(), *nodes(more)]
        inputs = [x for x in graph.needed(outputs, known) if graph.nodes[x][0] == "input"]
        sources = [graph.nodes[x][2] for x in inputs] + [("known", i) for i in range(len(known))]
        return Routine(graph.function([*inputs, *known], outputs), tuple(sources), tuple(changed))

    @cached_property
    def begin(self) -> Routine:
        carry, copies = self._carry(self.first), self.plan.copies
        for row in range(self.plan.equations.size * copies):
            carry[row] = self.system.record.input(("slot", FIRST_STATE * copies + row))
        return self._routine(_rows("carry", carry))

    @cached_property
    def tick(self) -> Routine:
        """Its last output is whether the lane has to try again."""
        return self._routine(
            _rows("carry", self._carry(self.after)), [self.after.progress.is_running()]
        )

    @cached_property
    def arrive(self) -> Routine:
        following = self.before._replace(progress=self.before.progress.for_next_stretch())
        control = _rows("carry", self._carry(following))
        return self._routine({**_rows("result", self._results(self.before)), **control})

    @cached_property
    def finish(self) -> Routine:
        is_finite: Truth = True
        for x in self.before.y:
            is_finite = is_finite & (magnitude(x) < math.inf)
        return self._routine(_rows("result", Report.of(self.before.progress, is_finite)))

    # Reverse mode. The last order of the plan is a tangent that only takes part in choosing steps.

    @cached_property
    def _verdicts(self) -> list[int]:
        """What that tangent decides, and what is therefore not computed again."""
        found = self.system.record.nodes([self.system.verdict, self.after.progress.status])
        return [x for x in found if self.system.graph.nodes[x][0] not in ("input", "constant")]

    @cached_property
    def retreat(self) -> Routine:
        """One try backwards. Each array "d…" holds the adjoints of another, in the same rows."""
        system, copies, half = self.system, self.plan.copies, self.plan.copies // 2
        graph, record = system.graph, system.record
        rows = [row for row in range(self.moving) if row % copies < half]
        carry, results = self._carry(self.after), self._results(self.after)[: self.plan.width // 2]
        seeds = [(carry[row], ("dcarry", row)) for row in rows]
        seeds += [(x, ("dresult", row)) for row, x in enumerate(results)]
        places = [("carry", row) for row in rows]
        for copy, slot in sorted(self.plan.levels[-1]):
            is_time = slot == self.plan.first_time
            places += (
                [("start", copy), ("end", copy)] if is_time else [("slot", slot * copies + copy)]
            )
        pairs = [(record.symbol(x).node, graph.input(place)) for x, place in seeds]
        stores = {}
        for (array, row), adjoint in zip(
            places, gradient(graph, pairs, list(map(graph.input, places)))
        ):
            earlier = graph.zero if array == "carry" else graph.input((f"d{array}", row))
            stores[f"d{array}", row] = Symbol(record, graph.add("add", earlier, adjoint))
        return self._routine(stores, known=self._verdicts)

    @cached_property
    def tape(self) -> dict[Place, int]:
        """The row of the tape for each thing that `retreat` needs of the way there."""
        taped = [place for place in self.retreat.sources if place[0] in ("carry", "known")]
        return {place: row for row, place in enumerate(taped)}

    @cached_property
    def recording_tick(self) -> Routine:
        record, stores = self.system.record, _rows("carry", self._carry(self.after))
        for (array, index), row in self.tape.items():
            node = self._verdicts[index] if array == "known" else record.graph.input((array, index))
            stores["tape", row] = Symbol(record, node)
        return self._routine(stores, [self.after.progress.is_running()])


def _numbers(part: Any) -> list[Number]:
    """Of a part of the state, which may be absent, and may be tuples and lists in one another."""
    if isinstance(part, (tuple, list)):
        return [number for inner in part for number in _numbers(inner)]
    return [] if part is None else [part]


def _filled(part: Any, numbers: Iterator[Number]) -> Any:
    """Such a part, with the next numbers in place of its own."""
    if isinstance(part, (tuple, list)):
        return getattr(part, "_make", list)([_filled(inner, numbers) for inner in part])
    return None if part is None else next(numbers)


def _rows(array: str, numbers: Sequence[Number]) -> dict[Place, Number]:
    return {(array, row): x for row, x in enumerate(numbers)}


@lru_cache(maxsize=32)
def ticks_of(plan: Plan) -> Ticks:
    return Ticks(plan)
