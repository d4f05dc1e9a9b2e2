"""Distributions that are made of others."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Size

from dppl_runtime.batching.batch import Batch
from dppl_runtime.context import apart
from dppl_runtime.distributions.base import Distribution, Shape, as_arrays
from dppl_runtime.distributions.conditions import every
from dppl_runtime.distributions.continuous import (
    Exponential,
    Flat,
    Gaussian,
    Laplace,
    TruncatedGaussian,
)
from dppl_runtime.distributions.discrete import Categorical
from dppl_runtime.distributions.ordered import RisingVectors
from dppl_runtime.distributions.supports import Interval, Rising, Support, Vectors
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.values import ops
from dppl_runtime.values.incomplete import Tails, from_one_tail
from dppl_runtime.values.kinds import Draw, DrawSize, Number, SomeNumber, Truth, Value
from dppl_runtime.values.logarithms import everywhere, log_weighted_sum
from dppl_runtime.values.nests import decided, map_numbers
from dppl_runtime.values.ops import div, log, select
from dppl_runtime.values.tensors import as_float, plain

_ATTEMPTS = 80  # to hit the range by chance, before the distribution function is inverted
_LEAST_MASS = -1e9  # in logarithms; below it, a density less the mass keeps under seven digits
_EXACT_FAR_OUT = Gaussian, Laplace, Exponential
_NODES = np.arange(-4.0, 4.0, 1 / 32)  # of the tanh-sinh rule that gives a mean


def _draw_of(distribution: Distribution, rng: np.random.Generator, size: DrawSize) -> Draw:
    return distribution._draw(rng, size, *as_arrays(distribution._parameters))


def _outermost(ends: list[Number], sign: int) -> Number:
    """An infinite end stays a plain number, which tells NUTS that there is none."""
    result = ends[0]
    for end in ends:
        if type(end) is float and sign * end == math.inf:
            return end
        is_void = type(result) is float and sign * result == -math.inf
        result = end if is_void else select(sign * end > sign * result, end, result)
    return result


class Truncated(Distribution):
    _rule = "a valid distribution, and a range in which that has some probability, above exp(-1e9)"

    def __init__(self, inner: Value, low: Value, high: Value) -> None:
        super().__init__(inner := decided(inner), low, high)

    def _is_valid(self) -> Truth:
        inner = self._parameters[0]
        inner._log_tails(math.inf)  # fails if it has none
        low, high = self._bounds(*self._parameters)
        is_valid = inner._is_valid() & (low < high)
        if is_valid is False or type(inner) in _EXACT_FAR_OUT:
            return is_valid
        at_low, at_high = (inner._safe_density(end) for end in (low, high))
        if everywhere(is_near := (at_low > _LEAST_MASS / 2) | (at_high > _LEAST_MASS / 2)):
            return is_valid
        return is_valid & (is_near | (inner._log_mass(low, high) > _LEAST_MASS))

    def _shifted(self) -> tuple[Distribution, Number, Number]:
        """Parameters for the same distribution, whose mass in the range loses fewest digits."""
        inner, low, high = self._parameters
        bounds = self._bounds(inner, low, high)
        alike = inner._alike_within(*bounds)
        return (inner, low, high) if alike is inner else (alike, *bounds)

    @staticmethod
    def _bounds(inner: Distribution, low: Number, high: Number) -> tuple[Number, Number]:
        own = inner._ends()
        return _outermost([low, own[0]], 1), _outermost([high, own[1]], -1)

    def _density(self, x: Value, inner: Distribution, low: Number, high: Number) -> Number:
        if type(inner) is Gaussian:
            mu, sigma = inner._parameters
            return TruncatedGaussian._density(x, mu, sigma, low, high)
        inner, low, high = self._shifted()
        return inner._safe_density(x) - inner._log_mass(low, high)

    def _tails(self, x: Number, inner: Distribution, low: Number, high: Number) -> Tails:
        if type(inner) is Gaussian:
            mu, sigma = inner._parameters
            return TruncatedGaussian._tails(x, mu, sigma, low, high)
        inner, low, high = self._shifted()
        below, above = inner._log_mass(low, x), inner._log_mass(x, high)
        smaller = select(below < above, below, above)
        return from_one_tail(below < above, smaller - inner._log_mass(low, high))

    def _draw(
        self, rng: np.random.Generator, size: DrawSize, inner: Value, low: Value, high: Value
    ) -> Draw:
        draws, is_found = np.zeros(size or ()), np.zeros(size or (), bool)
        for _ in range(_ATTEMPTS):
            draws = np.where(is_found, draws, _draw_of(inner, rng, size))
            if (is_found := (draws >= low) & (draws <= high)).all():
                return draws
        if type(inner) is Gaussian:
            return TruncatedGaussian._draw(rng, size, *as_arrays(inner._parameters), low, high)
        share = 1 - rng.random(np.count_nonzero(~is_found))

        def of_the_rest(number: Number) -> Number:
            values = np.broadcast_to(plain(number), draws.shape)[~is_found]
            return values.item() if size is None else torch.tensor(values)

        rest = map_numbers(of_the_rest, Truncated(inner, low, high))
        draws[~is_found] = rest._quantiles(share.item() if size is None else share, 1 - share)
        return draws

    def _quantiles(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """By halving the range of the floats' bit patterns, which takes 64 steps at any scale."""

        def flipped(bits: np.ndarray) -> np.ndarray:
            return np.where(bits < 0, -(bits & np.int64(2**63 - 1)), bits)

        def number(place: np.ndarray) -> np.ndarray:
            return np.copysign(np.asarray(abs(place)).view(float), place)

        inner, low, high = self._shifted()
        if not np.isfinite(mass := plain(inner._log_mass(low, high))).all():
            raise DpplError(self._complaint())
        is_lower = below < above
        with np.errstate(divide="ignore"):
            wanted = mass + np.log(np.minimum(below, above))
        ends = self._bounds(inner, low, high)
        first, last = (flipped(np.array(plain(end), float).view(np.int64)) for end in ends)
        for _ in range(64):
            middle = (first >> 1) + (last >> 1) + (first & last & 1)
            x = number(middle)
            side = np.where(is_lower, plain(low), x), np.where(is_lower, x, plain(high))
            found = plain(inner._log_mass(*[torch.tensor(y) if y.ndim else float(y) for y in side]))
            is_past = np.where(is_lower, found >= wanted, found <= wanted)
            first, last = np.where(is_past, first, middle), np.where(is_past, middle, last)
        return number(last)

    def _mean(self, inner: Distribution, low: Number, high: Number) -> Value:
        """The integral of the quantile function, whose ends the tanh-sinh rule takes in stride."""
        if type(inner) is Gaussian:
            mu, sigma = inner._parameters
            return TruncatedGaussian._mean(mu, sigma, low, high)
        fixed = map_numbers(_as_plain, self)
        is_bounded = every(map(ops.is_finite, self._bounds(inner, low, high)))
        if not ops.holds(is_bounded) and not ops.holds(ops.is_finite(inner._expectation())):
            return math.inf
        stretched = math.pi * np.sinh(_NODES)
        below, above = 1 / (1 + np.exp(-stretched)), 1 / (1 + np.exp(stretched))
        weights = np.cosh(_NODES) * below * above
        with apart():
            return float(fixed._quantiles(below, above) @ weights / weights.sum())


def _as_plain(number: SomeNumber) -> float:
    if type(number) is Batch:
        raise Unbatchable("the model takes the mean of a `Truncated` that depends on a draw")
    if isinstance(number, torch.Tensor) and (number.requires_grad or number.dim()):
        raise DpplError("the mean of a `Truncated` cannot follow a gradient or a batch of tensors")
    return float(number)


class Mixture(Distribution):
    """Which component a draw comes from is summed out, so it is as smooth as they are."""

    _rule = "a weight for each of its valid distributions, none negative, and not all 0"

    def __init__(self, weights: Value, components: Value) -> None:
        components = [decided(component) for component in components]
        super().__init__(weights, components)
        for component in components:
            if isinstance(component, Flat):
                raise DpplError("a `Flat` is not normalised, so it cannot be mixed; use `Uniform`")
            if not getattr(component, "_parameters", None):
                name = type(component).__name__
                raise DpplError(f"a `{name}` has no density to mix; draw a `Categorical` index")
        self._first = components[0] if components else Categorical([])
        self._not_smooth = self._first._not_smooth

    def _is_valid(self) -> Truth:
        weights, components = self._parameters
        fits = len(weights) == len(components)
        is_valid = fits and Categorical(weights)._is_valid()
        return is_valid & every(component._is_valid() for component in components)

    @staticmethod
    def _bounds(
        weights: Sequence[Number], components: list[Distribution]
    ) -> tuple[Number | None, Number | None]:
        lows, highs = zip(*[component._ends() for component in components])
        return _outermost(list(lows), -1), _outermost(list(highs), 1)

    def _mixed(self, terms: list[Number]) -> Number:
        weights = self._parameters[0]
        terms = [select(weight > 0, term, -math.inf) for weight, term in zip(weights, terms)]
        return log_weighted_sum(weights, terms) - log(sum(weights))

    def _contains(self, x: Value) -> Truth:
        return True  # each component has a support of its own

    def _density(
        self, x: Value, weights: Sequence[Number], components: list[Distribution]
    ) -> Number:
        return self._mixed([component._safe_density(x) for component in components])

    def _log_tails(self, x: Number) -> Tails:
        tails = [component._log_tails(x) for component in self._parameters[1]]
        below, above = (self._mixed(list(side)) for side in zip(*tails))
        return from_one_tail(below < above, select(below < above, below, above))

    def _log_mass(self, low: Number, high: Number) -> Number:
        return self._mixed([component._log_mass(low, high) for component in self._parameters[1]])

    def _mean(self, weights: Sequence[Number], components: list[Distribution]) -> Value:
        def weighted(*means: Number) -> Number:
            shares = [select(w > 0, w * ops.to_float(mean), 0.0) for w, mean in zip(weights, means)]
            return div(sum(shares), sum(weights))

        return map_numbers(weighted, *[component._expectation() for component in components])

    def _draw(
        self, rng: np.random.Generator, size: DrawSize, weights: Value, components: Value
    ) -> Draw:
        chosen = Categorical._draw(rng, size, weights)
        if not size:
            return _draw_of(components[int(chosen)], rng, size)
        draws = np.stack([_draw_of(component, rng, size) for component in components])
        index = chosen.reshape(1, *size, *[1] * (draws.ndim - 1 - len(size)))
        return np.take_along_axis(draws, index, 0)[0]

    def _space(self) -> Support:
        spaces = [component._space() for component in self._parameters[1]]
        if isinstance(spaces[0], Interval):
            return super()._space()
        if all(isinstance(space, Rising) for space in spaces):
            return Rising(spaces[0].dimension, Interval(*self._bounds(*self._parameters)))
        return spaces[0] if spaces.count(spaces[0]) == len(spaces) else Vectors(self.event_shape[0])

    # Its values are those of its components

    def _from_draw(self, draw: Draw) -> Value:
        return self._first._from_draw(draw)

    def _encode(self, value: Value) -> Value:
        return self._first._encode(value)

    def _decode(self, value: Value) -> Value:
        return self._first._decode(value)

    def _scored(self, value: Value) -> Value:
        return self._first._scored(value)

    def sample(self, sample_shape: Shape = ()) -> Value:
        draws = super().sample(sample_shape)
        return draws.reshape(Size(sample_shape) + self.batch_shape + self.event_shape)

    @property
    def event_shape(self) -> Size:
        return self._first.event_shape

    @property
    def support(self) -> Any:
        if isinstance(space := self._space(), Rising):
            return RisingVectors(space)
        if isinstance(space, Vectors):
            return constraints.real_vector
        if self.event_shape or self._first.support is constraints.boolean:
            return self._first.support
        if self._not_smooth:
            return constraints.integer_interval(*map(as_float, self._bounds(*self._parameters)))
        return super().support
