"""Elementary functions on all lanes at once, where libm would take one lane at a time.

Each reduces its argument to a short interval, and sums a series there until the terms are below
the last bit. They have no branches and no tables, and are right to two or three units in the last
place, with or without fused multiplication. Near the zeros of `lgamma` and `digamma` that holds
for the absolute error.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dppl_runtime.fused.codegen import Code

_LN2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10
_WHOLE = 1.5 * 2.0**52  # a sum with it is rounded to an integer, which its last bits then hold
_MANTISSA, _BIAS = 52, 1023
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510  # even ones
_EULER = 0.5772156649015329
_STIRLING = 10  # the whole number from which Stirling's series is good enough


@dataclass(frozen=True)
class Lanes:
    """A vector of floats, of truths, or of the integers that floats' bits are."""

    code: Code
    name: str
    kind: str = "double"

    def __str__(self) -> str:
        return f"{self.code._vector(self.kind)} {self.name}"

    def _new(self, instruction: str, kind: str = "") -> Lanes:
        return Lanes(self.code, self.code.let(instruction), kind or self.kind)

    def like(self, x: Lanes | float) -> Lanes:
        if isinstance(x, Lanes):
            return x
        if self.kind != "i64":
            return Lanes(self.code, self.code.constant(x).name)
        return Lanes(self.code, f"splat (i64 {x})" if self.code.width > 1 else str(x), "i64")

    def _with(self, op: str, other: Lanes | float, kind: str = "") -> Lanes:
        return self._new(
            f"{'f' * (self.kind == 'double')}{op} {self}, {self.like(other).name}", kind
        )

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._with("add", other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._with("sub", other)

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._with("mul", other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._with("div", other)

    def __and__(self, other: Lanes | int) -> Lanes:
        return self._with("and", other)

    def __lshift__(self, count: int) -> Lanes:
        return self._with("shl", count)

    def __rshift__(self, count: int) -> Lanes:
        return self._with("lshr", count)

    def __lt__(self, other: float) -> Lanes:
        return self._with("cmp olt", other, "i1")

    def __gt__(self, other: float) -> Lanes:
        return self._with("cmp ogt", other, "i1")

    def cast(self, kind: str) -> Lanes:
        return self._new(f"bitcast {self} to {self.code._vector(kind)}", kind)

    def madd(self, factor: Lanes | float, term: Lanes | float) -> Lanes:
        names = self.name, self.like(factor).name, self.like(term).name
        return Lanes(self.code, self.code._intrinsic("madd", *names))

    def select(self, a: Lanes | float, b: Lanes | float) -> Lanes:
        return self._new(f"select {self}, {self.like(a)}, {self.like(b)}", "double")


def _bits(x: float) -> int:
    return struct.unpack("q", struct.pack("d", x))[0]


def _polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Lowest first. By Estrin's scheme, whose products need not wait for each other."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        odd_one = terms[len(terms) // 2 * 2 :]
        terms = [high.madd(x, low) for low, high in zip(terms[::2], terms[1::2])] + odd_one
        x = x * x
    return terms[0]


def _in_octaves(x: Lanes, lowest: float, bias: int) -> tuple[Lanes, Lanes]:
    """`k + bias` in the last bits, and `exp(r) - 1`, for `x = k log 2 + r` (Cody and Waite)."""
    x = (x < lowest).select(lowest, (x > 710).select(710, x))
    rounded = x.madd(1 / math.log(2), _WHOLE + bias)
    k = rounded - (_WHOLE + bias)
    r = k.madd(-_LN2_LOW, k.madd(-_LN2_HIGH, x))
    series = _polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return rounded.cast("i64"), (r * r).madd(series, r)


def _two_to(biased: Lanes) -> Lanes:
    return (biased << _MANTISSA).cast("double")


def _exp(x: Lanes) -> Lanes:
    """The power of two comes in two halves, so that a result can overflow or be subnormal."""
    k, rest = _in_octaves(x, -746, 2 * _BIAS)
    half = k >> 1
    return rest.madd(first := _two_to(half), first) * _two_to(k - half)


def _expm1(x: Lanes) -> Lanes:
    k, rest = _in_octaves(x, -40, _BIAS - 1)
    half = _two_to(k)
    return (x * x < 2.0**-120).select(x, rest.madd(half, half - 0.5) * 2)


def _log_of_normal(x: Lanes, octaves: Lanes | float, small: Lanes | float) -> Lanes:
    """`log(x) - octaves log 2 + small`. With `x = 2^k (1 + f)`, it is a series for `2 atanh(s)`."""
    bits = x.cast("i64") + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = ((bits >> _MANTISSA) + (_bits(_WHOLE) - _BIAS)).cast("double") - _WHOLE - octaves
    f = ((bits & 2**_MANTISSA - 1) + _bits(math.sqrt(0.5))).cast("double") - 1
    s = f / (f + 2)
    square = s * s
    series = square * _polynomial(square, [2 / n for n in range(3, 23, 2)])
    return k.madd(_LN2_HIGH, f + s.madd(series - f, k.madd(_LN2_LOW, small)))


def _at_the_ends(x: Lanes, logarithm: Lanes) -> Lanes:
    below = (x < 0).select(math.nan, -math.inf)
    return (x < math.inf).select((x > 0).select(logarithm, below), x)


def _log(x: Lanes) -> Lanes:
    is_tiny = x < 2.0**-1000
    normal = x * is_tiny.select(2.0**100, 1)
    return _at_the_ends(x, _log_of_normal(normal, is_tiny.select(100, 0), 0))


def _log1p(x: Lanes) -> Lanes:
    rounded = x + 1
    logarithm = _log_of_normal(rounded, 0, (x - (rounded - 1)) / rounded)
    return (x * x < 2.0**-120).select(x, _at_the_ends(rounded, logarithm))


def _about_two() -> list[float]:
    """Taylor's series of `digamma(2 + t)`. It has `zeta(k) - 1`, here by Euler and Maclaurin."""
    coefficients, n = [1 - _EULER], 200
    for k in range(2, 30):
        rest = n / (k - 1), 0.5, k / (12 * n), -k * (k + 1) * (k + 2) / (720 * n**3)
        terms = [*(m**-k for m in range(2, n)), *(term * n**-k for term in rest)]
        coefficients.append((-1) ** k * math.fsum(terms))
    return coefficients


def _to_two(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """`t`, `p`, its slope and a sign, with `gamma(x) = gamma(2 + t) p^sign` and `|t| <= 1/2`."""
    whole = (x + _WHOLE) - _WHOLE
    t, is_first, is_below = x - whole, whole < 1, whole < 2
    product = is_first.select(x * (x + 1), is_below.select(x, 1))
    slope = is_first.select(x.madd(2, 1), is_below.select(1, 0))
    for n in range(2, _STIRLING - 1):
        has_it, factor = whole > n, t + n
        slope = has_it.select(slope.madd(factor, product), slope)
        product = has_it.select(product * factor, product)
    return t, product, slope, is_below.select(-1, 1)


def _lgamma(x: Lanes) -> Lanes:
    t, product, _, sign = _to_two(x)
    is_small, inverse = x < _STIRLING - 0.5, x.like(1) / x
    logarithm = _log(is_small.select(product, x))
    first, *rest = [c / n for n, c in enumerate(_about_two(), 1)]
    near = sign.madd(logarithm, t * t.madd(_polynomial(t, rest), first))
    terms = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]
    series = inverse.madd(_polynomial(inverse * inverse, terms), (math.log(2 * math.pi) - 1) / 2)
    return is_small.select(near, (x - 0.5).madd(logarithm - 1, series))


def _digamma(x: Lanes) -> Lanes:
    t, product, slope, sign = _to_two(x)
    is_small = x < _STIRLING - 0.5
    ratio = is_small.select(slope, 1) / is_small.select(product, x)
    first, *rest = _about_two()
    near = sign.madd(ratio, t.madd(_polynomial(t, rest), first))
    series = _polynomial(ratio * ratio, [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)])
    return is_small.select(near, _log(x) - ratio * ratio.madd(series, 0.5))


FUNCTIONS: dict[str, Callable[[Lanes], Lanes]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "lgamma": _lgamma,
    "digamma": _digamma,
}
NOT_FOR_NEGATIVES = frozenset({"lgamma", "digamma"})
