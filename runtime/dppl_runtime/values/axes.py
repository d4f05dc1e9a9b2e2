"""Moving a sequence's axis in and out of a tensor's batch dimensions.

A tensor here has `axes` leading axes, one for each sequence that it is part of, the innermost
first. The rest are batch dimensions, which broadcast from the right as Pyro's do.
"""

from itertools import zip_longest
from typing import Any

import torch
from torch import Size, Tensor

from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import SomeNumber
from dppl_runtime.values.tensors import settled


def broadcast(*shapes: Size) -> Size:
    """`torch.broadcast_shapes`, which is too slow to call at every site."""
    if len(distinct := {shape for shape in shapes if shape}) < 2:
        return distinct.pop() if distinct else Size()
    sizes = [set(column) - {1} for column in zip_longest(*map(reversed, distinct), fillvalue=1)]
    if any(len(found) > 1 for found in sizes):
        return torch.broadcast_shapes(*shapes)
    return Size([found.pop() if found else 1 for found in reversed(sizes)])


def as_number(tensor: Tensor) -> SomeNumber:
    """`settled`, unless something follows the tensor: `torch.jit`, or `render_model`'s subclass."""
    return settled(tensor) if type(tensor) is Tensor and not torch.jit.is_tracing() else tensor


def tensor_on(device: torch.device | None, number: float | Tensor) -> Tensor:
    """A tensor stays where it is."""
    if isinstance(number, Tensor):
        return number
    return torch.tensor(
        number, dtype=torch.float64 if type(number) is float else None, device=device
    )


def varies_along(tensor: Tensor, axes: int, dim: int) -> bool:
    return tensor.dim() - axes >= -dim and tensor.shape[dim] != 1


def aligned(tensor: Tensor, axes: int, rank: int) -> Tensor:
    """With at least `rank` batch dimensions."""
    for _ in range(axes + rank - tensor.dim()):
        tensor = tensor.unsqueeze(axes)
    return tensor


def placed(tensor: Tensor, axes: int, dim: int) -> Tensor:
    """The axis after the first `axes` becomes the batch dimension `dim`."""
    if dim == -1 and tensor.dim() == axes + 1:
        return tensor
    if varies_along(tensor, axes + 1, dim):
        raise DpplError("the elements of this plate have a batch dimension that no plate declares")
    return aligned(tensor, axes + 1, -dim).transpose(axes, dim).squeeze(axes)


def unplaced(tensor: Tensor, axes: int, dim: int, size: int) -> Tensor:
    """The inverse of `placed`."""
    if dim == -1 and tensor.shape[axes:] == (size,):
        return tensor
    tensor = aligned(tensor, axes, -dim).unsqueeze(axes).transpose(axes, dim)
    while tensor.dim() > axes + 1 and tensor.shape[axes + 1] == 1:
        tensor = tensor.squeeze(axes + 1)
    return tensor.expand(*tensor.shape[:axes], size, *tensor.shape[axes + 1 :])


def gathered(tensor: Tensor, axes: int, index: Tensor) -> Tensor:
    """The entries of the axis after the first `axes`, at an index that may have a batch."""
    tensor = tensor.to(index.device)  # a table that was a list has had no device so far
    if tensor.dim() == axes + 1:
        whole: list[Any] = [slice(None)] * axes
        return tensor[(*whole, index)]
    tensor = aligned(tensor, axes + 1, index.dim())
    return tensor.take_along_dim(aligned(index, 0, tensor.dim()), axes).squeeze(axes)
