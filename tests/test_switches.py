"""Comparisons in a right-hand side: the solver stops at them, and derivatives follow them."""

import math
import random
import warnings

import dppl_runtime as rt
import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from support import module, near, numbers, posterior, quietly, rejection, run

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")

# A slope in `p`, `t` and `y`; y(2) from y(0) = 0, and its first two derivatives, at p = 0.8.
CLOSED_FORMS = {
    "if y < 1. then p else 3.": (1 + 3 * (2 - 1.25), 3 / 0.64, -6 / 0.512),
    "(if t > p then 1. else 0.) - y": (1 - math.exp(-1.2), -math.exp(-1.2), -math.exp(-1.2)),
    "if t >= p && t < p * p + 1. then 2. else 0.": (2 * 0.84, 2 * 0.6, 4),
    "absf (t - p)": (0.32 + 0.72, 0.8 - 1.2, 2),
    "minf p t": (0.32 + 0.8 * 1.2, 1.2, -1),
    "int2float (floorfi (t / p))": (0.8 + 2 * 0.4, -3, 0),
    "get [5., 1., 2.] (roundfi (t / p / 1.2))": (2.4 + 0.96 + 1.12, 3 + 1.2 - 3.6, 0),
    # Two switches at one time, of which one moves; and the same switch twice.
    "(if t < 0.8 then 7. else 0.) + (if t < p then 1. else 0.)": (6.4, 1, 0),
    "(if t < p then 3. else 0.) + (if t >= p then 1. else 0.)": (3.6, 2, 0),
    "if t < p then 1. else if y < 1. then 0.5 else 0.": (1, 0, 0),
    "if t > 0. then p else 9.": (1.6, 2, 0),
    "if y > 0. then p + 0. * log y else p": (1.6, 2, 0),
}


@pytest.mark.parametrize("slope", CLOSED_FORMS)
def test_values_and_derivatives_in_both_modes(engine, slope):
    m = module(f"""
    let y = lam p. solveode (Dopri5 {{maxStep = 1.}}) (lam t. lam y. {slope}) 0. 2.
    let all3 = lam p. (y p, diff1P y p, diff1P (diff1P y) p)
    """)
    p = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert near(m.all3(0.8), CLOSED_FORMS[slope], 1e-6)
    assert near(torch.autograd.grad(m.y(p), p)[0], CLOSED_FORMS[slope][1], 1e-6)


@pytest.mark.parametrize("method", ["Dopri5", "Stiff"])
def test_each_particle_has_its_own_switch(engine, method):
    m = module(f"""
    let y = lam a. solveode ({method} {{}})
      (lam t. lam y. if y < 1. then a else -0.1 * y + 2.) 0. 2.
    let slope = diff1P y
    """)
    a = torch.tensor([0.2, 0.7, 1.0, 5.0], dtype=torch.float64)

    def exact(a):
        return torch.where(a < 0.5, 2 * a, 20 - 19 * (-0.1 * (2 - 1 / a)).exp())

    assert torch.allclose(m.y(a), exact(a), atol=1e-6)
    assert torch.allclose(m.slope(a), torch.func.jvp(exact, (a,), (a / a,))[1], atol=1e-6)


def test_a_moving_start_and_end_and_a_way_back(engine):
    got = run("""
    let y = lam (a, b).
      (solveode (Dopri5 {}) (lam t. lam y. if t < 1. then 2. else 5.) (a, 0.) b).1 in
    map (lam p. (y p, diffP y p (1., 0.), diffP y p (0., 1.))) [(0., 3.), (3., 0.)]
    """)
    assert near(got, [(12, -2, 5), (-12, -5, 2)], 1e-7)


@pytest.mark.parametrize(
    ("condition", "measure"),
    [
        ("t > 700.25 && t < 700.250001", 1e-6),
        ("absf (t - 333.3) < 1e-4", 2e-4),
        ("(t - 333.3) * (t - 333.3) < 1e-6", 2e-3),
        ("sin (2. * pi * t) > 0.", 500),
        ("sin (0.2 * pi * t) > 0.9999", 100 * math.acos(0.9999) / (0.1 * math.pi)),
        ("sin (0.2 * pi * (t + 1e-9 * y)) > 0.9999", 100 * math.acos(0.9999) / (0.1 * math.pi)),
        ("t - 24. * int2float (floorfi (t / 24.)) < 0.01", 0.42),
    ],
)
def test_no_pulse_is_stepped_over(condition, measure):
    got = run(f"solveode (Dopri5 {{}}) (lam t. lam y. if {condition} then 1. else 0.) 0. 1000.")
    assert got == pytest.approx(measure, rel=1e-5)


def test_a_switch_at_a_unix_time(engine):
    slope = "lam t. lam y. if t < on then 1. else 0."
    got = run(f"""
    let y = lam on. (solveode (Dopri5 {{}}) ({slope}) (1.7e9, 0.) (1.7e9 + 100.)).1 in
    (y (1.7e9 + 40.), diff1P y (1.7e9 + 40.))
    """)
    assert near(got, (40, 1), 1e-4)


def test_a_switch_beside_a_python_function():
    m = module("""
    let y = lam f : Float -> Float. lam on.
      solveode (Dopri5 {}) (lam t. lam y. if t > on then f y else 0.) 1. 2.
    let slope = lam f. diff1P (y f)
    """)
    assert near(m.slope(lambda y: -y, 0.5), math.exp(-1.5), 1e-6)


def test_a_branch_that_is_undefined_beyond_its_switch(engine):
    source = (
        "mexpr solveode (Dopri5 {}) (lam t. lam y. if ltf t 1. then sqrt (subf 1. t) else 0.) 0. 2."
    )
    assert near(run(source, "test.mc"), 2 / 3, 1e-6)


SLIDING = """
let y = lam level. solveode (Dopri5 {rtol = 1e-3, atol = 1e-3})
  (lam t. lam y. if y < level then 1. else -1.) 0. 1.3
let slope = diff1P y
"""


def test_sliding_gives_the_value_and_doubts_the_derivative(engine):
    m = module(SLIDING)
    assert near(m.y(1.0), 1, 0.02)
    with pytest.warns(rt.DpplWarning, match=r"test.dppl:2: .*switch: the solution slides"):
        m.slope(1.0)


@pytest.mark.parametrize(
    ("slope", "warns"),
    [
        ("if t < p then 1. else 0.", True),
        ("if y < 0.33 then p else 2.", True),
        ("int2float (floorfi (t - p))", True),
        ("if t < 0.55 then p else 0.", False),
        ("if t < p then 0. else t - p", False),
        ("maxf y p", False),
    ],
)
def test_fixed_steps_warn_of_a_moving_jump_alone(engine, slope, warns):
    m = module(f"""let y = lam p. solveode (RK4 {{stepSize = 0.1}}) (lam t. lam y. {slope}) 0. 1.5
    let slope = diff1P y""")
    p = torch.tensor(0.73, dtype=torch.float64, requires_grad=True)
    m.y(0.73)
    for derivative in (lambda: m.slope(0.73), lambda: (m.y(p) + 0 * p).backward()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rt.DpplWarning)
            derivative()
        said = [str(w.message) for w in caught if w.category is rt.DpplWarning]
        assert [text[:27] for text in said] == ["test.dppl:1: the derivative"] * warns


def test_nuts_on_fixed_steps_warns_too():
    source = """let on = assume (Uniform 0.2 0.8) in
    observe 0.5 (Gaussian (solve (lam (t, y). if t < on then 1. else 0.) 0. 1.) 0.1)"""
    with pytest.warns(rt.DpplWarning) as caught:
        posterior(source, rt.NUTS(10, 10))
    assert any("test.dppl:2: the derivative of this solve" in str(w.message) for w in caught)


def test_a_switch_that_cannot_be_traced_is_noticed():
    inner = "solveode (EF {stepSize = 1.}) (lam s. lam z. 1.) 0. 1."
    outer = (
        f"solveode (Dopri5 {{rtol = 1e-3}}) (lam t. lam y. if t < on then {inner} else 0.) 0. 2."
    )
    with pytest.warns(rt.DpplWarning, match="moving of a switch.*solves another ODE"):
        run(f"diff1P (lam on. {outer}) 0.7")


@quietly
def test_nuts_finds_a_lag():
    source = """
    let lag = assume (Uniform 0. 2.) in
    observe 0.9 (Gaussian
      (solveode (Dopri5 {}) (lam t. lam y. if t > lag then 1. else 0.) 0. 2.) 0.05);
    lag
    """
    result = posterior(source, rt.NUTS(400, 150))
    assert near((result.mean, result.sd), (1.1, 0.05), 0.012) and not result.divergences


def test_an_analytic_derivative_is_refused():
    slope = "lam t. lam y. if t < on then 1. else 0."
    assert "diff1P" in rejection(f"diff1A (lam on. solveode (Dopri5 {{}}) ({slope}) 0. 2.) 1.")


def random_slope(rng, depth=2):
    """Of `u`, which rises, and `v`. No comparison looks at `v`, so nothing slides."""
    if not depth or rng.random() < 0.15:
        return rng.choice(["u", "v", "t", "p", "0.6"])
    a, b = (random_slope(rng, depth - 1) for _ in range(2))
    c = round(rng.uniform(0.3, 1.4), 3)
    moving = rng.choice([f"t - {c} * p", f"u - {c}", f"u * p - {c}", f"sin (4. * t + p) - {c / 2}"])
    return rng.choice(
        [
            f"(if {moving} {rng.choice(['<', '<=', '>', '>='])} 0. then {a} else {b})",
            f"(if {moving} > 0. && t < {c + 0.5} then {a} + 1. else {b})",
            f"(maxf ({moving}) {a} + {b})",
            f"(absf ({moving}) * {a})",
            f"({a} + int2float (floorfi ({moving})))",
            f"(interpolate [0., 0.5, 1.] [1., {c}, 0.] ({moving}) * {a})",
            f"({a} * cos {b})",
        ]
    )


@settings(max_examples=max(12, settings().max_examples // 20))
@given(st.integers(0, 2**32))
def test_random_switches_against_finite_differences(seed):
    rng = random.Random(seed)
    rising = random_slope(rng).replace("v", "t")
    m = module(f"""
    let y = lam p. solveode ({rng.choice(["Dopri5", "Stiff"])} {{rtol = 1e-11, atol = 1e-11}})
      (lam t. lam (u, v). (1. + 0.5 * tanh {rising}, tanh {random_slope(rng)} - v)) (0., 0.2) 2.
    let slope = diff1P y
    """)
    p = rng.uniform(0.5, 1.5)
    with rt.settings(engine="fused"):
        coarse, fine = ((numbers(m.y(p + h)) - numbers(m.y(p - h))) / (2 * h) for h in (3e-4, 1e-4))
        assume(np.allclose(coarse, fine, atol=1e-4))  # or else `p` is at a kink
        assert near(m.slope(p), fine.tolist(), 5e-5)
        value = m.y(p)
    with rt.settings(engine="torchdiffeq"):
        assert near(m.y(p), value, 1e-8)


def test_a_moving_switch_cannot_give_a_wiener_path_a_derivative(engine):
    start = "let w = assume (Wiener ()) in diff1P (lam p. "
    solve = "solveode (Dopri5 {rtol = 1e-2, atol = 1e-2})"
    with pytest.raises(rt.DpplError, match="a Wiener path has no derivative"):
        run(f"{start} w ({solve} (lam t. lam y. if t < p then 1. else 0.) 0. 1.)) 0.5")
    slope = "lam t. lam (y, z). (if t < p then 1. else 0., w y)"
    with pytest.warns(rt.DpplWarning, match="the time of a Wiener path"):
        run(f"{start} {solve} ({slope}) (0., 0.) 1.) 0.5")
