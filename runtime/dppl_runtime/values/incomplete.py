"""The incomplete gamma and beta functions, as the logarithms of both tails.

torch has no derivative of the first in its shape, and lacks the second. Here each is a continued
fraction on the primitives, so it has all derivatives on all engines. The fraction gives one tail,
in logarithms, on the side of the centre where it converges fast; the other is its complement.
"""

import math
from collections.abc import Callable
from typing import Any

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.logarithms import log_complement, log_rising
from dppl_runtime.values.ops import div, lgamma, log, log1p, select
from dppl_runtime.values.repetition import repeat

Tails = tuple[Any, Any]  # the log probabilities of at most a value, and of more
_MOST_TERMS = 200_000.0  # enough for the very centre of shapes up to 1e8; past it the result is NaN
_PRECISION = 1e-16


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
        change, at_least = change * factor * v, select(_size(v) < 1, 1.0, v)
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


def gamma_tails(a: Number, x: Number) -> Tails:
    """For `x > 0`: Euler's fraction for the series 8.7.1 of the DLMF, or Legendre's, 8.9.2."""
    is_lower = x < a + 1

    def terms(n: Number) -> tuple[Number, Number, Number]:
        return (
            select(is_lower, -x * (a + n - 1), n),
            select(is_lower, 1.0, a - n),
            select(is_lower, a + n + x, x - a + 2 * n + 1),
        )

    fraction = _fraction(select(is_lower, a, x - a + 1), terms)
    return from_one_tail(is_lower, a * log(x) - x - lgamma(a) - log(fraction))


def beta_tails(a: Number, b: Number, x: Number, y: Number) -> Tails:
    """For `0 < x < 1` and `y = 1 - x`, each to full precision: the even part of DLMF 8.17.22."""
    is_lower = x * (b + 1) < y * (a + 1)
    a, b, x, y = (select(is_lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x)))
    gap = a * y - b * x + 1

    def terms(n: Number) -> tuple[Number, Number, Number]:
        odd = a + 2 * n - 1
        share = div(n * x, odd)
        u = div((a + (n - 1)) * (a + b + (n - 1)) * x, odd) * share
        return u, b - n, n + share * (b - n) + div((a + n) * (gap + n * (1 + y)), odd + 2)

    small, large = select(a < b, a, b), select(a < b, b, a)
    front = a * _log_share(x, y) + b * _log_share(y, x) + log_rising(large, small) - lgamma(small)
    return from_one_tail(is_lower, front - log(_fraction(div(a * gap, a + 1), terms)))


def _log_share(x: Number, rest: Number) -> Number:
    is_small = x < 0.5
    return select(is_small, log(x), log1p(-select(is_small, 0.0, rest)))
