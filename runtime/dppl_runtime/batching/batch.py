"""A number for each lane."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.arrays import FLOAT, computed
from dppl_runtime.batching.doubts import Doubt, spread
from dppl_runtime.batching.frames import Frame
from dppl_runtime.batching.origins import Origin, later
from dppl_runtime.batching.tables import Row, Table
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import LaneData, Number, Routine, SomeNumber, Value
from dppl_runtime.values.nests import LEAVES
from dppl_runtime.values.ops import PLAIN, Lifted, Op, apply
from dppl_runtime.values.tensors import (
    as_float,
    carries_derivative,
    is_directly_under_jvp,
    needs_reverse,
    plain,
    settled,
)

_SAFE_INTEGER = 2.0**62
_MAY_FAIL, _MAY_OVERFLOW = ("pick", "quotient"), ("add", "sub", "mul")  # names of operations


def _operator(
    ufunc: np.ufunc, general: Routine, is_reflected: bool = False
) -> Callable[[Batch, SomeNumber], SomeNumber]:
    """An operator that skips the dispatch of `apply` if both sides are floats without torch."""

    def method(self: Batch, other: SomeNumber) -> Number:
        frame = self._home.lanes.frame
        a = self._view if frame is self._seen else self.held(frame, False)
        if type(a) is np.ndarray and a.dtype is FLOAT:
            is_peer = type(other) is Batch and other._home.lanes is frame.lanes
            b = other.held(frame, False) if is_peer else other
            if type(b) is float or is_peer and type(b) is np.ndarray:
                origin = self.origin
                if is_peer and other.origin.age > origin.age:
                    origin = other.origin
                return Batch(ufunc(b, a) if is_reflected else ufunc(a, b), frame, origin)
        return general(self, other)

    return method


class Batch(Lifted):
    """Acts as a number. Asking it for a `bool`, an index or a `float` splits the lanes.

    It holds an array, or a tensor where a derivative or a caller's device may be at stake.
    """

    __slots__ = ("_data", "_home", "_seen", "_view", "link", "origin")  # see `values/links.py`
    priority = 1

    def __init__(
        self, data: Tensor | np.ndarray, frame: Frame, origin: Origin | None = None
    ) -> None:
        self._data: Tensor | np.ndarray | Doubt | Row = data
        self._view: LaneData = data
        self._home = frame
        self.origin = frame if origin is None else origin
        self._seen: Frame | None = frame

    def doubt(self, lanes: Batch, on_use: Callable[[], None]) -> None:
        """Call `on_use` if anything comes to depend on the values in these lanes."""
        assert not isinstance(self._data, Doubt)
        value = Batch(self.held(self._home), self._home, self.origin)
        self._data = Doubt(value, value if lanes is self else lanes, on_use)
        self._view = self._seen = None

    @property
    def is_doubted(self) -> bool:
        return type(self._data) is Doubt

    def held(self, frame: Frame, is_used: bool = True) -> LaneData:
        """The values for the lanes of a frame: an array, a tensor, or for one lane a number."""
        if frame is self._seen:
            return self._view
        data = self._data
        if isinstance(data, Doubt):
            if is_used and plain(data.lanes.held(frame)).any():
                data.on_use()
            return data.value.held(frame) if is_used else data
        if isinstance(data, Row):
            data = data.table.row(data.place)
        if frame is self._home:
            return data
        if frame.parent is self._seen and type(self._view) is np.ndarray:
            values = self._view[frame.index]
        elif isinstance(data, np.ndarray):
            values = data[frame.index_in(self._home)]
        else:
            index = frame.index_in(self._home)
            if data.is_floating_point() and carries_derivative(data):
                return data[int(index[0])] if frame.width == 1 else data[torch.from_numpy(index)]
            values = plain(data)[index]
        if frame.width == 1:
            values = values.item()
        elif frame.lanes.shape is not None:
            values = torch.from_numpy(values)
        self._view, self._seen = values, frame
        return values

    def within(self, frame: Frame) -> LaneData:
        """The values for the lanes of a frame: a tensor, or a number if there is one lane."""
        return _as_tensor(self.held(frame))

    def current(self) -> LaneData:
        lanes = self._home.lanes
        if lanes.reading:
            lanes.reading.note(self.origin)
        return self.within(lanes.frame)

    def apply(self, op: Op, arguments: tuple[SomeNumber, ...]) -> Number:
        if op.name in _MAY_FAIL and context.trace:  # a traced branch guards against failure
            return context.trace.symbol(self).apply(op, arguments)
        frame = origin = None
        values, has_tensor = [], False
        for argument in arguments:
            if type(argument) not in PLAIN:
                if type(argument) is not Batch and isinstance(argument, Tensor) and argument.dim():
                    argument = lifted(argument, self._home.lanes.root)
                if type(argument) is Batch:
                    own = argument._home.lanes.frame  # an enclosing inference is down to one lane
                    if own.width > 1:
                        frame, origin = own, later(origin, argument.origin)
                    argument = argument.held(own, False)
                    if type(argument) is Doubt:
                        return _followed(op, arguments, argument.on_use)
                if type(argument) is not np.ndarray and type(argument) not in PLAIN:
                    has_tensor = has_tensor or isinstance(argument, Tensor)
            values.append(argument)
        if frame is None:
            return op.tensor(*values) if has_tensor else op.scalar(*values)
        if not has_tensor and (result := computed(op.name, values)) is not None:
            return Batch(result, frame, origin)
        values = [_as_tensor(value) for value in values]
        if op.name in _MAY_OVERFLOW and _may_overflow(op, values):
            return op.scalar(*[a.__index__() if type(a) is Batch else a for a in arguments])
        result = op.tensor(*values)
        is_constant = not has_tensor and isinstance(result, Tensor) and result.dim()
        return wrap(plain(result) if is_constant else result, frame, origin)

    __add__, __radd__ = _operator(np.add, Lifted.__add__), _operator(np.add, Lifted.__radd__)
    __sub__ = _operator(np.subtract, Lifted.__sub__)
    __rsub__ = _operator(np.subtract, Lifted.__rsub__, is_reflected=True)
    __mul__ = _operator(np.multiply, Lifted.__mul__)
    __rmul__ = _operator(np.multiply, Lifted.__rmul__)
    __lt__, __gt__ = _operator(np.less, Lifted.__lt__), _operator(np.greater, Lifted.__gt__)
    __le__ = _operator(np.less_equal, Lifted.__le__)
    __ge__ = _operator(np.greater_equal, Lifted.__ge__)

    def has_no_zero(self) -> bool:
        values = self.held(self._home.lanes.frame, False)
        is_known = type(values) is np.ndarray and not context.trace
        return is_known and bool(np.count_nonzero(values) == len(values))

    def _uniform(self) -> LaneData:
        """The one value of this batch, after the lanes that have another were set aside."""
        array = array_of(self)
        if not array.ndim:
            return array.item()
        if context.trace:
            context.trace.refuse("a value that differs between particles decides its structure")
        return array.item(self._home.lanes.split_by(array))

    def __bool__(self) -> bool:
        return bool(context.trace.symbol(self) if context.trace else self._uniform())

    def __index__(self) -> int:
        return int(self._uniform())

    def __float__(self) -> float:
        return float(self._uniform())

    def __repr__(self) -> str:
        return "a number" if context.trace else repr(self._uniform())


LEAVES.add(Batch)


def _followed(op: Op, arguments: tuple[SomeNumber, ...], on_use: Callable[[], None]) -> Number:
    values, masks = list(arguments), list[np.ndarray | None]([None] * len(arguments))
    for at, argument in enumerate(arguments):
        if type(argument) is Batch and isinstance(doubt := argument._data, Doubt):
            values[at], masks[at] = doubt.value, array_of(doubt.lanes)
    result = apply(op, tuple(values))
    lanes = spread(op, array_of(values[0]) if op.name == "select" else None, masks)
    if not np.count_nonzero(lanes):
        return result
    if type(result) is not Batch or lanes.shape != (result._home.width,):
        on_use()
    else:
        result.doubt(Batch(lanes, result._home), on_use)
    return result


def _to_hold(array: np.ndarray, frame: Frame) -> Tensor | np.ndarray:
    return array if frame.lanes.shape is None else torch.from_numpy(array)


def _as_tensor(values: LaneData) -> LaneData:
    return torch.from_numpy(values) if type(values) is np.ndarray else values


def _may_overflow(op: Op, values: list[LaneData]) -> bool:
    """Whether integer arithmetic leaves 64 bits, which only Python's own integers get right."""
    if any(
        type(v) is float or isinstance(v, Tensor) and v.dtype is not torch.int64 for v in values
    ):
        return False
    a, b = (int(np.abs(plain(v)).max()) if isinstance(v, Tensor) else abs(v) for v in values)
    return max(a, b, a * b if op.name == "mul" else a + b) > _SAFE_INTEGER


def lifted(tensor: Tensor, root: Frame) -> Batch:
    """A caller's tensor with batch dimensions, as a value of the lanes that are its elements."""
    if root.lanes.shape is None:
        raise DpplError("a tensor with batch dimensions cannot be used under `infer`")
    return Batch(tensor.expand(root.lanes.shape).reshape(-1), root)


def caught_up(value: Value, frame: Frame) -> Value:
    """The same value, as one of this frame: parts that split from here then have less far to go."""
    if type(value) is not Batch or value._home is frame or value._home.lanes is not frame.lanes:
        return value
    is_plain = type(value._data) is np.ndarray
    return Batch(value.held(frame), frame, value.origin) if is_plain else value


def wrap(data: LaneData, frame: Frame, origin: Origin | None = None) -> SomeNumber:
    """A number for the frame's lanes, from a tensor or an array with an entry for each."""
    if isinstance(data, np.ndarray):
        if data.ndim == 1:
            return data.item(0) if frame.width == 1 else Batch(_to_hold(data, frame), frame, origin)
        data = torch.from_numpy(data)
    if not isinstance(data, Tensor) or not data.dim():
        return data
    return settled(data[0]) if frame.width == 1 else Batch(data, frame, origin)


def unwrap(number: SomeNumber) -> LaneData:
    return number.current() if type(number) is Batch else number


def array_of(number: Number | np.ndarray) -> np.ndarray:
    """The numbers alone, of the current lanes. With no dimension, it is one for all."""
    if type(number) is Batch:
        number = number.held(number._home.lanes.frame)
    return number if type(number) is np.ndarray else plain(number)


def rewrap(data: LaneData) -> SomeNumber:
    """The inverse of `unwrap`, for a result in the current lanes, if there are any."""
    if (lanes := context.lanes) is None:
        return data
    return wrap(data, lanes.frame, lanes.reading and lanes.reading.origin)


def rewrap_rows(tensor: Tensor) -> list[SomeNumber]:
    """`rewrap` for each row."""
    lanes = context.lanes
    if lanes and lanes.frame.width > 1 and lanes.shape is None and tensor.dim() == 2:
        frame, origin = lanes.frame, lanes.reading and lanes.reading.origin
        if not carries_derivative(tensor) and tensor.is_cpu:
            return [Batch(row, frame, origin) for row in plain(tensor)]
        if is_directly_under_jvp() and not needs_reverse(tensor):
            table, batches = (
                Table(tensor),
                [Batch(tensor, frame, origin) for _ in range(len(tensor))],
            )
            for place, batch in enumerate(batches):
                batch._data, batch._view, batch._seen = Row(table, place), None, None
            return [*batches]
    return [rewrap(row) if row.dim() else settled(row) for row in tensor.unbind()]


def unwrap_rows(numbers: Sequence[SomeNumber]) -> Tensor | None:
    """The inverse, as floats. None if their shapes differ."""
    frame: Any = context.lanes and context.lanes.frame
    batches = [x for x in numbers if type(x) is Batch and x._home is frame]
    rows: list[Any] = [batch._data for batch in batches]
    if len(rows) == len(numbers) and all(type(r) is Row and r.table is rows[0].table for r in rows):
        if frame.lanes.reading:
            frame.lanes.reading.note(batches[0].origin)
        tensor, places = rows[0].table.tensor, [row.place for row in rows]
        return tensor if places == list(range(len(tensor))) else tensor[places]
    tensors = [as_float(unwrap(number)) for number in numbers]
    return torch.stack(tensors) if len({tensor.shape for tensor in tensors}) == 1 else None
