"""Graphs whose nodes may be flat arrays, so that a loop over rows is as large as its body.

A node has a *size*: its number of entries, or 0 for a scalar. An operation of `graph.py` works
entry by entry on operands of one size, where a scalar stands for every entry. Only these change
sizes, or move entries:

| operation | gives |
|---|---|
| `array`, `data` | an input; constants |
| `entry(a)`, `gather(a, index)` | `a[k]` for a fixed `k`; `a[index[i]]` for each `i` |
| `total(x)`, `scatter(x, index)` | the sum of all `x[i]`; for each `k`, that where `index[i] = k` |
| `join(*pieces)` | one after the other |
| `scan(offsets, *starts, *xs)` | the states of a recurrence; see `scans.py` |
| `matmul`, `cholesky` and their kin | see `algebra.py` |

`gather` and `scatter` are each other's transposes, and so each other's adjoints.
"""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dppl_runtime.graphs.graph import Graph

ALGEBRA = {"matmul", "cholesky", "triangular", "inverse", "log_det", "definite", "general"}
# All operations that do not work entry by entry. The detail of each ends with its size.
ARRAY_OPS = {"array", "data", "entry", "total", "scatter", "join", "scan", *ALGEBRA}


class Data:
    """Constant entries in the shape of their loops. An axis along which they repeat is not stored.

    Equal ones are one node, so that what is computed from them is computed once.
    """

    def __init__(self, values: np.ndarray, shape: tuple[int, ...]) -> None:
        self.values, self.shape = np.ascontiguousarray(values), shape
        self._hash = hash((shape, zlib.crc32(self.values.data)))

    def flat(self) -> np.ndarray:
        return np.broadcast_to(self.values, self.shape).reshape(-1)

    @cached_property
    def start(self) -> int | None:
        """For indices that count up by one, the first."""
        if self.values.size < np.prod(self.shape) or (np.diff(self.values.ravel()) != 1).any():
            return None
        return int(self.values.flat[0])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Data)
            and (self.shape, self.values.dtype) == (other.shape, other.values.dtype)
            and np.array_equal(self.values, other.values, equal_nan=True)
        )


class ArrayGraph(Graph):
    def __init__(self) -> None:
        self.sizes: list[int] = []
        super().__init__()

    def add(self, op: str, *operands: int, detail: Any = None) -> int:
        number, sizes = super().add(op, *operands, detail=detail), self.sizes
        if number == len(sizes):
            if op in ARRAY_OPS:
                sizes.append(detail[-1])
            else:
                among = operands[1:] if op == "gather" else operands
                sizes.append(max([sizes[operand] for operand in among], default=0))
        return number

    def size(self, number: int) -> int:
        return self.sizes[number]

    def array(self, label: Hashable, size: int) -> int:
        return self.add("array", detail=(label, size))

    def data(self, values: np.ndarray, shape: tuple[int, ...] | None = None) -> int:
        shape = values.shape if shape is None else shape
        return self.add("data", detail=(Data(values, shape), int(np.prod(shape))))

    def constants(self, number: int) -> Data | None:
        op, _, detail = self.nodes[number]
        return detail[0] if op == "data" else None

    def entry(self, array: int, place: int) -> int:
        op, operands, _ = self.nodes[array]
        if not self.sizes[array]:
            return array
        if op == "gather" and (index := self.constants(operands[1])):
            return self.entry(operands[0], int(index.flat()[place]))
        if op == "join" and len(operands) == self.sizes[array]:
            return self.entry(operands[place], 0)
        return self.add("entry", array, detail=(place, 0))

    def gather(self, array: int, index: int) -> int:
        """The index is an array whose entries are all in range."""
        op, operands, _ = self.nodes[array]
        if not self.sizes[array]:
            return array
        if places := self.constants(index):
            if self.sizes[index] == self.sizes[array] and places.start == 0:
                return array
            if table := self.constants(array):
                return self.data(table.flat()[places.values], places.shape)
            if op == "gather" and self.constants(operands[1]):
                return self.gather(operands[0], self.gather(operands[1], index))
        return self.add("gather", array, index)

    def scatter(self, values: int, index: int, size: int) -> int:
        places = self.constants(index)
        if values == self.zero or places and self.sizes[index] == size and places.start == 0:
            return values
        return self.add("scatter", values, index, detail=(size,))

    def summed(self, values: int, size: int) -> int:
        """Over so many entries; a scalar counts for each of them."""
        if not self.sizes[values]:
            return self.add("mul", values, self.constant(size or 1))
        return self.add("total", values, detail=(0,))

    def join(self, pieces: Sequence[int], sizes: Sequence[int]) -> int:
        """A piece that is a scalar is repeated to its size."""
        if len(pieces) == 1 and self.sizes[pieces[0]]:
            return pieces[0]
        return self.add("join", *pieces, detail=(tuple(sizes), sum(sizes)))

    def full(self, values: int, size: int) -> int:
        return self.join([values], [size])
