"""A number for each lane."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.frames import Frame
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.values.ops import Lifted, Op
from dppl_runtime.values.tensors import carries_derivative, plain, settled

_SAFE_INTEGER = 2.0**62


class Batch(Lifted):
    """Acts as a number. Asking it for a `bool`, an index or a `float` splits the lanes."""

    __slots__ = ("_data", "_home", "_seen", "_view")
    priority = 1

    def __init__(self, data: Tensor, frame: Frame) -> None:
        self._data = self._view = data
        self._home = self._seen = frame

    def within(self, frame: Frame) -> Any:
        """The values for the lanes of a frame: a tensor, or a number if there is one lane."""
        if frame is self._seen:
            return self._view
        if frame is self._home:
            return self._data
        data, index = self._data, frame.index_in(self._home)
        if data.is_floating_point() and carries_derivative(data):
            return data[int(index[0])] if frame.width == 1 else data[torch.from_numpy(index)]
        values = plain(data)[index]
        self._view = values.item() if frame.width == 1 else torch.from_numpy(values)
        self._seen = frame
        return self._view

    def current(self) -> Any:
        return self.within(self._home.lanes.frame)

    def apply(self, op: Op, arguments: tuple[Any, ...]) -> Any:
        if context.trace and op.name in (
            "pick",
            "quotient",
        ):  # a traced branch guards against failure
            return context.trace.symbol(self).apply(op, arguments)
        frame = None
        values, has_tensor = [], False
        for argument in arguments:
            if isinstance(argument, Tensor) and argument.dim():
                argument = lifted(argument, self._home.lanes.root)
            if type(argument) is Batch:
                own = argument._home.lanes.frame  # an enclosing inference is down to one lane
                argument = argument.within(own)
                frame = own if own.width > 1 else frame
            has_tensor = has_tensor or isinstance(argument, Tensor)
            values.append(argument)
        if not has_tensor:
            return op.scalar(*values)
        if frame is None:
            return op.tensor(*values)
        if op.name in ("add", "sub", "mul") and _may_overflow(op, values):
            return op.scalar(*[a.__index__() if type(a) is Batch else a for a in arguments])
        return wrap(op.tensor(*values), frame)

    def _uniform(self) -> Any:
        """The one value of this batch, after the lanes that have another were set aside."""
        values = self.current()
        if not isinstance(values, Tensor) or not values.dim():
            return plain(values).item()
        if context.trace:
            context.trace.refuse("a value that differs between particles decides its structure")
        array = plain(values)
        return array[self._home.lanes.split_by(array)].item()

    def __bool__(self) -> bool:
        return bool(context.trace.symbol(self) if context.trace else self._uniform())

    def __index__(self) -> int:
        return int(self._uniform())

    def __float__(self) -> float:
        return float(self._uniform())

    def __repr__(self) -> str:
        return "a number" if context.trace else repr(self._uniform())


def _may_overflow(op: Op, values: list[Any]) -> bool:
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


def wrap(data: Any, frame: Frame) -> Any:
    """A number for the frame's lanes, from a tensor or an array with an entry for each."""
    if isinstance(data, np.ndarray):
        data = torch.from_numpy(data)
    if not isinstance(data, Tensor) or not data.dim():
        return data
    return settled(data[0]) if frame.width == 1 else Batch(data, frame)


def unwrap(number: Any) -> Any:
    return number.current() if type(number) is Batch else number


def rewrap(data: Tensor) -> Any:
    """The inverse of `unwrap`, for a result in the current lanes, if there are any."""
    return wrap(data, context.lanes.frame) if context.lanes else data
