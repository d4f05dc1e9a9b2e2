"""The reference engine: torch operations throughout, so that every torch transform sees through it.

Each step is taken in its own unit of time, `dy/ds = h·f(t + s·h, y)` for `s` from 0 to 1. Start
and end times then are ordinary values: they may differ by particle, and be differentiated.
"""

import math
from collections.abc import Callable
from itertools import count, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from dppl_runtime import limits
from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.solvers import methods as m
from dppl_runtime.solvers.problem import Problem, Solution
from dppl_runtime.values.tensors import (
    as_float,
    carries_derivative,
    is_vmapped,
    plain,
    settled,
)

_STEPS_PER_CALL = 1024  # torchdiffeq stores its grid
# Step sizes follow the values alone. A value at rest allows any step, though its derivative may
# not, so while derivatives are tracked a solve takes at least this many.
_FEWEST_DIFFERENTIATED_STEPS = 100


class _Wider(Exception):
    """The right-hand side has captured a batch that the initial state knew nothing of."""


def solve_reference(problem: Problem) -> Solution:
    start, times = [as_float(unwrap(x)) for x in problem.start], list(map(unwrap, problem.times))
    shape = torch.broadcast_shapes(*[x.shape for x in start + times if isinstance(x, Tensor)])
    if any(isinstance(time, Tensor) and is_vmapped(time) for time in times):
        raise DpplError("the times of a solve cannot be mapped by `vmap`; pass them as one tensor")
    while True:
        try:
            solver = _Solver(problem, shape, times)
            states = solver.run(torch.stack([x.expand(shape) for x in start]))
            return as_solution(states, torch.tensor(solver.stopped_after))
        except _Wider as wider:
            shape = wider.args[0]


def as_solution(states: Tensor, stopped_after: Tensor) -> Solution:
    """From states indexed by time, component and then any batch dimensions."""
    number = rewrap if states.dim() > 2 else settled
    leaves, size = [number(row) for row in states.flatten(0, 1).unbind()], states.shape[1]
    succeeded = states[-1].detach().isfinite().all(0)  # what has failed stays failed
    rows = [leaves[at : at + size] for at in range(0, len(leaves), size)]
    return Solution(rows, number(succeeded), number(stopped_after))


def _chosen(condition: np.ndarray, a: Any, b: Any) -> Any:
    if condition.all() or not condition.any():
        return a if condition.all() else b
    return torch.where(torch.tensor(condition), as_float(a), as_float(b))


def _number(array: Any) -> Any:
    return torch.tensor(array) if np.ndim(array) else float(array)


class _Solver:
    def __init__(self, problem: Problem, shape: torch.Size, times: list[Any]) -> None:
        self.problem, self.shape, self.times = problem, shape, times
        self.method: Any = problem.method
        self.stopped_after = np.full(shape, math.nan)
        # A step of length 0 changes nothing, but gives the derivative in the end time.
        self.fewest = int(any(isinstance(t, Tensor) and carries_derivative(t) for t in times))
        self.step_size = np.zeros(shape)

    def run(self, state: Tensor) -> Tensor:
        stretch = self._fixed if isinstance(self.method, m.FixedStep) else self._adaptive
        states = []
        for start, end in pairwise(self.times):
            state = stretch(start, end, state)
            states.append(state)
        return torch.stack(states)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if context.lanes:
            return context.lanes.in_place(function, arguments)
        return function(*arguments)

    def _widened(self, values: list[Any]) -> list[Tensor]:
        tensors = [as_float(unwrap(value)) for value in values]
        if all(tensor.shape == self.shape for tensor in tensors):
            return tensors
        shape = torch.broadcast_shapes(self.shape, *[tensor.shape for tensor in tensors])
        if shape != self.shape:
            raise _Wider(shape)
        return [tensor.expand(shape) for tensor in tensors]

    def _slope(self, time: Any, state: Tensor) -> Tensor:
        slopes = self._call(self.problem.slope, rewrap(time), *map(rewrap, state.unbind()))
        return torch.stack(self._widened(slopes))

    # Fixed steps, through torchdiffeq

    def _fixed(self, start: Any, end: Any, state: Tensor) -> Tensor:
        span = plain(end) - plain(start)
        counts = np.maximum(np.ceil(abs(span) / self.method.step_size - m.STEP_SLACK), self.fewest)
        signed = np.where(span < 0, -self.method.step_size, self.method.step_size)

        def step(index: int) -> tuple[Any, Any, np.ndarray]:
            """Its time and its length, and which lanes take it."""
            time = start + _number(np.maximum(np.minimum(index, counts - 1), 0) * signed)
            return time, _chosen(index == counts - 1, end - time, _number(signed)), index < counts

        total = int(counts.max())
        if isinstance(self.method, m.ErrorControlled):
            return self._controlled(step, total, signed, state)
        for first in range(0, total, _STEPS_PER_CALL):
            last = min(total, first + _STEPS_PER_CALL)
            state = self._steps([step(index) for index in range(first, last)], state)
        return state

    def _steps(self, steps: list[tuple[Any, Any, np.ndarray]], state: Tensor) -> Tensor:
        nodes, calls = self.method._tableau.nodes, count()

        def scaled_slope(_: Tensor, y: Tensor) -> Tensor:
            if isinstance(self.method, m.EFA):
                time, length, active = steps[next(calls)]
                slope = sum(self._slope(time + node * length, y) for node in nodes) / len(nodes)
            else:
                index, stage = divmod(next(calls), len(nodes))
                time, length, active = steps[index]
                slope = self._slope(time + nodes[stage] * length, y)
            return _chosen(active, length * slope, torch.zeros(()))

        grid = torch.tensor([0, len(steps)], dtype=torch.float64)
        try:
            return odeint(
                scaled_slope, state, grid, method=self.method._torchdiffeq, options={"step_size": 1}
            )[1]
        except RuntimeError as error:
            if str(error).startswith("vmap"):
                message = "torchdiffeq cannot run under `vmap`; pass the batch as one tensor"
                raise DpplError(f"{message}, or choose the fused engine") from None
            raise

    def _controlled(
        self, step: Callable[[int], Any], total: int, signed: np.ndarray, state: Tensor
    ) -> Tensor:
        for index in range(total):
            time, length, active = step(index)
            active = active & np.isnan(self.stopped_after)
            if not active.any():
                break
            half = 0.5 * length
            halves = self._steps([(time, half, active), (time + half, half, active)], state)
            whole = self._steps([(time, length, active)], state)
            rows = [list(map(rewrap, y.detach().unbind())) for y in (halves, whole)]
            is_ok = plain(self._widened([self._call(self.problem.is_ok, *rows)])[0]) != 0
            self.stopped_after = np.where(active & ~is_ok, index * signed, self.stopped_after)
            state = _chosen(is_ok, halves, state)
        return state

    # Adaptive steps. torchdiffeq's own controller has one step size for the whole batch, so that
    # one exploding particle stops all, and it cannot run under `jvp`; only its tableau is used.

    def _adaptive(self, start: Any, end: Any, state: Tensor) -> Tensor:
        if is_vmapped(state):
            raise DpplError("`Dopri5` under `vmap` needs the fused engine")
        span = np.broadcast_to(plain(end) - plain(start), self.shape)
        sign, done = np.where(span < 0, -1.0, 1.0), np.zeros(self.shape)
        active = (abs(span) + self.fewest > 0) & np.isfinite(plain(state)).all(0)
        size = np.where(self.step_size > 0, self.step_size, m.FIRST_STEP * abs(span))
        smallest = m.SMALLEST_STEP * np.maximum(abs(span), abs(plain(start)))
        whole = abs(plain(self.times[-1]) - plain(self.times[0]))
        whole = np.where(whole > 0, whole, math.inf)
        longest = self.method.max_step or whole / m.FEWEST_STEPS
        size = np.minimum(size, longest)
        failed = np.zeros(self.shape, bool)
        for tries in count(1):
            if not active.any():
                break
            time, is_last = start + _number(sign * done), size >= abs(span) - done
            length = _chosen(active, _chosen(is_last, end - time, _number(sign * size)), 0.0)
            proposal, ratio = self._trial(time, length, state)
            accepted = active & (ratio <= 1)
            state, done = _chosen(accepted, proposal, state), done + size * (accepted & ~is_last)
            with np.errstate(all="ignore"):
                factor = np.clip(m.SAFETY * ratio**-0.2, m.MOST_SHRINK, m.MOST_GROWTH)
            resized = abs(plain(length)) * np.nan_to_num(factor, nan=m.MOST_SHRINK)
            active = active & ~(accepted & is_last)
            size = np.where(active, np.minimum(resized, longest), size)
            if carries_derivative(proposal):
                size = np.minimum(size, whole / _FEWEST_DIFFERENTIATED_STEPS)
            failed = failed | active & ((size <= smallest) | (tries >= limits.ADAPTIVE_STEPS))
            active = active & ~failed
        self.step_size = size
        return _chosen(failed, torch.full_like(state, math.nan), state)

    def _trial(self, time: Any, length: Any, state: Tensor) -> tuple[Tensor, np.ndarray]:
        """The state after a step, and the step's error as a share of the tolerance."""
        tableau = self.method._tableau
        slopes: list[Tensor] = []
        for node, row in zip(tableau.nodes, tableau.rows):
            proposal = state + length * _combined(row, slopes) if row else state
            slopes.append(self._slope(time + node * length, proposal))
        if is_vmapped(proposal):
            raise DpplError("`Dopri5` under `vmap` needs the fused engine")
        with np.errstate(all="ignore"):
            error = plain(length) * _combined(tableau.errors, [plain(slope) for slope in slopes])
            largest = np.maximum(abs(plain(state)), abs(plain(proposal)))
            scaled = error / np.maximum(self.method.atol + self.method.rtol * largest, 1e-300)
            return proposal, np.sqrt((scaled * scaled).mean(0))  # the last stage is the result


def _combined(weights: tuple[float, ...], terms: list[Any]) -> Any:
    first, *rest = (weight * term for weight, term in zip(weights, terms) if weight)
    return sum(rest, first)
