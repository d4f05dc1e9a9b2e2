"""What all methods share, and what they may ask of the system that they solve."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import Number, Routine, Truth

# A state or a slope. Each engine has its own form, so a method only passes it to the system.
Vector = Any

_USUAL = 1e-8
DEPTH = 1e-6  # without an `atol`, the part of its peak down to which a state is held to `rtol`
_TIGHTER = 30  # halves the steps of a method of fifth order


class System(Protocol):
    """`y' = f(t, y)`, on tensors or on the symbols of a kernel."""

    def slope(self, t: Number, y: Vector) -> Vector: ...

    def combined(
        self,
        weights: Sequence[float],
        vectors: Sequence[Vector],
        scale: Number,
        base: Vector = None,
    ) -> Vector:
        """`base + scale · Σ weight · vector`."""

    def linearised(
        self, t: Number, y: Vector, c: Number
    ) -> tuple[Callable[[Vector], Vector], Vector]:
        """What multiplies by `(I - c ∂f/∂y)⁻¹`, and `∂f/∂t`."""

    def square(self, vector: Vector) -> Number:
        """The sum of its squares, without derivatives."""

    def is_ok(self, halves: Vector, whole: Vector) -> Truth: ...


class Trial(NamedTuple):
    state: Vector
    error: Vector = None  # of an adaptive method
    is_ok: Truth = True
    is_stiff: Truth = False  # whether stability, and not accuracy, keeps the step this short


@dataclass(frozen=True, kw_only=True)
class OdeMethod:
    """`add` and `smul` are never used to solve; they are only checked to be what is used."""

    add: Routine | None = field(default=None, repr=False)
    smul: Routine | None = field(default=None, repr=False)

    _slopes: ClassVar[int]  # the cost of a step
    _is_implicit: ClassVar[bool] = False

    def _step(self, system: System, t: Number, y: Vector, h: Number) -> Trial:
        """A step of length `h`, which may be 0 or negative."""
        raise NotImplementedError

    def _form(self) -> Hashable:
        """All that `_step` depends on. Methods of one form share their kernels."""
        return type(self).__module__, type(self).__qualname__

    def _refined(self) -> Self:
        """The same method with a smaller error, by which to judge this one's."""
        raise NotImplementedError


@dataclass(frozen=True)
class Adaptive(OdeMethod):
    """A method that estimates its error, and gets a step size for each particle.

    Without an `atol`, it fits one to each state.
    """

    rtol: float = _USUAL
    atol: float | None = None
    max_step: float | None = None
    step_limit: int | None = None
    _depth: float = field(default=DEPTH, repr=False, kw_only=True)

    _order: ClassVar[int]  # the power of the step length that the estimate grows with

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", float(self.rtol))
        if self.atol is not None or not self.rtol:  # a fitted one is a part of `rtol`
            object.__setattr__(self, "atol", _USUAL if self.atol is None else float(self.atol))
        atol = self.atol or 0.0
        if not (self.rtol >= 0 and atol >= 0 and 0 < self.rtol + atol < math.inf):
            raise DpplError("`rtol` and `atol` have to be finite, not negative, and not both 0")
        if self.max_step is not None:
            object.__setattr__(self, "max_step", float(self.max_step))
            if not self.max_step > 0:
                raise DpplError(f"the longest step size has to be positive, not {self.max_step}")
        if (limit := self.step_limit) is not None:
            if not hasattr(limit, "__index__") or operator.index(limit) < 1:
                raise DpplError(f"the limit on steps has to be a whole number from 1, not {limit}")
            object.__setattr__(self, "step_limit", operator.index(limit))

    @property
    def _floor(self) -> float:
        """`atol`, or the share of a state's peak in its place. A loose `rtol` does not raise it."""
        return min(self.rtol, _USUAL) * self._depth if self.atol is None else self.atol

    def _form(self) -> Hashable:
        return super()._form(), self.atol is None

    def _refined(self) -> Self:
        limit = self.step_limit and 4 * self.step_limit
        atol = self.atol and self.atol / _TIGHTER
        return replace(self, rtol=self.rtol / _TIGHTER, atol=atol, step_limit=limit)
