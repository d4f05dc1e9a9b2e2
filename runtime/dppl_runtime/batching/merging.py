"""Putting the results of lanes that went different ways side by side again."""

from __future__ import annotations

from itertools import repeat
from types import CellType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.batch import Batch, wrap
from dppl_runtime.batching.frames import Frame
from dppl_runtime.batching.origins import Discrete, Merged, Origin, ancestors
from dppl_runtime.context import context
from dppl_runtime.errors import Unbatchable
from dppl_runtime.values.kinds import LaneData, Number, Value
from dppl_runtime.values.links import unlinked
from dppl_runtime.values.nests import Form, Undecided, assemble, parts
from dppl_runtime.values.ops import PLAIN, is_number
from dppl_runtime.values.tensors import as_tensors, carries_derivative, plain

_LARGEST = 2**62
_DTYPES = {kind: np.dtype(kind) for kind in PLAIN}
_NUMBERS = PLAIN | {Batch}
_WITHOUT_TORCH = PLAIN | {np.ndarray}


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

    def within(self, frame: Frame) -> list[Value]:
        return self._items[frame.index_in(self._home)].tolist()

    def columns(self) -> Value:
        """The current lanes' values, merged as far as their forms allow."""
        frame = self._home.lanes.frame
        return from_items(self.within(frame), frame)

    def decided(self) -> Value:
        lanes = self._home.lanes
        if lanes.frame is not self._seen:
            numbers: dict[Any, int] = {}
            forms = [numbers.setdefault(_form(v), len(numbers)) for v in self.within(lanes.frame)]
            if len(numbers) > 1 and context.trace:
                context.trace.refuse("a value that it uses differs in form between particles")
            lanes.split_by(np.array(forms))
            self._view, self._seen = self.columns(), lanes.frame
        return self._view

    def __eq__(self, other: object) -> bool:
        return self.decided() == other

    @property
    def value(self) -> Value:
        return self.decided().value


def _form(value: Value) -> Form:
    if is_number(value):
        return "number"
    found = parts(value)
    return found[0] if found else value if type(value) is str else id(value)


def from_items(items: list[Value], frame: Frame) -> Value:
    """One value for the frame, from a plain value for each of its lanes."""
    return Merger([], frame, None).merged(items)


class Merger:
    """Merges one value from each of several frames into a value for `target`."""

    def __init__(self, frames: list[Frame], target: Frame, order: np.ndarray | None) -> None:
        self.frames, self.target, self.order = frames, target, order  # no frames: one lane each

    def merged(self, values: list[Value]) -> Value:
        first = values[0]
        for value in values:
            if value is not first:
                break
        else:
            return first
        if set(map(type, values)) <= _NUMBERS or all(map(is_number, values)):
            return self._numbers(values)
        if Objects not in set(map(type, values)):
            found = [parts(value) for value in values]
            if found[0] and all(part and part[0] == found[0][0] for part in found):
                columns = zip(*[part[1] for part in found if part])
                return assemble(found[0][0], [self.merged(list(column)) for column in columns])
            if all(type(value) is str and value == first for value in values):
                return first
        return self.objects(values)

    def objects(self, values: list[Value]) -> Objects:
        if self.frames:
            values = [item for v, f in zip(values, self.frames) for item in per_lane(v, f)]
        items = np.fromiter(values, object, len(values))
        return Objects(items if self.order is None else items[self.order], self.target)

    def _numbers(self, values: list[Value]) -> Value:
        origin = None
        if Batch in set(map(type, values)):
            origin = self._origin(values) if self.frames and self.target.lanes.has_copies else None
            frames = self.frames or repeat(None)
            values = [_held(v, f) if type(v) is Batch else v for v, f in zip(values, frames)]
        types = set(map(type, values))
        if types <= PLAIN and len(set(values)) == 1:
            return unlinked(values[0])
        if int in types and any(type(value) is int and abs(value) > _LARGEST for value in values):
            raise Unbatchable("an integer beyond 2^62 differs between particles")
        if not types <= _WITHOUT_TORCH:
            if any(isinstance(value, Tensor) and carries_derivative(value) for value in values):
                return self._tensors(values)
            values = [plain(value) for value in values]
        kinds = {v.dtype if type(v) is np.ndarray else _DTYPES[type(v)] for v in values}
        kind = kinds.pop() if len(kinds) == 1 else np.result_type(*kinds)
        return wrap(self.side_by_side(values, kind), self.target, origin)

    def _origin(self, values: list[Value]) -> Origin | None:
        """A plain number is the choice of its branch, and so as late as anything there."""
        origins = [v.origin if _is_own(v, f) else f for v, f in zip(values, self.frames)]
        if all(origin is origins[0] for origin in origins):
            return origins[0]
        if self.order is not None:  # the lanes have only split
            return None
        labels, start = [], 0
        for origin, frame in zip(origins, self.frames):
            labels.append(start + ancestors(frame if type(origin) is Discrete else origin, frame))
            start = labels[-1].max() + 1
        return Merged(self.target, np.concatenate(labels), max(origin.age for origin in origins))

    def _tensors(self, values: list[Value]) -> Value:
        widths = [frame.width for frame in self.frames] or [1] * len(values)
        tensors = as_tensors([torch.from_numpy(v) if type(v) is np.ndarray else v for v in values])
        data = torch.cat([tensor.expand(width) for tensor, width in zip(tensors, widths)])
        return wrap(data if self.order is None else data[torch.from_numpy(self.order)], self.target)

    def side_by_side(self, values: list[Value], kind: Any) -> np.ndarray:
        """An array for the target, from an array or one number for each frame."""
        if len(values) == self.target.width and np.ndarray not in set(map(type, values)):
            array = np.array(values, kind)
        else:
            array, start = np.empty(self.target.width, kind), 0
            for value, width in zip(values, [f.width for f in self.frames] or [1] * len(values)):
                array[start : start + width] = value
                start += width
        return array if self.order is None else array[self.order]


def _held(batch: Batch, frame: Frame | None) -> LaneData:
    return batch.held(frame if frame and _is_own(batch, frame) else batch._home.lanes.frame)


def kind_of(number: Number, frame: Frame) -> str:
    """NumPy's letter for floats, integers or truth values."""
    return plain(_held(number, frame) if type(number) is Batch else number).dtype.kind


def _is_own(value: Value, frame: Frame) -> bool:
    return type(value) in (Batch, Objects) and value._home.lanes is frame.lanes


def per_lane(value: Value, frame: Frame) -> list[Value]:
    """The value as each lane sees it, with nothing batched left inside."""
    return _Spreader(frame).spread(value) or [value] * frame.width


def numbers_by_lane(value: Value, frame: Frame) -> list[Value]:
    """A cheap `per_lane`, which leaves batches inside other values to catch up when used."""
    if type(value) is Batch and _is_own(value, frame):
        return _listed(value.held(frame))
    return [value] * frame.width


class _Spreader:
    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._copies: dict[int, list[Value] | None] = {}

    def spread(self, value: Value) -> list[Value] | None:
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

    def _function(self, function: FunctionType) -> list[Value] | None:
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


def _listed(values: Value) -> list[Value]:
    if type(values) is np.ndarray:
        return values.tolist()
    if isinstance(values, Tensor) and values.dim():
        keeps = values.is_floating_point() and carries_derivative(values)
        return list(values.unbind()) if keeps else plain(values).tolist()
    return values if type(values) is list else [values]


def holds_lanes(value: Value) -> bool:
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
