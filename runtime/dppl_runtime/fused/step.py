"""One whole step of a method as a graph, and its derivatives to any order.

A value has `copies` parts: itself and, for each order of derivative, a tangent for every part so
far. An input's label is (kind, copy, index).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from dppl_runtime.graphs.derivatives import forward
from dppl_runtime.graphs.graph import Graph, Node
from dppl_runtime.solvers.methods import Tableau

# The work array has a row for each number, and a column for each lane of a block. These rows come
# first; then the copies of the time, of the step length, of the state and of the captured values.
ACTIVE, RATIO, FAULT, RTOL, ATOL, FIRST_ROW = range(6)
BLOCK = 64
STRIDE = 72  # not a power of two, where rows would evict each other from the cache


@dataclass(frozen=True)
class System:
    """A traced right-hand side. Equal systems share their kernels."""

    nodes: tuple[Node, ...]
    slopes: tuple[int, ...]
    ok: int | None
    faults: tuple[int, int]  # of the slopes, and of `ok`
    captured: int
    tableau: Tableau


@dataclass(frozen=True, eq=False)
class Step:
    graph: Graph
    size: int
    captured: int
    copies: int
    new: list[int]  # the state after the step, all copies
    errors: list[int]  # of an adaptive method, for the copies that its steps are chosen by
    ok: int
    fault: int
    _tangents: dict[Any, Step] = field(default_factory=dict)

    def tangent(self, times: frozenset[int], captured: frozenset[int], controlled: bool) -> Step:
        """The step with twice the copies. `times` and `captured` say which inputs move."""
        key = (times, captured, controlled)
        if key not in self._tangents:
            graph, seeds = Graph(self.graph.nodes), {}
            for number, (op, _, label) in enumerate(self.graph.nodes):
                if op == "input":
                    kind, copy, index = label
                    moves = (
                        copy * self.captured + index in captured
                        if kind == "captured"
                        else copy in times
                    )
                    if kind == "state" or moves:
                        seeds[number] = graph.input((kind, copy + self.copies, index))
            errors = self.errors if controlled else []
            slopes = forward(graph, seeds, self.new + errors)
            self._tangents[key] = replace(
                self,
                graph=graph,
                copies=2 * self.copies,
                new=self.new + slopes[: len(self.new)],
                errors=self.errors + slopes[len(self.new) :],
                _tangents={},
            )
        return self._tangents[key]

    def row(self, kind: str, copy: int, index: int) -> int:
        state = FIRST_ROW + 2 * self.copies
        return {
            "time": FIRST_ROW + copy,
            "length": FIRST_ROW + self.copies + copy,
            "state": state + copy * self.size + index,
            "captured": state + self.copies * self.size + copy * self.captured + index,
        }[kind]

    @cached_property
    def program(self) -> tuple[tuple[Node, ...], tuple[tuple[int, int], ...]]:
        """Nodes whose inputs are rows of the work array, and which node each row then takes."""
        graph = Graph()
        labels = [label for op, _, label in self.graph.nodes if op == "input"]
        rows = {label: graph.input(self.row(*label)) for label in labels}
        outputs = [self.ok, self.fault, *self.new, *self.errors]
        ok, fault, *rest = graph.inlined(self.graph, outputs, rows)
        new, errors = rest[: len(self.new)], rest[len(self.new) :]
        first, active = self.row("state", 0, 0), graph.input(ACTIVE)
        old = [graph.input(first + index) for index in range(len(new))]
        ratio = graph.add("select", ok, graph.constant(0), graph.constant(2))
        if errors:
            ratio = _error_ratio(graph, old, new, errors, self.size)
        accepted = graph.add("and", active, graph.add("le", ratio, graph.constant(1)))
        stores = {
            first + i: graph.add("select", accepted, *pair) for i, pair in enumerate(zip(new, old))
        }
        stores[RATIO] = ratio
        stores[FAULT] = graph.add("or", graph.input(FAULT), graph.add("and", active, fault))
        compact = Graph()
        stored = compact.inlined(graph, list(stores.values()), {})
        return tuple(compact.nodes), tuple(zip(stores, stored))


def _error_ratio(graph: Graph, old: list[int], new: list[int], errors: list[int], size: int) -> int:
    """The root mean square of the errors over their tolerances; derivatives add to it."""
    add, squares = graph.add, []
    for before, after, error in zip(old, new, errors):
        largest = add("max", add("abs", before), add("abs", after))
        tolerance = add("add", graph.input(ATOL), add("mul", graph.input(RTOL), largest))
        scaled = add("div", error, add("max", tolerance, graph.constant(1e-300)))
        squares.append(add("mul", scaled, scaled))
    return add("sqrt", add("div", graph.total(squares), graph.constant(size)))


@lru_cache(maxsize=256)
def step_of(system: System) -> Step:
    graph, traced, tableau = Graph(), Graph(system.nodes), system.tableau
    size, add = len(system.slopes), graph.add
    captured = {("captured", i): graph.input(("captured", 0, i)) for i in range(system.captured)}
    faults = []

    def combined(weights: tuple[float, ...], slopes: list[list[int]], length: int) -> list[int]:
        """`length · Σ weight · slope`, with one product for each distinct weight but the first."""
        first = next(weight for weight in weights if weight)
        factor, sums = graph.times(graph.constant(first), length), []
        for column in zip(*slopes):
            alike: dict[float, list[int]] = {}
            for weight, slope in zip(weights, column):
                alike.setdefault(weight / first, []).append(slope)
            total = graph.total(alike.pop(1.0))
            for ratio, terms in alike.items():
                term = graph.times(graph.constant(abs(ratio)), graph.total(terms))
                total = add("add" if ratio > 0 else "sub", total, term) if ratio else total
            sums.append(add("mul", factor, total))
        return sums

    def advance(time: int, length: int, state: list[int]) -> tuple[list[int], list[int]]:
        def moved(weights: tuple[float, ...]) -> list[int]:
            return [add("add", *pair) for pair in zip(state, combined(weights, slopes, length))]

        slopes: list[list[int]] = []
        for node, row in zip(tableau.nodes, tableau.rows):
            now = add("add", time, graph.times(graph.constant(node), length)) if node else time
            inputs = {("state", i): y for i, y in enumerate(moved(row) if row else state)}
            outputs = [system.faults[0], *system.slopes]
            fault, *slope = graph.inlined(traced, outputs, {**captured, **inputs, "time": now})
            faults.append(fault)
            slopes.append(slope)
        errors = combined(tableau.errors, slopes, length) if tableau.errors else []
        return moved(tableau.weights), errors

    time, length = graph.input(("time", 0, 0)), graph.input(("length", 0, 0))
    state = [graph.input(("state", 0, index)) for index in range(size)]
    (new, errors), ok = advance(time, length, state), graph.constant(1)
    if system.ok is not None:
        half, whole = add("mul", graph.constant(0.5), length), new
        new, _ = advance(add("add", time, half), half, advance(time, half, state)[0])
        compared = {("compared", i): y for i, y in enumerate(new + whole)}
        ok, fault = graph.inlined(traced, [system.ok, system.faults[1]], {**captured, **compared})
        faults.append(fault)
    fault = graph.constant(0)
    for other in dict.fromkeys(faults):
        fault = add("or", fault, other)
    return Step(graph, size, system.captured, 1, new, errors, ok, fault)
