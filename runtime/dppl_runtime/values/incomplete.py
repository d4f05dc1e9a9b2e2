"""The incomplete gamma and beta functions, as the logarithms of both tails.

torch has no derivative of the first in its shape, and lacks the second. Here each is a continued
fraction on the primitives, so it has all derivatives on all engines. The fraction gives one tail,
in logarithms, on the side of the centre where it converges fast; the other is its complement.
Two regimes need more: the centre of large shapes, where no side converges fast, and a small shape,
where the tail that converges is 1 to all digits.
"""

import math
from collections.abc import Callable
from typing import Any

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.logarithms import everywhere, log_complement, log_share
from dppl_runtime.values.normal import LOG_ROOT_TAU, mills_ratio
from dppl_runtime.values.ops import div, lgamma, log, log1p, select
from dppl_runtime.values.repetition import repeat
from dppl_runtime.values.stirling import (
    SMALL,
    beta_kernel,
    log_rising_slightly,
    polynomial,
    refined_gamma,
)

Tails = tuple[Any, Any]  # the log probabilities of at most a value, and of more
_MOST_TERMS = 20_000.0  # several times what any shape needs; past it the result is NaN
_ASYMPTOTIC = 1e5  # shapes from which one term of the expansion gives ten digits
_PRECISION = 1e-16
_ATANH = [1 / (2 * j + 3) for j in range(8)]  # (atanh v - v) / v³, in powers of v²


def _size(x: Number) -> Number:
    return select(x < 0, -x, x)


def _fraction(first: Number, terms: Callable[[Number], tuple[Number, Number, Number]]) -> Number:
    """`first + a₁ / (b₁ + a₂ / (b₂ + …))` by Steed's method, where `terms(n)` is `(u, v, b)`.

    `a` is `u v`. At a whole-numbered parameter `v` becomes 0 and the value is complete, but its
    derivative in that parameter is not. So convergence is judged as if `v` were at least 1.
    """

    def one_round(numbers: list[Number]) -> tuple[Truth, list[Number]]:
        n, ratio, change, bound, total = numbers
        u, v, b = terms(n)
        following = div(1.0, b + u * v * ratio)
        factor = u * following * select(n == 1, 1.0, -ratio)
        change, at_least = change * (factor * v), select(_size(v) < 1, 1.0, v)
        bound = ops.detach(bound * _size(factor * at_least))
        total = select(n < _MOST_TERMS, total + change, math.nan)
        return bound > _PRECISION * _size(total), [n + 1, following, change, bound, total]

    return repeat(one_round, [1.0, 0.0, 1.0, 1.0, first])[-1]


def from_one_tail(is_lower: Truth, tail: Number) -> Tails:
    other = log_complement(tail)
    return select(is_lower, tail, other), select(is_lower, other, tail)


def from_sizes(below: Number, above: Number) -> Tails:
    """From two positive numbers in the ratio of the tails."""
    return from_one_tail(
        below < above, log(div(select(below < above, below, above), below + above))
    )


def _central_tail(gap: Number, a: Number, b: Number | None = None) -> tuple[Truth, Number]:
    """Whether a point is near the centre of large shapes, and if so the tail away from the centre.

    It is the first term of Temme's uniform expansion (DLMF 8.12), in the form of Lugannani and Rice
    (1980). `gap` is `x - a` for a gamma, which has no `b`, and `b x - a y` for a beta.
    """

    def cubic(t: Number) -> Number:
        """The `g` of `t - log1p t = (1 + g t) t² / 2`, by the series of `atanh(t / (2 + t))`."""
        inverse = div(1.0, 2 + t)
        v = t * inverse
        return -inverse * (1 + 4 * inverse * inverse * polynomial(_ATANH, v * v))

    least = a if b is None else select(a < b, a, b)
    is_central = (least >= _ASYMPTOTIC) & (_size(gap) < 0.2 * least)
    size = ops.detach(select(is_central, least, 1.0))  # the unit, in which no slope underflows
    gap, over_a = div(select(is_central, gap, 0.0), size), div(size, select(is_central, a, 1.0))
    precision, third = over_a, cubic(gap * over_a) * over_a
    if b is not None:
        precision = over_a + (over_b := div(size, select(is_central, b, 1.0)))
        of_b = cubic(-gap * over_b) * over_b
        third = third * div(over_a, precision) - of_b * div(over_b, precision)
    unit, stretch = ops.sqrt(precision), ops.sqrt(1 + gap * third)
    score = _size(gap) * unit * stretch * ops.sqrt(size)  # the root of twice the deviance
    # Above the centre, the inverse of the score without its stretch, less that of the score
    skew = div(third, unit * stretch * (1 + stretch) * ops.sqrt(size))
    ratio = mills_ratio(score) + select(gap < 0, -skew, skew)
    return is_central, log(ratio) - 0.5 * score * score - LOG_ROOT_TAU


def _log_series(a: Number, x: Number, bx: Number) -> Number:
    """The log of `1 + a Σ (1 - b)ₙ xⁿ / (n! (a + n))`. With `x = 0` it is the gamma's, at `bx`."""

    def one_round(numbers: list[Number]) -> tuple[Truth, list[Number]]:
        n, term, bound, total = numbers
        term, bound = term * (x - div(bx, n)), ops.detach(bound * (x + div(bx, n)))
        return bound > _PRECISION, [n + 1, term, bound, total + div(term, a + n)]

    return log1p(a * repeat(one_round, [1.0, 1.0, 1.0, 0.0])[-1])


def gamma_tails(a: Number, x: Number) -> Tails:
    """For `x > 0`."""
    a = ops.to_float(a)
    if everywhere(is_ordinary := (a >= SMALL) & (a < _ASYMPTOTIC)):
        return from_one_tail(*_gamma_fraction(a, x))
    is_central, central = _central_tail(gap := x - a, a)
    is_small = (a < SMALL) & (x < a + 1)
    is_rare = is_central | is_small
    is_lower, tail = _gamma_fraction(select(is_rare, 1.0, a), select(is_rare, 1e-20, x))
    a, x = select(is_small, a, SMALL), select(is_small, x, 1e-20)
    small = a * log(x) - log_rising_slightly(1.0, a) + _log_series(a, 0.0, x)
    rare = select(is_central, central, select(is_small, small, tail))
    is_lower = select(is_central, gap < 0, is_lower)
    return from_one_tail(is_lower, select(is_ordinary, tail, rare))


def _gamma_fraction(a: Number, x: Number) -> tuple[Truth, Number]:
    """Euler's fraction for the series 8.7.1 of the DLMF, or Legendre's, 8.9.2, in units that keep
    their terms from overflowing."""
    is_lower = x < a + 1
    unit = ops.detach(div(1.0, 1 + a + x))

    def terms(n: Number) -> tuple[Number, Number, Number]:
        return (
            select(is_lower, -x * unit * (a + n - 1), n * unit) * unit,
            select(is_lower, 1.0, a - n),
            select(is_lower, a + n + x, x - a + 2 * n + 1) * unit,
        )

    fraction = _fraction(select(is_lower, a, x - a + 1) * unit, terms)
    kernel = refined_gamma(a * log(x) - x - lgamma(a), a, x)
    return is_lower, kernel - log(div(fraction, unit))


def beta_tails(a: Number, b: Number, x: Number, y: Number) -> Tails:
    """For `0 < x < 1` and `y = 1 - x`, each to full precision."""
    a, b = ops.to_float(a), ops.to_float(b)
    is_lower = x * (b + 1) < y * (a + 1)
    is_ordinary = (a >= SMALL) & (b >= SMALL) & ((a < _ASYMPTOTIC) | (b < _ASYMPTOTIC))
    a, b, x, y = (select(is_lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x)))
    if everywhere(is_ordinary):
        return from_one_tail(is_lower, _beta_fraction(a, b, x, y))
    is_central, central = _central_tail(gap := b * x - a * y, a, b)
    is_small = a < SMALL
    given = (a, 1.0), (b, 1.0), (x, 1e-20), (y, 1.0)
    tail = _beta_fraction(*[select(is_central | is_small, idle, own) for own, idle in given])
    a, b, x, y = (select(is_small, own, idle) for own, idle in given)
    front = a * log_share(x, y) + log_rising_slightly(b, a) - log_rising_slightly(1.0, a)
    small = front + _log_series(a, x, b * x)
    rare = select(is_central, central, select(is_small, small, tail))
    is_lower = select(is_central, is_lower == (gap < 0), is_lower)
    return from_one_tail(is_lower, select(is_ordinary, tail, rare))


def _beta_fraction(a: Number, b: Number, x: Number, y: Number) -> Number:
    """The lower tail, by the even part of DLMF 8.17.22."""
    gap = a * y - b * x
    unit = ops.detach(div(1.0, 1 + _size(gap)))
    excess = ops.detach(1 + 1e-20 * b)  # moves from `v` to `u`, whose slope in `b` would underflow

    def terms(n: Number) -> tuple[Number, Number, Number]:
        odd = a + 2 * n - 1
        share = div(n * x, odd)
        u = div(a + (n - 1), odd) * div(a + b + (n - 1), odd) * x * unit * (n * x * excess * unit)
        rest = div(a + n, odd + 2) * (gap + 1 + n * (1 + y))
        return u, div(b - n, excess), (n + share * (b - n) + rest) * unit

    fraction = _fraction(div(a, a + 1) * (gap + 1) * unit, terms)
    return beta_kernel(a, b, x, y, -gap) - log(div(fraction, unit))
