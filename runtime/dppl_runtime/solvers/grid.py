"""Fixed steps through torchdiffeq.

Each step is taken in its own unit of time, `dy/ds = h·f(t + s·h, y)` for `s` from 0 to 1. Start
and end times then are ordinary values: they may differ by particle, and be differentiated.
"""

from collections.abc import Iterator, Sequence
from itertools import count, islice, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from dppl_runtime.solvers import control
from dppl_runtime.solvers.events import steps_over_a_jump
from dppl_runtime.solvers.methods.base import Vector
from dppl_runtime.solvers.methods.explicit import FixedStep
from dppl_runtime.solvers.stepping import grid
from dppl_runtime.solvers.tensors import TensorSystem
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.tensors import carries_derivative, plain

_STEPS_PER_CALL = 1024  # torchdiffeq stores its grid


class _Step(NamedTuple):
    time: Number
    length: Number
    is_active: Truth
    stretch: int


def _steps(
    system: TensorSystem, settings: control.Settings, times: Sequence[Number]
) -> Iterator[_Step]:
    for stretch, (start, end) in enumerate(pairwise(times)):
        signed, total = grid(system, settings, start, end)
        for index in map(float, range(int(plain(total).max()))):
            time, length = control.fixed_step(start, end, signed, index, total)
            yield _Step(time, length, index < total, stretch)


class Grid:
    def __init__(self, system: TensorSystem, method: FixedStep) -> None:
        self.system, self.method = system, method
        self.misses_a_jump = False
        self._last: tuple[_Step, Tensor] | None = None

    def states(
        self, settings: control.Settings, times: Sequence[Number], y: Tensor
    ) -> list[Tensor]:
        """At each time but the first."""
        steps, reached, first = _steps(self.system, settings, times), dict[int, Tensor](), y
        while chunk := list(islice(steps, _STEPS_PER_CALL)):
            ends = {step.stretch: place for place, step in enumerate(chunk, 1)}
            reached.update(zip(ends, self._integrate(chunk, y, list(ends.values()))))
            y = reached[chunk[-1].stretch]
        self._watch(None, y)
        return [(first := reached.get(stretch, first)) for stretch in range(len(times) - 1)]

    def _integrate(self, steps: list[_Step], y: Tensor, ends: list[int]) -> Sequence[Tensor]:
        from torchdiffeq import odeint  # it imports much of SciPy

        nodes, calls, system = self.method._tableau.nodes, count(), self.system

        def scaled_slope(_: Tensor, y: Tensor) -> Tensor:
            index, stage = divmod(next(calls), len(nodes))
            time, length, system.is_active = steps[index][:3]
            if system.switches and not stage:
                self._watch(steps[index], y)
            slope: Vector = system.slope(time + nodes[stage] * length, y) * length
            return slope if ops.holds(system.is_active) else slope.where(system.is_active, 0.0)

        units = torch.tensor([0, *ends], dtype=torch.float64, device=y.device)
        name = self.method._torchdiffeq
        return odeint(scaled_slope, y, units, method=name, options={"step_size": 1}).unbind()[1:]

    def _watch(self, step: _Step | None, y: Tensor) -> None:
        """Look back at the step that has led to `y`."""
        if self._last and not self.misses_a_jump and self._has_derivatives(y):
            (time, length, is_active, _), before = self._last
            misses = steps_over_a_jump(self.system, time, before, length, y)
            self.misses_a_jump = ops.anywhere(misses & is_active)
        self._last = step and (step, y)

    def _has_derivatives(self, y: Tensor) -> bool:
        tensors = [x for x in (y, *self.system.captured) if isinstance(x, Tensor)]
        return any(map(carries_derivative, tensors)) and not torch.jit.is_tracing()
