"""The solvers' public names, which `dppl_runtime` exports."""

from dppl_runtime.solvers.methods import EF, EFA, EFEC, RK4, RK4EC, Dopri5
from dppl_runtime.solvers.solve import ode_trace, solve, solveode, solveode_from

__all__ = [
    "EF",
    "EFA",
    "EFEC",
    "RK4",
    "RK4EC",
    "Dopri5",
    "ode_trace",
    "solve",
    "solveode",
    "solveode_from",
]
