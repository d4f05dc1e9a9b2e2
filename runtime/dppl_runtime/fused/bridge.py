"""A kernel as a torch operation, under every transform and to any order.

A forward derivative of the operation is the same operation on the kernel's tangent. A gradient is
one such direction for each input, along the lanes, or the kernel's reverse mode if that is cheaper.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from dppl_runtime.errors import DpplError
from dppl_runtime.fused.kernel import Kernel, Slots
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.solvers.problem import Report
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.tensors import (
    as_float,
    forward_mode_enabled,
    is_directly_under_jvp,
    is_under_jvp,
    needs_reverse,
    plain,
    transform_depth,
)


@dataclass(frozen=True)
class _Call:
    """A kernel with its constant slots filled in. Tensors of one shape fill the `open` ones."""

    kernel: Kernel
    constants: np.ndarray
    open: tuple[int, ...]
    tables: tuple[Any, ...]  # that the constants point to

    def tangent(self, positions: Sequence[int]) -> _Call:
        moving = [self.open[position] for position in positions]
        return _Call(
            self.kernel.tangent(frozenset(moving)),
            np.concatenate([self.constants, np.zeros_like(self.constants)]),
            (*self.open, *(slot + len(self.constants) for slot in moving)),
            self.tables,
        )

    def slots(self, tensors: Sequence[Tensor]) -> Slots:
        shape = tensors[0].shape if tensors else torch.Size()
        rows = np.full(len(self.constants), -1)
        rows[list(self.open)] = range(len(tensors))
        varying = np.empty((len(tensors), shape.numel()))
        for row, tensor in zip(varying, tensors):
            row.reshape(shape)[...] = plain(tensor)
        return Slots(self.constants, rows, varying)

    def on_arrays(self, tensors: Sequence[Tensor]) -> tuple[np.ndarray, np.ndarray]:
        """The states and the report."""
        shape = tensors[0].shape if tensors else torch.Size()
        states, report = self.kernel.run(self.slots(tensors))
        rows = np.array(report)
        return states.reshape(*states.shape[:2], *shape), rows.reshape(len(rows), *shape)


def run_kernel(kernel: Kernel, slots: list[float | Tensor]) -> tuple[Tensor, Report]:
    """The states, by end time, component and batch."""
    open = tuple(slot for slot, value in enumerate(slots) if isinstance(value, Tensor))
    plains = tuple(0.0 if isinstance(value, Tensor) else value for value in slots)
    tensors = torch.broadcast_tensors(*[as_float(slots[slot]) for slot in open]) if open else ()
    call = _Call(kernel, np.array(list(map(float, plains))), open, plains)
    moving: list[int] = []
    if tensors and is_directly_under_jvp():
        primals, tangents = zip(*map(forward_ad.unpack_dual, tensors))
        moving = [at for at, tangent in enumerate(tangents) if tangent is not None]
        given = [*primals, *[tangents[at] for at in moving]]
    if moving and transform_depth() == 1 and not any(map(needs_reverse, given)):
        # No other transform has to see the solve, so torch's dispatch and its threads are spared.
        jets, rows = call.tangent(moving).on_arrays(given)
        states = forward_ad.make_dual(*[torch.from_numpy(x.copy()) for x in np.split(jets, 2, 1)])
        report = torch.from_numpy(rows)
    elif moving:  # left to itself, torch would run the plain kernel, and then its tangent as well
        both, report = _Solve.apply(call.tangent(moving), *given)
        states = forward_ad.make_dual(*[part.clone() for part in both.chunk(2, 1)])
    elif tensors and (transform_depth() or any(tensor.requires_grad for tensor in tensors)):
        states, report = _Solve.apply(call, *tensors)
    else:
        states, report = _Solve.forward(call, *tensors)
    return states, Report(*report.unbind())


def _derived(call: _Call, *tensors: Tensor) -> Tensor:
    """A solve for its derivatives, whose report nobody else hears."""
    states, report = _Solve.apply(call, *tensors)
    if plain(Report(*report.unbind()).misses_a_jump).any():
        call.kernel.doubts.of_a_missed_jump()
    return states


def _mapped(size: int, tensors: Sequence[Tensor], axes: Sequence[int | None]) -> list[Tensor]:
    return [
        tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, axes)
    ]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        states, report = call.on_arrays(tensors)
        return torch.from_numpy(states), torch.from_numpy(report)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Number, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.call, *tensors = inputs
        ctx.save_for_forward(*tensors)
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor, None]:
        moving = [at for at, tangent in enumerate(tangents) if tangent is not None]
        # torch switches forward mode off in here, which would make every outer derivative of this
        # one silently 0. So switch it on, with this level's own tangents taken off the inputs.
        with forward_mode_enabled(True):
            primals = [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
            directions: list[Any] = [tangents[at] for at in moving]
            both = _derived(ctx.call.tangent(moving), *primals, *directions)
            return both[:, ctx.call.kernel.width :], None

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        call, tensors = ctx.call, ctx.saved_tensors
        moving = tuple(at for at, needed in enumerate(ctx.needs_input_grad[1:]) if needed)
        if adjoint is None or not moving:
            return (None,) * (1 + len(tensors))
        is_reversed = call.kernel.is_better_reversed(len(moving), tensors[0].numel())
        try:
            by = _Pull.apply if is_reversed and not is_under_jvp() else _by_directions
            found = by(call, moving, adjoint, *tensors)
        except Untraceable as refusal:
            raise DpplError(f"{refusal}; choose the engine `torchdiffeq`") from None
        if not np.isfinite(plain(found)).all() and np.isfinite(plain(adjoint)).all():
            call.kernel.doubts.of_a_lost_gradient()
        gradients = dict(zip(moving, found.unbind()))
        return (None, *[gradients.get(at) for at in range(len(tensors))])

    @staticmethod
    def vmap(info: Any, axes: Any, call: _Call, *tensors: Tensor) -> tuple[Any, Any]:
        return _Solve.apply(call, *_mapped(info.batch_size, tensors, axes[1:])), (2, 1)


def _by_directions(call: _Call, moving: Sequence[int], adjoint: Tensor, *tensors: Tensor) -> Tensor:
    shape, width = (len(moving), *tensors[0].shape), call.kernel.width
    units = torch.eye(len(moving), dtype=torch.float64, device=adjoint.device)
    directions = [unit.reshape(-1, *[1] * tensors[0].dim()).expand(shape) for unit in units]
    both = _derived(call.tangent(moving), *[x.expand(shape) for x in tensors], *directions)
    # A lane that failed has no say, and its NaN must not reach a parameter that lanes share.
    has_say = both[:, :width].isfinite() | (adjoint.unsqueeze(2) != 0)
    return (torch.where(has_say, both[:, width:], 0.0) * adjoint.unsqueeze(2)).sum((0, 1))


class _Pull(torch.autograd.Function):
    """`_by_directions` in reverse mode. Its own derivatives are those of that function."""

    @staticmethod
    def forward(call: _Call, moving: Sequence[int], adjoint: Tensor, *tensors: Tensor) -> Tensor:
        slots = [call.open[position] for position in moving]
        found = call.kernel.pull(call.slots(tensors), slots, plain(adjoint))
        return torch.from_numpy(found.reshape(len(moving), *tensors[0].shape))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Number, ...], output: Tensor) -> None:
        ctx.call, ctx.moving, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        tensors = list(ctx.saved_tensors)
        needed = [at for at, is_needed in enumerate(ctx.needs_input_grad[2:]) if is_needed]

        def gradient(*given: Tensor) -> Tensor:
            chosen = dict(zip(needed, given))
            inputs = [chosen.get(at, tensor) for at, tensor in enumerate(tensors)]
            return _by_directions(ctx.call, ctx.moving, *inputs)

        found = dict(
            zip(needed, torch.func.vjp(gradient, *[tensors[at] for at in needed])[1](outer))
        )
        return (None, None, *[found.get(at) for at in range(len(tensors))])

    @staticmethod
    def vmap(info: Any, axes: Any, call: _Call, moving: Any, *tensors: Tensor) -> tuple[Any, int]:
        adjoint, *others = _mapped(info.batch_size, tensors, axes[2:])
        return _Pull.apply(call, moving, adjoint.movedim(0, 2), *others), 1
