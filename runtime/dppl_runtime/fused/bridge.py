"""A kernel as a torch operation, under every transform and to any order.

Each derivative of the operation is the same operation on the kernel's tangent. Reverse mode runs
one direction per input along the lanes, so its memory does not grow with the number of steps.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from dppl_runtime.errors import DpplError
from dppl_runtime.fused.kernel import Kernel
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.values.tensors import as_float, is_directly_under_jvp, plain, transform_depth


@dataclass(frozen=True)
class _Call:
    """A kernel with its constant slots filled in. Tensors of one shape fill the `open` ones."""

    kernel: Kernel
    constants: np.ndarray
    open: tuple[int, ...]

    def tangent(self, positions: list[int]) -> "_Call":
        moving = [self.open[position] for position in positions]
        return _Call(
            self.kernel.tangent(frozenset(moving)),
            np.concatenate([self.constants, np.zeros_like(self.constants)]),
            (*self.open, *(slot + len(self.constants) for slot in moving)),
        )


def run_kernel(kernel: Kernel, slots: list[Any]) -> tuple[Tensor, Tensor]:
    """The states, by end time, component and batch; and where error control stopped."""
    open = tuple(slot for slot, value in enumerate(slots) if isinstance(value, Tensor))
    constants = np.array([0.0 if isinstance(value, Tensor) else value for value in slots], float)
    tensors = torch.broadcast_tensors(*[as_float(slots[slot]) for slot in open]) if open else ()
    call = _Call(kernel, constants, open)
    if tensors and is_directly_under_jvp():
        # Left to itself, torch would run the plain kernel, and then its tangent as well.
        primals, tangents = zip(*map(forward_ad.unpack_dual, tensors))
        if moving := [at for at, tangent in enumerate(tangents) if tangent is not None]:
            directions = [tangents[at] for at in moving]
            both, stopped = _Solve.apply(call.tangent(moving), *primals, *directions)
            value, slope = (part.clone() for part in both.chunk(2, 1))
            return forward_ad.make_dual(value, slope), stopped
    if tensors and (transform_depth() or any(tensor.requires_grad for tensor in tensors)):
        return _Solve.apply(call, *tensors)
    return _Solve.forward(call, *tensors)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: _Call, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        shape = tensors[0].shape if tensors else torch.Size()
        rows = np.full(len(call.constants), -1)
        rows[list(call.open)] = range(len(tensors))
        varying = np.empty((len(tensors), shape.numel()))
        for row, tensor in zip(varying, tensors):
            row.reshape(shape)[...] = plain(tensor)
        states, stopped = call.kernel.run(call.constants, rows, varying)
        states = states.reshape(*states.shape[:2], *shape)
        return torch.from_numpy(states), torch.from_numpy(stopped.reshape(shape))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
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
        with forward_ad._set_fwd_grad_enabled(True):
            primals = [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]
            both, _ = _Solve.apply(
                ctx.call.tangent(moving), *primals, *[tangents[at] for at in moving]
            )
            return both[:, ctx.call.kernel.width :], None

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        tensors, width = ctx.saved_tensors, ctx.call.kernel.width
        moving = [at for at, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        if adjoint is None or not moving:
            return (None,) * (1 + len(tensors))
        shape = (len(moving), *tensors[0].shape)
        units = torch.eye(len(moving), dtype=torch.float64)
        directions = [unit.reshape(-1, *[1] * tensors[0].dim()).expand(shape) for unit in units]
        try:
            call = ctx.call.tangent(moving)
        except Untraceable as refusal:
            raise DpplError(f"{refusal}; choose the engine `torchdiffeq`") from None
        both, _ = _Solve.apply(call, *[tensor.expand(shape) for tensor in tensors], *directions)
        # A lane that failed has no say, and its NaN must not reach a parameter that lanes share.
        has_say = both[:, :width].isfinite() | (adjoint.unsqueeze(2) != 0)
        jacobian = torch.where(has_say, both[:, width:], 0.0)
        gradients = dict(zip(moving, (jacobian * adjoint.unsqueeze(2)).sum((0, 1))))
        return (None, *[gradients.get(at) for at in range(len(tensors))])

    @staticmethod
    def vmap(info: Any, dimensions: Any, call: _Call, *tensors: Tensor) -> tuple[Any, Any]:
        mapped = [
            tensor.expand(info.batch_size, *tensor.shape) if at is None else tensor.movedim(at, 0)
            for tensor, at in zip(tensors, dimensions[1:])
        ]
        return _Solve.apply(call, *mapped), (2, 0)
