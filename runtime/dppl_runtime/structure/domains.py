"""The rows of a loop that is traced once, and numbers that the data fix for each of them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.arrays import computed
from dppl_runtime.context import context
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import SomeNumber
from dppl_runtime.values.tensors import plain

if TYPE_CHECKING:
    from dppl_runtime.structure.trace import ModelTrace

_OF_INTEGERS = {"add": np.add, "sub": np.subtract, "mul": np.multiply}


class Domain:
    """All rounds of a loop, for all rows of the loops around it, in the order of a run.

    If each row of the `parent` has equally many rounds, they are a further axis of the `shape`.
    Otherwise the loop is ragged, and its shape is flat. The root has no loop, and one row.
    """

    def __init__(
        self, trace: ModelTrace, parent: Domain | None = None, length: int | Known = 1
    ) -> None:
        self.trace, self.parent, self.length = trace, parent or self, length
        self.depth: int = parent.depth + 1 if parent else 0
        self.serial = len(trace.events)  # where the loop comes among the sites around it
        self.shape: tuple[int, ...] = ()
        if parent:
            self.shape = (
                (*parent.shape, length) if type(length) is int else (int(self.offsets[-1]),)
            )
        self.size = math.prod(self.shape)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first row for each of the parent's, and then the size."""
        return np.append(0, self.parent.flat(self.length).cumsum())

    def owners(self) -> np.ndarray:
        """For each row, that of the parent."""
        return np.arange(self.parent.size).repeat(np.diff(self.offsets))

    @cached_property
    def rows(self) -> SomeNumber:
        """The number of each row."""
        return Known(np.arange(self.size).reshape(self.shape), self) if self.depth else 0

    @cached_property
    def starts(self) -> SomeNumber:
        """In the parent, the first row of its loop."""
        return known(self.offsets[:-1].reshape(self.parent.shape), self.parent)

    @cached_property
    def counter(self) -> Known:
        if self.depth == 1:
            return self.rows
        if type(self.length) is not int:
            return self.rows - self.starts
        return Known(np.arange(self.length).reshape(*[1] * len(self.parent.shape), -1), self)

    def lifted(self, number: Known) -> np.ndarray:
        """The values of a number from a loop around this one, in a form that fits the shape."""
        if number.domain is self:
            return number.values
        if not self.depth:
            raise Untraceable("a value of one round of a loop is used outside that loop")
        if type(self.length) is int:
            return self.parent.lifted(number)[..., None]
        return self.parent.flat(number).repeat(np.diff(self.offsets))

    def flat(self, number: Known | float) -> np.ndarray:
        values = self.lifted(number) if isinstance(number, Known) else number
        return np.broadcast_to(values, self.shape).reshape(-1)

    def chain(self) -> list[Domain]:
        """The loops from the outermost to this one."""
        return [*self.parent.chain(), self] if self.depth else []


class Known(ops.Lifted):
    """A number for each row, which depends on no draw. So it is computed while tracing, by NumPy.

    Rows that do not come the way that is being traced hold numbers that mean nothing.
    """

    __slots__ = ("domain", "link", "values")
    priority = 1

    def __init__(self, values: np.ndarray, domain: Domain) -> None:
        self.values, self.domain = values, domain

    @property
    def kind(self) -> type:
        return {"f": float, "b": bool}.get(self.values.dtype.kind, int)

    def apply(self, op: ops.Op, arguments: tuple[SomeNumber, ...]) -> SomeNumber:
        domain = max((x.domain for x in arguments if type(x) is Known), key=lambda d: d.depth)
        given = [
            domain.lifted(x)
            if type(x) is Known
            else plain(x).item()
            if isinstance(x, Tensor)
            else x
            for x in arguments
        ]
        with np.errstate(all="ignore"):
            return known(_computed(op, given), domain)

    def has_no_zero(self) -> bool:
        return bool(self.values.all())

    def __bool__(self) -> bool:
        assert context.trace, "only traced code may branch on the rows of a loop"
        return context.trace.decide(context.trace.symbol(self).node)

    def _uniform(self) -> SomeNumber:
        if type(value := self.domain.trace.uniform(self)) is Known:
            raise Untraceable("a length, or an option, differs between the rows of a loop")
        return value

    def __index__(self) -> int:
        return int(self._uniform())

    def __float__(self) -> float:
        return float(self._uniform())


def known(values: Any, domain: Domain) -> SomeNumber:
    """A truth that all rows share is a `bool`, so that a check of the data leaves no node."""
    values = np.asarray(values)
    if not values.ndim or values.dtype == bool and values.all() == values.any():
        return values.flat[0].item()
    return Known(values, domain)


def _computed(op: ops.Op, given: list[Any]) -> Any:
    if op.name == "select" and type(given[0]) is not np.ndarray:
        return given[1] if given[0] else given[2]
    if (result := computed(op.name, given)) is not None:
        return result
    if op.name in _OF_INTEGERS:
        a, b = (float(np.abs(x).max()) for x in given)
        if max(a + b, a * b * (op.name == "mul")) >= 2.0**62:
            raise Untraceable("an integer in a loop is too large for an array")
        return _OF_INTEGERS[op.name](*given)
    if op.name == "quotient":
        given[1] = np.where(given[1] == 0, 1, given[1])
    if op.name == "pick":
        given[0] = np.clip(given[0], 0, len(given) - 2)
    tensors = [
        torch.from_numpy(np.require(x, None, ("C", "W"))) if type(x) is np.ndarray else x
        for x in given
    ]
    return plain(op.tensor(*tensors))
