"""Functions of plain floats with IEEE results, where Python's `math` would raise.

The fused engine compiles this same text, so it uses only what numba understands.
"""

import math


def div(a: float, b: float) -> float:
    if b != 0:
        return a / b
    if a == 0 or math.isnan(a):
        return math.nan
    return math.copysign(math.inf, a) * math.copysign(1.0, b)


def exp(x: float) -> float:
    return math.inf if x > 709.782712893384 else math.exp(x)


def log(x: float) -> float:
    return math.log(x) if x > 0 else -math.inf if x == 0 else math.nan


def log1p(x: float) -> float:
    return math.log1p(x) if x > -1 else -math.inf if x == -1 else math.nan


def sqrt(x: float) -> float:
    return math.sqrt(x) if x >= 0 else math.nan


def lgamma(x: float) -> float:
    if math.isinf(x) or x > 1e305 or (x <= 0 and x % 1 == 0):
        return math.inf
    return math.lgamma(x)


def digamma(x: float) -> float:
    if not math.isfinite(x) or (x <= 0 and x % 1 == 0):
        return math.nan
    total = 0.0
    if x < 0:
        total, x = -math.pi / math.tan(math.pi * x), 1 - x
    while x < 12:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r * (1 / 132)))))
    return total + math.log(x) - 0.5 / x - series


def log_ndtr(x: float) -> float:
    """The logarithm of the standard normal distribution function."""
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2.0)))
    if x > -35:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1 / (x * x)
    series = 1 - r * (1 - r * (3 - r * (15 - r * 105)))
    return -0.5 * x * x - math.log(-x * math.sqrt(2 * math.pi)) + math.log(series)
