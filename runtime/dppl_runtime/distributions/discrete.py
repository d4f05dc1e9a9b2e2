"""Distributions over truth values and integers."""

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from dppl_runtime.distributions.base import Distribution, OverSequences, every, probability
from dppl_runtime.values import ops
from dppl_runtime.values.arithmetic import x_log_y
from dppl_runtime.values.axes import as_number, tensor_on
from dppl_runtime.values.ops import div, lgamma, log, select
from dppl_runtime.values.tensors import plain

_DISCRETE = "is discrete"
_WEIGHTS = "probabilities that are not negative, and not all 0"


def _valid_weights(ps: Any) -> Any:
    return every(p >= 0 for p in ps) & (sum(ps) > 0) & (sum(ps) < math.inf)


def _as_integer(value: Any) -> Any:
    return as_number(tensor_on(None, value).detach().to(torch.int64))


def _normalised(ps: np.ndarray) -> np.ndarray:
    return ps / ps.sum(-1, keepdims=True)


class _OverIntegers(Distribution):
    _not_smooth = _DISCRETE

    def _contains(self, k: Any) -> Any:
        inside = super()._contains(k)
        return inside & (ops.floor(k) == k) if isinstance(k, Tensor) else inside

    def _is_whole(self, x: Tensor) -> bool:
        return not (plain(x) % 1).any()

    def _decode(self, value: Any) -> Any:
        return _as_integer(value)

    @property
    def support(self) -> Any:
        low, high = self._bounds(*self._parameters)
        if high is None:
            return constraints.nonnegative_integer
        return constraints.integer_interval(low, high)


class Bernoulli(Distribution):
    _pyro = dist.Bernoulli
    _rule = "a probability from 0 to 1"
    _not_smooth = _DISCRETE
    _valid_by_extremes = True
    support = constraints.boolean
    has_enumerate_support = True
    _valid = staticmethod(probability)
    _draw = staticmethod(lambda rng, size, p: rng.random(size) < p)
    _mean = staticmethod(lambda p: p)
    _bounds = staticmethod(lambda p: (0, 1))
    _is_whole: Any = _OverIntegers._is_whole
    _density = staticmethod(lambda x, p: log(select(x == 1, p, 1 - p)))

    def _log_density(self, x: Any) -> Any:
        p = self._parameters[0]
        if isinstance(x, Tensor) and x.dtype is not torch.bool:
            return select((x == 0) | (x == 1), log(select(x == 1, p, 1 - p)), -math.inf)
        return log(select(x, p, 1 - p))

    def _decode(self, value: Any) -> Any:
        return as_number(tensor_on(None, value) != 0)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return _enumerated(self, torch.arange(2, dtype=torch.float64), expand)


class Binomial(_OverIntegers):
    _pyro = dist.Binomial
    _rule = "a count from 0, and a probability from 0 to 1"
    _valid = staticmethod(lambda n, p: (n >= 0) & (n < 2**62) & probability(p))
    _bounds = staticmethod(lambda n, p: (0, n))
    _draw = staticmethod(lambda rng, size, n, p: rng.binomial(n, p, size))
    _mean = staticmethod(lambda n, p: ops.to_float(n) * p)

    @staticmethod
    def _density(k: Any, n: Any, p: Any) -> Any:
        ways = lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)
        return ways + x_log_y(k, p) + x_log_y(n - k, 1 - p)


class Poisson(_OverIntegers):
    _pyro = dist.Poisson
    _rule = "a rate from 0 to 1e18"
    _valid_by_extremes = True
    _valid = staticmethod(lambda rate: (rate >= 0) & (rate <= 1e18))
    _bounds = staticmethod(lambda rate: (0, None))
    _draw = staticmethod(lambda rng, size, rate: rng.poisson(rate, size))
    _mean = staticmethod(lambda rate: rate)
    _density = staticmethod(lambda k, rate: x_log_y(k, rate) - rate - lgamma(k + 1))


class Geometric(_OverIntegers):
    _pyro = dist.Geometric
    _rule = "a probability above 0, up to 1"
    _valid = staticmethod(lambda p: (p > 0) & (p <= 1))
    _bounds = staticmethod(lambda p: (0, None))
    _draw = staticmethod(lambda rng, size, p: rng.geometric(p, size) - 1)
    _mean = staticmethod(lambda p: div(1 - p, p))
    _density = staticmethod(lambda k, p: k * ops.log1p(-select(k == 0, 0.0, p)) + log(p))


class UniformDiscrete(_OverIntegers):
    _rule = "a first end that is not above the second"
    _valid = staticmethod(lambda a, b: (a <= b) & (a > -(2**62)) & (b < 2**62))
    _bounds = staticmethod(lambda a, b: (a, b))
    _mean = staticmethod(lambda a, b: 0.5 * ops.to_float(a + b))
    _density = staticmethod(lambda k, a, b: -log(b - a + 1))

    @staticmethod
    def _draw(rng: np.random.Generator, size: Any, a: Any, b: Any) -> Any:
        draw = rng.integers(a, b, size, endpoint=True)
        return int(draw) if size is None else draw


class Categorical(_OverIntegers):
    _pyro = dist.Categorical
    _rule = _WEIGHTS
    has_enumerate_support = True
    _valid = staticmethod(_valid_weights)
    _bounds = staticmethod(lambda ps: (0, len(ps) - 1))
    _mean = staticmethod(lambda ps: div(sum(k * p for k, p in enumerate(ps)), sum(ps)))

    def _density(self, k: Any, ps: Any) -> Any:
        index = ops.to_int(select(self._contains(k), k, 0))
        return log(div(ops.pick(index, list(ps)), sum(ps)))

    @staticmethod
    def _draw(rng: np.random.Generator, size: Any, ps: np.ndarray) -> Any:
        cumulative = ps.cumsum(-1)
        u = rng.random(size) * cumulative[..., -1]
        if ps.ndim > 1:
            return (cumulative[..., :-1] <= u[..., None]).sum(-1)
        draw = cumulative[:-1].searchsorted(u, side="right")
        return int(draw) if size is None else draw

    def _encode(self, value: Any) -> Any:
        return tensor_on(None, value)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return _enumerated(self, torch.arange(len(self._parameters[0])), expand)


class Multinomial(OverSequences):
    _pyro = dist.Multinomial
    _pyro_arguments = staticmethod(lambda n, ps: None if n.dim() else (int(n), ps))
    _rule = f"a count from 0, and {_WEIGHTS}"
    _not_smooth = _DISCRETE
    support = constraints.independent(constraints.nonnegative_integer, 1)
    _valid = staticmethod(lambda n, ps: (n >= 0) & (n < 2**62) & _valid_weights(ps))
    _draw = staticmethod(lambda rng, size, n, ps: rng.multinomial(n, _normalised(ps), size))
    _mean = staticmethod(lambda n, ps: [div(ops.to_float(n) * p, sum(ps)) for p in ps])

    def _contains(self, counts: Any) -> Any:
        n, ps = self._parameters
        return len(counts) == len(ps) and every(k >= 0 for k in counts) & (sum(counts) == n)

    @staticmethod
    def _density(counts: Any, n: Any, ps: Any) -> Any:
        terms = [x_log_y(k, p) - lgamma(k + 1) for k, p in zip(counts, ps)]
        return lgamma(n + 1) + sum(terms) - n * log(sum(ps))

    def _decode(self, value: Any) -> Any:
        return [_as_integer(count) for count in super()._decode(value)]


def _enumerated(distribution: Distribution, values: Tensor, expand: bool) -> Tensor:
    values = values.reshape(-1, *[1] * len(distribution.batch_shape))
    return values.expand(-1, *distribution.batch_shape) if expand else values
