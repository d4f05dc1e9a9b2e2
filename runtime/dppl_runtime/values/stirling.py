"""Gamma functions at extreme shapes, where the terms of the usual formulas cancel.

Near the centre of a gamma or a beta distribution with large shapes, the density is written around
its saddle point, as by Loader (2000), "Fast and accurate computation of binomial probabilities".
Away from the centre the usual formula is as large as its terms, and stays. The outermost condition
is always on the shapes alone, which are often data, so that ordinary rows can skip the rest.
"""

import math
from collections.abc import Sequence

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.logarithms import everywhere, log_share
from dppl_runtime.values.ops import div, lgamma, log, log1p, select

LARGE = 1e4  # from here on, a difference of two `lgamma` loses more than Stirling's series does
SMALL = 1e-2
_NEAR = 1e-2  # to the centre, relative to each shape


def polynomial(coefficients: Sequence[float], x: Number) -> Number:
    """The constant comes first."""
    total: Number = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def log_rising(a: Number, k: Number) -> Number:
    """`lgamma(a + k) - lgamma(a)`, also where `a` is so large that the two agree in all digits."""
    direct = lgamma(a + k) - lgamma(a)
    if everywhere(is_modest := a < LARGE):
        return direct
    a = select(is_modest, LARGE, a)
    series = (a + k - 0.5) * log1p(div(k, a)) + k * (log(a) - 1 - div(div(1 / 12, a), a + k))
    return select(is_modest, direct, series)


def log_rising_slightly(a: Number, k: Number) -> Number:
    """The same for a `SMALL` k, to all its own digits: ten steps up, then Stirling's series."""
    excess: Number = 0.0  # of the product of the steps, over 1
    for step in range(10):
        excess = excess + (1 + excess) * div(k, a + step)
    inverse, middle = div(1.0, a + 10), div(1.0, a + 10 + 0.5 * k)
    ratio, square = k * inverse, middle * middle
    main = (1 + ratio - 0.5 * inverse) * polynomial([1, -1 / 2, 1 / 3, -1 / 4], ratio) - 1
    rest = square * polynomial([-1 / 12, 1 / 120, -1 / 252, 1 / 240], square)
    return k * (log(a + 10) + main + rest) - log1p(excess)


def log_beta(a: Number, b: Number) -> Number:
    if everywhere((a < LARGE) & (b < LARGE)):
        return lgamma(a) + lgamma(b) - lgamma(a + b)
    small, large = select(a < b, a, b), select(a < b, b, a)
    return lgamma(small) - log_rising(large, small)


def log_choose(n: Number, k: Number) -> Number:
    fewer = select(k < n - k, k, n - k)
    return log_rising(n - fewer + 1, fewer) - lgamma(fewer + 1)


def _deviance(gap: Number, a: Number) -> Number:
    """`a (t - log1p t)`, where `t` is `gap / a`, and `_NEAR` to 0."""
    t = div(gap, a)
    return gap * t * polynomial([1 / 2, -1 / 3, 1 / 4, -1 / 5, 1 / 6, -1 / 7], t)


def refined_gamma(direct: Number, a: Number, x: Number, log_divisor: Number = 0.0) -> Number:
    """`log(xᵃ e⁻ˣ / Γ(a) / divisor)`, given what the usual formula makes of it."""
    if everywhere(is_modest := a < LARGE):
        return direct
    a = select(is_modest, LARGE, ops.to_float(a))
    over_a, gap = div(1.0, a), x - a
    is_near = (gap < _NEAR * a) & (gap > -_NEAR * a)
    gap = select(is_near, gap, 0.0)
    peak = -0.5 * log(math.tau * over_a) - over_a / 12
    central = peak - _deviance(gap, a) - log_divisor
    return select(is_modest, direct, select(is_near, central, direct))


def refined_beta(
    direct: Number, a: Number, b: Number, gap: Number, log_divisor: Number = 0.0
) -> Number:
    """`log(xᵃ yᵇ / B(a, b) / divisor)`, likewise. `y` is `1 - x`, and `gap` is `b x - a y`."""
    if everywhere(is_modest := (a < LARGE) | (b < LARGE)):
        return direct
    reach = _NEAR * select(a < b, a, b)
    is_near = (gap < reach) & (gap > -reach)
    a, b, gap = select(is_modest, LARGE, a), select(is_modest, LARGE, b), select(is_near, gap, 0.0)
    over_a, over_b = div(1.0, a), div(1.0, b)
    peak = -0.5 * log(math.tau * (over_a + over_b)) - (over_a + over_b - div(1.0, a + b)) / 12
    central = peak - _deviance(gap, a) - _deviance(-gap, b) - log_divisor
    return select(is_modest, direct, select(is_near, central, direct))


def beta_kernel(a: Number, b: Number, x: Number, y: Number, gap: Number) -> Number:
    """`log(xᵃ yᵇ / B(a, b))`, for `x` and `y` that are each known to full precision."""
    direct = a * log_share(x, y) + b * log_share(y, x) - log_beta(a, b)
    return refined_beta(direct, a, b, gap)
