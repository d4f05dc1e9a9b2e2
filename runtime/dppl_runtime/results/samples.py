"""Samples, stored as columns where they are numbers in nests of one form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from dppl_runtime.batching.batch import Batch, array_of, wrap
from dppl_runtime.batching.frames import Frame
from dppl_runtime.batching.merging import from_items, per_lane
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import (
    Outline,
    Record,
    Suffix,
    flatten,
    map_numbers,
    parts,
    unflatten,
)
from dppl_runtime.values.tensors import plain

_NESTS = (tuple, list, Record, Suffix)


def is_numeric(value: Value) -> bool:
    if type(value) in _NESTS:
        inside = parts(value)[1]  # type: ignore[index]
        return all([type(part) is Batch or is_numeric(part) for part in inside])  # noqa: C419
    return type(value) in (float, bool, Batch) or type(value) is int and abs(value) < 2**62


def _without_tensors(value: Value) -> Value:
    """A model written by hand, or given tensors, returns tensors."""
    if not any(isinstance(leaf, Tensor) for leaf in flatten(value)[0]):
        return value
    return map_numbers(lambda x: plain(x).tolist() if isinstance(x, Tensor) else x, value)


@dataclass(frozen=True, eq=False)
class Samples:
    count: int
    outline: Outline = None
    columns: list[np.ndarray] | None = None  # one for each leaf of the outline
    objects: list[Value] | None = None  # instead, for all other values

    @classmethod
    def of_lanes(cls, value: Value, frame: Frame) -> Samples:
        if frame.width == 1 or not is_numeric(value):
            return cls.of(per_lane(value, frame))
        leaves, outline = flatten(value)
        columns = list(map(array_of, leaves))
        return cls(
            frame.width, outline, [c if c.ndim else np.full(frame.width, c) for c in columns]
        )

    @classmethod
    def of(cls, values: Sequence[Value]) -> Samples:
        values = [value if type(value) is float else _without_tensors(value) for value in values]
        if values and all(map(is_numeric, values)):
            rows, outlines = zip(*map(flatten, values))
            if len(set(outlines)) == 1:
                return cls(len(rows), outlines[0], [np.array(column) for column in zip(*rows)])
        return cls(len(values), objects=values)

    @classmethod
    def joined(cls, pieces: Sequence[Samples]) -> Samples:
        pieces = [piece for piece in pieces if piece.count]
        if len(pieces) == 1:
            return pieces[0]
        if pieces and all(p.columns is not None and p.outline == pieces[0].outline for p in pieces):
            columns = [np.concatenate(column) for column in zip(*[p.columns or [] for p in pieces])]
            return cls(sum(piece.count for piece in pieces), pieces[0].outline, columns)
        values = [value for piece in pieces for value in piece.values]
        return cls(len(values), objects=values)

    def picked(self, index: np.ndarray) -> Samples:
        if self.columns is None:
            return Samples(len(index), objects=[self.values[at] for at in index])
        return Samples(len(index), self.outline, [column[index] for column in self.columns])

    @cached_property
    def values(self) -> list[Value]:
        if self.columns is None:
            return self.objects or []
        if self.outline is None:
            return self.columns[0].tolist()
        rows = (
            zip(*[column.tolist() for column in self.columns])
            if self.columns
            else [()] * self.count
        )
        return [unflatten(self.outline, row) for row in rows]

    def one(self, index: int) -> Value:
        if self.columns is None:
            return self.values[index]
        return unflatten(self.outline, [column[index].item() for column in self.columns])

    def for_lanes(self, index: np.ndarray, frame: Frame) -> Value:
        if self.columns is None:
            return from_items(self.picked(index).values, frame)
        return unflatten(self.outline, [wrap(column[index], frame) for column in self.columns])
