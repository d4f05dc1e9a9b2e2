"""Arithmetic on logarithms that keeps its digits. The side of a select that is not taken gets a
harmless argument, since its NaN would reach reverse-mode gradients."""

import math
from collections.abc import Sequence

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber
from dppl_runtime.values.ops import div, exp, lgamma, log, log1p, select

_LARGE = 1e4  # from here on, a difference of two `lgamma` loses more than Stirling's series does


def log_sum_exp(terms: Sequence[Number]) -> SomeNumber:
    return log_weighted_sum([1.0] * len(terms), terms)


def log_weighted_sum(weights: Sequence[Number], terms: Sequence[Number]) -> Number:
    """`log Σ weight exp term`, for positive weights."""
    top: Number = -math.inf
    for term in terms:
        top = select((term > top) | (term != term), term, top)  # noqa: PLR0124
    top = ops.detach(top)  # any shift gives the same result, so it needs no derivative
    is_finite = ops.is_finite(top)
    shift = select(is_finite, top, 0.0)
    total = sum([w * exp(select(is_finite, x - shift, 0.0)) for w, x in zip(weights, terms)])
    return select(is_finite, shift + log(select(is_finite, total, 1.0)), top)


def log_complement(log_p: Number) -> Number:
    """`log(1 - p)`. A `p` that was rounded to above 1 counts as 1."""
    is_near, is_all = log_p > -math.log(2), log_p >= 0
    near = log(-ops.expm1(select(is_near & (log_p < 0), log_p, -1.0)))
    far = log1p(-exp(select(is_near, -1.0, log_p)))
    return select(is_all, -math.inf, select(is_near, near, far))


def log_difference(larger: Number, smaller: Number) -> Number:
    """`log(exp larger - exp smaller)`."""
    return larger + log_complement(select(smaller == -math.inf, -math.inf, smaller - larger))


def log_rising(a: Number, k: Number) -> Number:
    """`lgamma(a + k) - lgamma(a)`, also where `a` is so large that the two agree in all digits."""
    is_large = a > _LARGE
    direct = lgamma(a + k) - lgamma(a)
    if is_large is False:
        return direct
    a = select(is_large, a, _LARGE)
    series = (a + k - 0.5) * log1p(div(k, a)) + k * (log(a) - 1 - div(div(1 / 12, a), a + k))
    return select(is_large, series, direct)
