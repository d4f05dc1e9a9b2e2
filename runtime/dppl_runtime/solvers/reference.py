"""The reference engine: torch operations throughout, so that every torch transform sees through it.

torchdiffeq takes the fixed steps. Its adaptive methods have one step size for a whole batch, so
that one exploding particle stops all, and cannot run under `jvp`; those steps are `stepping.py`'s.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from itertools import pairwise

import torch
from torch import Tensor

from dppl_runtime.batching.batch import rewrap, rewrap_rows, unwrap
from dppl_runtime.errors import DpplError
from dppl_runtime.solvers import stepping
from dppl_runtime.solvers.control import Progress, Settings, Status
from dppl_runtime.solvers.grid import Grid
from dppl_runtime.solvers.methods.explicit import FixedStep
from dppl_runtime.solvers.problem import Problem, Report, Solution
from dppl_runtime.solvers.tensors import TensorSystem, Wider
from dppl_runtime.solvers.unseen import UnseenSwitches
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.tensors import as_float, is_under_vmap, is_vmapped, settled


def solve_reference(problem: Problem, on_step: Callable[[], None] = lambda: None) -> Solution:
    """`on_step` hears of each step that is not on a fixed grid, and may end the solve."""
    start, times = [as_float(unwrap(x)) for x in problem.start], list(map(unwrap, problem.times))
    if any(isinstance(time, Tensor) and is_vmapped(time) for time in times):
        raise DpplError("the times of a solve cannot be mapped by `vmap`; pass them as one tensor")
    given = [*start, *times, *map(unwrap, problem.traced.captured)]
    tensors = [x for x in given if isinstance(x, Tensor)]
    shape = torch.broadcast_shapes(*[tensor.shape for tensor in tensors])
    device = max((tensor.device for tensor in tensors), key=lambda device: device.type != "cpu")
    while True:
        system = TensorSystem(problem, shape, device)
        try:
            with UnseenSwitches(problem) if problem.traced.refusal else nullcontext():
                return _solved(system, system.packed(start), times, on_step)
        except Wider as wider:
            shape = wider.args[0]


def _solved(
    system: TensorSystem, y: Tensor, times: list[Number], on_step: Callable[[], None]
) -> Solution:
    problem, method = system.problem, system.problem.method
    settings = Settings(*[system.bare(unwrap(value)) for value in problem.settings])
    is_on_a_grid = stepping.is_on_a_grid(method, system.equations)
    if (
        is_on_a_grid
        and isinstance(method, FixedStep)
        and method._torchdiffeq
        and not is_under_vmap()
    ):
        grid = Grid(system, method)
        states = grid.states(settings, times, y)
        return _solution(states, Progress(misses_a_jump=grid.misses_a_jump))
    if not is_on_a_grid and torch.jit.is_tracing():
        raise DpplError(
            "`torch.jit` would record the steps of this one solve, and take them for all others; "
            "use `jit_compile=False`, or a method with fixed steps"
        )
    state, states = stepping.first_state(system, method, y), []
    for start, end in pairwise(times):
        state = state._replace(progress=state.progress.for_next_stretch())
        is_empty = not (system.moves_in_time or ops.anywhere(start != end))
        while not is_empty and ops.anywhere(state.progress.is_running()):
            was_stiff = state.progress.is_stiff
            state = stepping.tick(system, method, settings, start, end, state)
            if ops.anywhere(state.progress.is_stiff) and not ops.anywhere(was_stiff):
                problem.doubts.of_stiffness_early()
            if not is_on_a_grid:
                on_step()
        y = state.y
        if further := stepping.further_results(system, state, start, end):
            y = system.packed([*y.unbind(), *further])
        has_failed = state.progress.status >= float(Status.EXPLODED)
        states.append(system.chosen(has_failed, y * math.nan, y) if system.may(has_failed) else y)
    return _solution(states, state.progress)


def _solution(states: list[Tensor], progress: Progress) -> Solution:
    is_finite = settled(states[-1].detach().isfinite().all(0))  # what has failed stays failed
    return as_solution(torch.stack(states), Report.of(progress, is_finite))


def as_solution(states: Tensor, report: Report) -> Solution:
    """From states indexed by time, component and then any batch dimensions."""

    def number(x: Number) -> Number:
        return x if not isinstance(x, Tensor) else rewrap(x) if x.dim() else settled(x)

    leaves, size = rewrap_rows(states.flatten(0, 1)), states.shape[1]
    rows = [leaves[at : at + size] for at in range(0, len(leaves), size)]
    return Solution(rows, Report(*map(number, report)))
