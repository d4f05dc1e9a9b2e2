"""Distributions over floats."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from dppl_runtime.distributions.base import Distribution, Shape
from dppl_runtime.distributions.conditions import positive
from dppl_runtime.distributions.supports import Interval
from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.arithmetic import ieee_power, log_beta_density, x_log_y
from dppl_runtime.values.incomplete import Tails, beta_tails, from_one_tail, from_sizes, gamma_tails
from dppl_runtime.values.kinds import Draw, DrawParameter, DrawSize, Number, Truth
from dppl_runtime.values.links import log_sigmoids
from dppl_runtime.values.logarithms import (
    everywhere,
    log1p_square,
    log_complement,
    log_quotient,
    log_ratio,
    tamed_quotient,
)
from dppl_runtime.values.normal import LOG_ROOT_TAU, Window, log_fall, log_lower_tail
from dppl_runtime.values.ops import (
    atan,
    div,
    erf,
    exp,
    holds,
    is_finite,
    lgamma,
    log,
    log1p,
    log_ndtr,
    select,
    sqrt,
)
from dppl_runtime.values.piecewise import absolute
from dppl_runtime.values.stirling import LARGE, log_beta, refined_beta, refined_gamma
from dppl_runtime.values.tensors import as_float


def _location_scale(location: Number, scale: Number) -> Truth:
    return is_finite(location) & positive(scale)


def _from_zero(*parameters: Number) -> tuple[Number | None, Number | None]:
    return 0.0, None


def log_gamma_draw(rng: np.random.Generator, size: DrawSize, shape: DrawParameter) -> Draw:
    """The logarithm of a standard gamma draw, which itself underflows at a small shape."""
    return np.log(rng.standard_gamma(shape + 1, size)) - rng.exponential(size=size) / shape


def _real_gamma(log_x: Number, shape: Number) -> Number:
    """The log density of that logarithm."""
    return refined_gamma(shape * log_x - (x := exp(log_x)) - lgamma(shape), shape, x)


def _no_mean(*parameters: Number) -> Number:
    raise DpplError("this distribution has no mean")


class _Continuous(Distribution):
    has_rsample = _valid_by_extremes = True

    def _tensors(self, sample_shape: Shape) -> list[Tensor]:
        shape = self._shape_to_draw(sample_shape)
        return [parameter.expand(shape) for parameter in self._as_tensors()]

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        assert self._pyro
        arguments = self._pyro_arguments(*self._tensors(sample_shape))
        return self._pyro(*arguments, validate_args=False).rsample()


class Gaussian(_Continuous):
    _rule = "a finite mean and a positive standard deviation"
    _pyro = dist.Normal
    _valid = staticmethod(_location_scale)
    _draw = staticmethod(lambda rng, size, mu, sigma: mu + sigma * rng.standard_normal(size))
    _mean = staticmethod(lambda mu, sigma: mu)

    @staticmethod
    def _density(x: Number, mu: Number, sigma: Number) -> Number:
        z = div(x - mu, math.sqrt(2) * sigma)
        return -(log(sigma) + LOG_ROOT_TAU) - z * z

    @staticmethod
    def _tails(x: Number, mu: Number, sigma: Number) -> Tails:
        z = div(x - mu, sigma)
        return log_lower_tail(z), log_lower_tail(-z)


class LogNormal(_Continuous):
    _rule = Gaussian._rule
    _pyro = dist.LogNormal
    _valid = staticmethod(_location_scale)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, mu, sigma: rng.lognormal(mu, sigma, size))
    _mean = staticmethod(lambda mu, sigma: exp(mu + 0.5 * sigma * sigma))
    _tails = staticmethod(lambda x, mu, sigma: Gaussian._tails(log(x), mu, sigma))
    _real_density, _real_draw = staticmethod(Gaussian._density), staticmethod(Gaussian._draw)

    def _contains(self, x: Number) -> Truth:
        return positive(x)

    @staticmethod
    def _density(x: Number, mu: Number, sigma: Number) -> Number:
        return Gaussian._density(log(x), mu, sigma) - log(x)


class HalfNormal(_Continuous):
    _rule = "a positive scale"
    _pyro = dist.HalfNormal
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, sigma: sigma * abs(rng.standard_normal(size)))
    _mean = staticmethod(lambda sigma: sigma * math.sqrt(2 / math.pi))
    _density = staticmethod(lambda x, sigma: Gaussian._density(x, 0.0, sigma) + math.log(2))

    @staticmethod
    def _tails(x: Number, sigma: Number) -> Tails:
        is_low = x < sigma
        is_tiny, z, log_z = tamed_quotient(select(is_low, x, sigma), sigma)
        inner = select(is_tiny, log_z + math.log(2) - LOG_ROOT_TAU, log(erf(z / math.sqrt(2))))
        outer = log_lower_tail(-div(x, sigma)) + math.log(2)
        return from_one_tail(is_low, select(is_low, inner, outer))


def _log_atan(smaller: Number, larger: Number) -> Number:
    """Of their quotient."""
    is_tiny, ratio, log_tiny = tamed_quotient(smaller, larger)
    return select(is_tiny, log_tiny, log(atan(ratio)))


class Cauchy(_Continuous):
    _rule = "a finite location and a positive scale"
    _pyro = dist.Cauchy
    _valid = staticmethod(_location_scale)
    _draw = staticmethod(lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size))
    _mean = staticmethod(_no_mean)

    @staticmethod
    def _density(x: Number, loc: Number, scale: Number) -> Number:
        return -log1p_square(x - loc, scale) - log(math.pi * scale)

    @staticmethod
    def _tails(x: Number, loc: Number, scale: Number) -> Tails:
        size = select(x < loc, loc - x, x - loc)
        is_far = size > scale
        far = _log_atan(scale, select(is_far, size, scale))
        near = log(math.pi / 2 - atan(div(select(is_far, 0.0, size), scale)))
        return from_one_tail(x < loc, select(is_far, far, near) - math.log(math.pi))


class HalfCauchy(_Continuous):
    _rule = "a positive scale"
    _pyro = dist.HalfCauchy
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, scale: scale * abs(rng.standard_cauchy(size)))
    _mean = staticmethod(lambda scale: math.inf)
    _density = staticmethod(lambda x, scale: Cauchy._density(x, 0.0, scale) + math.log(2))

    @staticmethod
    def _tails(x: Number, scale: Number) -> Tails:
        angle = _log_atan(select(x < scale, x, scale), select(x < scale, scale, x))
        return from_one_tail(x < scale, angle + math.log(2 / math.pi))


class StudentT(_Continuous):
    _rule = "positive degrees of freedom, a finite location and a positive scale"
    _pyro = dist.StudentT
    _valid = staticmethod(lambda df, loc, scale: positive(df) & _location_scale(loc, scale))
    _draw = staticmethod(lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size))
    _mean = staticmethod(lambda df, loc, scale: loc if holds(df > 1) else _no_mean())

    @staticmethod
    def _density(x: Number, df: Number, loc: Number, scale: Number) -> Number:
        peak = lgamma(0.5 * df + 0.5) - lgamma(0.5 * df) - 0.5 * log(math.pi * df)
        if not everywhere(is_modest := df < LARGE):
            peak = select(is_modest, peak, -LOG_ROOT_TAU - div(0.25, select(is_modest, 1.0, df)))
        spread = log1p_square(x - loc, scale * sqrt(df))
        return peak - log(scale) - 0.5 * (df + 1) * spread

    @staticmethod
    def _tails(x: Number, df: Number, loc: Number, scale: Number) -> Tails:
        """By the incomplete beta function, except where `z²` would lose the slope, or overflow."""
        distance = select(x < loc, loc - x, x - loc)
        is_far = distance * 1e-100 > scale * sqrt(df)
        size = div(select(is_far, scale, distance), scale)
        is_central = ops.negation(is_far) & (size < 1e-4 * select(df < 1, sqrt(df), 1.0))
        ratio = div(select(is_central | is_far, sqrt(df), size), sqrt(df))
        shares = div(1.0, 1 + ratio * ratio), div(ratio * ratio, 1 + ratio * ratio)
        both = beta_tails(0.5 * df, 0.5, *shares)[0]
        peak, near = StudentT._density(0.0, df, 0.0, 1.0), select(is_central, size, 0.0)
        central = log(0.5 - exp(peak) * near * (1 - div((df + 1) * near, 6 * df) * near))
        far = peak + 0.5 * (df - 1) * log(df) - df * log_quotient(distance, scale, is_far)
        return from_one_tail(
            x < loc, select(is_central, central, select(is_far, far, both - math.log(2)))
        )

    def _log_mass(self, low: Number, high: Number) -> Number:
        """At a tiny `df`, every tail is ½ to all digits. But in `u = asinh(z / √df)` the density is
        `cosh(u) ** -df` times a constant, so it is almost flat on each side of the location."""
        (df, loc, scale), usual = self._parameters, super()._log_mass(low, high)
        if everywhere(is_ordinary := df >= 1e-8):
            return usual
        is_flat = ops.negation(is_ordinary) & (high - loc < 1e150 * scale)
        is_flat = is_flat & (loc - low < 1e150 * scale)
        ends = [
            div(select(is_flat, end - loc, at), scale) for end, at in ((low, 0.0), (high, scale))
        ]
        df = select(is_flat, df, 1e-8)

        def span(a: Number, b: Number) -> Number:
            """Of `u`, between two values of `z` that are not negative."""
            at_a, at_b = sqrt(a * a + df), sqrt(b * b + df)
            return log1p(div((b - a) * (1 + div(a + b, at_a + at_b)), a + at_a))

        def side(a: Number, b: Number) -> Number:
            return (width := span(a, b)) * exp(-df * (span(0.0, a) + 0.5 * width - math.log(2)))

        above = side(*[select(z < 0, 0.0, z) for z in ends])
        below = side(*[select(z < 0, -z, 0.0) for z in ends[::-1]])
        flat = self._density(0.0, df, 0.0, 1.0) + 0.5 * log(df) + log(above + below)
        return select(is_ordinary, usual, select(is_flat, flat, usual))


def _scaled_gamma_tails(shape: Number, x: Number, scale: Number) -> Tails:
    """Where `x / scale` may underflow, the lower tail goes on as its power."""
    is_tiny, is_endless = x < 1e-200 * scale, div(x, scale) == math.inf
    if everywhere(is_ordinary := ops.negation(is_tiny | is_endless)):
        return gamma_tails(shape, div(x, scale))
    z = div(select(is_ordinary, x, 1e-200), select(is_ordinary, scale, 1.0))
    below, above = gamma_tails(shape, z)
    further = select(is_tiny, log_quotient(x, scale, is_tiny) - math.log(1e-200), 0.0)
    below = select(is_endless, 0.0, below + shape * further)
    return below, select(is_ordinary, above, log_complement(below))


class Gamma(_Continuous):
    _rule = "a positive shape and scale"
    _pyro = dist.Gamma
    _pyro_arguments = staticmethod(lambda shape, scale: (shape, 1 / scale))
    _valid = staticmethod(lambda shape, scale: positive(shape) & positive(scale))
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, shape, scale: scale * rng.standard_gamma(shape, size))
    _mean = staticmethod(lambda shape, scale: shape * scale)
    _tails = staticmethod(lambda x, shape, scale: _scaled_gamma_tails(shape, x, scale))
    _real_density = staticmethod(lambda z, shape, scale: _real_gamma(z - log(scale), shape))
    _real_draw = staticmethod(lambda rng, size, a, s: np.log(s) + log_gamma_draw(rng, size, a))

    @staticmethod
    def _density(x: Number, shape: Number, scale: Number) -> Number:
        z, log_x = div(x, scale), log(select((shape == 1) & (x == 0), 1.0, x))
        direct = (shape - 1) * log_x - z - (lgamma(shape) + shape * log(scale))
        return refined_gamma(direct, shape, z, log_x)


class Chi2(_Continuous):
    _rule = "positive degrees of freedom"
    _pyro = dist.Chi2
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, df: rng.chisquare(df, size))
    _mean = staticmethod(lambda df: df)
    _density = staticmethod(lambda x, df: Gamma._density(x, 0.5 * df, 2.0))
    _tails = staticmethod(lambda x, df: gamma_tails(0.5 * df, 0.5 * x))
    _real_density = staticmethod(lambda z, df: Gamma._real_density(z, 0.5 * df, 2.0))
    _real_draw = staticmethod(lambda rng, size, df: Gamma._real_draw(rng, size, 0.5 * df, 2.0))


class Exponential(_Continuous):
    _rule = "a positive rate"
    _pyro = dist.Exponential
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, rate: rng.standard_exponential(size) / rate)
    _mean = staticmethod(lambda rate: div(1.0, rate))
    _density = staticmethod(lambda x, rate: log(rate) - rate * x)

    @staticmethod
    def _tails(x: Number, rate: Number) -> Tails:
        is_tiny = (hazard := rate * x) < 1e-100
        tiny = log(select(is_tiny, rate, 1.0)) + log(select(is_tiny, x, 1.0))
        return select(is_tiny, tiny, log_complement(-select(is_tiny, 1.0, hazard))), -hazard

    def _alike_within(self, low: Number, high: Number) -> Distribution:
        return Laplace(low, div(1.0, self._parameters[0]))


class Beta(_Continuous):
    _rule = "two positive shapes"
    _pyro = dist.Beta
    _valid = staticmethod(lambda a, b: positive(a) & positive(b))
    _bounds = staticmethod(lambda a, b: (0.0, 1.0))
    _draw = staticmethod(lambda rng, size, a, b: rng.beta(a, b, size))
    _mean = staticmethod(lambda a, b: div(a, a + b))
    _tails = staticmethod(lambda x, a, b: beta_tails(a, b, x, 1 - x))
    _density = staticmethod(log_beta_density)

    @staticmethod
    def _real_density(z: Number, a: Number, b: Number) -> Number:
        log_x, log_y = log_sigmoids(z)
        direct = a * log_x + b * log_y - log_beta(a, b)
        if everywhere(a < LARGE):
            return direct
        return refined_beta(direct, a, b, b * exp(log_x) - a * exp(log_y))

    @staticmethod
    def _real_draw(rng: np.random.Generator, size: DrawSize, a: Draw, b: Draw) -> Draw:
        return log_gamma_draw(rng, size, a) - log_gamma_draw(rng, size, b)


class Uniform(_Continuous):
    _rule = "finite ends, the first not above the second"
    _pyro = dist.Uniform
    _valid_by_extremes = False
    _valid = staticmethod(lambda a, b: (a <= b) & is_finite(b - a))
    _bounds = staticmethod(lambda a, b: (a, b))
    _draw = staticmethod(lambda rng, size, a, b: a + (b - a) * rng.random(size))
    _mean = staticmethod(lambda a, b: 0.5 * (a + b))
    _density = staticmethod(lambda x, a, b: -log(b - a))
    _tails = staticmethod(lambda x, a, b: from_sizes(x - a, b - x))


class Reciprocal(_Continuous):
    _rule = "positive ends, the first below the second"
    _valid = staticmethod(lambda a, b: positive(a) & positive(b - a))
    _valid_by_extremes = False
    _bounds = staticmethod(lambda a, b: (a, b))
    _draw = staticmethod(lambda rng, size, a, b: Reciprocal._quantile(rng.random(size), a, b))
    _mean = staticmethod(lambda a, b: div(b - a, log_ratio(b, a)))
    _density = staticmethod(lambda x, a, b: -log(x) - log(log_ratio(b, a)))
    _tails = staticmethod(lambda x, a, b: from_sizes(log_ratio(x, a), log_ratio(b, x)))
    _quantile: Any = staticmethod(lambda u, a, b: a ** (1 - u) * b**u)

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        a, b = self._tensors(sample_shape)
        return self._quantile(torch.rand_like(a), a, b)


class TruncatedGaussian(_Continuous):
    _rule = f"{Gaussian._rule}, and a lower bound below the upper one"
    _valid = staticmethod(lambda mu, sigma, low, high: _location_scale(mu, sigma) & (low < high))
    _valid_by_extremes = False
    _bounds = staticmethod(lambda mu, sigma, low, high: (low, high))

    @staticmethod
    def _density(x: Number, mu: Number, sigma: Number, low: Number, high: Number) -> Number:
        anchor, log_mass = Window.of(mu, sigma, low, high).log_mass(mu)
        return log_fall(x, anchor, mu, sigma) - (log(sigma) + log_mass)

    @staticmethod
    def _tails(x: Number, mu: Number, sigma: Number, low: Number, high: Number) -> Tails:
        *sides, (anchor, whole) = (
            Window.of(mu, sigma, *ends).log_mass(mu) for ends in ((low, x), (x, high), (low, high))
        )
        below, above = (log_fall(own, anchor, mu, sigma) + mass - whole for own, mass in sides)
        return from_one_tail(below < above, select(below < above, below, above))

    @staticmethod
    def _mean(mu: Number, sigma: Number, low: Number, high: Number) -> Number:
        return Window.of(mu, sigma, low, high).mean(mu, sigma)

    @staticmethod
    def _is_exponential(window: Window) -> Truth:
        """Whether the density's curvature is lost, to eight digits, over where the draws fall."""
        return (window.width < 1e-4) | (window.b < -1e4)

    @classmethod
    def _quantile(cls, u: Tensor, mu: Tensor, sigma: Tensor, low: Tensor, high: Tensor) -> Tensor:
        a, b, width, sign, end, _ = window = Window.of(mu, sigma, low, high)
        u, is_exponential = u.clamp(1e-16, 1 - 1e-16), cls._is_exponential(window)
        tilt = as_float(select(is_exponential, b * width, 1.0))
        tilt = torch.where(tilt.abs() < 1e-100, 1e-100, tilt)
        from_end = end - sign * sigma * width * torch.log1p((1 - u) * tilt.expm1()) / tilt
        a, b = as_float(select(is_exponential, -1.0, a)), as_float(select(is_exponential, 0.0, b))
        log_p = torch.logaddexp(torch.log1p(-u) + log_ndtr(a), u.log() + log_ndtr(b))
        is_far = log_p < -600
        near = torch.special.ndtri(log_p.clamp(-600, -1e-16).exp())
        z = torch.where(is_far, -(-2 * log_p.clamp(max=-600)).sqrt(), near)
        for _ in range(4 if is_far.any() else 0):  # Newton's method, where `ndtri` underflows
            z = z - (log_ndtr(z) - log_p) * exp(log_ndtr(z) + 0.5 * z * z + LOG_ROOT_TAU)
        draw = select(is_exponential, from_end, mu + sign * sigma * z)
        return torch.minimum(torch.maximum(as_float(draw), low), high)

    @classmethod
    def _draw(cls, rng: np.random.Generator, size: DrawSize, *parameters: DrawParameter) -> Draw:
        u: Draw = rng.random(size)
        if size is None:
            mu, sigma, low, high = map(float, parameters)
            a, b, _, sign, *_ = window = Window.of(mu, sigma, low, high)
            p = (1 - u) * exp(log_ndtr(a)) + u * exp(log_ndtr(b))
            if 1e-250 < p < 1 and not cls._is_exponential(window):
                return min(max(mu + sign * sigma * NormalDist().inv_cdf(p), low), high)
        inputs = [torch.tensor(x, dtype=torch.float64) for x in (u, *parameters)]
        draw = cls._quantile(*inputs)
        return draw.item() if size is None else draw.numpy()

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        parameters = self._tensors(sample_shape)
        return self._quantile(torch.rand_like(parameters[0]), *parameters)


class Laplace(_Continuous):
    _rule = Cauchy._rule
    _pyro = dist.Laplace
    _valid = staticmethod(_location_scale)
    _draw = staticmethod(lambda rng, size, loc, scale: rng.laplace(loc, scale, size))
    _mean = staticmethod(lambda loc, scale: loc)

    @staticmethod
    def _density(x: Number, loc: Number, scale: Number) -> Number:
        return -div(absolute(x - loc), scale) - log(2 * scale)

    @staticmethod
    def _tails(x: Number, loc: Number, scale: Number) -> Tails:
        z = div(x - loc, scale)
        return from_one_tail(z < 0, select(z < 0, z, -z) - math.log(2))

    def _alike_within(self, low: Number, high: Number) -> Distribution:
        loc, scale = self._parameters
        return Laplace(select(loc < low, low, select(loc > high, high, loc)), scale)


class Weibull(_Continuous):
    _rule = Gamma._rule
    _pyro = dist.Weibull
    _pyro_arguments = staticmethod(lambda shape, scale: (scale, shape))
    _valid = staticmethod(Gamma._valid)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, shape, scale: scale * rng.weibull(shape, size))
    _mean = staticmethod(lambda shape, scale: scale * exp(lgamma(1 + div(1.0, shape))))

    @staticmethod
    def _density(x: Number, shape: Number, scale: Number) -> Number:
        is_extreme, z, log_z = tamed_quotient(x, scale)
        usual = x_log_y(shape - 1, z) - ieee_power(z, shape)
        extreme = (shape - 1) * log_z - exp(shape * log_z)
        return log(shape) - log(scale) + select(is_extreme, extreme, usual)

    @staticmethod
    def _tails(x: Number, shape: Number, scale: Number) -> Tails:
        _, z, log_z = tamed_quotient(x, scale)
        log_hazard = shape * (log(z) + log_z)
        is_tiny = log_hazard < -40  # then the probability is the hazard, which may underflow
        below = log_complement(-exp(select(is_tiny, 0.0, log_hazard)))
        return select(is_tiny, log_hazard, below), -exp(log_hazard)

    @staticmethod
    def _real_density(z: Number, shape: Number, scale: Number) -> Number:
        log_hazard = shape * (z - log(scale))
        return log(shape) + log_hazard - exp(log_hazard)

    @staticmethod
    def _real_draw(rng: np.random.Generator, size: DrawSize, shape: Draw, scale: Draw) -> Draw:
        return np.log(scale) - rng.gumbel(size=size) / shape


class InverseGamma(_Continuous):
    _rule = Gamma._rule
    _pyro = dist.InverseGamma
    _valid = staticmethod(Gamma._valid)
    _bounds = staticmethod(_from_zero)
    _contains = LogNormal._contains
    _tails = staticmethod(lambda x, shape, scale: _scaled_gamma_tails(shape, scale, x)[::-1])
    _real_density = staticmethod(lambda z, shape, scale: _real_gamma(log(scale) - z, shape))
    _real_draw = staticmethod(lambda rng, size, a, s: np.log(s) - log_gamma_draw(rng, size, a))

    @staticmethod
    def _density(x: Number, shape: Number, scale: Number) -> Number:
        z, log_x = div(scale, x), log(x)
        direct = shape * log(scale) - lgamma(shape) - (shape + 1) * log_x - z
        return refined_gamma(direct, shape, z, log_x)

    @staticmethod
    def _draw(
        rng: np.random.Generator, size: DrawSize, shape: DrawParameter, scale: DrawParameter
    ) -> Draw:
        return scale / np.maximum(rng.standard_gamma(shape, size), 1e-300)

    @staticmethod
    def _mean(shape: Number, scale: Number) -> Number:
        return select(shape > 1, div(scale, shape - 1), math.inf)


class Flat(Distribution):
    """Density 1 between its ends, which need not integrate to 1, or at all."""

    _rule = "a first end below the second"
    _valid = staticmethod(lambda low, high: low < high)
    _bounds = staticmethod(lambda low, high: (low, high))
    _density = staticmethod(lambda x, low, high: 0.0)

    @property
    def _is_improper(self) -> bool:
        space = Interval(*self._parameters)
        return space.low is None or space.high is None

    def _log_total(self) -> Number:
        low, high = self._parameters
        return 0.0 if self._is_improper else log(high - low)

    @staticmethod
    def _draw(
        rng: np.random.Generator, size: DrawSize, low: DrawParameter, high: DrawParameter
    ) -> Draw:
        if not np.isfinite(high - low).all():
            raise DpplError(
                "nothing can be drawn from a `Flat` with an infinite end; use `NUTS` or `MAP`, "
                "or a proper prior"
            )
        return Uniform._draw(rng, size, low, high)

    @staticmethod
    def _mean(low: Number, high: Number) -> Number:
        return 0.5 * (low + high) if holds(is_finite(high - low)) else _no_mean()
