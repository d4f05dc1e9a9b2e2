"""Explicit Runge-Kutta methods with a fixed step."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from dppl_runtime.errors import DpplError
from dppl_runtime.solvers.methods.base import OdeMethod, System, Trial, Vector
from dppl_runtime.values.kinds import Number, Routine

_MOST_AVERAGED = 1000


@dataclass(frozen=True)
class Tableau:
    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]  # for each stage, the weights of the stages before it
    weights: tuple[float, ...]

    def stages(
        self, system: System, t: Number, y: Vector, h: Number
    ) -> tuple[list[Vector], list[Vector]]:
        """The state and the slope of each stage."""
        states: list[Vector] = []
        slopes: list[Vector] = []
        for node, row in zip(self.nodes, self.rows):
            states.append(system.combined(row, slopes, h, y) if row else y)
            slopes.append(system.slope(t + node * h if node else t, states[-1]))
        return states, slopes


_EULER = Tableau((0.0,), ((),), (1.0,))
_THREE_EIGHTHS = Tableau(
    (0.0, 1 / 3, 2 / 3, 1.0),
    ((), (1 / 3,), (-1 / 3, 1.0), (1.0, -1.0, 1.0)),
    (1 / 8, 3 / 8, 3 / 8, 1 / 8),
)


@dataclass(frozen=True)
class FixedStep(OdeMethod):
    step_size: float = 0.05

    _tableau: ClassVar[Tableau]
    _torchdiffeq: ClassVar[str | None] = None  # its name there, if torchdiffeq has it

    def __post_init__(self) -> None:
        object.__setattr__(self, "step_size", float(self.step_size))
        if not 0 < self.step_size < math.inf:
            raise DpplError(f"the step size has to be positive and finite, not {self.step_size}")
        object.__setattr__(self, "_slopes", len(self._tableau.nodes))

    def _step(self, system: System, t: Number, y: Vector, h: Number) -> Trial:
        _, slopes = self._tableau.stages(system, t, y, h)
        return Trial(system.combined(self._tableau.weights, slopes, h, y))

    def _refined(self) -> Self:
        return replace(self, step_size=self.step_size / 2)


class EF(FixedStep):
    """Euler's method."""

    _tableau, _torchdiffeq = _EULER, "euler"


class RK4(FixedStep):
    """The fourth-order 3/8 rule."""

    _tableau, _torchdiffeq = _THREE_EIGHTHS, "rk4"


@dataclass(frozen=True)
class EFA(FixedStep):
    """Euler's method, with the slope averaged over `n` times in each step: for rough inputs."""

    n: int = 10

    def __post_init__(self) -> None:
        n = self.n.__index__()
        if not 1 <= n <= _MOST_AVERAGED:
            raise DpplError(f"`n` of `EFA` has to be from 1 to {_MOST_AVERAGED}, not {n}")
        tableau = Tableau(tuple(j / n for j in range(n)), ((),) * n, (1 / n,) * n)
        object.__setattr__(self, "_tableau", tableau)
        super().__post_init__()

    def _form(self) -> Hashable:
        return self._tableau


@dataclass(frozen=True)
class ErrorControlled(FixedStep):
    """Takes each step whole and in two halves, and stops unless `ok(halves, whole)`."""

    ok: Routine | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ok is None:
            raise DpplError(f"`{type(self).__name__}` needs its option `ok`")
        object.__setattr__(self, "_slopes", 3 * self._slopes)

    def _step(self, system: System, t: Number, y: Vector, h: Number) -> Trial:
        step, half = super()._step, 0.5 * h
        halves = step(system, t + half, step(system, t, y, half).state, half).state
        return Trial(halves, is_ok=system.is_ok(halves, step(system, t, y, h).state))


class EFEC(ErrorControlled):
    _tableau = _EULER


class RK4EC(ErrorControlled):
    _tableau = _THREE_EIGHTHS
