"""Distributions over floats."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Size, Tensor

from dppl_runtime.distributions.base import Distribution, OverSequences, every, positive
from dppl_runtime.errors import DpplError
from dppl_runtime.values.arithmetic import log_beta, x_log_y
from dppl_runtime.values.ops import (
    div,
    exp,
    holds,
    is_finite,
    lgamma,
    log,
    log1p,
    log_ndtr,
    select,
)
from dppl_runtime.values.piecewise import absolute

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_FAR = 1e6  # standard deviations that stand for an infinite bound, whose gradient would be NaN


def _standard_normal(z: Any) -> Any:
    return -0.5 * z * z - _LOG_ROOT_TAU


def _location_scale(location: Any, scale: Any) -> Any:
    return is_finite(location) & positive(scale)


def _from_zero(*parameters: Any) -> tuple[Any, Any]:
    return 0.0, None


def _no_mean(*parameters: Any) -> Any:
    raise DpplError("this distribution has no mean")


class _Continuous(Distribution):
    has_rsample = _valid_by_extremes = True

    def _tensors(self, sample_shape: Any) -> list[Tensor]:
        shape = self._shape_to_draw(sample_shape)
        return [parameter.expand(shape) for parameter in self._as_tensors()]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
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
    def _density(x: Any, mu: Any, sigma: Any) -> Any:
        z = div(x - mu, math.sqrt(2) * sigma)
        return -(log(sigma) + _LOG_ROOT_TAU) - z * z


class LogNormal(_Continuous):
    _rule = Gaussian._rule
    _pyro = dist.LogNormal
    _valid = staticmethod(_location_scale)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, mu, sigma: rng.lognormal(mu, sigma, size))
    _mean = staticmethod(lambda mu, sigma: exp(mu + 0.5 * sigma * sigma))

    def _contains(self, x: Any) -> Any:
        return positive(x)

    @staticmethod
    def _density(x: Any, mu: Any, sigma: Any) -> Any:
        return Gaussian._density(log(x), mu, sigma) - log(x)


class HalfNormal(_Continuous):
    _rule = "a positive scale"
    _pyro = dist.HalfNormal
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, sigma: sigma * abs(rng.standard_normal(size)))
    _mean = staticmethod(lambda sigma: sigma * math.sqrt(2 / math.pi))
    _density = staticmethod(lambda x, sigma: Gaussian._density(x, 0.0, sigma) + math.log(2))


class Cauchy(_Continuous):
    _rule = "a finite location and a positive scale"
    _pyro = dist.Cauchy
    _valid = staticmethod(_location_scale)
    _draw = staticmethod(lambda rng, size, loc, scale: loc + scale * rng.standard_cauchy(size))
    _mean = staticmethod(_no_mean)

    @staticmethod
    def _density(x: Any, loc: Any, scale: Any) -> Any:
        z = div(x - loc, scale)
        return -log1p(z * z) - log(math.pi * scale)


class HalfCauchy(_Continuous):
    _rule = "a positive scale"
    _pyro = dist.HalfCauchy
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, scale: scale * abs(rng.standard_cauchy(size)))
    _mean = staticmethod(lambda scale: math.inf)
    _density = staticmethod(lambda x, scale: Cauchy._density(x, 0.0, scale) + math.log(2))


class StudentT(_Continuous):
    _rule = "positive degrees of freedom, a finite location and a positive scale"
    _pyro = dist.StudentT
    _valid = staticmethod(lambda df, loc, scale: positive(df) & _location_scale(loc, scale))
    _draw = staticmethod(lambda rng, size, df, loc, scale: loc + scale * rng.standard_t(df, size))
    _mean = staticmethod(lambda df, loc, scale: loc if holds(df > 1) else _no_mean())

    @staticmethod
    def _density(x: Any, df: Any, loc: Any, scale: Any) -> Any:
        z = div(x - loc, scale)
        constant = log_beta(0.5 * df, 0.5) + 0.5 * log(df) + log(scale)
        return -0.5 * (df + 1) * log1p(div(z * z, df)) - constant


class Gamma(_Continuous):
    _rule = "a positive shape and scale"
    _pyro = dist.Gamma
    _pyro_arguments = staticmethod(lambda shape, scale: (shape, 1 / scale))
    _valid = staticmethod(lambda shape, scale: positive(shape) & positive(scale))
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, shape, scale: scale * rng.standard_gamma(shape, size))
    _mean = staticmethod(lambda shape, scale: shape * scale)

    @staticmethod
    def _density(x: Any, shape: Any, scale: Any) -> Any:
        return x_log_y(shape - 1, x) - div(x, scale) - (lgamma(shape) + shape * log(scale))


class Chi2(_Continuous):
    _rule = "positive degrees of freedom"
    _pyro = dist.Chi2
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, df: rng.chisquare(df, size))
    _mean = staticmethod(lambda df: df)
    _density = staticmethod(lambda x, df: Gamma._density(x, 0.5 * df, 2.0))


class Exponential(_Continuous):
    _rule = "a positive rate"
    _pyro = dist.Exponential
    _valid = staticmethod(positive)
    _bounds = staticmethod(_from_zero)
    _draw = staticmethod(lambda rng, size, rate: rng.standard_exponential(size) / rate)
    _mean = staticmethod(lambda rate: div(1.0, rate))
    _density = staticmethod(lambda x, rate: log(rate) - rate * x)


class Beta(_Continuous):
    _rule = "two positive shapes"
    _pyro = dist.Beta
    _valid = staticmethod(lambda a, b: positive(a) & positive(b))
    _bounds = staticmethod(lambda a, b: (0.0, 1.0))
    _draw = staticmethod(lambda rng, size, a, b: rng.beta(a, b, size))
    _mean = staticmethod(lambda a, b: div(a, a + b))

    @staticmethod
    def _density(x: Any, a: Any, b: Any) -> Any:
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


class Reciprocal(_Continuous):
    _rule = "positive ends, the first below the second"
    _valid = staticmethod(lambda a, b: positive(a) & positive(b - a))
    _valid_by_extremes = False
    _bounds = staticmethod(lambda a, b: (a, b))
    _draw = staticmethod(lambda rng, size, a, b: a * (b / a) ** rng.random(size))
    _mean = staticmethod(lambda a, b: div(b - a, log(div(b, a))))
    _density = staticmethod(lambda x, a, b: -log(x) - log(log(div(b, a))))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        a, b = self._tensors(sample_shape)
        return a * (b / a) ** torch.rand_like(a)


def _lower_tail(mu: Any, sigma: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
    """Standardised bounds, mirrored if need be to where the normal's tail keeps its digits."""
    a, b = (
        select(is_finite(bound), div(select(is_finite(bound), bound, 0.0) - mu, sigma), far)
        for bound, far in ((low, -_FAR), (high, _FAR))
    )
    mirrored = a + b > 0
    return select(mirrored, -b, a), select(mirrored, -a, b), select(mirrored, -1.0, 1.0)


def _log_mass(a: Any, b: Any) -> Any:
    return log_ndtr(b) + log1p(-exp(log_ndtr(a) - log_ndtr(b)))


class TruncatedGaussian(_Continuous):
    _rule = f"{Gaussian._rule}, and a lower bound below the upper one"
    _valid = staticmethod(lambda mu, sigma, low, high: _location_scale(mu, sigma) & (low < high))
    _valid_by_extremes = False
    _bounds = staticmethod(lambda mu, sigma, low, high: (low, high))

    @staticmethod
    def _density(x: Any, mu: Any, sigma: Any, low: Any, high: Any) -> Any:
        a, b, _ = _lower_tail(mu, sigma, low, high)
        return Gaussian._density(x, mu, sigma) - _log_mass(a, b)

    @staticmethod
    def _mean(mu: Any, sigma: Any, low: Any, high: Any) -> Any:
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
    def _draw(cls, rng: np.random.Generator, size: Any, *parameters: Any) -> Any:
        u = rng.random(size)
        if size is None:
            mu, sigma, low, high = map(float, parameters)
            a, b, sign = _lower_tail(mu, sigma, low, high)
            p = (1 - u) * exp(log_ndtr(a)) + u * exp(log_ndtr(b))
            if 1e-250 < p < 1:
                return min(max(mu + sign * sigma * NormalDist().inv_cdf(p), low), high)
        inputs = [torch.tensor(x, dtype=torch.float64) for x in (u, *parameters)]
        draw = cls._quantile(*inputs)
        return draw.item() if size is None else draw.numpy()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        parameters = self._tensors(sample_shape)
        return self._quantile(torch.rand_like(parameters[0]), *parameters)


class Dirichlet(OverSequences):
    _rule = "positive concentrations, at least one"
    _pyro = dist.Dirichlet
    has_rsample = True
    support = constraints.simplex
    _valid = staticmethod(lambda alphas: every(map(positive, alphas)) & (len(alphas) > 0))
    _mean = staticmethod(lambda alphas: [div(alpha, sum(alphas)) for alpha in alphas])

    def _contains(self, xs: Any) -> Any:
        if len(xs) != len(self._parameters[0]):
            return False
        return every(x >= 0 for x in xs) & (absolute(sum(xs) - 1) <= 1e-6)

    @staticmethod
    def _density(xs: Any, alphas: Any) -> Any:
        terms = [x_log_y(alpha - 1, x) - lgamma(alpha) for x, alpha in zip(xs, alphas)]
        return sum(terms) + lgamma(sum(alphas))

    @staticmethod
    def _draw(rng: np.random.Generator, size: Any, alphas: np.ndarray) -> np.ndarray:
        # In logarithms, because the gamma draws of small concentrations underflow.
        shape = np.broadcast_shapes(size or (), alphas.shape[:-1]) + alphas.shape[-1:]
        logs = np.log(rng.standard_gamma(alphas + 1, shape)) - rng.exponential(size=shape) / alphas
        draws = np.exp(logs - logs.max(-1, keepdims=True))
        return draws / draws.sum(-1, keepdims=True)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = Size([*self._shape_to_draw(sample_shape), *self.event_shape])
        alphas = self._encode(self._parameters[0]).expand(shape)
        return dist.Dirichlet(alphas, validate_args=False).rsample()
