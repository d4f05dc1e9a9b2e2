"""The built-ins that solve: they check the problem, pick an engine, and check the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from dppl_runtime import limits
from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context, nested
from dppl_runtime.diff import as_scope
from dppl_runtime.effects import reject_unless
from dppl_runtime.engines.choice import run_on_best_engine
from dppl_runtime.errors import DpplError
from dppl_runtime.solvers.control import Status, greater, magnitude
from dppl_runtime.solvers.methods.base import Adaptive, OdeMethod
from dppl_runtime.solvers.methods.explicit import RK4, ErrorControlled, FixedStep
from dppl_runtime.solvers.problem import Problem, Solution
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth, Value
from dppl_runtime.values.nests import Outline, flatten, leaves_like, unflatten
from dppl_runtime.values.piecewise import absolute

Slope = Callable[[Any, Any], Any]
_DEFAULT = RK4(step_size=0.01)
_BOTTOM, _STEPS_TO_THE_BOTTOM = 1e-190, 1_000_000


def solve(f: Callable[[Value], Value], y0: Value, t1: Number) -> Value:
    """`y(t1)` for `y' = f((t, y))` and `y(0) = y0`."""
    return solveode(_DEFAULT, lambda t, y: f((t, y)), y0, t1)


def solveode(method: OdeMethod, f: Slope, y0: Value, t1: Number) -> Value:
    """`y(t1)` for `y' = f(t, y)` and `y(0) = y0`."""
    return as_scope(solved, method, f, y0, [0.0, t1], False)[1][0]


def solveode_from(
    method: OdeMethod, f: Slope, start: tuple[Number, Value], t1: Number
) -> tuple[Value, Value]:
    """From `(t0, y0)` to `(t1, y1)`. Error control may stop at an earlier time."""
    reached, states, _ = as_scope(solved, method, f, start[1], [start[0], t1], True)
    return reached, states[0]


def ode_trace(method: OdeMethod, f: Slope, y0: Value, times: Sequence[Number]) -> list[Value]:
    """The states at the rising `times`, from `y(0) = y0`."""
    return as_scope(solved, method, f, y0, [0.0, *times], False)[1] if len(times) else []


def solve_until(
    method: OdeMethod,
    f: Slope,
    start: tuple[Number, Value],
    t1: Number,
    g: Callable[[Value, Value], Value],
) -> tuple[Value, Value]:
    """`(t, y)` where `g(t, y)` first changes sign after the start, or else at `t1`."""
    if not flatten(start[1])[0]:  # the engines need a state
        still = start[1]
        time, _ = solve_until(method, lambda *_: 0.0, (start[0], 0.0), t1, lambda t, _: g(t, still))
        return time, still
    reached, states, _ = as_scope(solved, method, f, start[1], [start[0], t1], False, g)
    return reached, states[0]


def span_of(times: Sequence[Number]) -> Number:
    """The first stretch of a trace may lead back in time."""
    first, second, last = (ops.detach(times[place]) for place in (0, 1, -1))
    return greater(magnitude(last - first), magnitude(second - first))


def solved(
    method: OdeMethod,
    f: Slope,
    y0: Value,
    times: list[Number],
    may_stop: bool,
    event: Callable[[Value, Value], Value] | None = None,
    whole: Number | None = None,
    levels: Sequence[Number] = (),
) -> tuple[Value, list[Value], list[Number]]:
    """The time reached, the state at each time but the first, and the `levels` if they matter."""
    if context.trace and not context.trace.is_density:
        context.trace.refuse("it solves another ODE")
    with nested("solve"):
        method = context.audit.method_for(method) if context.audit else method
        start, outline = flatten(y0)
        times = _checked_times(method, [ops.to_float(time) for time in times])
        if not start:
            return times[-1], [y0] * (len(times) - 1), []
        _check_vector_operations(method, outline, len(start))
        whole = span_of(times) if whole is None else whole
        problem = Problem(method, f, outline, start, times, whole, event, levels)
        states, report = _through_troughs(problem, run_on_best_engine(problem))
        problem.doubts.hear(report)
        reached = states[-1][-1] if event else times[-1]
        left = [] if event else list(map(ops.detach, states[-1][len(start) :]))
        if isinstance(method, ErrorControlled):
            went_on = report.status != float(Status.STOPPED)
            if may_stop:
                reached = ops.select(went_on, reached, times[0] + report.time)
            else:
                reject_unless(went_on, "the solve failed: its error control stopped it early")
        return reached, [unflatten(outline, state) for state in states], left


def _through_troughs(problem: Problem, solution: Solution) -> Solution:
    """Solve again if a fitted `atol` has lost a state, and follow all states much further down.

    Not under inference, where such runs are seldom those with weight, and all methods have to
    agree on a run's density. The audit warns there.
    """
    method = problem.method
    if not isinstance(method, Adaptive) or method.atol is not None or context.run or context.trace:
        return solution
    if not ops.anywhere(is_lost := unwrap(solution.report.loses_digits) != 0):
        return solution
    deeper = replace(method, _depth=_BOTTOM, step_limit=method.step_limit or _STEPS_TO_THE_BOTTOM)
    again = run_on_best_engine(replace(problem, method=deeper))
    failed = [unwrap(x.report.status) >= float(Status.EXPLODED) for x in (solution, again)]
    return solution if ops.anywhere(failed[1] & (is_lost | ops.negation(failed[0]))) else again


def _checked_times(method: OdeMethod, times: list[Number]) -> list[Number]:
    finite: Truth = True
    rising: Truth = True
    length: Number = 0.0
    for index, (earlier, later) in enumerate(pairwise(times)):
        finite = finite & ops.is_finite(later - earlier)
        rising = rising & (index == 0 or earlier <= later)
        length = length + magnitude(ops.detach(later - earlier))
    reject_unless(finite, "the start and end times of a solve have to be finite")
    reject_unless(rising, "the times of `odeTrace` have to rise")
    longest = limits.FIXED_STEPS * method.step_size if isinstance(method, FixedStep) else math.inf
    too_long = f"the solve needs more steps than the limit of {limits.FIXED_STEPS:,}"
    reject_unless(length <= longest, too_long)
    usable = finite & rising & (length <= longest)
    if usable is True or context.trace:
        return times
    return [ops.select(usable, time, 0.0) for time in times]  # rejected, but still in the batch


def _check_vector_operations(method: OdeMethod, outline: Outline, size: int) -> None:
    """The engines add and scale componentwise, so a method's own operations must do the same."""
    if method.add is None and method.smul is None:
        return
    a, b = [1.5 + i for i in range(size)], [0.25 - 2 * i for i in range(size)]
    x, y = unflatten(outline, a), unflatten(outline, b)
    checks = []
    if method.add:
        checks.append(("add", "sum", method.add(x, y), [p + q for p, q in zip(a, b)]))
    if method.smul:
        checks.append(("smul", "product", method.smul(-3.0, x), [-3.0 * p for p in a]))
    for name, meaning, found, wanted in checks:
        for p, q in zip(leaves_like(outline, found, f"a state and the result of `{name}`"), wanted):
            if not ops.holds(absolute(p - q) <= 1e-9):
                raise DpplError(f"the method's `{name}` has to be the componentwise {meaning}")
