"""What all distributions share."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Size, Tensor

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.nests import Composite, flatten
from dppl_runtime.values.tensors import as_float, plain
from dppl_runtime.values.text import show

_NO_SHAPE = Size()


def new_seed() -> int:
    """A seed from torch's generator, so that `pyro.set_rng_seed` decides it."""
    return int(torch.randint(2**62, ()).item())


class Distribution(TorchDistribution, Composite):
    """A distribution of the language.

    Making one only stores its parameters, since a run on plain floats makes many. A subclass gives
    the mathematics in functions of those parameters. A sequence parameter is a list of numbers.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _validate_args = False
    _expanded = _NO_SHAPE
    _rule: ClassVar[str]  # what `_valid` demands, in words
    _valid_by_extremes = False  # whether each parameter just has to be in an interval of its own
    _not_smooth: ClassVar[str] = ""  # why gradient-based methods cannot move a draw of it

    def __init__(self, *parameters: Any) -> None:
        self._parameters = parameters

    # The mathematics. The arguments after `x`, `rng` and `size` are the parameters.

    @staticmethod
    def _valid(*parameters: Any) -> Any:
        return True

    @staticmethod
    def _bounds(*parameters: Any) -> tuple[Any, Any]:
        """The ends of the support; None where it has no end."""
        return None, None

    def _contains(self, x: Any) -> Any:
        low, high = self._bounds(*self._parameters)
        return (x > -math.inf if low is None else x >= low) & (
            x < math.inf if high is None else x <= high
        )

    _density: Any  # (x, *parameters): the log density inside the support
    _draw: Any  # (rng, size, *parameters), on floats or arrays: NumPy's draw
    _mean: Any  # (*parameters)

    # For the runtime

    def _is_valid(self) -> Any:
        return self._valid(*self._parameters)

    def _complaint(self) -> str:
        return f"invalid parameter: `{type(self).__name__}` needs {self._rule}"

    def _log_density(self, x: Any) -> Any:
        """For valid parameters. It is exactly -inf outside the support, and NaN at NaN."""
        inside = self._contains(x)
        if inside is True:
            return self._density(x, *self._parameters)
        outside = ops.select(_has_nan(x), math.nan, -math.inf)
        if inside is False:
            return outside
        return ops.select(inside, self._density(x, *self._parameters), outside)

    def _expectation(self) -> Any:
        if not ops.holds(self._is_valid()):
            raise DpplError(self._complaint())
        return self._mean(*self._parameters)

    def _draw_density(self, draw: Any) -> Any:
        """The log density of what `_draw` gave, by which a chain scores a draw that it keeps."""
        return self._log_density(draw)

    def _from_draw(self, draw: Any) -> Any:
        """The value of the language for what `_draw` gave, once that is a number or a list."""
        return draw

    def _parts(self) -> tuple[Any, Sequence[Any]]:
        return None, self._parameters

    @classmethod
    def _from_parts(cls, form: Any, parts: list[Any]) -> Any:
        return cls(*parts)

    # For Pyro, whose handlers deal in tensors

    def _encode(self, value: Any) -> Any:
        return as_float(value)

    def _decode(self, value: Any) -> Any:
        return as_float(torch.as_tensor(value) if isinstance(value, np.ndarray) else value)

    @property
    def batch_shape(self) -> Size:
        shapes = [p.shape for p in flatten(self._parameters)[0] if isinstance(p, Tensor)]
        return torch.broadcast_shapes(self._expanded, *shapes) if any(shapes) else self._expanded

    @property
    def event_shape(self) -> Size:
        return _NO_SHAPE

    @property
    def support(self) -> Any:
        low, high = self._bounds(*self._parameters)
        has_low, has_high = (b is not None and np.isfinite(plain(b)).all() for b in (low, high))
        if has_low and has_high:
            return constraints.interval(as_float(low), as_float(high))
        if has_low:
            return constraints.greater_than(as_float(low))
        return constraints.less_than(as_float(high)) if has_high else constraints.real

    @property
    def mean(self) -> Any:
        return self._encode(self._expectation())

    def expand(self, batch_shape: Any, _instance: Any = None) -> Distribution:
        expanded = copy.copy(self)
        expanded._expanded = Size(batch_shape)
        return expanded

    def _shape_to_draw(self, sample_shape: Any) -> Size:
        if not ops.holds(self._is_valid()):
            raise DpplError(self._complaint())
        return Size(sample_shape) + self.batch_shape

    def sample(self, sample_shape: Any = _NO_SHAPE) -> Any:
        if self.has_rsample:
            with torch.no_grad():
                return self.rsample(sample_shape)
        size = tuple(self._shape_to_draw(sample_shape))
        draw = self._draw(np.random.default_rng(new_seed()), size, *as_arrays(self._parameters))
        return self._encode(torch.tensor(np.asarray(draw)))

    def log_prob(self, value: Any) -> Tensor:
        valid = self._is_valid()
        density = -math.inf if valid is False else self._log_density(self._scored(value))
        result = as_float(ops.select(valid & (density == density), density, -math.inf))  # noqa: PLR0124
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def _scored(self, value: Any) -> Any:
        return as_float(value)

    def __repr__(self) -> str:
        return show(self)


def _has_nan(x: Any) -> Any:
    result = False
    for leaf in flatten(x)[0]:
        result = result | (leaf != leaf)  # noqa: PLR0124
    return result


def as_arrays(parameters: Sequence[Any]) -> list[Any]:
    """Parameters for NumPy. A list becomes an array with its entries along the last axis."""
    return [
        p
        if type(p) in ops.PLAIN
        else plain(p)
        if isinstance(p, Tensor)
        else np.stack(np.broadcast_arrays(*map(plain, p)), -1)
        for p in parameters
    ]


class OverSequences(Distribution):
    """A distribution over lists as long as its last parameter, which Pyro sees as vectors."""

    @property
    def event_shape(self) -> Size:
        return Size([len(self._parameters[-1])])

    def _encode(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return as_float(value)
        return torch.stack(torch.broadcast_tensors(*map(as_float, value)), -1)

    def _decode(self, value: Any) -> Any:
        return list(self._encode(value).unbind(-1))

    def _scored(self, value: Any) -> Any:
        return OverSequences._decode(self, value)


def positive(x: Any) -> Any:
    return (x > 0) & (x < math.inf)


def probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


def every(conditions: Any) -> Any:
    result = True
    for condition in conditions:
        result = result & condition
    return result
