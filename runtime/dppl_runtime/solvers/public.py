"""The solvers' public names, which `dppl_runtime` exports."""

from dppl_runtime.solvers.interpolation import interpolate
from dppl_runtime.solvers.jumps import ode_jumps
from dppl_runtime.solvers.methods.dopri5 import Dopri5
from dppl_runtime.solvers.methods.explicit import EF, EFA, EFEC, RK4, RK4EC
from dppl_runtime.solvers.methods.stiff import Stiff
from dppl_runtime.solvers.roots import find_root, solve_root
from dppl_runtime.solvers.solve import ode_trace, solve, solve_until, solveode, solveode_from

__all__ = [
    "EF",
    "EFA",
    "EFEC",
    "RK4",
    "RK4EC",
    "Dopri5",
    "Stiff",
    "find_root",
    "interpolate",
    "ode_jumps",
    "ode_trace",
    "solve",
    "solve_root",
    "solve_until",
    "solveode",
    "solveode_from",
]
