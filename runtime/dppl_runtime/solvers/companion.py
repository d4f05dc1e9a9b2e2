"""Error control for reverse mode, whose direction is not known when the steps are chosen.

A second solution runs along, with everything that needs a gradient nudged a little. Its distance
from the first stands for a tangent in a general direction, and is held to the tolerance like one.
It only chooses steps: the gradient itself is torch's, through the steps taken.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dppl_runtime.solvers.control import EPSILON
from dppl_runtime.solvers.methods.base import OdeMethod
from dppl_runtime.solvers.system import Step, System
from dppl_runtime.values.tensors import needs_reverse, plain

_NUDGE = 0.4  # a power of the resolution of the floats in use
_FAR, _CLOSER = 1e3, 1e-2  # in first nudges; and how the nudge shrinks when it has led that far
_GOLDEN = 0.6180339887


class _Nudged(TorchFunctionMode):
    """Replaces each tensor that needs a gradient, wherever the right-hand side has it from."""

    def __init__(self) -> None:
        super().__init__()
        self.size, self.resolution = EPSILON**_NUDGE, EPSILON
        self.known: dict[int, tuple[Tensor, Tensor]] = {}

    def nudged(self, x: Any) -> Any:
        if type(x) in (list, tuple):
            return type(x)(map(self.nudged, x))
        if not isinstance(x, Tensor):
            return x
        if id(x) in self.known:
            return self.known[id(x)][1]
        if x.dtype is not torch.float64 and x.is_floating_point():
            self.resolution = max(self.resolution, torch.finfo(x.dtype).eps)
        if not needs_reverse(x):
            return x
        count = torch.arange(x.numel(), device=x.device).reshape(x.shape) + len(self.known)
        shares = ((_GOLDEN * count) % 1 + 0.5).to(x.dtype)
        self.known[id(x)] = x, x.detach() + self.size * shares * x.detach().abs().clamp(min=1)
        return self.known[id(x)][1]

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") == "__get__":  # an attribute
            return function(*args)
        return function(
            *map(self.nudged, args), **{k: self.nudged(v) for k, v in (kwargs or {}).items()}
        )


class Companion:
    def __init__(self, system: System, method: OdeMethod, y: Tensor) -> None:
        self.system, self.method, self.mode = system, method, _Nudged()
        with torch.no_grad():
            self.state = self.trial = self.mode.nudged(y).detach()

    def tangents(self, step: Step) -> tuple[Tensor, Tensor, Tensor]:
        """Of the old state, the new one and the error."""
        mode, bare = self.mode, self.system.bare
        old, new, error = (x.detach() for x in (step.y, step.trial.state, step.trial.error))
        with torch.no_grad():
            resolution = mode.resolution
            with mode:
                trial = self.method._step(
                    self.system, bare(step.time), self.state, bare(step.length)
                )
            if mode.resolution > resolution:
                self._scale((mode.resolution / resolution) ** _NUDGE, old)
                return self.tangents(step)
            self.trial, scale = trial.state, torch.maximum(old.abs(), new.abs())
            before, after = self.state - old, trial.state - new
            is_far = ~(
                after.abs()
                <= _FAR ** (resolution == EPSILON) * 100 * resolution**_NUDGE * (scale + 1)
            )
            if (
                plain(is_far & ~(error.abs() > 1e-3 * (scale + 1)) & new.isfinite()).any()
                and mode.size > resolution * _FAR
            ):
                self._scale(_CLOSER, old)
                return self.tangents(step)
            noise = resolution * (
                scale + scale.amax(0).clamp(max=1 if resolution == EPSILON else None, min=0)
            )
            unexplained = ((trial.error - error).abs() - noise).clamp(min=0).nan_to_num(0.0)
            return before / mode.size, after.nan_to_num(0.0) / mode.size, unexplained / mode.size

    def _scale(self, factor: float, y: Tensor) -> None:
        self.mode.size *= factor
        self.mode.known.clear()
        self.state = y + (self.state - y).nan_to_num(0.0, 0.0, 0.0) * factor

    def advance(self, accepted: Any) -> None:
        self.state = self.system.chosen(accepted, self.trial, self.state)
