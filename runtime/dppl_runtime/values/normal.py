"""The normal distribution far out, and between two close points.

Far out, a mass is tiny because the density is, so it is kept as a multiple of the density at the
nearer end. Then neither its digits nor its slopes are lost in the square of a large number.
"""

import math
from typing import NamedTuple

from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.logarithms import everywhere
from dppl_runtime.values.ops import detach, div, exp, is_finite, log, log1p, log_ndtr, select
from dppl_runtime.values.stirling import polynomial

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_FAR = 30.0  # standard deviations, from which the asymptotic series has all digits
_ENDLESS = 40.0  # so many further, an end is as good as infinite
_NARROW = 1e-2


def log_lower_tail(z: Number) -> Number:
    """`log_ndtr`, whose own slope drowns in rounding far out. There that of `-z² / 2` is taken."""
    if everywhere(z > -1e4):
        return log_ndtr(z)
    is_far = (z <= -1e4) & (z > -1e150)
    far = select(is_far, z, 0.0)
    fixed = detach(far)
    return log_ndtr(select(is_far, fixed, z)) - 0.5 * (far - fixed) * (far + fixed)


def _far_series(size: Number) -> tuple[Number, Number]:
    """Mills's ratio `M`, and `1 - size M`."""
    inverse = div(1.0, size)
    rest = inverse * inverse * polynomial([1, -3, 15, -105, 945, -10395], inverse * inverse)
    return inverse * (1 - rest), rest


def mills_ratio(z: Number) -> Number:
    """The upper tail over the density, for `z ≥ 0`."""
    near = select(z < _FAR, z, 0.0)
    direct = exp(log_ndtr(-near) + 0.5 * near * near + LOG_ROOT_TAU)
    return select(z < _FAR, direct, _far_series(select(z < _FAR, _FAR, z))[0])


def log_fall(x: Number, anchor: Number, mu: Number, sigma: Number) -> Number:
    """The log of the density at `x` over that at the anchor."""
    return -0.5 * div(x - anchor, sigma) * div((x - mu) + (anchor - mu), sigma)


class Window(NamedTuple):
    """A range of a normal in standard deviations, mirrored if need be to lie mostly below 0."""

    a: SomeNumber
    b: SomeNumber
    width: SomeNumber  # b - a, to full precision
    sign: SomeNumber
    end: SomeNumber  # the one that `b` stands for, as it was given; the mean if it is endless
    is_open: bool  # whether it is known to have no other end, which halves the work

    @classmethod
    def of(cls, mu: Number, sigma: Number, low: Number, high: Number) -> "Window":
        lacks_low, lacks_high = (type(end) is float and math.isinf(end) for end in (low, high))
        is_mirrored = lacks_high or not lacks_low and (low - mu) + (high - mu) > 0
        sign = select(is_mirrored, -1.0, 1.0)
        near, far = select(is_mirrored, low, high), select(is_mirrored, high, low)
        has_near = sign * (near - mu) < _ENDLESS * sigma
        near = select(has_near, near, mu)
        b = select(has_near, sign * div(near - mu, sigma), _ENDLESS)
        limit = select(b < 0, 2 * b, 0.0) - _ENDLESS
        has_far = is_finite(far) & (sign * (far - mu) >= limit * sigma)
        far = select(has_far, far, near)
        a = select(has_far, sign * div(far - mu, sigma), limit)
        width = select(has_near & has_far, sign * div(near - far, sigma), b - a)
        return cls(a, b, width, sign, near, lacks_low or lacks_high)

    def is_narrow(self) -> Truth:
        return self.width * (1 - self.a) < _NARROW

    def is_ordinary(self) -> Truth:
        return (self.width * (1 - self.a) >= _NARROW) & (self.b > -_FAR)

    def _ordinary_log_mass(self) -> Number:
        a, b = (select(self.is_ordinary(), *pair) for pair in ((self.a, -1.0), (self.b, 0.0)))
        return log_ndtr(b) + log1p(-exp(log_ndtr(a) - log_ndtr(b)))

    def _moments(self) -> tuple[Number, Number]:
        """If it is narrow or far: its mass over the density at `b`, and the mean of `b - z`."""
        is_narrow = self.is_narrow()
        w, middle = select(is_narrow, self.width, 0.0), self.b - 0.5 * self.width
        tilt, w2 = middle * w, w * w
        square = tilt * tilt
        series = 1 + (square - w2) / 24 + (square * (square - 6 * w2) + 3 * w2 * w2) / 1920
        narrow = w * series, w * (0.5 + tilt / 12 * (1 - (square + 2 * w2) / 60))
        is_far = (self.b <= -_FAR) & (self.width * (1 - self.a) >= _NARROW)
        size, width = select(is_far, -self.b, _FAR), select(is_far, self.width, 1.0)
        (at_b, rest_b), (at_a, rest_a) = _far_series(size), _far_series(size + width)
        fall = exp(select(is_narrow, 0.5 * tilt + w2 / 8, -width * (size + 0.5 * width)))
        mass = select(is_narrow, narrow[0] * fall, at_b - fall * at_a)
        moment = rest_b - fall * (rest_a + width * at_a)
        return mass, select(is_narrow, narrow[1], div(moment, select(is_narrow, 1.0, mass)))

    def log_mass(self, mu: Number) -> tuple[Number, Number]:
        """An anchor, and the log of the mass over the standard density there."""
        if self.is_open:
            is_ordinary = self.b > -_FAR
            ordinary = log_ndtr(select(is_ordinary, self.b, 0.0)) + LOG_ROOT_TAU
        else:
            is_ordinary, ordinary = self.is_ordinary(), self._ordinary_log_mass() + LOG_ROOT_TAU
        if everywhere(is_ordinary):
            return mu, ordinary
        masses = (
            _far_series(select(is_ordinary, _FAR, -self.b)) if self.is_open else self._moments()
        )
        rare = log(masses[0])
        return select(is_ordinary, mu, self.end), select(is_ordinary, ordinary, rare)

    def mean(self, mu: Number, sigma: Number) -> Number:
        log_mass = self._ordinary_log_mass() + LOG_ROOT_TAU
        at_a, at_b = (exp(-0.5 * z * z - log_mass) for z in (self.a, self.b))
        rare = self.end - self.sign * sigma * self._moments()[1]
        return select(self.is_ordinary(), mu + self.sign * sigma * (at_a - at_b), rare)
