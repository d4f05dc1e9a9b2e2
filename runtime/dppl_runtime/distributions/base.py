"""What all distributions share."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Size, Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.distributions.encoding import as_tensor, is_entry
from dppl_runtime.distributions.supports import Interval, Support
from dppl_runtime.distributions.twins import twin
from dppl_runtime.errors import DpplError
from dppl_runtime.threads import process_wide
from dppl_runtime.values import ops
from dppl_runtime.values.axes import broadcast
from dppl_runtime.values.incomplete import Tails
from dppl_runtime.values.kinds import Draw, Number, SomeNumber, Truth, Value
from dppl_runtime.values.logarithms import everywhere, log_difference
from dppl_runtime.values.logic import TraceableLogic
from dppl_runtime.values.nests import Composite, Form, flatten, map_numbers
from dppl_runtime.values.piecewise import absolute
from dppl_runtime.values.tensors import as_float, plain
from dppl_runtime.values.text import show

Shape: TypeAlias = Size | list[int] | tuple[int, ...]  # as torch takes one

_NO_SHAPE = Size()
_CANCELLED, _ROUNDING = 1e-6, 1e-12  # both relative to a tail


def new_seed() -> int:
    """A seed from torch's generator, so that `pyro.set_rng_seed` decides it."""
    with process_wide:
        return int(torch.randint(2**62, ()).item())


class _Direct(type(TorchDistribution)):  # type: ignore[misc]
    """Pyro's metaclass looks for funsor's coercions at each call, which doubles its cost."""

    __call__ = type.__call__


class Distribution(TorchDistribution, Composite, metaclass=_Direct):
    """A distribution of the language.

    Making one only stores its parameters, since a run on plain floats makes many. A subclass gives
    the mathematics in functions of those parameters. A sequence parameter is a list of numbers.
    At a site, Pyro's handlers see its twin, an instance of Pyro's own class, if there is one.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    _validate_args = False
    _expanded = _NO_SHAPE
    _rule: ClassVar[str]  # what `_valid` demands, in words
    _valid_by_extremes = False  # whether each parameter just has to be in an interval of its own
    _not_smooth = ""  # why gradient-based methods cannot move a draw of it
    _pyro: ClassVar[type | None] = None  # Pyro's class for the same distribution
    _refusal = ""  # why the site that holds this copy has no density

    def __init__(self, *parameters: Value) -> None:
        self._parameters = parameters

    # The mathematics. The arguments after `x`, `rng` and `size` are the parameters.

    @staticmethod
    def _valid(*parameters: Value) -> Truth:
        return True

    @staticmethod
    def _bounds(*parameters: Value) -> tuple[Number | None, Number | None]:
        """The ends of the support; None where it has no end."""
        return None, None

    def _contains(self, x: Value) -> Truth:
        low, high = self._bounds(*self._parameters)
        return (x > -math.inf if low is None else x >= low) & (
            x < math.inf if high is None else x <= high
        )

    _density: Any  # (x, *parameters): the log density inside the support
    _draw: Any  # (rng, size, *parameters), on floats or arrays: NumPy's draw
    _mean: Any  # (*parameters)
    _tails: Any = None  # (x, *parameters), between the ends: log P(X ≤ x) and log P(X > x)
    # Where a draw can round to an end of its support, the same for its point in `_space`.
    _real_density: Any = None  # (point, *parameters), with the Jacobian; one coordinate is a number
    _real_draw: Any  # (rng, size, *parameters): a point

    def _space(self) -> Support:
        """The support, as NUTS moves in it."""
        return Interval(*self._bounds(*self._parameters))

    @property
    def _is_improper(self) -> bool:
        """Whether its density has no finite integral, so that `_draw` fails."""
        return False

    def _log_total(self) -> SomeNumber:
        """The log of the integral of the density, if that is finite. `_draw` leaves it out."""
        return 0.0

    # For the runtime

    def _is_valid(self) -> Truth:
        return self._valid(*self._parameters)

    def _complaint(self) -> str:
        return f"invalid parameter: `{type(self).__name__}` needs {self._rule}"

    def _log_density(self, x: Value) -> SomeNumber:
        """For valid parameters. It is exactly -inf outside the support, and NaN at NaN."""
        inside = self._contains(x)
        if inside is True:
            return self._density(x, *self._parameters)
        outside = ops.select(_has_nan(x), math.nan, -math.inf)
        if inside is False:
            return outside
        return ops.select(inside, self._density(x, *self._parameters), outside)

    def _safe_density(self, x: Value, is_valid: Truth = True) -> Value:
        """`_log_density`, where the NaN slope of an entry outside the support reaches no other."""
        if not any(map(_is_open, flatten((x, self))[0])):
            return self._log_density(x)
        counts = is_valid & self._contains(x)
        if isinstance(counts, Tensor) and not torch.jit.is_tracing() and ops.holds(counts):
            return self._log_density(x)  # a copy would have forgotten the argument of its link

        def cut_off(number: SomeNumber) -> Number:
            return ops.select(counts, number, number.detach()) if _is_open(number) else number

        return map_numbers(cut_off, self)._log_density(map_numbers(cut_off, x))

    def _ends(self) -> tuple[Number, Number]:
        low, high = self._bounds(*self._parameters)
        return -math.inf if low is None else low, math.inf if high is None else high

    def _log_tails(self, x: Number) -> Tails:
        """For valid parameters, and any `x`."""
        if self._tails is None:
            raise DpplError(f"a `{type(self).__name__}` has no `logCdf` or `logSurvival`")
        low, high = self._ends()
        if type(x := ops.to_float(x)) is float and math.isinf(x):  # an open end of `Truncated`
            return (0.0, -math.inf) if x > 0 else (-math.inf, 0.0)
        is_past_low, harmless = self._splits(x, low, high)
        is_inside = is_past_low & (x < high)
        outside = [
            ops.select(x >= high, at_high, ops.select(x <= low, at_low, math.nan))
            for at_low, at_high in ((-math.inf, 0.0), (0.0, -math.inf))
        ]
        if is_inside is False:
            return outside[0], outside[1]
        below, above = self._tails(ops.select(is_inside, x, harmless), *self._parameters)
        return ops.select(is_inside, below, outside[0]), ops.select(is_inside, above, outside[1])

    def _log_mass(self, low: Number, high: Number) -> Number:
        """The log probability between two points of a density, from the tails that are small there.

        If those nearly cancel, the midpoint rule is taken where it lies within their rounding.
        """
        left, right = self._log_tails(low), self._log_tails(high)
        is_low = right[0] < left[1]
        larger, smaller = (
            ops.select(is_low, right[0], left[1]),
            ops.select(is_low, left[0], right[1]),
        )
        difference = log_difference(larger, smaller)
        if everywhere(is_wide := (smaller == -math.inf) | (larger - smaller > _CANCELLED)):
            return difference
        harmless = self._splits(low, *self._ends())[1]
        low, high = ops.select(is_wide, harmless, low), ops.select(is_wide, harmless, high)
        midpoint = self._log_narrow_mass(low, high, ops.select(is_wide, 1.0, high - low))
        miss = absolute(ops.exp(midpoint - larger) - (larger - smaller))
        is_better = ops.negation(is_wide) & (miss < _ROUNDING * (1 - larger))
        return ops.select(is_better, midpoint, difference)

    def _alike_within(self, low: Number, high: Number) -> Distribution:
        """One with the same shape in a range of the support, and more of its mass there."""
        return self

    def _log_narrow_mass(self, low: Number, high: Number, width: Number) -> Number:
        """The midpoint rule, in the logarithm of the distance from each fixed end of the support.
        A density that has little of either tail in a wide range is flat in those coordinates."""
        first, last = (
            end if type(end) is float and math.isfinite(end) else None for end in self._ends()
        )
        if first is None and last is None:
            return self._safe_density(low + 0.5 * (high - low)) + ops.log(width)
        rise = 0.0 if first is None else ops.div(width, low - first)
        fall = 0.0 if last is None else ops.div(width, last - high)
        x = low + ops.div(high - low, 1 + ops.sqrt(ops.div(1 + rise, 1 + fall)))
        slope = sum(ops.div(1.0, absolute(x - end)) for end in (first, last) if end is not None)
        return self._safe_density(x) + ops.log(ops.div(ops.log1p(rise) + ops.log1p(fall), slope))

    def _splits(self, x: Number, low: Number, high: Number) -> tuple[Truth, Number]:
        """Whether some probability may lie at or below `x`, and a point that splits the support."""
        has_low, has_high = low > -math.inf, high < math.inf
        above_low = ops.select(has_high, 0.5 * (low + high), low + 1 + 1e-9 * low * low)
        below_high = ops.select(has_high, high - 1 - 1e-9 * high * high, 0.0)
        return x > low, ops.detach(ops.select(has_low, above_low, below_high))

    def _expectation(self) -> Value:
        if not ops.holds(self._is_valid()):
            raise DpplError(self._complaint())
        return self._mean(*self._parameters)

    def _draw_density(self, draw: Draw) -> SomeNumber:
        """The log density of what `_draw` gave, by which a chain scores a draw that it keeps."""
        density, total = self._log_density(draw), self._log_total()
        return density if type(total) is float and not total else density - total

    def _from_draw(self, draw: Draw) -> Value:
        """The value of the language for what `_draw` gave, once that is a number or a list."""
        return draw

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return None, self._parameters

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return cls(*parts)

    # For Pyro, whose handlers deal in tensors

    def _encode(self, value: Value) -> Value:
        return as_float(value)

    def _decode(self, value: Value) -> Value:
        return as_tensor(value)

    # What `_pyro` takes for the parameters, as tensors; None if it cannot stand for them.
    _pyro_arguments: Any = staticmethod(lambda *parameters: parameters)

    def _for_site(self) -> Any:
        """What handlers see: the twin, or else a copy."""
        if self._pyro is None:
            return copy.copy(self) if self._parameters else self
        arguments = self._pyro_arguments(*self._as_tensors())
        # Some classes check their parameters whatever they are told. Our density is then 0.
        with suppress(ValueError):
            if arguments is not None:
                return twin(self._pyro, arguments, self)
        return copy.copy(self)

    def _as_tensors(self) -> list[Tensor]:
        """The parameters, on the device of those that are tensors already."""
        leaves = flatten(self._parameters)[0]
        device = next((leaf.device for leaf in leaves if isinstance(leaf, Tensor)), None)
        return [as_tensor(parameter, device) for parameter in self._parameters]

    def _twin(self) -> Any:
        if isinstance(found := self._for_site(), Distribution):
            raise NotImplementedError(f"Pyro has no counterpart of this `{type(self).__name__}`")
        return found

    @property
    def batch_shape(self) -> Size:
        shapes = [p.shape for p in flatten(self._parameters)[0] if isinstance(p, Tensor)]
        return broadcast(self._expanded, *shapes)

    @property
    def event_shape(self) -> Size:
        return _NO_SHAPE

    _batch_shape: Any = property(lambda self: self.batch_shape)
    _event_shape: Any = property(lambda self: self.event_shape)

    @property
    def variance(self) -> Value:
        return self._twin().variance

    def cdf(self, value: Value) -> Tensor:
        return self._twin().cdf(value)

    def icdf(self, value: Value) -> Tensor:
        return self._twin().icdf(value)

    def entropy(self) -> Tensor:
        return self._twin().entropy()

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
    def mean(self) -> Value:
        return self._encode(self._expectation())

    def expand(self, batch_shape: Shape, _instance: Any = None) -> Distribution:
        expanded = object.__new__(type(self))
        expanded.__dict__.update(vars(self), _expanded=Size(batch_shape))
        return expanded

    def _shape_to_draw(self, sample_shape: Shape) -> Size:
        if not ops.holds(self._is_valid()):
            raise DpplError(self._complaint())
        return Size(sample_shape) + self.batch_shape

    def sample(self, sample_shape: Shape = _NO_SHAPE) -> Value:
        if self.has_rsample:
            with torch.no_grad():
                return self.rsample(sample_shape)
        size = tuple(self._shape_to_draw(sample_shape))
        draw = self._draw(np.random.default_rng(new_seed()), size, *as_arrays(self._parameters))
        return self._encode(torch.tensor(np.asarray(draw)))

    def log_prob(self, value: Value) -> Tensor:
        """Exactly -inf outside the support, for invalid parameters, and at NaN."""
        if self._refusal:
            raise DpplError(self._refusal)
        x = self._scored(value)
        if torch.jit.is_tracing():
            with TraceableLogic():
                result: SomeNumber = self._guarded_density(x)
        elif (result := self._ordinary_density(x)) is None:
            result = self._guarded_density(x)
        shape = broadcast(result.shape, self.batch_shape)
        return result if shape == result.shape else result.expand(shape)

    def _ordinary_density(self, x: Value) -> Tensor | None:
        """The common case, told by a look at the extremes: no entry needs a guard."""
        if not self._valid_by_extremes:
            return None
        ends = [_extremes(number) for number in (x, *self._parameters)]
        for point, *parameters in zip(*ends):
            corner = type(self)(*parameters)
            if not (corner._is_valid() and corner._contains(point)):
                return None
        if not self._is_whole(x):
            return None
        result = as_float(self._density(x, *self._parameters))
        return None if math.isnan(_extremes(result)[0]) else result

    def _is_whole(self, x: Tensor) -> bool:
        """Whether all of `x` is in the support, given that its extremes are."""
        return True

    def _guarded_density(self, x: Value) -> Tensor:
        valid = self._is_valid()
        if valid is False:
            return as_float(-math.inf)
        density = self._safe_density(x, valid)
        return as_float(ops.select(valid & (density == density), density, -math.inf))  # noqa: PLR0124

    def _scored(self, value: Value) -> Value:
        return as_tensor(value)

    def __repr__(self) -> str:
        return show(self)


def _is_open(number: object) -> bool:
    return isinstance(number, Tensor) and number.requires_grad


def _extremes(number: float | Tensor) -> tuple[float, float]:
    """Both are NaN if any entry is."""
    if not isinstance(number, Tensor):
        return number, number
    values = plain(number)
    if values.size == 1:
        return (only := values.item()), only
    return (float(values.min()), float(values.max())) if values.size else (math.nan, math.nan)


def _has_nan(x: Value) -> Truth:
    result = False
    for leaf in flatten(x)[0]:
        result = result | (leaf != leaf)  # noqa: PLR0124
    return result


def as_arrays(parameters: Sequence[Value]) -> list[Value]:
    """Parameters for NumPy. A list becomes an array with its entries along the last axis."""
    return [p if type(p) in ops.PLAIN else _as_array(p) for p in parameters]


def _as_array(value: Value) -> Value:
    """Distributions stay as they are."""
    if ops.is_number(value):
        return plain(unwrap(value))
    if isinstance(value, Distribution) or isinstance(value[0], Distribution):
        return value
    arrays = np.broadcast_arrays(*map(_as_array, value))
    return np.stack(arrays, -1 if is_entry(value[0]) else -2)


class OverSequences(Distribution):
    """A distribution over lists as long as its last parameter, which Pyro sees as vectors."""

    @property
    def event_shape(self) -> Size:
        return Size([len(self._parameters[-1])])

    def _encode(self, value: Value) -> Value:
        return as_tensor(value)

    def _decode(self, value: Value) -> Value:
        return list(self._encode(value).unbind(-1))

    def _scored(self, value: Value) -> Value:
        return OverSequences._decode(self, value)
