"""The order statistics of independent draws."""

import math
import operator
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Size, Tensor
from torch.distributions import Transform, biject_to, transform_to

from dppl_runtime.distributions.base import Distribution, OverSequences, Shape, as_arrays
from dppl_runtime.distributions.conditions import every
from dppl_runtime.distributions.encoding import as_tensor
from dppl_runtime.distributions.supports import Interval, Rising
from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import Draw, DrawSize, Number, Truth, Value
from dppl_runtime.values.nests import decided
from dppl_runtime.values.tensors import as_float


class Ordered(OverSequences):
    _rule = "a count from 1, and a valid distribution"
    _bounds = staticmethod(lambda n, inner: inner._bounds(*inner._parameters))

    def __init__(self, n: Value, inner: Value) -> None:
        super().__init__(n, inner := decided(inner))
        if inner._not_smooth or not inner._parameters or inner.event_shape:
            raise DpplError(
                f"`Ordered` needs a density over floats, which a `{type(inner).__name__}` has "
                "not; `sort` separate draws instead"
            )
        self._size, self._inner = max(operator.index(n), 0), inner
        self.has_rsample = inner.has_rsample

    def _is_valid(self) -> Truth:
        return self._size > 0 and self._inner._is_valid()

    def _contains(self, xs: Sequence[Number]) -> Truth:
        return len(xs) == self._size and every(a <= b for a, b in pairwise(xs))

    def _density(self, xs: Sequence[Number], n: Number, inner: Distribution) -> Number:
        return math.lgamma(self._size + 1) + sum(inner._safe_density(x) for x in xs)

    def _draw(self, rng: np.random.Generator, size: DrawSize, n: Value, inner: Value) -> Draw:
        draws = inner._draw(rng, (self._size, *(size or ())), *as_arrays(inner._parameters))
        return np.sort(np.moveaxis(draws, 0, -1))

    def _mean(self, n: Number, inner: Distribution) -> Value:
        raise DpplError("the mean of an `Ordered` has no formula; `infer` a model that draws it")

    def _space(self) -> Rising:
        return Rising(self._size, Interval(*self._bounds(*self._parameters)))

    @property
    def _is_improper(self) -> bool:
        return self._inner._is_improper

    def _log_total(self) -> Number:
        return self._size * self._inner._log_total()

    @property
    def event_shape(self) -> Size:
        return Size([self._size])

    @property
    def support(self) -> Any:
        return RisingVectors(self._space())

    def rsample(self, sample_shape: Shape = ()) -> Tensor:
        draws = self._inner.expand(self._shape_to_draw(sample_shape)).rsample(self.event_shape)
        return draws.movedim(0, -1).sort().values


class RisingVectors(constraints.Constraint):
    """Pyro's own constraints on ordered vectors know no ends but 0."""

    event_dim = 1

    def __init__(self, space: Rising) -> None:
        self.space = space

    def check(self, value: Tensor) -> Tensor:
        low, high = self.space.interval.low, self.space.interval.high
        ends = [-math.inf if low is None else low, math.inf if high is None else high]
        return (as_tensor([ends[0], *value.unbind(-1), ends[1]]).diff() >= 0).all(-1)


@biject_to.register(RisingVectors)
@transform_to.register(RisingVectors)
class _ToRising(Transform):
    """The coordinates of our samplers, for Pyro's samplers and guides."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, codomain: RisingVectors) -> None:
        super().__init__()
        self.codomain, self._space = codomain, codomain.space

    def _call(self, x: Tensor) -> Tensor:
        return as_tensor(self._space.constrain(list(x.unbind(-1)))[0])

    def _inverse(self, y: Tensor) -> Tensor:
        return as_tensor(self._space.unconstrain(y.unbind(-1)))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_jacobian = as_float(self._space.constrain(list(x.unbind(-1)))[1])
        return torch.broadcast_to(log_jacobian, y.shape[:-1])
