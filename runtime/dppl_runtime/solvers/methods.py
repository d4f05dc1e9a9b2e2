"""The ODE methods. Each is an explicit Runge-Kutta tableau and a way to choose steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from torchdiffeq._impl.dopri5 import _DORMAND_PRINCE_SHAMPINE_TABLEAU

from dppl_runtime.errors import DpplError

_Function = Callable[..., Any]

# A span that is a whole number of steps, up to rounding, gets no extra step of length almost 0.
STEP_SLACK = 1e-9
# The adaptive controller, shared by both engines.
FIRST_STEP, SAFETY, MOST_SHRINK, MOST_GROWTH, SMALLEST_STEP = 1e-4, 0.9, 0.2, 10.0, 1e-14
FEWEST_STEPS = 20  # without `max_step`; a state at rest would allow a step right over an input
_MOST_AVERAGED = 1000


@dataclass(frozen=True)
class Tableau:
    nodes: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]  # for each stage, the weights of the stages before it
    weights: tuple[float, ...]
    errors: tuple[float, ...] = ()


def _from_torchdiffeq(tableau: Any) -> Tableau:
    rows = tuple(tuple(row.tolist()) for row in tableau.beta)
    weights, errors = tuple(tableau.c_sol.tolist()), tuple(tableau.c_error.tolist())
    return Tableau((0.0, *tableau.alpha.tolist()), ((), *rows), weights, errors)


_EULER = Tableau((0.0,), ((),), (1.0,))
_THREE_EIGHTHS = Tableau(
    (0.0, 1 / 3, 2 / 3, 1.0),
    ((), (1 / 3,), (-1 / 3, 1.0), (1.0, -1.0, 1.0)),
    (1 / 8, 3 / 8, 3 / 8, 1 / 8),
)


@dataclass(frozen=True, kw_only=True)
class OdeMethod:
    """`add` and `smul` are never used to solve; they are only checked to be what is used."""

    add: _Function | None = field(default=None, repr=False)
    smul: _Function | None = field(default=None, repr=False)

    _tableau: ClassVar[Tableau]

    def _refined(self) -> "OdeMethod":
        """The same method with a smaller error, by which to judge this one's."""
        raise NotImplementedError


@dataclass(frozen=True)
class FixedStep(OdeMethod):
    step_size: Any = 0.05

    _torchdiffeq: ClassVar[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "step_size", float(self.step_size))
        if not 0 < self.step_size < math.inf:
            raise DpplError(f"the step size has to be positive and finite, not {self.step_size}")

    def _refined(self) -> OdeMethod:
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

    n: Any = 10

    _torchdiffeq = "euler"

    def __post_init__(self) -> None:
        super().__post_init__()
        n = self.n.__index__()
        if not 1 <= n <= _MOST_AVERAGED:
            raise DpplError(f"`n` of `EFA` has to be from 1 to {_MOST_AVERAGED}, not {n}")
        tableau = Tableau(tuple(j / n for j in range(n)), ((),) * n, (1 / n,) * n)
        object.__setattr__(self, "_tableau", tableau)


@dataclass(frozen=True)
class ErrorControlled(FixedStep):
    """Takes each step whole and in two halves, and stops unless `ok(halves, whole)`."""

    ok: _Function | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ok is None:
            raise DpplError(f"`{type(self).__name__}` needs its option `ok`")


class EFEC(ErrorControlled):
    _tableau, _torchdiffeq = _EULER, "euler"


class RK4EC(ErrorControlled):
    _tableau, _torchdiffeq = _THREE_EIGHTHS, "rk4"


@dataclass(frozen=True)
class Dopri5(OdeMethod):
    """Dormand and Prince's adaptive method, with a step size for each particle."""

    rtol: Any = 1e-8
    atol: Any = 1e-8
    max_step: Any = None

    _tableau = _from_torchdiffeq(_DORMAND_PRINCE_SHAMPINE_TABLEAU)

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            object.__setattr__(self, name, float(getattr(self, name)))
        if not (self.rtol >= 0 and self.atol >= 0 and 0 < self.rtol + self.atol < math.inf):
            raise DpplError("`rtol` and `atol` have to be finite, not negative, and not both 0")
        if self.max_step is not None:
            object.__setattr__(self, "max_step", float(self.max_step))
            if not self.max_step > 0:
                raise DpplError(f"the longest step size has to be positive, not {self.max_step}")

    def _refined(self) -> OdeMethod:
        return replace(self, rtol=self.rtol / 30, atol=self.atol / 30)
