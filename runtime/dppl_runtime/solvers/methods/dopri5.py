"""Dormand and Prince (1980): an explicit pair of orders 5 and 4."""

from dppl_runtime.solvers.methods.base import Adaptive, System, Trial, Vector
from dppl_runtime.solvers.methods.explicit import Tableau
from dppl_runtime.values.kinds import Number

_WEIGHTS = (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
_TABLEAU = Tableau(
    (0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0),
    (
        (),
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        _WEIGHTS,
    ),
    _WEIGHTS,
)
# With Shampine's formula of fourth order, as in torchdiffeq.
_ERRORS = tuple(
    2 / 3 * e for e in (71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
)
_STIFF = 2.0  # the method is stable up to |h λ| = 3.3, and accuracy keeps it far below that


class Dopri5(Adaptive):
    """Dormand and Prince's adaptive method, with a step size for each particle."""

    _slopes, _order = 7, 5

    def _step(self, system: System, t: Number, y: Vector, h: Number) -> Trial:
        states, slopes = _TABLEAU.stages(system, t, y, h)
        # The last two stages share a time, so their differences show the largest eigenvalue.
        change = system.square(system.combined((1.0, -1.0), slopes[-2:], h))
        distance = system.square(system.combined((1.0, -1.0), states[-2:], _STIFF))
        return Trial(states[-1], system.combined(_ERRORS, slopes, h), is_stiff=change > distance)
