"""`Stiff` against diffrax's Kvaerno5 and SciPy's Radau, at equal achieved error.

Each contender gets the loosest tolerance of a ladder at which its error is below the same bound.
The truth comes from Radau at a tight tolerance, on the state with its sensitivity equations.
"""

from typing import NamedTuple

import diffrax
import dppl_runtime as rt
import jax
import jax.numpy as jnp
import numpy as np
import torch
from scipy.integrate import solve_ivp

from timing import best, module_of, report

jax.config.update("jax_enable_x64", True)
LADDER = [10 ** (-half / 2) for half in range(6, 23)]
ERROR, TIGHT = 1e-5, 1e-9


class Problem(NamedTuple):
    slopes: str  # the same text in both languages
    start: tuple
    end: float
    parameters: tuple
    floor: float  # `atol` over `rtol`


PROBLEMS = {
    "Robertson": Problem(
        "p2*y1*y2 - p0*y0, p0*y0 - p2*y1*y2 - p1*y1*y1, p1*y1*y1",
        (1.0, 0.0, 0.0), 1e5, (0.04, 3e7, 1e4), 1e-6,
    ),
    "van der Pol": Problem("y1, p0*(1 - y0*y0)*y1 - y0", (2.0, 0.0), 2000.0, (1000.0,), 1e-3),
    "HIRES": Problem(
        "0.43*y1 + 8.32*y2 + 0.0007 - p0*y0, p0*y0 - 8.75*y1, 0.43*y3 + 0.035*y4 - 10.03*y2, "
        "8.32*y1 + p0*y2 - 1.12*y3, 0.43*y5 + 0.43*y6 - 1.745*y4, "
        "0.69*y3 + p0*y4 - 0.43*y5 + 0.69*y6 - p1*y5*y7, p1*y5*y7 - p2*y6, p2*y6 - p1*y5*y7",
        (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0057), 321.8122, (1.71, 280.0, 1.81), 1e-3,
    ),
}  # fmt: skip


def names(letter, values):
    return ", ".join(f"{letter}{place}" for place in range(len(values)))


def in_python(problem):
    heads = f"{names('y', problem.start)}, {names('p', problem.parameters)}"
    slopes = eval(f"lambda {heads}: ({problem.slopes})")
    return lambda y, p: slopes(*y, *p)


def ours(problem):
    """Functions of the tolerance: the state, and its slopes in the parameters' logarithms."""
    m = module_of(f"""
    let state = lam tol. lam ({names("p", problem.parameters)}).
      solveode (Stiff {{rtol = tol, atol = tol * {problem.floor}}})
        (lam t. lam ({names("y", problem.start)}). ({problem.slopes})) {problem.start} {problem.end}
    let slopes = lam tol. diffP (state tol)
    """)
    several = len(problem.parameters) > 1
    point = problem.parameters if several else problem.parameters[0]
    directions = tuple(torch.tensor(np.diag(problem.parameters))) if several else point
    return (
        lambda tol: np.array(m.state(tol, point)),
        lambda tol: np.array(m.slopes(tol, point, directions)).reshape(len(problem.start), -1),
    )


def radau(problem):
    slopes, size = in_python(problem), len(problem.start)

    def slope(t, y):
        return np.array(slopes(y, problem.parameters))

    def jacobian(t, y):  # by complex steps, in one call
        return slope(t, y[:, None] + 1e-30j * np.eye(size)).imag * 1e30

    return lambda tol: solve_ivp(
        slope, (0, problem.end), problem.start, "Radau", jac=jacobian,
        rtol=tol, atol=tol * problem.floor,
    ).y[:, -1]  # fmt: skip


def truth_of(problem):
    slopes, size = in_python(problem), len(problem.start)
    moved = np.array(problem.parameters)[:, None] + 1e-30j * np.diag(problem.parameters)

    def slope(t, z):
        z = z.reshape(size, -1)
        both = np.array(slopes(z[:, :1] + 1e-30j * z[:, 1:], moved))
        return np.column_stack([both[:, 0].real, both.imag * 1e30]).ravel()

    start = np.column_stack([problem.start, np.zeros((size, len(moved)))]).ravel()
    found = solve_ivp(
        slope, (0, problem.end), start, "Radau", rtol=TIGHT, atol=TIGHT * problem.floor
    )
    last = found.y[:, -1].reshape(size, -1)
    return last[:, 0], last[:, 1:]


def kvaerno(problem):
    slopes, parameters = in_python(problem), jnp.array(problem.parameters)

    def state(p, tol):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jnp.stack(slopes(y, p))), diffrax.Kvaerno5(),
            0.0, problem.end, None, jnp.array(problem.start), p,
            stepsize_controller=diffrax.PIDController(tol, tol * problem.floor),
            adjoint=diffrax.ForwardMode(), max_steps=10**6,
        ).ys[0]  # fmt: skip

    jacobian = jax.jit(jax.jacfwd(state))
    return lambda tol: np.asarray(jacobian(parameters, tol) * parameters)


def seconds(contender, truth):
    scale = np.abs(truth).reshape(len(truth), -1).max(1).reshape(-1, *[1] * (truth.ndim - 1))
    errors = ((tol, (np.abs(contender(tol) - truth) / scale).max()) for tol in LADDER)
    tol = next((tol for tol, error in errors if error < ERROR), LADDER[-1])
    return best(lambda: contender(tol), 30), tol, (np.abs(contender(tol) - truth) / scale).max()


def compare(work, mine, peer, truth, target):
    results = [seconds(contender, truth) for contender in (mine, peer)]
    assert results[0][2] < ERROR
    detail = "; ".join("{:.4f} s at {:.0e}, error {:.0e}".format(*result) for result in results)
    report(work, results[1][0] / results[0][0], target, detail=detail)


if __name__ == "__main__":
    with rt.settings(engine="fused"):
        for name, problem in PROBLEMS.items():
            (state, slopes), (end, gradient) = ours(problem), truth_of(problem)
            compare(f"{name}: speed over Radau", state, radau(problem), end, 20)
            work = f"{name}, sensitivities: speed over Kvaerno5"
            compare(work, slopes, kvaerno(problem), gradient, 3)
