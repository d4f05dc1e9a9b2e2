"""Distributions over truth values and integers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from dppl_runtime.distributions.base import Distribution, OverSequences
from dppl_runtime.distributions.conditions import every, positive, probability
from dppl_runtime.distributions.linked import Either, HasLink, Linked
from dppl_runtime.values import ops
from dppl_runtime.values.arithmetic import x_log_y
from dppl_runtime.values.axes import as_number, tensor_on
from dppl_runtime.values.incomplete import Tails, beta_tails, from_one_tail, from_sizes, gamma_tails
from dppl_runtime.values.kinds import (
    Draw,
    DrawParameter,
    DrawSize,
    Number,
    SomeNumber,
    Truth,
    Value,
)
from dppl_runtime.values.links import (
    log_of,
    log_of_complement,
    log_sigmoid,
    log_sigmoids,
    log_softmax,
    sigmoid,
    softmax,
)
from dppl_runtime.values.logarithms import everywhere, log_complement, log_share, log_sum_exp
from dppl_runtime.values.ops import div, lgamma, log, log1p, select
from dppl_runtime.values.repetition import repeat
from dppl_runtime.values.stirling import (
    LARGE,
    beta_kernel,
    log_choose,
    log_rising,
    refined_beta,
    refined_gamma,
)
from dppl_runtime.values.tensors import plain

_DISCRETE = "is discrete"
_TINY, _HUGE = 1e-100, 1e300
_WEIGHTS = "probabilities that are not negative, and not all 0"


def _valid_weights(ps: Sequence[Number]) -> Truth:
    total = sum(ps)
    if type(total) is float:  # then all are plain numbers, and a NaN shows in the total
        return 0 < total < math.inf and min(ps) >= 0  # type: ignore[type-var]
    return every(p >= 0 for p in ps) & positive(total)


def _times(count: Number, log_p: Number) -> Number:
    """The log probability of so many events. That of none is 0, even if they are impossible."""
    return count * select(count == 0, 0.0, log_p)


def _as_integer(value: Value) -> Number:
    return as_number(tensor_on(None, value).detach().to(torch.int64))


def _normalised(ps: np.ndarray) -> np.ndarray:
    return ps / ps.sum(-1, keepdims=True)


def _unless_certain(is_below: Truth, is_above: Truth, tails: Tails) -> Tails:
    """The tails, except where a parameter at the end of its range puts all mass on one side."""
    below, above = tails
    return (
        select(is_below, 0.0, select(is_above, -math.inf, below)),
        select(is_below, -math.inf, select(is_above, 0.0, above)),
    )


def _from_masses(below: Number, above: Number) -> Tails:
    sizes = (select(mass > 0, mass, 1.0) for mass in (below, above))
    return _unless_certain(above <= 0, below <= 0, from_sizes(*sizes))


class _OverIntegers(Distribution):
    _not_smooth = _DISCRETE

    def _splits(self, k: Number, low: Number, high: Number) -> tuple[Truth, Number]:
        return k >= low, ops.to_float(low)

    def _contains(self, k: Number) -> Truth:
        inside = super()._contains(k)
        return inside & (ops.floor(k) == k) if isinstance(k, Tensor) else inside

    def _is_whole(self, x: Tensor) -> bool:
        return not (plain(x) % 1).any()

    def _decode(self, value: Value) -> Value:
        return _as_integer(value)

    @property
    def support(self) -> Any:
        low, high = self._bounds(*self._parameters)
        if high is None:
            return constraints.nonnegative_integer
        return constraints.integer_interval(low, high)


def _expit(x: DrawParameter) -> DrawParameter:
    return np.exp(-np.logaddexp(0.0, -x)) if isinstance(x, np.ndarray) else sigmoid(x)


class Bernoulli(HasLink):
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

    def __init__(self, p: Value = None, *, logits: Value = None) -> None:
        if logits is not None:
            self.__class__, p = BernoulliLogit, logits
        self._parameters = (p,)

    @staticmethod
    def _log_chance(is_true: Truth, p: Number) -> Number:
        if type(is_true) is bool:
            return log_of(p) if is_true else log_of_complement(p)
        return select(is_true, log_of(p), log_of_complement(p))

    def _density(self, x: Number, p: Number) -> Number:
        return self._log_chance(x == 1, p)

    def _log_density(self, x: Truth) -> Number:
        p = self._parameters[0]
        if isinstance(x, Tensor) and x.dtype is not torch.bool:
            return select((x == 0) | (x == 1), self._density(x, p), -math.inf)
        return self._log_chance(x, p)

    def _log_tails(self, x: Number) -> Tails:
        tails = self._log_density(False), self._log_density(True)
        return _unless_certain(x != 0, False, tails)

    def _decode(self, value: Value) -> Value:
        return as_number(tensor_on(None, value) != 0)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return _enumerated(self, torch.arange(2, dtype=torch.float64), expand)


class BernoulliLogit(Linked, Bernoulli):
    _pyro_arguments = staticmethod(lambda x: (None, x))
    _valid: Any = staticmethod(lambda x: x <= math.inf)
    _draw: Any = staticmethod(lambda rng, size, x: rng.random(size) < _expit(x))
    _mean: Any = staticmethod(sigmoid)
    _log_chance: Any = staticmethod(lambda is_true, x: log_sigmoid(select(is_true, x, -x)))


class BernoulliEither(Either, Bernoulli):
    _link = staticmethod(torch.sigmoid)


def _refined_binomial(direct: Number, k: Number, n: Number, gap: Number) -> Number:
    """`gap` is the mean less `k`."""
    hits, misses = ops.to_float(k), ops.to_float(n - k)
    return refined_beta(direct, hits, misses, gap, log(div(hits * misses, hits + misses)))


class Binomial(HasLink, _OverIntegers):
    _pyro = dist.Binomial
    _rule = "a count from 0, and a probability from 0 to 1"
    _valid = staticmethod(lambda n, p: (n >= 0) & (n < 2**62) & probability(p))
    _bounds = staticmethod(lambda n, p: (0, n))
    _draw = staticmethod(lambda rng, size, n, p: rng.binomial(n, p, size))
    _mean = staticmethod(lambda n, p: ops.to_float(n) * p)
    _shares = staticmethod(lambda p: (p, 1 - p))
    _log_shares = staticmethod(lambda p: (log_of(p), log_of_complement(p)))

    def __init__(self, n: Value, p: Value = None, *, logits: Value = None) -> None:
        if logits is not None:
            self.__class__, p = BinomialLogit, logits
        self._parameters = (n, p)

    def _density(self, k: Number, n: Number, p: Number) -> Number:
        log_p, log_q = self._log_shares(p)
        direct = log_choose(n, k) + _times(k, log_p) + _times(n - k, log_q)
        if everywhere(n < LARGE):
            return direct
        p, q = self._shares(p)
        return _refined_binomial(direct, k, n, (n - k) * p - k * q)

    def _tails(self, k: Number, n: Number, parameter: Number) -> Tails:
        """Where a share is tiny, the tail beyond `k` is its nearest term."""
        p, q = self._shares(parameter)
        is_rare, is_extreme = p < _TINY, (p < _TINY) | (q < _TINY)
        p, q = select(is_extreme, 0.5, p), select(is_extreme, 0.5, q)
        below, above = beta_tails(select(k < n, n - k, 1.0), k + 1, q, p)
        if is_extreme is False:
            return below, above
        nearest = self._density(select(is_rare & (k < n), k + 1, k), n, parameter)
        far = from_one_tail(ops.negation(is_rare), nearest)
        return select(is_extreme, far[0], below), select(is_extreme, far[1], above)


class BinomialLogit(Linked, Binomial):
    _pyro_arguments = staticmethod(lambda n, x: (n, None, x))
    _valid: Any = staticmethod(lambda n, x: (n >= 0) & (n < 2**62) & (x <= math.inf))
    _draw: Any = staticmethod(lambda rng, size, n, x: rng.binomial(n, _expit(x), size))
    _mean: Any = staticmethod(lambda n, x: ops.to_float(n) * sigmoid(x))
    _shares: Any = staticmethod(lambda x: (sigmoid(x), sigmoid(-x)))
    _log_shares: Any = staticmethod(log_sigmoids)


class BinomialEither(Either, Binomial):
    _link = staticmethod(torch.sigmoid)


class BetaBinomial(_OverIntegers):
    _pyro = dist.BetaBinomial
    _pyro_arguments = staticmethod(lambda n, a, b: (a, b, n))
    _rule = "a count from 0, and two positive shapes"
    _valid = staticmethod(lambda n, a, b: (n >= 0) & (n < 2**62) & positive(a) & positive(b))
    _bounds = staticmethod(lambda n, a, b: (0, n))
    _draw = staticmethod(lambda rng, size, n, a, b: rng.binomial(n, rng.beta(a, b, size), size))
    _mean = staticmethod(lambda n, a, b: ops.to_float(n) * div(a, a + b))

    @staticmethod
    def _density(k: Number, n: Number, a: Number, b: Number) -> Number:
        """For many trials it is likelihood times prior over posterior, at the latter's mean."""
        ways = log_choose(n, k)
        direct = ways + log_rising(a, k) + log_rising(b, n - k) - log_rising(a + b, n)
        if everywhere(is_modest := n < LARGE):
            return direct
        rest, total = n - k, a + b + n
        p, q, gap = (
            div(a + k, total),
            div(b + rest, total),
            div(a, total) * rest - div(b, total) * k,
        )
        likelihood = ways + k * log_share(p, q) + rest * log_share(q, p)
        ratio = beta_kernel(a, b, p, q, -gap) - beta_kernel(a + k, b + rest, p, q, 0.0)
        return select(is_modest, direct, _refined_binomial(likelihood, k, n, gap) + ratio)

    @classmethod
    def _tails(cls, k: Number, n: Number, a: Number, b: Number) -> Tails:
        """There is no shorter way than to add up the masses."""

        def one_count(numbers: list[Number]) -> tuple[Truth, list[Number]]:
            count, below, above = numbers
            is_below, mass = count <= k, cls._density(select(count < n, count, n), n, a, b)
            total = log_sum_exp([select(is_below, below, above), mass])
            tails = select(is_below, total, below), select(is_below, above, total)
            return count < n, [count + 1, *tails]

        _, below, above = repeat(one_count, [0.0, -math.inf, -math.inf])
        return from_one_tail(below < above, select(below < above, below, above))


class Poisson(HasLink, _OverIntegers):
    _pyro = dist.Poisson
    _rule = "a rate from 0 to 1e18"
    _valid_by_extremes = True
    _valid = staticmethod(lambda rate: (rate >= 0) & (rate <= 1e18))
    _bounds = staticmethod(lambda rate: (0, None))
    _draw = staticmethod(lambda rng, size, rate: rng.poisson(rate, size))
    _mean = staticmethod(lambda rate: rate)
    _log_mean = staticmethod(lambda rate: log_of(rate))

    def __init__(self, rate: Value = None, *, log_rate: Value = None) -> None:
        if log_rate is not None:
            self.__class__, rate = PoissonLog, log_rate
        self._parameters = (rate,)

    def _density(self, k: Number, parameter: Number) -> Number:
        rate = self._mean(parameter)
        direct = _times(k, self._log_mean(parameter)) - rate - lgamma(k + 1)
        return direct if everywhere(k < LARGE) else refined_gamma(direct, k, rate, log(k))

    def _tails(self, k: Number, parameter: Number) -> Tails:
        """At a tiny rate, the tail above `k` is its first term."""
        rate = self._mean(parameter)
        is_rare = rate < _TINY
        above, below = gamma_tails(k + 1, select(is_rare, 1.0, rate))
        if is_rare is False:
            return below, above
        nearest = self._density(k + 1, parameter)
        return select(is_rare, -ops.exp(nearest), below), select(is_rare, nearest, above)


class PoissonLog(Linked, Poisson):
    _pyro_arguments = staticmethod(lambda x: (x.exp(),))
    _rule = f"{Poisson._rule}, so a log rate of at most 41.4"
    _valid: Any = staticmethod(lambda x: x <= math.log(1e18))
    _mean: Any = staticmethod(lambda x: ops.exp(x))
    _log_mean: Any = staticmethod(lambda x: x)
    _draw: Any = staticmethod(lambda rng, size, x: rng.poisson(np.exp(x), size))


class PoissonEither(Either, Poisson):
    _link = staticmethod(torch.exp)


class NegativeBinomial(_OverIntegers):
    """A Poisson count whose rate has a gamma distribution, of which the dispersion is the shape."""

    _pyro = dist.NegativeBinomial
    _pyro_arguments = staticmethod(lambda mean, shape: (shape, None, mean.log() - shape.log()))
    _rule = "a mean from 0 to 1e18, and a positive dispersion"
    _valid_by_extremes = True
    _valid = staticmethod(lambda mean, shape: Poisson._valid(mean) & positive(shape))
    _bounds = staticmethod(lambda mean, shape: (0, None))
    _mean = staticmethod(lambda mean, shape: mean)

    @staticmethod
    def _density(k: Number, mean: Number, shape: Number) -> Number:
        log_q = -log1p(div(shape, select(k == 0, 1.0, mean)))
        powers = k * log_q - shape * log1p(div(mean, shape))
        if everywhere(is_modest := k < LARGE):
            return log_rising(shape, k) - lgamma(k + 1) + powers
        from_k = select(is_modest, False, k > shape)  # the factorial rises from the larger
        ways = log_rising(select(from_k, k + 1, shape), select(from_k, shape - 1, k))
        direct = ways - lgamma(select(from_k, shape, k + 1)) + powers
        gap = (k - mean) * div(shape, mean + shape)
        return select(is_modest, direct, refined_beta(direct, shape, ops.to_float(k), gap, log(k)))

    @staticmethod
    def _draw(
        rng: np.random.Generator, size: DrawSize, mean: DrawParameter, shape: DrawParameter
    ) -> Draw:
        return rng.poisson(np.minimum(rng.standard_gamma(shape, size) / shape * mean, 1e18), size)

    @staticmethod
    def _tails(k: Number, mean: Number, shape: Number) -> Tails:
        size = select(mean > 0, mean, 1.0)
        tails = beta_tails(shape, k + 1, div(shape, size + shape), div(size, size + shape))
        return _unless_certain(mean == 0, False, tails)


class Geometric(_OverIntegers):
    _pyro = dist.Geometric
    _rule = "a probability above 0, up to 1"
    _valid = staticmethod(lambda p: (p > 0) & (p <= 1))
    _bounds = staticmethod(lambda p: (0, None))
    _draw = staticmethod(lambda rng, size, p: rng.geometric(p, size) - 1)
    _mean = staticmethod(lambda p: div(1 - p, p))
    _density = staticmethod(lambda k, p: k * ops.log1p(-select(k == 0, 0.0, p)) + log(p))

    @staticmethod
    def _tails(k: Number, p: Number) -> Tails:
        above = (k + 1) * log1p(-select(p < 1, p, 0.5))
        return _unless_certain(p == 1, False, (log_complement(above), above))


class UniformDiscrete(_OverIntegers):
    _rule = "a first end that is not above the second"
    _valid = staticmethod(lambda a, b: (a <= b) & (a > -(2**62)) & (b < 2**62))
    _bounds = staticmethod(lambda a, b: (a, b))
    _mean = staticmethod(lambda a, b: 0.5 * ops.to_float(a + b))
    _density = staticmethod(lambda k, a, b: -log(b - a + 1))
    _tails = staticmethod(lambda k, a, b: _from_masses(k - a + 1, b - k))

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize, a: Draw, b: Draw) -> Draw:
        draw = rng.integers(a, b, size, endpoint=True)
        return int(draw) if size is None else draw


class Categorical(HasLink, _OverIntegers):
    _has_weights = True
    _pyro = dist.Categorical
    _rule = _WEIGHTS
    has_enumerate_support = True
    _valid = staticmethod(_valid_weights)
    _bounds = staticmethod(lambda ps: (0, len(ps) - 1))
    _mean = staticmethod(lambda ps: div(sum(k * p for k, p in enumerate(ps)), sum(ps)))

    def __init__(self, ps: Value = None, *, logits: Value = None) -> None:
        if logits is not None:
            self.__class__, ps = CategoricalLogit, logits
        self._parameters = (ps,)

    def _index(self, k: Number) -> SomeNumber:
        return ops.to_int(select(self._contains(k), k, 0))

    def _density(self, k: Number, ps: Sequence[Number]) -> Number:
        index = self._index(k)
        chosen = log_of(ps[index]) if type(index) is int else ops.pick(index, map(log_of, ps))
        return chosen - log(sum(ps))

    @staticmethod
    def _tails(k: Number, ps: Sequence[Number]) -> Tails:
        below = sum(select(at <= k, p, 0.0) for at, p in enumerate(ps))
        return _from_masses(below, sum(select(at > k, p, 0.0) for at, p in enumerate(ps)))

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize, ps: np.ndarray) -> Draw:
        cumulative = ps.cumsum(-1)
        u = rng.random(size) * cumulative[..., -1]
        if ps.ndim > 1:
            return (cumulative[..., :-1] <= u[..., None]).sum(-1)
        draw = cumulative[:-1].searchsorted(u, side="right")
        return int(draw) if size is None else draw

    def _encode(self, value: Value) -> Value:
        return tensor_on(None, value)

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return _enumerated(self, torch.arange(len(self._parameters[0])), expand)


class CategoricalLogit(Linked, Categorical):
    _pyro_arguments = staticmethod(lambda xs: (None, xs.clamp(max=_HUGE)))
    _mean: Any = staticmethod(lambda xs: Categorical._mean(softmax(xs)))

    @staticmethod
    def _valid(xs: Sequence[Number]) -> Truth:
        return every(x <= math.inf for x in xs) & ops.negation(every(x == -math.inf for x in xs))

    def _density(self, k: Number, xs: Sequence[Number]) -> Number:
        index, logs = self._index(k), log_softmax(xs)
        return logs[index] if type(index) is int else ops.pick(index, logs)

    @staticmethod
    def _tails(k: Number, xs: Sequence[Number]) -> Tails:
        logs = log_softmax(xs)
        below = log_sum_exp([select(at <= k, x, -math.inf) for at, x in enumerate(logs)])
        above = log_sum_exp([select(at > k, x, -math.inf) for at, x in enumerate(logs)])
        return from_one_tail(below < above, select(below < above, below, above))

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize, xs: np.ndarray) -> Draw:
        xs = np.clip(xs, -_HUGE, _HUGE)
        return Categorical._draw(rng, size, np.exp(xs - xs.max(-1, keepdims=True)))


class CategoricalEither(Either, Categorical):
    _link = staticmethod(lambda xs: xs.clamp(max=_HUGE).softmax(-1))


class Multinomial(OverSequences):
    _pyro = dist.Multinomial
    _pyro_arguments = staticmethod(lambda n, ps: None if n.dim() else (int(n), ps))
    _rule = f"a count from 0, and {_WEIGHTS}"
    _not_smooth = _DISCRETE
    support = constraints.independent(constraints.nonnegative_integer, 1)
    _valid = staticmethod(lambda n, ps: (n >= 0) & (n < 2**62) & _valid_weights(ps))
    _draw = staticmethod(lambda rng, size, n, ps: rng.multinomial(n, _normalised(ps), size))
    _mean = staticmethod(lambda n, ps: [div(ops.to_float(n) * p, sum(ps)) for p in ps])

    def _contains(self, counts: Sequence[Number]) -> Truth:
        n, ps = self._parameters
        return len(counts) == len(ps) and every(k >= 0 for k in counts) & (sum(counts) == n)

    @staticmethod
    def _density(counts: Sequence[Number], n: Number, ps: Sequence[Number]) -> Number:
        """Many trials are scored as Poisson counts, given their total."""
        terms, total = [x_log_y(k, p) - lgamma(k + 1) for k, p in zip(counts, ps)], sum(ps)
        direct = lgamma(n + 1) + sum(terms) - n * log(total)
        if everywhere(is_modest := n < LARGE):
            return direct
        size = select(is_modest, 1.0, ops.to_float(n))
        unit, log_unit = div(size, total), log(size) - log(total)
        parts = [
            refined_gamma(term + k * log_unit - p * unit, k, p * unit, log(k))
            for term, k, p in zip(terms, counts, ps)
        ]
        return select(is_modest, direct, sum(parts) - refined_gamma(0.0, size, size, log(size)))

    def _decode(self, value: Value) -> Value:
        return [_as_integer(count) for count in super()._decode(value)]


def _enumerated(distribution: Distribution, values: Tensor, expand: bool) -> Tensor:
    values = values.reshape(-1, *[1] * len(distribution.batch_shape))
    return values.expand(-1, *distribution.batch_shape) if expand else values
