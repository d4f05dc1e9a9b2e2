"""Arithmetic on logarithms that keeps its digits. The side of a select that is not taken gets a
harmless argument, since its NaN would reach reverse-mode gradients."""

import math
from collections.abc import Sequence

import torch

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.ops import div, exp, log, log1p, select

_EXTREME = 1e-100  # as a quotient, or the inverse of one


def everywhere(condition: Truth) -> bool:
    """Whether it is known to hold for all entries, so that the formula for the rest is needless."""
    if type(condition) is bool:
        return condition
    if isinstance(condition, ops.Lifted):
        return condition.has_no_zero()
    return not (torch.jit.is_tracing() or condition.is_meta) and ops.holds(condition)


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


def log_share(x: Number, rest: Number) -> Number:
    """`log x`, where `rest` is `1 - x` to full precision."""
    is_small = x < 0.5
    return select(is_small, log(x), log1p(-select(is_small, 0.0, rest)))


def log_ratio(larger: Number, smaller: Number) -> Number:
    """Of two positive numbers, however close or far apart."""
    is_close = larger < 2 * smaller
    close = log1p(div(select(is_close, larger - smaller, 0.0), smaller))
    return select(is_close, close, log(larger) - log(smaller))


def log_quotient(a: Number, b: Number, is_wanted: Truth) -> Number:
    """`log(a / b)` where that is wanted, and 0 elsewhere. The quotient need not be a float."""
    return log(select(is_wanted, a, 1.0)) - log(select(is_wanted, b, 1.0))


def tamed_quotient(a: Number, b: Number) -> tuple[Truth, Number, Number]:
    """For `a ≥ 0` and `b > 0`: whether `a / b` is extreme; then 1 and its log, or else it and 0."""
    is_extreme = (a > 0) & ((a < b * _EXTREME) | (a * _EXTREME > b))
    if everywhere(ops.negation(is_extreme)):
        return False, div(a, b), 0.0
    quotient = div(select(is_extreme, 1.0, a), select(is_extreme, 1.0, b))
    return is_extreme, quotient, log_quotient(a, b, is_extreme)


def log1p_square(a: Number, b: Number) -> Number:
    """`log(1 + (a / b)²)`, also where the square or the quotient overflows."""
    size = select(a < 0, -a, a)
    if everywhere(is_modest := size * _EXTREME <= b):
        return log1p((z := div(a, b)) * z)
    z = div(select(is_modest, a, 0.0), b)
    is_small = size < 1e20  # then it is magnified, so that one `log1p` serves both sides
    shared = log1p(select(is_modest, z * z, size * select(is_small, 1e250, 1.0)))
    far = shared - select(is_small, math.log(1e250), 0.0) - log(b)
    return select(is_modest, shared, 2 * far)
