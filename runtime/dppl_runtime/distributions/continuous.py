"""Distributions over floats."""

import math
from statistics import NormalDist

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from dppl_runtime.distributions.base import Distribution, Shape
from dppl_runtime.distributions.conditions import positive
from dppl_runtime.distributions.supports import Interval
from dppl_runtime.errors import DpplError
from dppl_runtime.values.arithmetic import ieee_power, log_beta, x_log_y
from dppl_runtime.values.incomplete import Tails, beta_tails, from_one_tail, from_sizes, gamma_tails
from dppl_runtime.values.kinds import Draw, DrawParameter, DrawSize, Number, SomeNumber, Truth
from dppl_runtime.values.logarithms import log_complement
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

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_FAR = 1e6  # standard deviations that stand for an infinite bound, whose gradient would be NaN


def _standard_normal(z: Number) -> SomeNumber:
    return -0.5 * z * z - _LOG_ROOT_TAU


def _location_scale(location: Number, scale: Number) -> Truth:
    return is_finite(location) & positive(scale)


def _from_zero(*parameters: Number) -> tuple[Number | None, Number | None]:
    return 0.0, None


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
        return -(log(sigma) + _LOG_ROOT_TAU) - z * z

    @staticmethod
    def _tails(x: Number, mu: Number, sigma: Number) -> Tails:
        z = div(x - mu, sigma)
        return log_ndtr(z), log_ndtr(-z)


class LogNormal(_Continuous):
    _rule = Gaussian._rule
    _pyro = dist.LogNormal
    _valid = staticmethod(_location_scale)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, mu, sigma: rng.lognormal(mu, sigma, size))
    _mean = staticmethod(lambda mu, sigma: exp(mu + 0.5 * sigma * sigma))
    _tails = staticmethod(lambda x, mu, sigma: Gaussian._tails(log(x), mu, sigma))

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
        z = div(x, sigma)
        inner, outer = log(erf(z / math.sqrt(2))), log_ndtr(-z) + math.log(2)
        return from_one_tail(z < 1, select(z < 1, inner, outer))


class Cauchy(_Continuous):
    _rule = "a finite location and a positive scale"
    _pyro = dist.Cauchy
    _valid = staticmethod(_location_scale)
    _draw = staticmethod(lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size))
    _mean = staticmethod(_no_mean)

    @staticmethod
    def _density(x: Number, loc: Number, scale: Number) -> Number:
        z = div(x - loc, scale)
        return -log1p(z * z) - log(math.pi * scale)

    @staticmethod
    def _tails(x: Number, loc: Number, scale: Number) -> Tails:
        z = div(x - loc, scale)
        size = select(z < 0, -z, z)
        far = atan(div(1.0, select(size > 1, size, 1.0)))
        return from_one_tail(z < 0, log(select(size > 1, far, math.pi / 2 - atan(size)) / math.pi))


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
        ratio = div(select(x < scale, x, scale), select(x < scale, scale, x))
        return from_one_tail(x < scale, log(2 / math.pi * atan(ratio)))


class StudentT(_Continuous):
    _rule = "positive degrees of freedom, a finite location and a positive scale"
    _pyro = dist.StudentT
    _valid = staticmethod(lambda df, loc, scale: positive(df) & _location_scale(loc, scale))
    _draw = staticmethod(lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size))
    _mean = staticmethod(lambda df, loc, scale: loc if holds(df > 1) else _no_mean())

    @staticmethod
    def _density(x: Number, df: Number, loc: Number, scale: Number) -> Number:
        z = div(x - loc, scale)
        constant = log_beta(0.5 * df, 0.5) + 0.5 * log(df) + log(scale)
        return -0.5 * (df + 1) * log1p(div(z * z, df)) - constant

    @staticmethod
    def _tails(x: Number, df: Number, loc: Number, scale: Number) -> Tails:
        """By the incomplete beta function, except where `z²` would lose the slope, or overflow."""
        z = div(x - loc, scale)
        size = select(z < 0, -z, z)
        is_central, is_far = size < 1e-4 * select(df < 1, sqrt(df), 1.0), size > 1e100
        square = select(is_central | is_far, 1.0, size) * select(is_central | is_far, 1.0, size)
        shares = div(df, df + square), div(square, df + square)
        both = beta_tails(0.5 * df, 0.5, *shares)[0]
        peak, near = StudentT._density(0.0, df, 0.0, 1.0), select(is_central, size, 0.0)
        central = log(0.5 - exp(peak) * near * (1 - div(df + 1, 6 * df) * near * near))
        far = peak + 0.5 * (df - 1) * log(df) - df * log(select(is_far, size, 1.0))
        return from_one_tail(
            z < 0, select(is_central, central, select(is_far, far, both - math.log(2)))
        )


class Gamma(_Continuous):
    _rule = "a positive shape and scale"
    _pyro = dist.Gamma
    _pyro_arguments = staticmethod(lambda shape, scale: (shape, 1 / scale))
    _valid = staticmethod(lambda shape, scale: positive(shape) & positive(scale))
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, shape, scale: scale * rng.standard_gamma(shape, size))
    _mean = staticmethod(lambda shape, scale: shape * scale)
    _tails = staticmethod(lambda x, shape, scale: gamma_tails(shape, div(x, scale)))

    @staticmethod
    def _density(x: Number, shape: Number, scale: Number) -> Number:
        return x_log_y(shape - 1, x) - div(x, scale) - (lgamma(shape) + shape * log(scale))


class Chi2(_Continuous):
    _rule = "positive degrees of freedom"
    _pyro = dist.Chi2
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, df: rng.chisquare(df, size))
    _mean = staticmethod(lambda df: df)
    _density = staticmethod(lambda x, df: Gamma._density(x, 0.5 * df, 2.0))
    _tails = staticmethod(lambda x, df: gamma_tails(0.5 * df, 0.5 * x))


class Exponential(_Continuous):
    _rule = "a positive rate"
    _pyro = dist.Exponential
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, rate: rng.standard_exponential(size) / rate)
    _mean = staticmethod(lambda rate: div(1.0, rate))
    _density = staticmethod(lambda x, rate: log(rate) - rate * x)
    _tails = staticmethod(lambda x, rate: (log_complement(-rate * x), -rate * x))


class Beta(_Continuous):
    _rule = "two positive shapes"
    _pyro = dist.Beta
    _valid = staticmethod(lambda a, b: positive(a) & positive(b))
    _bounds = staticmethod(lambda a, b: (0.0, 1.0))
    _draw = staticmethod(lambda rng, size, a, b: rng.beta(a, b, size))
    _mean = staticmethod(lambda a, b: div(a, a + b))
    _tails = staticmethod(lambda x, a, b: beta_tails(a, b, x, 1 - x))

    @staticmethod
    def _density(x: Number, a: Number, b: Number) -> Number:
        return x_log_y(a - 1, x) + x_log_y(b - 1, 1 - x) - log_beta(a, b)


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
    _draw = staticmethod(lambda rng, size, a, b: a * (b / a) ** rng.random(size))
    _mean = staticmethod(lambda a, b: div(b - a, log(div(b, a))))
    _density = staticmethod(lambda x, a, b: -log(x) - log(log(div(b, a))))
    _tails = staticmethod(lambda x, a, b: from_sizes(log1p(div(x - a, a)), log1p(div(b - x, x))))

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        a, b = self._tensors(sample_shape)
        return a * (b / a) ** torch.rand_like(a)


def _lower_tail(
    mu: Number, sigma: Number, low: Number, high: Number
) -> tuple[SomeNumber, SomeNumber, SomeNumber]:
    """Standardised bounds, mirrored if need be to where the normal's tail keeps its digits."""
    a, b = (
        select(is_finite(bound), div(select(is_finite(bound), bound, 0.0) - mu, sigma), far)
        for bound, far in ((low, -_FAR), (high, _FAR))
    )
    mirrored = a + b > 0
    return select(mirrored, -b, a), select(mirrored, -a, b), select(mirrored, -1.0, 1.0)


def _log_mass(a: Number, b: Number) -> Number:
    return log_ndtr(b) + log1p(-exp(log_ndtr(a) - log_ndtr(b)))


class TruncatedGaussian(_Continuous):
    _rule = f"{Gaussian._rule}, and a lower bound below the upper one"
    _valid = staticmethod(lambda mu, sigma, low, high: _location_scale(mu, sigma) & (low < high))
    _valid_by_extremes = False
    _bounds = staticmethod(lambda mu, sigma, low, high: (low, high))

    @staticmethod
    def _density(x: Number, mu: Number, sigma: Number, low: Number, high: Number) -> Number:
        a, b, _ = _lower_tail(mu, sigma, low, high)
        return Gaussian._density(x, mu, sigma) - _log_mass(a, b)

    @staticmethod
    def _tails(x: Number, mu: Number, sigma: Number, low: Number, high: Number) -> Tails:
        below, above, whole = (
            _log_mass(*_lower_tail(mu, sigma, *ends)[:2])
            for ends in ((low, x), (x, high), (low, high))
        )
        return from_one_tail(below < above, select(below < above, below, above) - whole)

    @staticmethod
    def _mean(mu: Number, sigma: Number, low: Number, high: Number) -> Number:
        a, b, sign = _lower_tail(mu, sigma, low, high)
        at_a, at_b = (exp(_standard_normal(z) - _log_mass(a, b)) for z in (a, b))
        return mu + sign * sigma * (at_a - at_b)

    @staticmethod
    def _quantile(u: Tensor, mu: Tensor, sigma: Tensor, low: Tensor, high: Tensor) -> Tensor:
        a, b, sign = _lower_tail(mu, sigma, low, high)
        u = u.clamp(1e-16, 1 - 1e-16)
        log_p = torch.logaddexp(torch.log1p(-u) + log_ndtr(a), u.log() + log_ndtr(b))
        is_far = log_p < -600
        near = torch.special.ndtri(log_p.clamp(-600, -1e-16).exp())
        z = torch.where(is_far, -(-2 * log_p.clamp(max=-600)).sqrt(), near)
        for _ in range(4 if is_far.any() else 0):  # Newton's method, where `ndtri` underflows
            z = z - (log_ndtr(z) - log_p) * exp(log_ndtr(z) - _standard_normal(z))
        return torch.minimum(torch.maximum(mu + sign * sigma * z, low), high)

    @classmethod
    def _draw(cls, rng: np.random.Generator, size: DrawSize, *parameters: DrawParameter) -> Draw:
        u: Draw = rng.random(size)
        if size is None:
            mu, sigma, low, high = map(float, parameters)
            a, b, sign = _lower_tail(mu, sigma, low, high)
            p = (1 - u) * exp(log_ndtr(a)) + u * exp(log_ndtr(b))
            if 1e-250 < p < 1:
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
        z = div(x, scale)
        return log(div(shape, scale)) + x_log_y(shape - 1, z) - ieee_power(z, shape)

    @staticmethod
    def _tails(x: Number, shape: Number, scale: Number) -> Tails:
        log_hazard = shape * log(div(x, scale))
        is_tiny = log_hazard < -40  # then the probability is the hazard, which may underflow
        below = log_complement(-exp(select(is_tiny, 0.0, log_hazard)))
        return select(is_tiny, log_hazard, below), -exp(log_hazard)


class InverseGamma(_Continuous):
    _rule = Gamma._rule
    _pyro = dist.InverseGamma
    _valid = staticmethod(Gamma._valid)
    _bounds = staticmethod(_from_zero)
    _contains = LogNormal._contains
    _tails = staticmethod(lambda x, shape, scale: gamma_tails(shape, div(scale, x))[::-1])

    @staticmethod
    def _density(x: Number, shape: Number, scale: Number) -> Number:
        return shape * log(scale) - lgamma(shape) - (shape + 1) * log(x) - div(scale, x)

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
