"""Without an `atol` results do not depend on units; with one, a state that it loses is named."""

import math

import dppl_runtime as rt
import pytest
import torch

from support import module, numbers, run
from warned import doubted

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")
METHODS = pytest.mark.parametrize("method", ["Dopri5", "Stiff"])
LOST = "a state of this solve sinks below `atol`"


@METHODS
def test_each_state_and_derivative_has_its_own_unit(engine, method):
    m = module(f"""
    let levels = lam (dose, gain). lam k.
      solveode ({method} {{}}) (lam t. lam (g, b). (-k * g, gain * k * g - b)) (dose, 0.) 2.
    let slopes = lam units. diff1A (levels units) 2.
    """)
    for dose, gain in [(1e-12, 1e24), (1e12, 1e-24)]:
        units, (g, b) = numbers((dose, dose * gain)), (math.exp(-4), math.exp(-2) - math.exp(-4))
        assert numbers(m.levels((dose, gain), 2.0)) / units == pytest.approx([g, 2 * b], 1e-6)
        assert numbers(m.slopes((dose, gain))) / units == pytest.approx([-2 * g, 4 * g - b], 1e-6)


@pytest.mark.parametrize("atol", ["", ", atol = 1e-22"])
def test_the_linear_systems_of_an_implicit_method_are_in_those_units(engine, atol):
    m = module(f"""
    let levels = lam (u, v, w). solveode (Stiff {{stepLimit = 2000{atol}}})
      (lam t. lam (a, b, c). (-a * exp (-c / w), v * (a / u - b / v), -c * b / v)) (u, 0., 0.) 2.
    """)
    for units in [(1e-12, 1e12, 1.0), (1e12, 1e3, 1e-12), (1.0, 1e12, 1e-12)]:
        expected = [math.exp(-2), 2 * math.exp(-2), 0]
        assert numbers(m.levels(units)) / units == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_gradient_in_molar_units(engine):
    m = module("let y = lam v. solveode (Dopri5 {}) (lam t. lam y. v * cos (9. * t)) 1e-9 2.")
    v = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(m.y(1e-9 * v), v)[0] * 1e9 == pytest.approx(math.sin(18) / 9, 1e-5)


@pytest.mark.parametrize(
    ("slopes", "start", "expected"),
    [
        ("1., 1e-15 * pow t 9.", "0., 0.", 1.024e-13),
        ("1., 1e-15 * sqrt t", "0., 0.", 1e-15 * 2**2.5 / 3),
        ("1., pow (maxf 0. (x - 1.)) 6.", "0., 0.", 1 / 7),
        ("10. * y, 10. * (1e6 - x)", "1e6 + 1., 0.", -math.sin(20)),
        ("0., -10. * y", "0., 1e9", 1e9 * math.exp(-20)),
    ],
)
def test_a_state_that_starts_at_0_or_far_from_it(engine, slopes, start, expected):
    _, got = run(f"solveode (Dopri5 {{}}) (lam t. lam (x, y). ({slopes})) ({start}) 2.")
    assert got == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_loose_rtol_follows_a_decay_as_far_down():
    got = run("solveode (Dopri5 {rtol = 1e-4}) (lam t. lam y. -y) 1e9 22.")
    assert got == pytest.approx(1e9 * math.exp(-22), rel=5e-3)


@METHODS
def test_a_state_that_is_only_rounding_costs_few_steps(engine, method):
    slopes = "lam t. lam (a, z). (-a, 0.1 * a + 0.2 * a - 0.3 * a)"
    a, z = run(f"solveode ({method} {{stepLimit = 300}}) ({slopes}) (1., 0.) 3.")
    assert a == pytest.approx(math.exp(-3)) and abs(z) < 1e-14


def test_a_long_chain_that_starts_empty_costs_few_steps():
    got = run("""
    let flow = lam t. lam y. create 16 (lam i. (if i == 0 then 0. else get y (i - 1)) - get y i) in
    solveode (Dopri5 {stepLimit = 300}) flow (create 16 (lam i. if i == 0 then 1e-9 else 0.)) 15.
    """)
    poisson = [1e-9 * 15**k * math.exp(-15) / math.factorial(k) for k in range(16)]
    assert got == pytest.approx(poisson, rel=1e-6, abs=0)


# Both states are `exp (t² / 2 - 9 t)`, which is 3e-18 at its lowest, and 1 at 18.
ALONE = "lam t. lam (a, b). ((t - 9.) * a, (t - 9.) * b)"
TOGETHER = "lam t. lam (a, b). (b + (t - 10.) * a, a + (t - 10.) * b)"


@METHODS
@pytest.mark.parametrize("slopes", [ALONE, TOGETHER], ids=["alone", "together"])
def test_a_trough_is_followed_unless_an_atol_forbids_it(engine, method, slopes):
    source = f"solveode ({method} {{rtol = 1e-7ATOL}}) ({slopes}) (1., 1.) 18."
    assert run(source.replace("ATOL", "")) == pytest.approx((1, 1), 1e-4)
    with pytest.warns(rt.DpplWarning, match=f"test.dppl:1: {LOST}"):
        run(source.replace("ATOL", ", atol = 1e-8"))


def test_a_trough_at_the_time_of_a_jump(engine):
    source = f"""odeJumps (Dopri5 {{atol = 1e-8}}) ({TOGETHER})
      (0., (1., 1.)) [(9., lam (a, b). (a + DOSE, b + DOSE))] [18.]"""
    with pytest.warns(rt.DpplWarning, match=f"test.dppl:1: {LOST}"):
        run(source.replace("DOSE", "0."))
    assert run(source.replace("DOSE", "1."))[0][0] == pytest.approx(math.exp(40.5), 1e-5)


@METHODS
@pytest.mark.parametrize("options", ["", "atol = 1e-8"])
def test_a_state_that_an_inflow_lifts_again_is_not_lost(method, options):
    got = run(f"""
    solveode ({method} {{{options}}})
      (lam t. lam (g, b). ((if t > 200. then 1. else 0.) + b - 2. * g, g - 2. * b)) (1., 0.) 300.
    """)
    assert got == pytest.approx((2 / 3, 1 / 3), 1e-6)


@pytest.mark.parametrize("method", [rt.Importance(400), rt.NUTS(300, 150)], ids=["batch", "NUTS"])
@pytest.mark.parametrize(("depth", "warns"), [(9.0, True), (2.0, False)])
def test_under_inference_only_a_trough_with_weight_is_named(method, depth, warns):
    _, said = doubted(
        f"""let c = assume (Uniform 1. 10.) in observe {depth} (Gaussian c 0.3);
        let y = solveode (Stiff {{atol = 1e-8}}) (lam t. lam y. (t - c) * y) 1. (2. * c) in
        observe 1. (Gaussian (tanh y) 100.); c""",
        method,
    )
    assert any(f"test.dppl:2: {LOST}" in text for text in said) == warns


@METHODS
@pytest.mark.parametrize("options", ["", "atol = 1e-8"])
@pytest.mark.parametrize("slope", ["(c - t) * y * (1. - y)", "(t - c) * (y - 1.)"])
def test_a_trough_at_another_level_is_named(method, options, slope):
    solve = module(
        f"let y = lam c. solveode ({method} {{{options}}}) (lam t. lam y. {slope}) 0.5 (2. * c)"
    ).y
    with rt.settings(engine="fused"):
        assert solve(3.0) == pytest.approx(0.5, 1e-4)
        with pytest.warns(rt.DpplWarning, match=f"test.dppl:1: {LOST}"):
            solve(12.0)


def test_a_share_that_stays_at_its_level_is_not_lost(engine):
    slope = "lam t. lam y. (2. + sin t) * y * (1. - y)"
    got = run(f"map (lam y. solveode (Dopri5 {{}}) ({slope}) y 30.) [0., 1e-6, 1.]")
    assert got == pytest.approx([0, 1, 1])


def test_a_trough_that_is_split_over_several_solves_is_named(engine):
    source = """let day = lam y. lam n. (solveode (Dopri5 {ATOL})
      (lam t. lam y. (t - 9.) * y) (int2float n, y) (int2float n + 1.)).1 in
      foldl day 1. (range 0 18)"""
    assert run(source.replace("ATOL", "")) == pytest.approx(1, 1e-5)
    with pytest.warns(rt.DpplWarning, match=LOST):
        run(source.replace("ATOL", "atol = 1e-8"))


def test_a_seed_that_grows_below_its_atol_is_named(engine):
    source = "solveode (Dopri5 {maxStep = 9.ATOL}) (lam t. lam y. y) 1e-14 30."
    assert run(source.replace("ATOL", "")) == pytest.approx(1e-14 * math.exp(30), 1e-5)
    with pytest.warns(rt.DpplWarning, match=LOST):
        run(source.replace("ATOL", ", atol = 1e-8"))
