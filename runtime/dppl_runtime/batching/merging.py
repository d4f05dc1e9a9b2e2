"""Putting the results of lanes that went different ways side by side again."""

from __future__ import annotations

from collections.abc import Iterator
from types import CellType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.batch import Batch, wrap
from dppl_runtime.batching.frames import Frame
from dppl_runtime.context import context
from dppl_runtime.errors import Unbatchable
from dppl_runtime.values.nests import Undecided, assemble, parts
from dppl_runtime.values.ops import PLAIN, is_number
from dppl_runtime.values.tensors import as_tensors, carries_derivative, plain

_LARGEST = 2**62


class Objects(Undecided):
    """A plain value for each lane: sequences of several lengths, constructors, or functions.

    It stands in for any of them. Looking at it splits the lanes by form, and gives each part its
    values as batches again.
    """

    __slots__ = ("_home", "_items", "_seen", "_view")

    def __init__(self, items: np.ndarray, frame: Frame) -> None:
        self._items, self._home = items, frame
        self._seen: Frame | None = None
        self._view: Any = None

    def within(self, frame: Frame) -> list[Any]:
        return self._items[frame.index_in(self._home)].tolist()

    def columns(self) -> Any:
        """The current lanes' values, merged as far as their forms allow."""
        frame = self._home.lanes.frame
        return from_items(self.within(frame), frame)

    def decided(self) -> Any:
        lanes = self._home.lanes
        if lanes.frame is not self._seen:
            numbers: dict[Any, int] = {}
            forms = [numbers.setdefault(_form(v), len(numbers)) for v in self.within(lanes.frame)]
            if len(numbers) > 1 and context.trace:
                context.trace.refuse("a value that it uses differs in form between particles")
            lanes.split_by(np.array(forms))
            self._view, self._seen = self.columns(), lanes.frame
        return self._view

    def __len__(self) -> int:
        return len(self.decided())

    def __iter__(self) -> Iterator[Any]:
        return iter(self.decided())

    def __getitem__(self, index: Any) -> Any:
        return self.decided()[index]

    def __call__(self, *arguments: Any) -> Any:
        return self.decided()(*arguments)

    def __eq__(self, other: object) -> bool:
        return self.decided() == other

    @property
    def value(self) -> Any:
        return self.decided().value


def _form(value: Any) -> Any:
    if is_number(value):
        return "number"
    found = parts(value)
    return found[0] if found else value if type(value) is str else id(value)


def from_items(items: list[Any], frame: Frame) -> Any:
    """One value for the frame, from a plain value for each of its lanes."""
    return Merger(None, frame, None).merged(items)


class Merger:
    """Merges one value from each of several frames into a value for `target`."""

    def __init__(self, frames: list[Frame] | None, target: Frame, order: np.ndarray | None) -> None:
        self.frames, self.target, self.order = frames, target, order  # no frames: one lane each

    def merged(self, values: list[Any]) -> Any:
        first = values[0]
        for value in values:
            if value is not first:
                break
        else:
            return first
        if all(map(is_number, values)):
            return self._numbers(values)
        if Objects not in set(map(type, values)):
            found = [parts(value) for value in values]
            if found[0] and all(part and part[0] == found[0][0] for part in found):
                columns = zip(*[part[1] for part in found if part])
                return assemble(found[0][0], [self.merged(list(column)) for column in columns])
            if all(type(value) is str and value == first for value in values):
                return first
        return self.objects(values)

    def objects(self, values: list[Any]) -> Objects:
        if self.frames:
            values = [item for v, f in zip(values, self.frames) for item in per_lane(v, f)]
        items = np.fromiter(values, object, len(values))
        return Objects(items if self.order is None else items[self.order], self.target)

    def _numbers(self, values: list[Any]) -> Any:
        widths = [frame.width for frame in self.frames] if self.frames else [1] * len(values)
        if self.frames:
            values = [v.within(f) if _is_own(v, f) else v for v, f in zip(values, self.frames)]
        values = [v.current() if type(v) is Batch else v for v in values]
        is_plain = all(type(value) in PLAIN for value in values)
        if is_plain and all(value == values[0] for value in values):
            return values[0]
        if any(type(value) is int and abs(value) > _LARGEST for value in values):
            raise Unbatchable("an integer beyond 2^62 differs between particles")
        if is_plain:
            return self.column(np.repeat(values, widths))
        if not any(isinstance(value, Tensor) and carries_derivative(value) for value in values):
            pieces = [np.broadcast_to(plain(v), (w,)) for v, w in zip(values, widths)]
            return self.column(np.concatenate(pieces))
        data = torch.cat([v.expand(width) for v, width in zip(as_tensors(values), widths)])
        return wrap(data if self.order is None else data[torch.from_numpy(self.order)], self.target)

    def column(self, array: np.ndarray) -> Any:
        return wrap(array if self.order is None else array[self.order], self.target)


def _is_own(value: Any, frame: Frame) -> bool:
    return type(value) in (Batch, Objects) and value._home.lanes is frame.lanes


def per_lane(value: Any, frame: Frame) -> list[Any]:
    """The value as each lane sees it, with nothing batched left inside."""
    return _Spreader(frame).spread(value) or [value] * frame.width


class _Spreader:
    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._copies: dict[int, list[Any] | None] = {}

    def spread(self, value: Any) -> list[Any] | None:
        """None where all lanes see the same plain value."""
        kind, width = type(value), self.frame.width
        if kind in PLAIN or kind is str:
            return None
        if kind is Batch or kind is Objects:
            frame = self.frame if _is_own(value, self.frame) else value._home.lanes.frame
            items = _listed(value.within(frame))
            return items if frame is self.frame else items * width
        if kind is FunctionType:
            return self._function(value)
        if (found := parts(value)) is None:
            return None
        columns = [self.spread(part) for part in found[1]]
        if not any(columns):
            return None
        filled = [column or [part] * width for column, part in zip(columns, found[1])]
        return [assemble(found[0], list(row)) for row in zip(*filled)]

    def _function(self, function: FunctionType) -> list[Any] | None:
        """Copies of a closure, each with one lane's values in its cells."""
        if id(function) in self._copies:
            return self._copies[id(function)]
        if not holds_lanes(function):
            return self._copies.setdefault(id(function), None)
        cells = function.__closure__ or ()
        copies = self._copies[id(function)] = [
            FunctionType(
                function.__code__,
                function.__globals__,
                function.__name__,
                function.__defaults__,
                tuple(CellType() for _ in cells),
            )
            for _ in range(self.frame.width)
        ]
        for position, cell in enumerate(cells):
            column = self.spread(cell.cell_contents) or [cell.cell_contents] * len(copies)
            for copy, item in zip(copies, column):
                copy.__closure__[position].cell_contents = item
        for name, attribute in vars(function).items():
            for copy, item in zip(copies, self.spread(attribute) or [attribute] * len(copies)):
                setattr(copy, name, item)
        return copies


def _listed(values: Any) -> list[Any]:
    if isinstance(values, Tensor) and values.dim():
        keeps = values.is_floating_point() and carries_derivative(values)
        return list(values.unbind()) if keeps else plain(values).tolist()
    return values if type(values) is list else [values]


def holds_lanes(value: Any) -> bool:
    pending, seen = [value], set()
    while pending:
        value = pending.pop()
        if type(value) in (Batch, Objects):
            return True
        if type(value) in PLAIN or id(value) in seen:
            continue
        seen.add(id(value))
        if type(value) is FunctionType:
            pending += [cell.cell_contents for cell in value.__closure__ or ()]
        elif found := parts(value):
            pending += found[1]
    return False
