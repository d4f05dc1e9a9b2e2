"""Distributions over sequences of floats, and over matrices."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Size, Tensor

from dppl_runtime.distributions.base import Distribution, OverSequences, Shape, as_arrays
from dppl_runtime.distributions.conditions import every, positive
from dppl_runtime.distributions.continuous import log_gamma_draw
from dppl_runtime.distributions.encoding import as_tensor
from dppl_runtime.distributions.supports import CorrelationFactors, Simplex, Support, Vectors
from dppl_runtime.errors import DpplError
from dppl_runtime.values import matrices, ops
from dppl_runtime.values.arithmetic import x_log_y
from dppl_runtime.values.kinds import Draw, DrawSize, Number, Routine, SomeNumber, Truth, Value
from dppl_runtime.values.links import log_softmax
from dppl_runtime.values.logarithms import everywhere
from dppl_runtime.values.ops import div, is_finite, lgamma, log
from dppl_runtime.values.piecewise import absolute
from dppl_runtime.values.stirling import LARGE, log_beta, refined_gamma

_ROUNDING = 1e-6  # by which a sum may miss 1


class Dirichlet(OverSequences):
    _rule = "positive concentrations, at least one"
    _pyro = dist.Dirichlet
    has_rsample = True
    support = constraints.simplex
    _valid = staticmethod(lambda alphas: every(map(positive, alphas)) & (len(alphas) > 0))
    _mean = staticmethod(lambda alphas: [div(alpha, sum(alphas)) for alpha in alphas])

    def _contains(self, xs: Sequence[Number]) -> Truth:
        if len(xs) != len(self._parameters[0]):
            return False
        return every(x >= 0 for x in xs) & (absolute(sum(xs) - 1) <= _ROUNDING)

    @staticmethod
    def _density(xs: Sequence[Number], alphas: Sequence[Number]) -> Number:
        powers = [x_log_y(alpha - 1, x) for x, alpha in zip(xs, alphas)]
        return Dirichlet._normalised(powers, xs, alphas, lambda x: log(ops.select(x > 0, x, 1.0)))

    @staticmethod
    def _real_density(point: Any, alphas: Sequence[Number]) -> Number:
        logs = log_softmax([*([point] if ops.is_number(point) else point), 0.0])
        powers = [alpha * log_x for log_x, alpha in zip(logs, alphas)]
        return Dirichlet._normalised(powers, list(map(ops.exp, logs)), alphas, lambda x: 0.0)

    @staticmethod
    def _normalised(
        powers: list[Number], xs: Sequence[Number], alphas: Sequence[Number], log_divisor: Routine
    ) -> Number:
        """Large concentrations are scored as gamma draws, given their total."""
        terms = [power - lgamma(alpha) for power, alpha in zip(powers, alphas)]
        direct = sum(terms) + lgamma(total := sum(alphas))
        if everywhere(is_modest := total < LARGE):
            return direct
        parts = [
            refined_gamma(term + alpha * log(total) - x * total, alpha, x * total, log_divisor(x))
            for term, x, alpha in zip(terms, xs, alphas)
        ]
        return ops.select(is_modest, direct, sum(parts) - refined_gamma(0.0, total, total))

    @staticmethod
    def _log_sizes(rng: np.random.Generator, size: DrawSize, alphas: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(size or (), alphas.shape[:-1]) + alphas.shape[-1:]
        return log_gamma_draw(rng, shape, alphas)

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize, alphas: np.ndarray) -> np.ndarray:
        logs = Dirichlet._log_sizes(rng, size, alphas)
        draws = np.exp(logs - logs.max(-1, keepdims=True))
        return draws / draws.sum(-1, keepdims=True)

    @staticmethod
    def _real_draw(rng: np.random.Generator, size: DrawSize, alphas: np.ndarray) -> np.ndarray:
        logs = Dirichlet._log_sizes(rng, size, alphas)
        return logs[..., :-1] - logs[..., -1:]

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = Size([*self._shape_to_draw(sample_shape), *self.event_shape])
        alphas = self._encode(self._parameters[0]).expand(shape)
        return dist.Dirichlet(alphas, validate_args=False).rsample()

    def _space(self) -> Support:
        return Simplex(len(self._parameters[0]) - 1)


class MultivariateGaussian(OverSequences):
    _rule = "a finite mean, and a covariance of its size that is symmetric and positive definite"
    _pyro = dist.MultivariateNormal
    has_rsample = True
    support = constraints.real_vector
    _mean = staticmethod(lambda mean, covariance: list(mean))

    def __init__(self, mean: Value, covariance: Value) -> None:
        super().__init__(mean, covariance)
        self._fits = 0 < len(mean) == len(covariance) and matrices.is_square(covariance)
        self._lower, self._is_definite = matrices.lower_factor(covariance if self._fits else [])

    def _is_valid(self) -> Truth:
        return self._fits and self._is_definite & every(map(is_finite, self._parameters[0]))

    def _contains(self, xs: Sequence[Number]) -> Truth:
        if len(xs) != (size := len(self._parameters[0])):
            raise DpplError(f"this `MultivariateGaussian` is over {size} numbers, not {len(xs)}")
        return every(map(is_finite, xs))

    def _density(
        self, xs: Sequence[Number], mean: Sequence[Number], covariance: matrices.Matrix
    ) -> Number:
        zs = matrices.forward_substitution(self._lower, [x - mu for x, mu in zip(xs, mean)])
        terms = [0.5 * z * z + log(self._lower[at][at]) for at, z in enumerate(zs)]
        return -sum(terms) - 0.5 * len(zs) * math.log(2 * math.pi)

    def _draw(
        self, rng: np.random.Generator, size: DrawSize, mean: Value, covariance: Value
    ) -> Draw:
        (lower,) = as_arrays([self._lower])
        noise = rng.standard_normal((*(size or ()), mean.shape[-1], 1))
        return mean + (lower @ noise)[..., 0]

    def _space(self) -> Support:
        return Vectors(len(self._parameters[0]))

    def _pyro_arguments(self, mean: Tensor, covariance: Tensor) -> Any:
        return (mean, None, None, as_tensor(self._lower, mean.device)) if self._fits else None

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        shape = self._shape_to_draw(sample_shape)
        mean, *_, lower = self._pyro_arguments(*self._as_tensors())
        noise = torch.randn(*shape, mean.shape[-1], 1, dtype=mean.dtype, device=mean.device)
        return mean + (lower @ noise).squeeze(-1)


class MultivariateGaussianCholesky(MultivariateGaussian):
    _rule = "a finite mean, and a lower triangle of its size with a positive diagonal"

    def __init__(self, mean: Value, lower: Value) -> None:
        self._parameters = (mean, lower)
        self._fits = 0 < len(mean) == len(lower) and matrices.is_square(lower)
        self._lower = [list(row) for row in lower] if self._fits else []
        self._is_definite = every(
            is_finite(entry) if column < at else positive(entry) if column == at else entry == 0
            for at, row in enumerate(self._lower)
            for column, entry in enumerate(row)
        )


class LKJCholesky(Distribution):
    """By Lewandowski, Kurowicka and Joe (2009): the partial correlations in each column are
    independent, with a symmetric beta distribution. A draw is a flat list, and a value has rows."""

    _rule = "a size from 1, and a positive concentration"
    _pyro = dist.LKJCholesky
    _pyro_arguments = staticmethod(lambda n, eta: None if n.dim() else (int(n), eta))
    support = constraints.corr_cholesky
    _valid = staticmethod(lambda n, eta: (n >= 1) & positive(eta))

    def __init__(self, n: Value, eta: Value) -> None:
        super().__init__(n, eta)
        self._size = max(operator.index(n), 0)

    def _shapes(self, eta: SomeNumber) -> list[SomeNumber]:
        return [eta + 0.5 * (self._size - 2 - column) for column in range(self._size - 1)]

    def _from_draw(self, draw: Draw) -> Value:
        return matrices.in_rows(draw, self._size)

    def _rows(self, x: Value) -> Value:
        return self._from_draw(x) if len(x) and ops.is_number(x[0]) else x

    def _contains(self, x: Value) -> Truth:
        rows = self._rows(x)
        if len(rows) != self._size or not matrices.is_square(rows):
            return False
        misses = [sum(entry * entry for entry in row) - 1 for row in rows]
        return (
            every((miss <= _ROUNDING) & (miss >= -_ROUNDING) for miss in misses)
            & every(row[at] > 0 for at, row in enumerate(rows))
            & every(entry == 0 for at, row in enumerate(rows) for entry in row[at + 1 :])
        )

    def _density(self, x: Value, n: Number, eta: Number) -> Number:
        size, rows = self._size, self._rows(x)
        kernel = sum((size - at - 3 + 2 * eta) * log(rows[at][at]) for at in range(1, size))
        masses = [log_beta(shape, 0.5) for shape in self._shapes(eta)]
        return 0.0 + kernel - sum((size - 1 - column) * mass for column, mass in enumerate(masses))

    def _mean(self, n: Number, eta: Number) -> Value:
        rows = matrices.in_rows([0.0] * self._size**2, self._size)
        left: Number = 1.0
        rows[0][0] = left
        for at, shape in enumerate(self._shapes(eta), 1):
            left = rows[at][at] = left * ops.exp(log_beta(shape + 0.5, 0.5) - log_beta(shape, 0.5))
        return rows

    def _draw(self, rng: np.random.Generator, size: DrawSize, n: Value, eta: Value) -> np.ndarray:
        count, batch = self._size, size or ()
        factor, left = np.zeros((*batch, count, count)), np.ones((*batch, count))
        for column, shape in enumerate(self._shapes(np.asarray(eta)[..., None])):
            below = (*batch, count - 1 - column)
            # The two gammas of a beta draw, so that neither `r` nor `1 - r²` loses its digits.
            a, b = (np.maximum(rng.standard_gamma(shape, below), 1e-300) for _ in range(2))
            factor[..., column + 1 :, column] = (a - b) / (a + b) * left[..., column + 1 :]
            left[..., column + 1 :] *= 2 * np.sqrt(a) * np.sqrt(b) / (a + b)
        factor[..., range(count), range(count)] = left
        return factor.reshape(*batch, count * count)

    def _space(self) -> Support:
        return CorrelationFactors(self._size)

    @property
    def event_shape(self) -> Size:
        return Size([self._size, self._size])

    def sample(self, sample_shape: Shape = ()) -> Tensor:
        return super().sample(sample_shape).unflatten(-1, self.event_shape)

    def _encode(self, value: Value) -> Value:
        return as_tensor(value)

    def _decode(self, value: Value) -> Value:
        return [list(row.unbind(-1)) for row in as_tensor(value).unbind(-2)]

    _scored = _decode
