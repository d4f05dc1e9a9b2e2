"""Derivatives and solves on both engines, against closed forms and SciPy."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
import torch
import torchdiffeq
from scipy.integrate import solve_ivp

from support import failure, module, near, posterior, run

METHODS = {
    "EF {stepSize = 0.02}": 0.06,
    "RK4 {stepSize = 0.1}": 1e-4,
    "Dopri5 {rtol = 1e-7, atol = 1e-7}": 1e-4,
}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("diff1A (diff1A (diff1A (diff1A (lam x. exp (2. * x))))) 0.", 16),
        ("diff1A (lam x. diff1A (lam y. x * x * y * y) x) 2.", 24),
        (
            "diffA (lam r. [r.a * r.b.0, tan r.b.1]) {a = 2., b = (3., 0.)} {a = 1., b = (1., 5.)}",
            [5, 5],
        ),
        ("map (diff1P (lam x. minf x 1. + absf x)) [-1., 0., 1.]", [0, 2, 1]),
        (
            "(diff1A log -1., diff1A sqrt 0., diff1A (lam x. pow x 2.) -3., diff1A (pow 2.) 3.)",
            (0, 0, -6, 8 * math.log(2)),
        ),
        ("diffA (lam (x, y). pow x y) (-2., 2.) (1., 0.)", -4),
        ("diff1A (lam m. pdfGaussian m 1. 0.) 1.", -math.exp(-0.5) / math.sqrt(2 * math.pi)),
        ("diffA (lam xs. foldl addf 0. xs) [] []", 0),
    ],
)
def test_derivative(source, expected):
    assert near(run(source), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_and_its_derivatives_in_both_modes(engine, method):
    """y' = -k y has the solution y0 exp(-k t)."""
    m = module(f"""
    let y = lam (k, y0, t). solveode ({method}) (lam. lam y. -k * y) y0 t
    let slopes = lam p. map (diffP y p) [(1., 0., 0.), (0., 1., 0.), (0., 0., 1.)]
    """)
    point, decay = (0.8, 2.0, 0.93), math.exp(-0.8 * 0.93)
    expected = [-0.93 * 2 * decay, decay, -0.8 * 2 * decay]
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in point]
    assert near(m.y(point), 2 * decay, METHODS[method])
    assert near(m.slopes(point), expected, METHODS[method])
    assert near(torch.autograd.grad(m.y(inputs), inputs), expected, METHODS[method])


def test_steps_land_on_the_end(engine):
    got = run("""
    let grow = lam t1. solveode (EF {stepSize = 0.5}) (lam t. lam y. y) 1. t1 in
    (map grow [0., 0.2, 1.25, -0.75], diff1P grow 0.,
      solveode (EF {stepSize = 0.5}) (lam t. lam y. t) (2., 0.) 1.)
    """)
    assert near(got, ([1, 1.2, 1.5 * 1.5 * 1.25, 0.5 * 0.75], 1, (1, -1.75)))


def test_a_trace_of_a_nested_state_against_scipy(engine):
    trace = run("""
    odeTrace (Dopri5 {})
      (lam t. lam s. {x = head s.v, v = [cos t - sin s.x]}) {x = 1., v = [0.]} [0., 0.5, 0.5, 3.]
    """)
    exact = solve_ivp(
        lambda t, y: [y[1], math.cos(t) - math.sin(y[0])],
        (0, 3),
        [1, 0],
        rtol=1e-12,
        atol=1e-12,
        dense_output=True,
    )
    assert near([(s.x, s.v[0]) for s in trace], exact.sol([0, 0.5, 0.5, 3]).T.tolist(), 1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("RK4 {stepSize = 0.25}", "rk4"), ("Dopri5 {}", "dopri5")]
)
def test_torchdiffeq_called_directly_gives_the_same(engine, ours, theirs):
    start, times = (
        torch.tensor(0.5, dtype=torch.float64),
        torch.tensor([0, 1.6], dtype=torch.float64),
    )
    options = {"step_size": 0.25} if theirs == "rk4" else None
    expected = torchdiffeq.odeint(
        lambda t, y: t - y * y, start, times, rtol=1e-8, atol=1e-8, method=theirs, options=options
    )
    got = run(f"solveode ({ours}) (lam t. lam y. t - y * y) 0.5 1.6")
    assert near(got, expected[1], 1e-13 if options else 1e-6)


def test_the_derivative_of_a_solution_at_rest(engine):
    got = run("diff1A (lam y0. solveode (Dopri5 {}) (lam t. lam y. -2. * y) y0 3.) 0.")
    assert near(got, math.exp(-6), 1e-7)


def test_end_times_and_branches_that_differ_by_particle(engine):
    result = posterior(
        """
        let t1 = assume (Uniform -1. 1.) in
        let k = assume (Uniform -1. 1.) in
        let slope = lam t. lam y. if k > 0. then exp k else get [1., 2.] (floorfi (2. * k + 2.)) in
        (t1, k, solveode (RK4 {stepSize = 0.3}) slope 0. t1, solveode (Dopri5 {}) slope 0. t1)
        """,
        rt.Importance(50),
    )
    for t1, k, *ends in result.samples:
        assert near(ends, [t1 * (math.exp(k) if k > 0 else 1 if k < -0.5 else 2)] * 2)


def test_a_branch_guards_a_division_by_a_drawn_zero(engine):
    slope = "lam t. lam y. if n == 0 then 0. else int2float (divi 12 n + modi 7 n)"
    source = f"let n = assume (Poisson 1.) in (n, solveode (EF {{}}) ({slope}) 0. 1.)"
    for n, end in posterior(source, rt.Importance(50)).samples:
        assert near(end, n and 12 // n + 7 % n)


@pytest.mark.parametrize(("length", "options"), [(0.5, ""), (0.01, "maxStep = 0.01")])
def test_an_adaptive_method_does_not_step_over_a_dose(engine, length, options):
    slope = f"lam t. lam y. (if t >= 2. && t < 2. + {length} then 200. else 0.) - 0.1 * y"
    got = run(f"odeTrace (Dopri5 {{{options}}}) ({slope}) 0. [1., 3., 8.]")
    exact = [2000 * math.expm1(0.1 * length) * math.exp(-0.1 * (t - 2)) for t in (3, 8)]
    assert near(got, [0, *exact], 1e-3)


def test_an_exploding_particle_takes_no_other_with_it(engine):
    source = (
        "let y0 = assume (Uniform 0. 2.) in "
        "(y0, solveode (Dopri5 {rtol = 1e-6}) (lam t. lam y. y * y) y0 1.)"
    )
    with pytest.warns(
        rt.DpplWarning, match=r"\d+ runs got weight 0 at test.dppl:1 .the solve failed"
    ):
        result = posterior(source, rt.Importance(200))
    assert math.exp(result.log_evidence) == pytest.approx(0.5, abs=0.12)
    y0, y1 = np.array(result.samples)[result.log_weights > -math.inf].T
    np.testing.assert_allclose(1 / y1, (1 - y0) / y0, rtol=1e-4, atol=1e-5)


def test_a_solve_inside_a_right_hand_side():
    inner = "solveode (RK4 {stepSize = 0.5}) (lam s. lam z. 2. * s) 0. t"
    assert near(
        run(f"solveode (RK4 {{stepSize = 0.5}}) (lam t. lam y. {inner}) 0. 1.5"), 1.5**3 / 3
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("solveode (EF {stepSize = 0.}) f 1. 1.", "step size"),
        ("solveode (EF {stepSize = -0.1}) f 1. 1.", "step size"),
        ("solveode (EF {stepSize = inf - inf}) f 1. 1.", "step size"),
        ("solveode (Dopri5 {rtol = 0., atol = 0.}) f 1. 1.", "rtol"),
        ("solveode (Dopri5 {}) f 1. inf", "finite"),
        ("solveode (EF {stepSize = 1e-12}) f 1. 1.", "limit"),
        ("head (odeTrace (EF {}) f 1. [2., 1.])", "rise"),
        ("solveode (RK4 {}) (lam t. lam y. y * y) 1. 2.", "the solve failed"),
        ("head (solveode (EF {}) (lam t. lam y. [1., 2.]) [1.] 1.)", "differ in shape"),
        ("solveode (EF {add = subf}) f 1. 1.", "componentwise"),
        (
            "solveode (EF {}) (lam t. lam y. get [1., 2.] (floorfi t)) 1. 3.",
            "index 2 is out of range",
        ),
        (
            'solveode (EF {}) (lam t. lam y. if y > 2. then error "too high" else y) 1. 3.',
            "too high",
        ),
    ],
)
def test_what_cannot_be_solved(engine, source, message):
    text = failure(f"let f = lam t. lam y. y in\n{source}")
    assert text.startswith("test.dppl:2: ")
    assert message in text
