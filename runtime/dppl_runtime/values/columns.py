"""Sequences that are held as tensors, for plates.

A *column* is one value that stands for all elements of a sequence: it has their form, and each
tensor in it has an axis along the sequence (see `axes`). A part without a tensor is the same for
all. Where the elements differ in form, the column is `Mixed`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.values import closures
from dppl_runtime.values.absent import Absent
from dppl_runtime.values.axes import aligned, as_number, gathered, tensor_on, unplaced
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import SEQUENCES, Record, Suffix, Undecided, assemble, decided, parts
from dppl_runtime.values.ops import PLAIN, holds
from dppl_runtime.values.tensors import carries_derivative, plain

_Change = Callable[[Tensor, int], Any]  # of a tensor, and how many axes come before those meant


class Split(RuntimeError):
    """The code needs one value, where the entries of a batch have several."""

    def __init__(self, keys: np.ndarray, device: torch.device) -> None:
        super().__init__("the entries of a batch go different ways")
        self.keys, self.device = keys, device


def uniform(tensor: Tensor) -> Value:
    """The one number that all entries have."""
    keys = plain(tensor)
    if (keys != keys.flat[0]).any():
        raise Split(keys, tensor.device)
    return keys.flat[0].item()


class Mixed(Undecided):
    """`cases[tag]`, for each entry of `tags`. Looking at it splits the batch."""

    __slots__ = ("_cases", "_tags")

    def __init__(self, tags: Tensor, cases: list[Value]) -> None:
        self._tags, self._cases = tags, cases

    def decided(self) -> Value:
        return decided(self._cases[uniform(self._tags)])

    def __getattr__(self, label: str) -> Value:
        if label.startswith("__"):
            raise AttributeError(label)
        return getattr(self.decided(), label)

    def __eq__(self, other: object) -> bool:
        return self.decided() == decided(other)


class Rows(Sequence):
    """A sequence given by its column. With `lengths`, each entry of a batch has only that many."""

    def __init__(
        self, column: Any, size: int, lengths: Tensor | None = None, is_result: bool = False
    ) -> None:
        self.column, self.size, self.lengths = column, size, lengths
        self.is_result = is_result  # of a plate: then its floats stay tensors, as draws do

    @cached_property
    def items(self) -> list[Value]:
        return _elements(self.column, len(self), self.is_result)

    def at(self, index: Tensor) -> Value:
        return changed(lambda tensor, axes: gathered(tensor, axes, index), self.column)

    def padded(self) -> list[Value]:
        """All `size` elements. A sequence that is shorter, but not empty, repeats its last."""
        assert self.lengths is not None
        rank = max(
            [self.lengths.dim(), *[t.dim() - axes - 1 for t, axes in tensors_in(self.column)]]
        )
        index = torch.arange(self.size, device=self.lengths.device).reshape(-1, *[1] * rank)
        index = torch.minimum(index, self.lengths - 1)

        def pad(tensor: Tensor, axes: int) -> Tensor:
            tensor = aligned(tensor, axes + 1, rank)
            return tensor.take_along_dim(aligned(index, 0, tensor.dim()), axes)

        return _elements(changed(pad, self.column), self.size, self.is_result)

    def has_ragged(self, index: SomeNumber) -> bool:
        """Whether the lengths differ, and yet each reaches the index."""
        return self.lengths is not None and holds((index >= 0) & (index < self.lengths))

    def __len__(self) -> int:
        return self.size if self.lengths is None else uniform(self.lengths)

    def __iter__(self) -> Iterator[Value]:
        return iter(self.items)

    def __getitem__(self, index: SomeNumber) -> Value:
        if not isinstance(index, slice) or index.step:
            return self.items[index]
        start, stop, _ = index.indices(len(self))
        size = max(stop - start, 0)
        return Rows(_cut(self.column, start, size), size, None, self.is_result) if size else []


class _Pairs(Rows):
    """A `zip`, which a loop takes by elements and a plate by columns."""

    def __init__(self, left: Sequence[Value], right: Sequence[Value]) -> None:
        self.sides, self.is_result = (left, right), False
        self.size = min(s.size if isinstance(s, Rows) else len(s) for s in self.sides)
        ragged = [s.lengths for s in self.sides if isinstance(s, Rows) and s.lengths is not None]
        self.lengths = torch.minimum(ragged[0], ragged[-1]).clamp(max=self.size) if ragged else None

    @cached_property
    def column(self) -> Value:
        sides = map(as_rows, self.sides)
        return tuple(
            [s.column if s.size == self.size else _cut(s.column, 0, self.size) for s in sides]
        )

    @cached_property
    def items(self) -> list[Value]:
        return list(zip(*self.sides))


SEQUENCES.update((Rows, _Pairs))


def is_ragged(value: Value) -> bool:
    return type(value) in (Rows, _Pairs) and value.lengths is not None


def pairs(left: Value, right: Value) -> Value:
    """`zip`, for sequences of which one is `Rows` or `Absent`."""
    if type(left) is Absent and type(right) is Absent:
        return Absent(left.name, (left.element, right.element))
    if type(left) is Absent:
        left = repeated(left.element, right)
    if type(right) is Absent:
        right = repeated(right.element, left)
    return paired if (paired := _Pairs(left, right)).size else []


def repeated(constant: Value, like: Sequence[Value]) -> Rows:
    if isinstance(like, Rows):
        return Rows(constant, like.size, like.lengths)
    return Rows(constant, len(like))


def changed(change: _Change, value: Value) -> Value:
    """The value with each tensor in it changed, also those that its functions hold."""
    copies: dict[int, closures.Copies] = {}

    def visit(value: Value, axes: int) -> Value:
        kind = type(value)
        if kind in PLAIN or value is None or kind is list and PLAIN.issuperset(map(type, value)):
            return value
        if isinstance(value, Tensor):
            return change(value, axes)
        if kind is Rows or kind is _Pairs:
            column, lengths = visit(value.column, axes + 1), visit(value.lengths, axes)
            return _tightened(Rows(column, value.size, lengths, value.is_result))
        if kind is Mixed:
            tags = change(value._tags, axes)
            if (found := plain(tags)).min() == found.max():
                return visit(value._cases[found.min()], axes)
            return Mixed(tags, [visit(case, axes) for case in value._cases])
        if closures.is_closure(value):
            return closures.rebound(value, lambda v: visit(v, axes), copies.setdefault(axes, {}))
        if inside := parts(value):
            return assemble(inside[0], [visit(part, axes) for part in inside[1]])
        return value

    return change(value, 0) if isinstance(value, Tensor) else visit(value, 0)


def tensors_in(value: Value) -> list[tuple[Tensor, int]]:
    found: list[tuple[Tensor, int]] = []

    def note(tensor: Tensor, axes: int) -> Tensor:
        found.append((tensor, axes))
        return tensor

    changed(note, value)
    return found


def _cut(column: Any, start: int, size: int) -> Value:
    return changed(lambda tensor, axes: tensor.narrow(axes, start, size), column)


def _tightened(rows: Rows) -> Value:
    """No longer than its longest entry, and without `lengths` if they are all the same."""
    if rows.lengths is None:
        return rows
    lengths = plain(rows.lengths)
    if not (size := int(lengths.max())):
        return []
    column = rows.column if size == rows.size else _cut(rows.column, 0, size)
    return Rows(column, size, None if lengths.min() == size else rows.lengths, rows.is_result)


def _elements(column: Any, size: int, keeps_floats: bool) -> list[Value]:
    if type(column) is tuple and column:
        return list(zip(*[_elements(part, size, keeps_floats) for part in column]))
    if type(column) is Record and (found := parts(column)) and found[1]:
        return [
            assemble(found[0], list(row)) for row in _elements(tuple(found[1]), size, keeps_floats)
        ]
    if isinstance(column, Tensor) and column.dim() > 1:
        return list(column.unbind())
    if type(column) is Tensor and column.dim() == 1:
        if column.is_floating_point() and (keeps_floats or carries_derivative(column)):
            return list(column.unbind())
        if not carries_derivative(column):
            return column.tolist()

    def element(index: int) -> Value:
        def entry(tensor: Tensor, axes: int) -> Value:
            tensor = tensor.select(axes, index)
            return tensor if keeps_floats and tensor.is_floating_point() else as_number(tensor)

        return changed(entry, column)

    return [element(index) for index in range(size)] if tensors_in(column) else [column] * size


def as_rows(sequence: Sequence[Value]) -> Rows:
    """Of a sequence that is not empty."""
    sequence = decided(sequence)
    if type(sequence) is Suffix and isinstance(sequence.items, Rows):
        sequence = sequence.items[sequence.start :]
    return sequence if isinstance(sequence, Rows) else Rows(_column(list(sequence)), len(sequence))


def form_of(value: Value) -> Hashable:
    """Values of one form differ only in their parts. What has no parts is a form of its own."""
    if type(value) in PLAIN or isinstance(value, Tensor):
        return float
    found = None if type(value) is Mixed or is_ragged(value) else parts(value)
    return found[0] if found else value if type(value) is str else id(value)


def _column(items: list[Value]) -> Value:
    kinds = set(map(type, items))
    if kinds <= PLAIN:
        return torch.from_numpy(np.array(items, float if float in kinds else None))
    if Mixed in kinds:
        return _column([decided(item) for item in items])
    if kinds <= SEQUENCES:
        return _padded(items)
    if kinds == {tuple}:
        return tuple([_column(list(part)) for part in zip(*items)])
    places: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(form_of(item), []).append(place)
    if len(places) > 1:
        return _mixed(items, list(places.values()))
    if float in places:
        device = next(item.device for item in items if isinstance(item, Tensor))
        tensors = [tensor_on(device, item) for item in items]
        return torch.stack(torch.broadcast_tensors(*tensors))
    if not (first := parts(items[0])):
        return changed(lambda t, axes: unplaced(t, axes, axes - t.dim() - 1, len(items)), items[0])
    insides = [found[1] for item in items if (found := parts(item))]
    return assemble(first[0], [_column(list(part)) for part in zip(*insides)])


def _picked(column: Any, index: np.ndarray) -> Value:
    def pick(tensor: Tensor, axes: int) -> Tensor:
        whole: list[Value] = [slice(None)] * axes
        return tensor[(*whole, torch.as_tensor(index, device=tensor.device))]

    return changed(pick, column)


def _mixed(items: list[Value], groups: list[list[int]]) -> Mixed:
    """Where an element is of another form, a case repeats its own first element."""
    tags, ranks, cases = np.zeros(len(items), int), np.zeros(len(items), int), []
    for tag, places in enumerate(groups):
        tags[places], ranks[places] = tag, range(len(places))
        case = _column([items[place] for place in places])
        cases.append(case if type(case) is str else _picked(case, ranks * (tags == tag)))
    return Mixed(torch.from_numpy(tags), cases)


def _padded(sequences: list[Value]) -> Value:
    lengths = np.array([len(sequence) for sequence in sequences])
    if not (size := int(lengths.max())):
        return []
    held: list[Value] = [getattr(sequence, "column", None) for sequence in sequences]
    if all(isinstance(column, Tensor) and column.dim() == 1 for column in held):
        joined = torch.cat(held)
    else:
        joined = _column(list(chain.from_iterable(sequences)))
    ends = lengths.cumsum()
    index = np.minimum(ends - lengths + np.arange(size)[:, None], ends - 1).clip(0)
    ragged = None if lengths.min() == size else torch.from_numpy(lengths)
    return Rows(_picked(joined, index), size, ragged)
