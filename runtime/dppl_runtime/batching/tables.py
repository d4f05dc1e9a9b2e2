"""Many numbers that are the rows of one tensor, as are the states of a long trace.

Under `jvp`, taking a tensor apart and stacking it again costs torch 50 microseconds a row, which
for a trace is more than its solve. So rows are taken only when they are used.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from dppl_runtime.values.tensors import transform_depth


class Table:
    def __init__(self, tensor: Tensor) -> None:
        self.tensor, self.depth = tensor, transform_depth()
        self._rows: tuple[Tensor, ...] = ()

    def row(self, index: int) -> Tensor:
        if not self._rows:
            if transform_depth() != self.depth:  # what is made here ends with an inner derivative
                return self.tensor[index]
            self._rows = self.tensor.unbind()
        return self._rows[index]


class Row(NamedTuple):
    """What a batch holds in place of its data."""

    table: Table
    place: int
