"""Equations with their captured values: what methods, step control and events work on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import mul
from typing import NamedTuple

from dppl_runtime.graphs.derivatives import Pattern, jacobian_of
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.linear import Solver
from dppl_runtime.solvers.analysis import slopes_of
from dppl_runtime.solvers.control import greater, magnitude
from dppl_runtime.solvers.features import Features, features_of
from dppl_runtime.solvers.methods.base import Trial, Vector
from dppl_runtime.solvers.problem import Equations
from dppl_runtime.solvers.switches import Switches
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, select

_SMALLEST_UNIT = 1e-250

Body = Callable[[list[Number]], tuple[Truth, list[Number]]]


class Step(NamedTuple):
    time: Number
    y: Vector
    length: Number
    trial: Trial


class System:
    """An engine says how its numbers are made and looked at; the rest is here."""

    is_active: Truth = True  # in the current step; an error where it is not does not count
    peaks: Sequence[Number] = ()  # of the states, if the tolerance is fitted to them
    moves_in_time: bool  # a step of length 0 then still gives the derivative in the end time

    def __init__(
        self, equations: Equations, switches: Switches | None, captured: list[Number]
    ) -> None:
        self.equations, self.switches, self.captured = equations, switches, captured
        self.bare_captured = captured
        self.modes: Sequence[Number] | None = None  # None while the switches are not locked
        self.slopes = slopes_of(switches.slope if switches else equations.function, equations.size)

    # What an engine provides

    def run(self, function: Function, arguments: Sequence[Number]) -> list[Number]:
        raise NotImplementedError

    def packed(self, numbers: Sequence[Number]) -> Vector:
        raise NotImplementedError

    def unpacked(self, vector: Vector) -> Sequence[Number]:
        raise NotImplementedError

    def combined(
        self,
        weights: Sequence[float],
        vectors: Sequence[Vector],
        scale: Number,
        base: Vector = None,
    ) -> Vector:
        raise NotImplementedError

    def chosen(self, condition: Truth, a: Vector, b: Vector) -> Vector:
        raise NotImplementedError

    def factored(self, pattern: Pattern, entries: Sequence[Number]) -> Solver:
        raise NotImplementedError

    def bare(self, number: Number) -> Number:
        """Its value alone."""
        raise NotImplementedError

    def values(self, vector: Vector) -> list[Number]:
        raise NotImplementedError

    def controlled(self, step: Step) -> list[list[list[Number]]]:
        """The old state, the new one and the error: the values, and each derivative of them."""
        raise NotImplementedError

    def orders(self, number: Number) -> Number:
        """How many orders of derivatives the number has, if any of them is not 0."""
        raise NotImplementedError

    def may(self, condition: Truth) -> bool:
        """False only if the condition holds nowhere, so that the work for it can be left out."""
        raise NotImplementedError

    def repeat(self, go: Truth, body: Body, carried: list[Number]) -> list[Number]:
        """`go, carried = body(carried)` while `go` holds, on bare numbers. It also saves a kernel
        work that is seldom needed."""
        raise NotImplementedError

    def accepts(self, condition: Truth) -> Truth:
        """Sees the verdict on each step."""
        raise NotImplementedError

    def note_fault(self, fault: Number, t: Number | None, y: Sequence[Number]) -> None:
        """Where `fault` holds, the program would have stopped with an error at this point."""
        raise NotImplementedError

    def each(self, condition: Truth, a: Sequence[Number], b: Sequence[Number]) -> list[Number]:
        return [select(condition, *pair) for pair in zip(a, b)]

    # The right-hand side

    @cached_property
    def features(self) -> Features:
        return features_of(
            self.switches.both if self.switches else self.slopes, self.equations.size
        )

    def _slope_at(self, t: Number, y: Vector) -> tuple[Function, list[Number]]:
        arguments = [t, *self.unpacked(y), *self.captured]
        if self.switches and self.modes is not None:
            return self.switches.slope, [*arguments, *self.modes]
        return self.equations.function, arguments

    def slope(self, t: Number, y: Vector) -> Vector:
        function, arguments = self._slope_at(t, y)
        fault, *slopes = self.run(function, arguments)
        self.note_fault(fault, t, arguments[1 : 1 + self.equations.size])
        return self.packed(slopes[: self.equations.size])

    def linearised(
        self, t: Number, y: Vector, c: Number
    ) -> tuple[Callable[[Vector], Vector], Vector]:
        (function, arguments), size = self._slope_at(t, y), self.equations.size
        jacobian, pattern = jacobian_of(slopes_of(function, size), 1 + size)
        drift: list[Number] = [0.0] * size
        matrix: dict[tuple[int, int], Number] = {(row, row): 1.0 for row in range(size)}
        for (row, column), entry in zip(pattern, self.run(jacobian, arguments)):
            if column:
                matrix[row, column - 1] = matrix.get((row, column - 1), 0.0) - c * entry
            else:
                drift[row] = entry
        solve = self._factored_in_own_units(matrix)
        return lambda right: self.packed(solve(self.unpacked(right))), self.packed(drift)

    def _factored_in_own_units(self, matrix: dict[tuple[int, int], Number]) -> Solver:
        """Pivots are chosen by size, so the state with the largest unit would get them all.

        A state that has no peak yet is measured by what flows into it.
        """
        if len(self.peaks) < 2:
            return self.factored(tuple(matrix), list(matrix.values()))
        inflows: list[Number] = [0.0] * len(self.peaks)
        for (i, j), entry in matrix.items():
            if i != j:
                inflows[i] = inflows[i] + magnitude(self.bare(entry)) * self.peaks[j]
        sizes = [select(peak > 0.0, peak, inflow) for peak, inflow in zip(self.peaks, inflows)]
        units = [greater(_SMALLEST_UNIT, size) for size in sizes]
        per_unit = [div(1.0, unit) for unit in units]
        entries = [x if i == j else x * (units[j] * per_unit[i]) for (i, j), x in matrix.items()]
        solve = self.factored(tuple(matrix), entries)
        return lambda right: list(map(mul, solve(list(map(mul, right, per_unit))), units))

    def square(self, vector: Vector) -> Number:
        return sum([x * x for x in self.values(vector)], 0.0)

    def is_ok(self, halves: Vector, whole: Vector) -> Truth:
        assert self.equations.ok
        states = [*self.values(halves), *self.values(whole)]
        fault, verdict = self.run(self.equations.ok, [*states, *self.bare_captured])
        self.note_fault(fault, None, states)
        return self.bare(verdict) != 0.0

    # The switches

    def margins(self, t: Number, y: Vector) -> list[Number]:
        """With their derivatives."""
        assert self.switches and self.modes is not None
        return self.run(self.switches.margins, [t, *self.unpacked(y), *self.captured, *self.modes])

    def at(self, function: Function, t: Number, y: Sequence[Number], *more: Number) -> list[Number]:
        """`slopes`, or another function that takes the modes, on bare numbers."""
        results = self.run(function, [t, *y, *self.bare_captured, *(self.modes or ()), *more])
        return list(map(self.bare, results))
