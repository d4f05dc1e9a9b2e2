"""Functions of plain floats with IEEE results, where Python's `math` would raise.

The fused engine compiles this same text, so it uses only what `fused/translation.py` knows.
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


def expm1(x: float) -> float:
    return math.inf if x > 709.782712893384 else math.expm1(x)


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


def polygamma(order: float, x: float) -> float:
    """The derivative of that order of digamma: by recurrence up to 20, then Stirling's series."""
    if not math.isfinite(x) or (x <= 0 and x % 1 == 0) or x < -1e6:
        return math.nan
    total, factorial = 0.0, math.gamma(order + 1)
    while x < 20 + order:
        inverse = 1 / x
        for _ in range(int(order)):
            inverse /= x
        total, x = total + factorial * inverse, x + 1
    power = x**-order
    total += (factorial / order * power if order else -math.log(x)) + 0.5 * factorial * power / x
    term, k = factorial * power * (order + 1) / (2 * x * x), 2.0
    for bernoulli in (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730):
        total += bernoulli * term
        term, k = term * (k + order) * (k + order + 1) / ((k + 1) * (k + 2) * x * x), k + 2
    return total if order % 2 else -total


def log_ndtr(x: float) -> float:
    """The logarithm of the standard normal distribution function."""
    if x > 0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2.0)))
    if x > -35:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1 / (x * x)
    series = 1 - r * (1 - r * (3 - r * (15 - r * 105)))
    return -0.5 * x * x - math.log(-x * math.sqrt(2 * math.pi)) + math.log(series)
