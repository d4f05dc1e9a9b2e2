"""Well-known systems and their sensitivities to a parameter `p`, against SciPy."""

import math
import re

import dppl_runtime as rt
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from support import module, numbers

# The slopes, in what is both Python and CoreDPPL; the start; the end time; `p`.
STIFF = {
    "Robertson": (
        "1e4*y1*y2 - p*y0, p*y0 - 1e4*y1*y2 - 3e7*y1*y1, 3e7*y1*y1", (1, 0, 0), 4e4, 0.04),
    "van der Pol": ("y1, p*((1 - y0*y0)*y1 - y0)", (2, 0), 2, 1e3),
    "HIRES": (
        ("0.43*y1 + 8.32*y2 + 0.0007 - 1.71*y0, 1.71*y0 - 8.75*y1, 0.43*y3 + 0.035*y4 - 10.03*y2,"
        "8.32*y1 + 1.71*y2 - 1.12*y3, 0.43*y5 + 0.43*y6 - 1.745*y4,"
        "0.69*y3 + 1.71*y4 - 0.43*y5 + 0.69*y6 - p*y5*y7, p*y5*y7 - 1.81*y6, 1.81*y6 - p*y5*y7"),
        (1, 0, 0, 0, 0, 0, 0, 0.0057), 321.8122, 280),
    "Oregonator": (
        "77.27*(y1 + y0*(1 - 8.375e-6*y0 - y1)), (y2 - (1 + y0)*y1)/77.27, p*(y0 - y2)",
        (1, 2, 3), 60, 0.161),
    "Kaps": ("y1*y1*1e6 - (1e6 + 2)*y0, y0 - p*y1 - y1*y1", (1, 1), 2, 1),
    "flame": ("p*y0*y0 - y0*y0*y0,", (0.01,), 400, 1),
    "Michaelis-Menten": (
        "10*y1 - 1e4*y0*(0.01 - y1), 1e4*y0*(0.01 - y1) - (10 + p)*y1", (1, 0), 8, 5),
    "Prothero-Robinson": ("cos(t) - 1e5*(y0 - p*sin(t)),", (0,), 3, 1),
}  # fmt: skip
MILD = {
    "Lorenz": ("10*(y1 - y0), y0*(p - y2) - y1, y0*y1 - 8/3*y2", (1, 1, 1), 4, 28),
    "Brusselator": ("1 + y0*y0*y1 - (p + 1)*y0, p*y0 - y0*y0*y1", (1.5, 3), 20, 3),
    "SIR": ("0 - p*y0*y1, p*y0*y1 - 0.45*y1", (762, 1), 14, 0.0022),
    "pendulum": ("y1, 0 - p*sin(y0)", (3, 0), 10, 9.81),
    "FitzHugh-Nagumo": ("3*(y0 - y0*y0*y0/3 + y1), (p - y0 - 0.2*y1)/3", (-1, 1), 20, 0.2),
    "Kepler": (
        ("y2, y3, 0 - p*y0/(y0*y0 + y1*y1)/sqrt(y0*y0 + y1*y1),"
        "0 - p*y1/(y0*y0 + y1*y1)/sqrt(y0*y0 + y1*y1)"), (0.5, 0, 0, 3**0.5), 7, 1),
}  # fmt: skip
CASES = [(name, "Stiff") for name in STIFF] + [(name, "Dopri5") for name in MILD]


def by_scipy(slopes, start, end, p):
    """Sensitivities ride along, with their slopes by a complex step."""
    names = ", ".join(f"y{i}" for i in range(len(start)))
    f = eval(f"lambda t, p, {names}: ({slopes})", vars(np).copy())

    def both(t, z):
        y, s = np.split(z, 2)
        moved = np.array(f(t, p + 1e-30j, *(y + 1e-30j * s)))
        return np.concatenate([moved.real, moved.imag / 1e-30])

    first = np.concatenate([start, np.zeros(len(start))])
    return np.split(solve_ivp(both, (0, end), first, "LSODA", rtol=1e-11, atol=1e-14).y[:, -1], 2)


def compiled(slopes, start, end, method, tolerance):
    slopes = re.sub(r"y(\d)", r"(get y \1)", slopes.rstrip(","))
    return module(f"""
    let y = lam p. solveode ({method} {{rtol = {tolerance}, atol = {tolerance / 1e4}}})
      (lam t. lam y. [{slopes}]) {list(map(float, start))} {float(end)}
    let slope = diff1A y
    """)


@pytest.mark.parametrize(("name", "method"), CASES)
def test_fused(name, method):
    *system, p = {**STIFF, **MILD}[name]
    m, (values, slopes) = compiled(*system, method, 1e-10), by_scipy(*system, p)
    with rt.settings(engine="fused"):
        np.testing.assert_allclose(numbers(m.y(p)), values, rtol=1e-6, atol=1e-11)
        np.testing.assert_allclose(numbers(m.slope(p)), slopes, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", ["Robertson", "Prothero-Robinson"])
def test_the_reference_engine_in_both_modes(name):
    *system, p = STIFF[name]
    m, (values, slopes) = compiled(*system, "Stiff", 1e-4), by_scipy(*system, p)
    point = torch.tensor(float(p), dtype=torch.float64, requires_grad=True)
    with rt.settings(engine="torchdiffeq"):
        found = m.y(point)
        np.testing.assert_allclose(numbers(found), values, rtol=1e-3)
        np.testing.assert_allclose(torch.autograd.grad(found[0], point)[0], slopes[0], rtol=1e-3)
        np.testing.assert_allclose(numbers(m.slope(p)), slopes, rtol=1e-3)


def test_stiff_is_of_fifth_order_and_damps_at_once():
    m = module("""
    let y = lam k. lam h.
      solveode (Stiff {rtol = 1., atol = 1., maxStep = h})
        (lam t. lam y. cos t - k * y * y * y) 1. 4.
    let damped = solveode (Stiff {rtol = 1e9, maxStep = 1.}) (lam t. lam y. -1e12 * y) 1. 1.
    """)
    exact = solve_ivp(lambda t, y: np.cos(t) - y**3, (0, 4), [1], "DOP853", rtol=1e-13, atol=1e-13)
    coarse, fine = (abs(m.y(1.0, h) - exact.y[0, -1]) for h in (0.1, 0.05))
    assert 4.5 < math.log2(coarse / fine) < 6
    assert abs(m.damped) < 1e-15


def test_each_particle_has_its_own_stiff_steps(engine):
    m = module("""
    let y = lam k.
      (solveode (Stiff {rtol = 1e-6}) (lam t. lam (a, b). (-k * a, k * a - b)) (1., 0.) 1.).1
    """)
    k = torch.tensor([0.5, 30.0, 1e4, 1e9, 2.0], dtype=torch.float64)
    assert torch.allclose(m.y(k), k / (k - 1) * (math.exp(-1) - (-k).exp()), atol=1e-5)
