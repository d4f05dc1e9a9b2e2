"""Supports as images of real space, for the methods that follow gradients.

Each has a `dimension`. `constrain` gives the draw at a point and the log of the Jacobian of that
map, and `unconstrain` is its inverse. Both work on any kind of number.
"""

import math
from dataclasses import dataclass

import numpy as np

from dppl_runtime.values.kinds import Draw, LogWeight, Number, SomeNumber, Value
from dppl_runtime.values.matrices import entries, in_rows
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.ops import Lifted, div, exp, log, log1p, select, sqrt, tanh
from dppl_runtime.values.tensors import plain


def _log_of(x: Number) -> Number:
    return log(select(x > 1e-300, x, 1e-300))


class Interval:
    dimension = 1

    def __init__(self, *ends: Value) -> None:
        """An end may be None or infinite. One that depends on earlier draws counts as finite."""
        self.low: SomeNumber
        self.high: SomeNumber
        self.low, self.high = (
            end if isinstance(end, Lifted) or end is not None and np.isfinite(plain(end)) else None
            for end in ends
        )

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        (z,), low, high = point, self.low, self.high
        if low is None and high is None:
            return z, 0.0
        if low is None or high is None:
            return (high - exp(z) if low is None else low + exp(z)), z
        share, rest = div(1.0, 1 + exp(-z)), div(1.0, 1 + exp(z))
        return low + (high - low) * share, log((high - low) * share * rest)

    def unconstrain(self, draw: Draw) -> list[Number]:
        low, high = self.low, self.high
        if low is None or high is None:
            return [draw if high is low else _log_of(high - draw if low is None else draw - low)]
        return [_log_of(draw - low) - _log_of(high - draw)]


@dataclass(frozen=True)
class Vectors:
    dimension: int

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        return list(point), 0.0

    def unconstrain(self, draw: Draw) -> list[Number]:
        return list(draw)


@dataclass(frozen=True)
class Simplex:
    dimension: int  # one less than the number of shares

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        sizes = [*map(exp, point), 1.0]
        total = sum(sizes)
        return [div(size, total) for size in sizes], sum(point) - len(sizes) * log(total)

    def unconstrain(self, draw: Draw) -> list[Number]:
        return [_log_of(x) - _log_of(draw[-1]) for x in draw[:-1]]


@dataclass(frozen=True)
class CorrelationFactors:
    """Lower triangles with rows of length 1, as flat lists. Each entry below the diagonal takes
    the share `tanh z`, a partial correlation, of the length that its row has left."""

    size: int

    @property
    def dimension(self) -> int:
        return self.size * (self.size - 1) // 2

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        rows, remaining = in_rows([0.0] * self.size**2, self.size), iter(point)
        log_jacobian: Number = 0.0
        for index, row in enumerate(rows):
            log_left: Number = 0.0
            for column in range(index):
                z = next(remaining)
                far = select(z < 0, -z, z)
                log_sech = math.log(2) - far - log1p(exp(-2 * far))
                row[column] = tanh(z) * exp(log_left)
                log_jacobian, log_left = log_jacobian + log_left + 2 * log_sech, log_left + log_sech
            row[index] = exp(log_left)
        return entries(rows), log_jacobian

    def unconstrain(self, draw: Draw) -> list[Number]:
        point = []
        for index, row in enumerate(in_rows(flatten(draw)[0], self.size)):
            for column, entry in enumerate(row[:index]):
                rest = sum(later * later for later in row[column + 1 :])
                sign = select(entry < 0, -1.0, 1.0)
                far = _log_of(sign * entry + sqrt(entry * entry + rest)) - 0.5 * _log_of(rest)
                point.append(sign * far)
        return point


Support = Interval | Vectors | Simplex | CorrelationFactors
