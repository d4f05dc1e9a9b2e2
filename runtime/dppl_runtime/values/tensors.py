"""Looking at tensors that may sit inside `torch.func` transforms.

All uses of torch's unstable transform internals are in this file and in `fused/bridge.py`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

outside_transforms = torch._C._DisableFuncTorch


def transform_depth() -> int:
    """How many `torch.func` transforms, or dual levels, are active."""
    return _functorch.maybe_current_level() or forward_ad._current_level + 1


def is_directly_under_jvp() -> bool:
    innermost = _functorch.peek_interpreter_stack()
    return innermost is not None and innermost.key() == _functorch.TransformType.Jvp


def carries_derivative(tensor: Tensor) -> bool:
    """Whether turning the tensor into a Python number could lose something."""
    return tensor.requires_grad or transform_depth() > 0 or torch.jit.is_tracing()


def is_vmapped(tensor: Tensor) -> bool:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    return False


def plain(value: Any) -> np.ndarray:
    """The numbers alone. Under a caller's `vmap` that is those of all mapped calls."""
    if not isinstance(value, Tensor):
        return np.asarray(value)
    if _functorch.maybe_current_level() is None and not value.requires_grad:
        return torch.func.debug_unwrap(value).numpy(force=True)
    with outside_transforms():
        return torch.func.debug_unwrap(value).numpy(force=True)


def settled(tensor: Tensor) -> Any:
    """A Python number for a tensor that holds one number and nothing else; otherwise the tensor."""
    if tensor.dim() or is_vmapped(tensor):
        return tensor
    return tensor if tensor.is_floating_point() and carries_derivative(tensor) else tensor.item()


def as_float(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype is torch.float64 else value.to(torch.float64)
    return torch.scalar_tensor(float(value), dtype=torch.float64)


def as_tensors(values: Any) -> list[Tensor]:
    """Numbers as tensors of one type: float64 if any of them is a float."""
    if any(type(v) is float or isinstance(v, Tensor) and v.is_floating_point() for v in values):
        return [as_float(value) for value in values]
    return [torch.as_tensor(value) for value in values]
