"""Which engine runs a solve.

`auto` estimates what torchdiffeq would take, and fuses when that outweighs compiling. An adaptive
solve that outlasts its estimate starts again, fused. Within an inference all this uses neither
clocks nor caches, so that a seed always gives the same result.
"""

import sys
from functools import cache
from itertools import count, pairwise
from typing import Any

from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context, engine
from dppl_runtime.errors import DpplError, install_hint, warn
from dppl_runtime.fused.engine import obstacle, solve_fused
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.solvers.methods.explicit import FixedStep
from dppl_runtime.solvers.problem import Problem, Solution
from dppl_runtime.solvers.reference import solve_reference
from dppl_runtime.values.tensors import plain, transform_depth

_SECONDS_PER_SLOPE = 40e-6  # in torchdiffeq, for a small system
_SECONDS_PER_OPERATION = 4e-6
_SLOWDOWN_PER_DERIVATIVE = 6
_USUAL_STEPS = 100.0  # of an adaptive solve
_WORTH_COMPILING = 0.25  # seconds
_REPEATS_IN_TRAINING = 20  # a solve with gradients, or under Pyro's handlers, will come again

_spent_outside_inference: dict[Any, float] = {}


class _TooSlow(Exception):
    pass


@cache
def _trouble_with_llvm() -> str:
    try:
        import llvmlite.binding  # noqa: F401
    except Exception as error:  # noqa: BLE001
        if isinstance(error, ModuleNotFoundError) and not sys.modules.get("llvmlite"):
            return f"llvmlite; {install_hint('llvmlite', 'fast')}"
        return f"llvmlite, which cannot be imported: {error}"
    return ""


@cache
def _hint_once() -> None:
    warn(f"this would be much faster with {_trouble_with_llvm()}")


def can_compile() -> bool:
    """For work that is worth compiling. A no comes with a hint, or under `fused` is an error."""
    if trouble := _trouble_with_llvm():
        if engine() == "fused":
            raise DpplError(f"the fused engine needs {trouble}")
        _hint_once()
    return not trouble


def run_on_best_engine(problem: Problem) -> Solution:
    if context.trace:
        return solve_fused(problem)  # type: ignore[return-value]
    chosen = engine()
    if chosen == "torchdiffeq" or chosen == "auto" and obstacle(problem):
        return solve_reference(problem)
    if chosen == "auto" and (solution := _if_quick(problem)):
        return solution
    try:
        if can_compile() and (solution := solve_fused(problem)):
            return solution
    except Untraceable as refusal:
        if chosen == "fused":
            message = f"the fused engine cannot run this right-hand side, because {refusal}"
            raise DpplError(f"{message}; the engine `auto` can") from None
    return solve_reference(problem)


def _if_quick(problem: Problem) -> Solution | None:
    """On the reference engine, unless its work on these equations would pay for compiling."""
    spent = _spent_outside_inference if context.spent is None else context.spent
    is_counted = not (context.in_pyro and context.spent is None)
    identity, seconds = hash(problem.traced.equations), _seconds_per_step(problem)
    before, steps = spent.get(identity, 0.0) * is_counted, _expected_steps(problem)
    patience = (_WORTH_COMPILING / context.repeats - before) / seconds
    taken = count(1)

    def on_step() -> None:
        if next(taken) > patience and can_compile():
            raise _TooSlow

    try:
        return solve_reference(problem, on_step) if steps < patience else None
    except _TooSlow:
        return None
    finally:
        spent[identity] = before + max(steps, next(taken)) * seconds


def _expected_steps(problem: Problem) -> float:
    method, count = problem.method, len(problem.times)
    if not isinstance(method, FixedStep):
        return _USUAL_STEPS + 3 * count
    times: list[Any] = [
        time if type(time) is float else plain(unwrap(time)) for time in problem.times
    ]
    gaps: list[Any] = [abs(b - a) for a, b in pairwise(times)]
    return (
        sum([gap if type(gap) is float else gap.max() for gap in gaps]) / method.step_size + count
    )


def _seconds_per_step(problem: Problem) -> float:
    slope = _SECONDS_PER_SLOPE + _SECONDS_PER_OPERATION * problem.traced.equations.function.size
    width = 1 + (context.lanes.frame.width / 4000 if context.lanes else 0)
    seconds = problem.method._slopes * slope * width * _SLOWDOWN_PER_DERIVATIVE ** transform_depth()
    given = [*problem.start, *problem.traced.captured]
    is_training = context.in_pyro or any(isinstance(x, Tensor) and x.requires_grad for x in given)
    return seconds * (_REPEATS_IN_TRAINING if is_training else 1)
