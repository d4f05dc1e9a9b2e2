"""Long sequences of constants as arrays, so that a look-up takes no longer in a long one."""

from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber
from dppl_runtime.values.tensors import plain


class Table:
    """To a kernel it is a number: its address, counted in floats."""

    def __init__(self, values: Sequence[float] | np.ndarray) -> None:
        self.array = np.array(values, float)

    def __len__(self) -> int:
        return len(self.array)

    def __float__(self) -> float:
        return self.array.ctypes.data / self.array.itemsize

    @cached_property
    def numbers(self) -> list[float]:
        return self.array.tolist()

    def on(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self.array).to(device)

    def load(self, index: Number) -> SomeNumber:
        """The entry at an index, or the nearest one that there is."""
        return ops.apply(_LOAD, (self, len(self), index))

    def search(self, x: Number) -> Number:
        """The index of the last of the rising entries that is not above `x`, or -1."""
        return ops.apply(_SEARCH, (self, len(self), x))


def _load_one(table: Table, length: float, index: float) -> float:
    return table.numbers[int(min(index, length - 1)) if index > 0 else 0]


def _load_many(table: Table, length: float, index: Tensor) -> Tensor:
    index = index.detach().nan_to_num().clamp(0, len(table) - 1)
    return torch.nn.functional.embedding(index.long(), table.on(index.device)[:, None])[..., 0]


def _search_many(table: Table, length: float, x: Tensor) -> Tensor:
    if not x.dim() and not plain(x).ndim:
        return _search_one(table, length, float(plain(x)))  # type: ignore[return-value]
    found = torch.searchsorted(table.on(x.device), x.detach().contiguous(), right=True)
    return found.double() - 1


def _search_one(table: Table, length: float, x: float) -> float:
    return bisect_right(table.numbers, x) - 1.0


_LOAD = ops.Op("load", _load_one, _load_many)
_SEARCH = ops.Op("search", _search_one, _search_many)
