"""Values of the language as the tensors that Pyro's handlers deal in."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.values import ops
from dppl_runtime.values.absent import Absent
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.tensors import as_float


def as_tensor(value: Value, device: torch.device | None = None) -> Tensor:
    """A number, a sequence along the last axis, or a matrix in the last two, in float64."""
    if isinstance(value, Tensor):
        return as_float(value)
    if type(value) in ops.PLAIN or isinstance(value, np.generic | Absent):
        return torch.scalar_tensor(float(value), dtype=torch.float64, device=device)
    if isinstance(value, np.ndarray) or not len(value):
        return torch.tensor(np.asarray(value, float), device=device)
    tensors = [as_tensor(x, device) for x in value]
    return torch.stack(torch.broadcast_tensors(*tensors), -1 if is_entry(value[0]) else -2)


def is_entry(value: object) -> bool:
    """Whether it is a number of a sequence, and not a row of a matrix."""
    return isinstance(value, Absent) or not isinstance(value, Sequence)
