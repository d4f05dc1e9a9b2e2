"""Which engine runs a solve.

`auto` estimates what torchdiffeq would take, and fuses when that outweighs compiling. Within an
inference the estimate uses neither clocks nor caches, so that a seed always gives the same result.
"""

from functools import cache
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context, engine
from dppl_runtime.errors import DpplError, install_hint, missing_extra, warn
from dppl_runtime.fused.engine import solve_fused
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.solvers.methods import ErrorControlled, FixedStep
from dppl_runtime.solvers.problem import Problem, Solution
from dppl_runtime.solvers.reference import solve_reference
from dppl_runtime.values.tensors import plain, transform_depth

_SECONDS_PER_SLOPE = 60e-6  # in torchdiffeq, for a small system
_SLOWDOWN_PER_DERIVATIVE = 6
_WORTH_COMPILING = 0.25  # seconds
_REPEATS_IN_TRAINING = 20  # a solve with gradients, or under Pyro's handlers, will come again
_spent_outside_inference: dict[Any, float] = {}


@cache
def has_numba() -> bool:
    try:
        return find_spec("numba") is not None
    except (ImportError, ValueError):
        return False


@cache
def _hint_once() -> None:
    warn(f"this would be much faster with numba; {install_hint('numba', 'fast')}")


def run_on_best_engine(problem: Problem) -> Solution:
    if context.trace:
        return solve_fused(problem)  # type: ignore[return-value]
    chosen = engine()
    if chosen == "fused" and not has_numba():
        raise missing_extra("the fused engine", "numba", "fast")
    if chosen == "fused" or chosen == "auto" and _pays_to_fuse(problem):
        if not has_numba():
            _hint_once()
            return solve_reference(problem)
        try:
            if solution := solve_fused(problem):
                return solution
        except Untraceable as refusal:
            if chosen == "fused":
                message = f"the fused engine cannot run this right-hand side, because {refusal}"
                raise DpplError(f"{message}; the engine `auto` can") from None
    return solve_reference(problem)


def _pays_to_fuse(problem: Problem) -> bool:
    method, times = problem.method, [plain(unwrap(time)) for time in problem.times]
    steps = 200.0 + 3 * len(times)
    if isinstance(method, FixedStep):
        steps = sum(abs(b - a).max() for a, b in pairwise(times)) / method.step_size + len(times)
    slopes = steps * len(method._tableau.nodes) * (3 if isinstance(method, ErrorControlled) else 1)
    size = (1 + len(problem.start) / 4) * (
        1 + (context.lanes.frame.width / 4000 if context.lanes else 0)
    )
    seconds = slopes * size * _SECONDS_PER_SLOPE * _SLOWDOWN_PER_DERIVATIVE ** transform_depth()
    identity, captured = _closure(problem.f)
    if context.in_pyro or any(isinstance(v, Tensor) and v.requires_grad for v in captured):
        seconds *= _REPEATS_IN_TRAINING
    spent = _spent_outside_inference if context.spent is None else context.spent
    if not (context.in_pyro and context.spent is None):
        seconds = spent[identity] = spent.get(identity, 0.0) + seconds
    return seconds * context.repeats >= _WORTH_COMPILING


def _closure(function: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """The code that a closure is made of, and some of the values that it holds."""
    codes, found = [], [function]
    for value in found:
        if len(found) > 64:
            break
        if hasattr(value, "__code__"):
            codes.append(value.__code__)
            found += [cell.cell_contents for cell in value.__closure__ or ()]
        elif type(value) is tuple:
            found += value[:16]
    return tuple(codes), found
