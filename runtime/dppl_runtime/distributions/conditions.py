"""What distributions demand of their parameters and values, on every kind of number."""

import math
from collections.abc import Iterable

from dppl_runtime.values.kinds import Number, Truth


def positive(x: Number) -> Truth:
    return (x > 0) & (x < math.inf)


def probability(p: Number) -> Truth:
    return (p >= 0) & (p <= 1)


def every(conditions: Iterable[Truth]) -> Truth:
    result: Truth = True
    for condition in conditions:
        result = result & condition
    return result
