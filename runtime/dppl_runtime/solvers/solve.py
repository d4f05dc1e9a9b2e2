"""`solve`, `solveode` and `odeTrace`: checks the problem, picks an engine, checks the result."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

from dppl_runtime import limits
from dppl_runtime.context import context, nested
from dppl_runtime.diff import as_scope
from dppl_runtime.effects import reject_unless
from dppl_runtime.errors import DpplError
from dppl_runtime.solvers.choice import run_on_best_engine
from dppl_runtime.solvers.methods import RK4, ErrorControlled, FixedStep, OdeMethod
from dppl_runtime.solvers.problem import Problem
from dppl_runtime.values import ops
from dppl_runtime.values.nests import flatten, leaves_like, unflatten
from dppl_runtime.values.piecewise import absolute

_Slope = Callable[[Any, Any], Any]
_DEFAULT = RK4(step_size=0.01)


def solve(f: Callable[[Any], Any], y0: Any, t1: Any) -> Any:
    """`y(t1)` for `y' = f((t, y))` and `y(0) = y0`."""
    return solveode(_DEFAULT, lambda t, y: f((t, y)), y0, t1)


def solveode(method: OdeMethod, f: _Slope, y0: Any, t1: Any) -> Any:
    """`y(t1)` for `y' = f(t, y)` and `y(0) = y0`."""
    return as_scope(_solve, method, f, y0, [0.0, t1], False)[1][0]


def solveode_from(method: OdeMethod, f: _Slope, start: tuple[Any, Any], t1: Any) -> tuple[Any, Any]:
    """From `(t0, y0)` to `(t1, y1)`. Error control may stop at an earlier time."""
    reached, states = as_scope(_solve, method, f, start[1], [start[0], t1], True)
    return reached, states[0]


def ode_trace(method: OdeMethod, f: _Slope, y0: Any, times: Sequence[Any]) -> list[Any]:
    """The states at the rising `times`, from `y(0) = y0`."""
    return as_scope(_solve, method, f, y0, [0.0, *times], False)[1] if len(times) else []


def _solve(
    method: OdeMethod, f: _Slope, y0: Any, times: list[Any], may_stop: bool
) -> tuple[Any, list[Any]]:
    if context.trace and not context.trace.is_density:
        context.trace.refuse("it solves another ODE")
    with nested("solve"):
        method = context.audit.method_for(method) if context.audit else method
        start, outline = flatten(y0)
        times = _checked_times(method, [ops.to_float(time) for time in times])
        if not start:
            return times[-1], [y0] * (len(times) - 1)
        _check_vector_operations(method, outline, len(start))
        solution = run_on_best_engine(Problem(method, f, outline, start, times))
        reject_unless(solution.succeeded, _failure(method))
        reached = times[-1]
        if isinstance(method, ErrorControlled):
            went_on = solution.stopped_after != solution.stopped_after
            if may_stop:
                reached = ops.select(went_on, reached, times[0] + solution.stopped_after)
            else:
                reject_unless(went_on, "the solve failed: its error control stopped it early")
        return reached, [unflatten(outline, state) for state in solution.states]


def _failure(method: OdeMethod) -> str:
    if isinstance(method, FixedStep):
        return "the solve failed: the state became infinite or NaN"
    return (
        "the solve failed: the solution explodes, or is too stiff for "
        f"{limits.ADAPTIVE_STEPS:,} adaptive steps"
    )


def _checked_times(method: OdeMethod, times: list[Any]) -> list[Any]:
    finite, rising, length = True, True, 0.0
    for index, (earlier, later) in enumerate(pairwise(times)):
        finite = finite & ops.is_finite(later - earlier)
        rising = rising & (index == 0 or earlier <= later)
        length = length + absolute(later - earlier)
    reject_unless(finite, "the start and end times of a solve have to be finite")
    reject_unless(rising, "the times of `odeTrace` have to rise")
    longest = limits.FIXED_STEPS * method.step_size if isinstance(method, FixedStep) else math.inf
    too_long = f"the solve needs more steps than the limit of {limits.FIXED_STEPS:,}"
    reject_unless(length <= longest, too_long)
    usable = finite & rising & (length <= longest)
    if usable is True or context.trace:
        return times
    return [ops.select(usable, time, 0.0) for time in times]  # rejected, but still in the batch


def _check_vector_operations(method: OdeMethod, outline: Any, size: int) -> None:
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
