"""Bumps, flat switches and poles, which lie between the stages of a step."""

import math

import dppl_runtime as rt
import pytest
import torch
from scipy.special import sici

from support import failure, module, near, run

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")
BELL = "exp (-(t - 30.) * (t - 30.))"
HALF_WIDTH = math.log(2) ** 0.5


@pytest.mark.parametrize(
    ("slope", "area"),
    [
        ("exp (-1e4 * (t - 7.) * (t - 7.))", math.pi**0.5 / 100),
        ("pdfGaussian 300. 0.01 t", 1),
        ("pow 2. (-1e4 * (t - 7.) * (t - 7.))", math.pi**0.5 / 100 / HALF_WIDTH),
        ("sigmoid (1e3 * (t - 7.)) * sigmoid (1e3 * (7.1 - t))", 0.1),
        ("tanh (1e3 * (t - 7.)) - tanh (1e3 * (t - 7.1))", 0.2),
        ("1. / (1. + pow (1e3 * (t - 7.)) 8.)", 2e-3 * (math.pi / 8) / math.sin(math.pi / 8)),
        ("pow (sin (pi * t / 365.)) 1e6", 365 / math.pi * (2 * math.pi / 1e6) ** 0.5),
        (f"if {BELL} > 0.5 then 1. else 0.", 2 * HALF_WIDTH),
        (f"maxf 0. ({BELL} - 0.5)", math.pi**0.5 * math.erf(HALF_WIDTH) - HALF_WIDTH),
    ],
)
def test_no_bump_is_stepped_over(engine, slope, area):
    got = run(f"solveode (Dopri5 {{atol = 1e-9}}) (lam t. lam y. {slope}) 0. 365.")
    assert got == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("method", ["Dopri5", "Stiff"])
def test_flat_features_of_a_state_and_their_derivatives(method):
    got = run(f"""
    let wall = lam t. lam (x, v). (v, 200. * (x - 30.) * exp (-100. * (x - 30.) * (x - 30.))) in
    let until = lam level. (solveUntil ({method} {{}})
      (lam s. lam t. 1.) (0., 0.) 365. (lam s. lam t. {BELL} - level)).0 in
    ((solveode ({method} {{}}) wall (0., 1.) 365.).1, until 0.5, diff1P until 0.5)
    """)
    assert near(got, (-1, 30 - HALF_WIDTH, 1 / HALF_WIDTH), 1e-5)


@pytest.mark.parametrize("options", ["", "atol = 1e-8"])
@pytest.mark.parametrize("condition", ["1e-9 * x > 0.999e-9", "1e9 * x > 0.999e9"])
def test_a_switch_in_any_unit(engine, options, condition):
    slopes = f"lam t. lam (x, v, y). (v, -x, if {condition} then 1. else 0.)"
    got = run(f"(solveode (Dopri5 {{{options}}}) ({slopes}) (0., 1., 0.) 9.).2")
    assert got == pytest.approx(4 * math.acos(0.999), rel=1e-4)


@pytest.mark.parametrize(
    "share", ["y / (1e-6 + y)", "y * pow (1e-6 + y) (-1.)", "1. / (1. + 1e-6 / y)"]
)
def test_no_step_passes_the_pole_of_a_saturation(engine, share):
    assert near(run(f"solveode (Stiff {{rtol = 1e-4}}) (lam t. lam y. -100. * {share}) 1e3 20."), 0)


def test_an_explicit_method_finds_a_sharp_saturation_stiff():
    source = "solveode (Dopri5 {atol = 1e-6}) (lam t. lam y. -100. * y / (1e-9 + y)) 1e3 20."
    assert "too stiff" in failure(source)


@pytest.mark.parametrize("slope", ["sin (t - p) / (t - p)", "1. / (t - p) * sin (t - p)"])
def test_a_zero_of_a_denominator_that_is_no_pole(engine, slope):
    got = run(f"""
    let y = lam p. solveode (Dopri5 {{stepLimit = 100}}) (lam t. lam y. {slope}) 0. 5. in
    (y 3., diff1A y 3.)
    """)
    assert near(got, (sici(3)[0] + sici(2)[0], math.sin(3) / 3 - math.sin(2) / 2), 1e-7)


@pytest.mark.parametrize("method", ["Dopri5", "Stiff"])
def test_reverse_mode_through_bumps_in_small_units(method):
    m = module(f"""
    let total = lam heights : [Float].
      let bump = lam t. lam i. get heights i * pdfGaussian (int2float i + 0.5) 0.01 t in
      let flow = lam y. 1e-9 * y / (1e-10 + y) in
      let slopes = lam t. lam (a, b). (foldl addf 0. (create 4 (bump t)) - flow a, flow a) in
      let (a, b) = solveode ({method} {{}}) slopes (0., 0.) 9. in a + b
    """)
    heights = [torch.full((8,), 1e-9, dtype=torch.float64, requires_grad=True) for _ in range(4)]
    with rt.settings(engine="fused"):
        slopes = torch.autograd.grad(m.total(heights).sum(), heights)
    assert near([slope.tolist() for slope in slopes], [[1.0] * 8] * 4, 1e-6)
