"""Distributions whose last parameter may be the argument of its link, as Stan's `bernoulli_logit`.

A family has three classes: the plain one, a `Linked` one, and an `Either` for where branches, lanes
or the entries of a sequence have joined the two. Taken apart, all have one form: their parameters,
and then whether the last is the link's argument. So they join as any two values of one form do.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.distributions.base import Distribution
from dppl_runtime.values.incomplete import Tails
from dppl_runtime.values.kinds import Draw, DrawSize, Number, Truth, Value
from dppl_runtime.values.logarithms import everywhere
from dppl_runtime.values.nests import Form, map_numbers
from dppl_runtime.values.ops import PLAIN, select

_HARMLESS = 0.5  # valid in both forms of every family


class HasLink(Distribution):
    _family: ClassVar[Any]
    _linked: ClassVar[Any]
    _either: ClassVar[Any]
    _has_weights = False  # whether the last parameter is a sequence

    def __init_subclass__(cls) -> None:
        if HasLink in cls.__bases__:
            cls._family = cls

    def _complaint(self) -> str:
        return f"invalid parameter: `{self._family.__name__}` needs {self._rule}"

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return None, (*self._parameters, type(self) is self._linked)

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        *parameters, is_linked = parts
        if type(is_linked) not in PLAIN:
            return cls._either(*parts)
        return cls._linked(*parameters) if is_linked else cls(*parameters)


class Linked:
    """The plain distribution's constructor makes one when it is given the argument by keyword."""

    _family: Any

    def __init_subclass__(cls) -> None:
        cls._family._linked = cls


class Either:
    """It has one more parameter, which says of each lane or entry whether it is `Linked`."""

    _family: Any
    _linked: Any
    _has_weights: bool
    _link: Any  # on tensors
    _valid_by_extremes = False

    def __init_subclass__(cls) -> None:
        cls._family._either = cls

    def __init__(self, *parameters: Value) -> None:
        self._parameters = parameters

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return None, self._parameters

    def _of_each(self, function: Callable[[Any], Any]) -> Any:
        """What `function` gives for the form that each lane has."""
        *others, last, flag = self._parameters
        if everywhere(flag == 0):
            return function(self._family(*others, last))
        if everywhere(is_linked := flag != 0):
            return function(self._linked(*others, last))
        linked = self._linked(*others, map_numbers(lambda x: select(is_linked, x, _HARMLESS), last))
        plain = self._family(*others, map_numbers(lambda p: select(is_linked, _HARMLESS, p), last))
        return map_numbers(lambda a, b: select(is_linked, a, b), function(linked), function(plain))

    def _is_valid(self) -> Truth:
        return self._of_each(lambda form: form._is_valid())

    def _bounds(self, *parameters: Value) -> Any:
        return self._family._bounds(*parameters[:-1])

    def _log_density(self, x: Value) -> Number:
        return self._of_each(lambda form: form._log_density(x))

    def _log_tails(self, x: Number) -> Tails:
        return self._of_each(lambda form: form._log_tails(x))

    def _mean(self, *parameters: Value) -> Number:
        return self._of_each(lambda form: form._mean(*form._parameters))

    def _draw(self, rng: np.random.Generator, size: DrawSize, *parameters: Any) -> Draw:
        *others, last, flag = parameters
        is_linked = np.asarray(flag) != 0
        mask = is_linked[..., None] if self._has_weights else is_linked
        linked = self._linked._draw(rng, size, *others, np.where(mask, last, _HARMLESS))
        plain = self._family._draw(rng, size, *others, np.where(mask, _HARMLESS, last))
        return np.where(is_linked, linked, plain)

    def _pyro_arguments(self, *parameters: Tensor) -> tuple[Tensor, ...]:
        *others, last, flag = parameters
        mask = (flag[..., None] if self._has_weights else flag) != 0
        return *others, torch.where(mask, self._link(torch.where(mask, last, _HARMLESS)), last)
