"""`findRoot` and `solveRoot`, against SciPy and the implicit function theorem."""

import math

import dppl_runtime as rt
import pytest
import torch
from scipy import optimize, special
from scipy.integrate import solve_ivp

from support import module, near, posterior, quietly, rejection, run, types

LAMBERT = ["findRoot (lam x. x * exp x - a) -1. 9.", "solveRoot (lam x. x * exp x - a) 0."]


def lambert(a):
    """W, and its first two derivatives."""
    w = special.lambertw(a).real
    return w, w / (a * (1 + w)), -w * w * (w + 2) / (a * a * (1 + w) ** 3)


@pytest.mark.parametrize("root", LAMBERT)
def test_a_root_and_its_derivatives(root):
    m = module(f"let w = lam a. {root}\nlet all3 = lam a. (w a, diff1P w a, diff1P (diff1P w) a)")
    assert near(m.all3(3.0), lambert(3.0), 1e-12)
    a = torch.tensor([0.5, 3.0, 40.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(m.w(a).sum(), a, create_graph=True)
    got = [m.w(a), slope, torch.autograd.grad(slope.sum(), a)[0]]
    assert near([x.tolist() for x in got], [x.tolist() for x in lambert(a.detach().numpy())], 1e-11)


@pytest.mark.parametrize("root", LAMBERT)
def test_inside_a_right_hand_side(engine, root):
    m = module(f"""
    let y = lam a. solveode (EF {{stepSize = 1.}}) (lam t. lam y. {root}) 0. 1.
    let all3 = lam a. (y a, diff1P y a, diff1P (diff1P y) a)
    """)
    assert near(m.all3(3.0), lambert(3.0), 1e-11)


@pytest.mark.parametrize(
    ("f", "low", "high", "root"),
    [
        ("x * x * x", -1, 2, 0),
        ("x - 1.", 1, 5, 1),
        (
            "1e-14 / x + 1e-4 - x",
            1e-14,
            1,
            optimize.brentq(lambda x: 1e-14 / x + 1e-4 - x, 1e-9, 1, xtol=1e-20),
        ),
        ("exp (100. * x) - 2.", 10, -10, math.log(2) / 100),
        ("if x < 1. then x - 1. else 100. * (x - 1.)", 0, 50, 1),
        ("solve (lam (t, y). -x * y) 1. 1. - 0.5", 0, 2, math.log(2)),
    ],
)
def test_awkward_brackets(f, low, high, root):
    assert run(f"findRoot (lam x. {f}) {float(low)} {float(high)}") == pytest.approx(
        root, 1e-9, 1e-12
    )


@pytest.mark.parametrize(
    ("equations", "guess", "root"),
    [
        ("a * a - 2e36, exp b - 2.", "1e18, 10.", (2**0.5 * 1e18, math.log(2))),
        ("a * b - 1e-14, a - b - 1e-3", "1e-3, 1e-7", (1e-3 + 1e-11, 1e-14 / (1e-3 + 1e-11))),
        ("a + 1e24 * b - 3., a - 1e24 * b - 1.", "1., 0.", (2, 1e-24)),
    ],
)
def test_unknowns_of_very_different_sizes(equations, guess, root):
    got = run(f"solveRoot (lam (a, b). ({equations})) ({guess})")
    assert got == pytest.approx(root, rel=1e-11, abs=0)


def test_a_system_that_needs_row_exchanges_and_damping(engine):
    got = run("""
    let root = lam a. solveRoot
      (lam r. {u = tanh (r.v - a), v = r.u * r.v - 6.}) {u = 2., v = 4.5} in
    let through = lam a. solveode (EF {stepSize = 1.}) (lam t. lam y. root a) {u = 0., v = 0.} 1. in
    (root 3., diff1P root 3., through 3., diff1P through 3.)
    """)
    assert near(got, [2, 3, -2 / 3, 1] * 2)


@pytest.mark.parametrize("method", ["Dopri5 {}", "Stiff {}"])
def test_a_differential_algebraic_system(method):
    """A drug is cleared in its free part, which is in equilibrium with the bound part."""
    m = module(f"""
    let free = lam total. (solveRoot
      (lam (f, b). (f + b - total, b * (0.5 + f) - 3. * f)) (total, 0.)).0
    let y = lam k. solveode ({method}) (lam t. lam y. -k * free y) 5. 2.
    let slope = diff1P y
    """)

    def exact(k):
        def slope(t, y):
            return -k * (y - 3.5 + ((y - 3.5) ** 2 + 2 * y) ** 0.5) / 2

        return solve_ivp(slope, (0, 2), [5], rtol=1e-12, atol=1e-12).y[0, -1]

    with rt.settings(engine="fused"):
        assert near(
            (m.y(1.5), m.slope(1.5)), (exact(1.5), (exact(1.5001) - exact(1.4999)) / 2e-4), 1e-6
        )


@quietly
@pytest.mark.parametrize("method", [rt.NUTS(500, 150), rt.Importance(4000)], ids=["NUTS", "batch"])
@pytest.mark.parametrize(
    "root",
    [
        "findRoot (lam x. exp x - exp (2. * a)) -20. 20.",
        "(solveRoot (lam (x, y). (y - a, x - 2. * y)) (0., 0.)).0",
    ],
)
def test_under_inference(method, root):
    with rt.settings(engine="fused"):
        result = posterior(
            f"let a = assume (Gaussian 0. 1.) in observe 5. (Gaussian ({root}) 2.); a", method
        )
    assert near((result.mean, result.sd), (1.25, 0.5**0.5), 0.14)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("findRoot (lam x. x * x + 1.) 0. 1.", "signs differ"),
        ("findRoot (lam x. tan x) 1. 2.", "a pole"),
        ("solveRoot (lam x. x * x + 1.) 0.7", "`solveRoot`"),
        ("solveRoot (lam (a, b). (a - 1e18, b * b + 2.)) (1e18, 10.)", "no root"),
        ("solveRoot (lam (a, b). (a - 1e9, a - 1e9 + b * b + 2.)) (1e9, 1e9)", "no root"),
        ("solveRoot (lam (a, b). (a - 1., b * b + 2e-18)) (1., 1e-8)", "no root"),
        ("(solveRoot (lam (a, b). (b - 0.3 * a, 0.3 * a - b)) (1., 1.)).0", "singular Jacobian"),
        ("diff1P (lam a. findRoot (lam x. x * x * x - a) -1. 1.) 0.", "no derivative"),
        (
            "solveode (Dopri5 {}) (lam t. lam y. findRoot (lam x. x - t) -1. 1.) 0. 2.",
            "time 1.*signs differ at test.dppl:2",
        ),
    ],
)
def test_a_root_that_is_not_found(source, message):
    with pytest.raises(rt.DpplError, match=f"^test.dppl:2: .*{message}"):
        run(f"\n{source}")


def test_it_costs_a_run_its_weight():
    with pytest.warns(rt.DpplWarning, match="signs differ"):
        result = posterior("findRoot (subf (assume (Uniform -1. 1.))) 0. 1.", rt.Importance(2000))
    assert near((math.exp(result.log_evidence), result.mean), (0.5, 0.5), 0.04)


@pytest.mark.parametrize("root", LAMBERT)
def test_types(root):
    assert types(f"let w = lam a. {root}")["w"] == "FloatP -> FloatP"
    assert types(f"let a = 1.\nlet d = Gaussian ({root}) 1.")["d"] == "Dist FloatN"
    assert "piecewise" in rejection(f"diff1A (lam a. {root}) 1.")
    assert "Wiener" in rejection(f"let w = assume (Wiener ()) in diff1P (lam a. w ({root})) 1.")


def test_a_jump_beside_a_huge_end_is_no_root():
    with pytest.raises(rt.DpplError, match="found a jump"):
        run("findRoot (lam x. if x < 1. then x - 2. else exp x) 0. 50.")
    assert run("findRoot (lam x. exp x - 2.) 0. 50.") == pytest.approx(math.log(2))
