"""An initial value problem, flattened and traced for the engines."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dppl_runtime import limits
from dppl_runtime.context import changed, context
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.calls import Call, Numbers, on_tensors
from dppl_runtime.graphs.graph import SWITCHES, Function
from dppl_runtime.graphs.symbols import Record
from dppl_runtime.graphs.tracing import Trace, Untraceable
from dppl_runtime.solvers.analysis import is_linear, slopes_of
from dppl_runtime.solvers.control import Progress, Settings, Status
from dppl_runtime.solvers.doubts import Doubts
from dppl_runtime.solvers.methods.base import Adaptive, OdeMethod
from dppl_runtime.solvers.methods.explicit import ErrorControlled, FixedStep
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth, Value
from dppl_runtime.values.nests import Outline, leaves_like, unflatten

_FEWEST_STEPS = 20  # without `max_step`; a state at rest would allow a step right over an input
_TRIES_PER_SWITCHED_STEP = 10


@dataclass(frozen=True)
class Equations:
    """A traced right-hand side. Equal ones share their kernels."""

    # From the time, the state and what is captured, to whether the program would have stopped with
    # an error, the slopes, and the event function's value if there is one.
    function: Function
    size: int
    has_event: bool
    ok: Function | None  # from two states and what is captured, to such a fault and the verdict
    has_levels: bool = False  # of `troughs.py`: the last captured values, and further results

    @property
    def results(self) -> int:
        return self.size * (1 + self.has_levels) + self.has_event


class Traced(NamedTuple):
    equations: Equations
    captured: list[Number]
    refusal: str = ""  # why the equations only call the program, if they do
    is_faulty: bool = False  # it stops with an error on every path
    hazards: tuple[str, ...] = ()


@dataclass(frozen=True)
class Problem:
    method: OdeMethod
    f: Callable[[Value, Value], Value]
    outline: Outline  # of the state
    start: list[Number]  # the initial state's numbers
    times: list[Number]  # the start time, then each end time
    whole: Number  # the span of time that this solve is, or is a part of
    event: Callable[[Value, Value], Value] | None = None
    levels: Sequence[Number] = ()  # of `troughs.py`, if it goes on from an earlier solve

    def slope(self, time: Number, *state: Number) -> list[Number]:
        result = self.f(time, unflatten(self.outline, state))
        return leaves_like(self.outline, result, "the state of an ODE and its derivative")

    @cached_property
    def direct_slope(self) -> Numbers:
        return on_tensors(self.slope)

    @cached_property
    def doubts(self) -> Doubts:
        return Doubts(self)

    def _events(self, time: Number, *state: Number) -> list[Number]:
        return [self.event(time, unflatten(self.outline, state))] if self.event else []

    def _verdict(self, *states: Number) -> list[Number]:
        assert isinstance(self.method, ErrorControlled) and self.method.ok
        halves = (states[: len(self.start)], states[len(self.start) :])
        return [self.method.ok(*[unflatten(self.outline, half) for half in halves])]

    @cached_property
    def traced(self) -> Traced:
        trace = Trace()
        trace.finds_switches = trace.calls_python = True

        def run(
            function: Callable[..., list[Number]], inputs: list[Number], _: int
        ) -> list[Number]:
            before, trace.fault = trace.fault, trace.graph.zero
            results = trace.scope(function, tuple(inputs))
            fault, trace.fault = trace.fault, before
            return [*trace.symbols([fault]), *map(trace.symbol, results)]

        try:
            with changed(trace=trace, scopes=trace):
                equations = self._equations(trace, run, trace.closed)
        except (Untraceable, DpplError) as error:
            return Traced(self.opaque, [], str(error), isinstance(error, DpplError))
        captured, size = trace.captured, equations.size
        if self.levels and not is_linear(slopes_of(equations.function, size), size):
            graph, inputs, outputs = equations.function.opened()
            inputs += [graph.input(("level", place)) for place in range(size)]
            equations = Equations(graph.function(inputs, outputs), size, False, None, True)
            captured = [*captured, *self.levels]
        return Traced(equations, captured, "", False, tuple(trace.hazards))

    @cached_property
    def opaque(self) -> Equations:
        """Equations that just call the program."""
        record = Record()

        def run(
            function: Callable[..., list[Number]], inputs: list[Number], count: int
        ) -> list[Number]:
            call = Call(on_tensors(function), count, "it is not traced")
            node = record.graph.add("call", *record.nodes(inputs), detail=call)
            return [0.0, *record.symbols(record.graph.parts(node, count))]

        return self._equations(record, run, record.function)

    def _equations(
        self, record: Record, run: Callable[..., list[Number]], close: Callable[..., Function]
    ) -> Equations:
        size = len(self.start)
        inputs = [record.input(place) for place in range(1 + size)]
        fault, *outputs = run(self.slope, inputs, size)
        if self.event:
            other, value = run(self._events, inputs, 1)
            fault, outputs = record.symbol(fault) | record.symbol(other), [*outputs, value]
        ok = None
        if isinstance(self.method, ErrorControlled):
            compared = [record.input(("compared", place)) for place in range(2 * size)]
            ok = close(compared, run(self._verdict, compared, 1))
        return Equations(close(inputs, [fault, *outputs]), size, bool(self.event), ok)

    @property
    def step_limit(self) -> int:
        method = self.method
        if not isinstance(method, Adaptive):
            return limits.FIXED_STEPS
        if method.step_limit or not context.run:
            return method.step_limit or limits.ADAPTIVE_STEPS
        is_switched = not self.traced.equations.function.ops.isdisjoint(SWITCHES)
        return limits.ADAPTIVE_STEPS_OF_A_RUN * (_TRIES_PER_SWITCHED_STEP if is_switched else 1)

    @property
    def settings(self) -> Settings:
        method, limit = self.method, float(self.step_limit)
        if isinstance(method, FixedStep):
            return Settings(0.0, 0.0, method.step_size, limit, self.whole)
        assert isinstance(method, Adaptive)
        longest = method.max_step or self.whole / _FEWEST_STEPS + math.ulp(0.0)
        return Settings(method.rtol, method._floor, longest, limit, self.whole)


class Report(NamedTuple):
    """How a solve ended. A kernel fills it with arrays."""

    status: SomeNumber  # a `Status`
    time: Number  # at which it failed or was stopped
    is_stiff: SomeNumber  # stiffness made it slow
    misses_a_jump: SomeNumber  # its derivative leaves out the moving of a switch
    loses_digits: SomeNumber  # a state sank below its tolerance, and grew back

    @classmethod
    def of(cls, progress: Progress, is_finite: Truth) -> Report:
        is_lost = ops.negation(is_finite) & (progress.status < float(Status.EXPLODED))
        status = ops.select(is_lost, float(Status.EXPLODED), progress.status)
        doubts = progress.is_stiff, progress.misses_a_jump, progress.loses_digits
        return cls(status, progress.time, *doubts)


class Solution(NamedTuple):
    states: list[list[Number]]  # the numbers at each end time, and then `stepping.further_results`
    report: Report
