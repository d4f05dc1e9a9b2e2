"""Instances of Pyro's own classes that score and draw as the language's distributions do.

Guides, reparameterisers and `kl_divergence` dispatch on the class and read its attributes. But
torch's densities clamp, and raise or return nonsense outside the support, where ours are exactly 0.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import pyro.distributions
import torch
from torch import Tensor

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Value
from dppl_runtime.values.tensors import as_float


class Twin:
    """Mixed into a class of Pyro's. An instance that a handler makes anew is just Pyro's."""

    _source: Any = None  # the distribution of the language
    _refusal = ""  # why the site that holds it has no density

    @property
    def _plain(self) -> Any:
        return super()

    def log_prob(self, value: Value) -> Tensor:
        if self._refusal:
            raise DpplError(self._refusal)
        return (self._source or self._plain).log_prob(value)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return (self._source or self._plain).sample(sample_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return (self._source or self._plain).rsample(sample_shape)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Any:
        expanded = self._plain.expand(batch_shape, _instance)
        expanded._source = self._source and self._source.expand(batch_shape)
        return expanded

    def cdf(self, value: Value) -> Tensor:
        """Also 0 below the support and 1 above it."""
        value = as_float(value)
        low, high = self._source._bounds(*self._source._parameters) if self._source else (None,) * 2
        below = value <= (-math.inf if low is None else low)
        above = value >= (math.inf if high is None else high)
        within = self._plain.cdf(torch.where(below | above, _inside(low, high), value))
        result: SomeNumber = ops.select(below, 0.0, ops.select(above, 1.0, within))
        return result


def _inside(low: Number | None, high: Number | None) -> Tensor:
    """A point between the ends of a support."""
    return as_float(0.0 if low is None else low + 1.0 if high is None else 0.5 * (low + high))


@cache
def _twin_class(name: str) -> type:
    return type(name, (Twin, getattr(pyro.distributions, name)), {"__module__": __name__})


def twin(kind: type, arguments: Sequence[Value], source: Any) -> Any:
    made = _twin_class(kind.__name__)(*arguments, validate_args=False)
    if source._expanded and made.batch_shape != source.batch_shape:
        made = made.expand(source.batch_shape)
    made._source = source
    return made


def __getattr__(name: str) -> type:
    """How `pickle` finds the classes."""
    if not name[0].isupper():
        raise AttributeError(name)
    return _twin_class(name)
