"""Supports as images of real space, for the methods that follow gradients.

Each has a `dimension`. `constrain` gives the draw at a point and the log of the Jacobian of that
map, and `unconstrain` is its inverse. Both work on any kind of number.
"""

import math
from dataclasses import dataclass

import numpy as np

from dppl_runtime.values.kinds import Draw, LogWeight, Number, SomeNumber, Truth, Value
from dppl_runtime.values.links import log_softmax
from dppl_runtime.values.matrices import entries, in_rows
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.ops import Lifted, div, exp, is_finite, log, log1p, select, sqrt, tanh
from dppl_runtime.values.tensors import plain


def _log_of(x: Number) -> Number:
    return log(select(x > 1e-300, x, 1e-300))


class Interval:
    """An end may be None or infinite. One that depends on earlier draws may be so in some runs."""

    dimension = 1

    def __init__(self, *ends: Value) -> None:
        self.low: SomeNumber
        self.high: SomeNumber
        self.low, self.high = (None if _is_absent(end) else end for end in ends)

    def _ends(self) -> tuple[Truth, Truth, Number, Number]:
        """Whether it has each end, and the ends, with a harmless number for one that it lacks."""
        has_low, has_high = (end is not None and is_finite(end) for end in (self.low, self.high))
        return has_low, has_high, select(has_low, self.low, 0.0), select(has_high, self.high, 0.0)

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        (z,), (has_low, has_high, low, high) = point, self._ends()
        if self.low is None and self.high is None:
            return z, 0.0
        has_both = self.low is not None and self.high is not None and has_low & has_high
        if has_both is True:
            return _between(z, low, high)
        has_one = has_low != has_high
        gap = exp(select(has_one, z, 0.0))
        draw = select(has_low, low + gap, select(has_high, high - gap, z))
        log_jacobian = select(has_one, z, 0.0)
        if has_both is False:
            return draw, log_jacobian
        inside = _between(z, low, select(has_both, high, low + 1))
        return select(has_both, inside[0], draw), select(has_both, inside[1], log_jacobian)

    def unconstrain(self, draw: Draw) -> list[Number]:
        has_low, has_high, low, high = self._ends()
        above, below = _log_of(draw - low), _log_of(high - draw)
        one_sided = select(has_low, above, select(has_high, below, draw))
        return [select(has_low & has_high, above - below, one_sided)]


def _is_absent(end: Value) -> bool:
    return end is None or not isinstance(end, Lifted) and not np.isfinite(plain(end)).any()


def _between(z: Number, low: Number, high: Number) -> tuple[Number, LogWeight]:
    """The logistic map. A draw is measured from the nearer end, where it has most digits."""
    is_low, width = z < 0, high - low
    log_odds = select(is_low, z, -z)
    odds = exp(log_odds)
    gap = width * div(odds, 1 + odds)
    return select(is_low, low + gap, high - gap), log(width) + log_odds - 2 * log1p(odds)


@dataclass(frozen=True)
class Rising:
    """Rising numbers in an interval. Each lies between the one before it and the upper end."""

    dimension: int
    interval: Interval

    def constrain(self, point: list[Number]) -> tuple[Value, LogWeight]:
        draws, rest = [], self.interval
        log_jacobian: Number = 0.0
        for z in point:
            draw, term = rest.constrain([z])
            draws.append(draw)
            log_jacobian, rest = log_jacobian + term, Interval(draw, self.interval.high)
        return draws, log_jacobian

    def unconstrain(self, draw: Draw) -> list[Number]:
        lows, high = [self.interval.low, *draw], self.interval.high
        return [Interval(low, high).unconstrain(x)[0] for low, x in zip(lows, draw)]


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
        logs = log_softmax([*point, 0.0])
        return list(map(exp, logs)), sum(logs)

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


Support = Interval | Rising | Vectors | Simplex | CorrelationFactors
