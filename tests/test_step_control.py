"""Adaptive steps: errors of derivatives, awkward times, failures, and the choice of engine."""

import math

import dppl_runtime as rt
import pytest
import torch
from dppl_runtime.engines import choice
from torch.func import grad, jvp, vmap

from support import failure, module, near, python, run

# Both are at rest, so only their derivatives ask for short steps.
AT_REST = {
    "(solveode (Dopri5 {}) (lam t. lam (x, v). (v, -4. * x)) (p, 0.) 12.).0": math.cos(24),
    "solveode (Dopri5 {}) (lam t. lam y. p * cos (40. * t)) 1. 1.5": math.sin(60) / 40,
}


@pytest.mark.parametrize("solve", AT_REST)
def test_derivatives_are_held_to_the_tolerance(engine, solve):
    m = module(f"let y = lam p. {solve}\nlet slope = diff1A y")
    p = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slopes = [m.slope(0.0), torch.autograd.grad(m.y(p), p)[0], grad(m.y)(p.detach())]
    assert near(slopes, [AT_REST[solve]] * 3, 1e-6)


def test_a_second_derivative_at_rest(engine):
    solve = "solveode (Dopri5 {}) (lam t. lam y. p * p * cos (40. * t)) 1. 1."
    assert near(run(f"diff1A (diff1A (lam p. {solve})) 0."), math.sin(40) / 20, 1e-7)


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_the_gradient_of_a_module_at_rest(precision):
    m = module("""
    let y = lam push : Float -> Float.
      (solveode (Dopri5 {rtol = 1e-6, atol = 1e-6}) (lam t. lam (x, v). (v, push x - 9. * x))
        (0., 0.) 20.).0
    """)
    layer = torch.nn.Linear(1, 1, dtype=precision)
    torch.nn.init.zeros_(layer.weight), torch.nn.init.zeros_(layer.bias)
    assert near(torch.autograd.grad(m.y(layer), layer.bias)[0].item(), (1 - math.cos(60)) / 9, 2e-3)


@pytest.mark.parametrize("method", ["Dopri5", "Stiff"])
def test_awkward_times(engine, method):
    got = run(f"""
    let decay = lam t. lam y. -y in
    (odeTrace ({method} {{}}) decay 1. [1e-17, 1e-17, 2.],
     (solveode ({method} {{}}) decay (1.75e12, 1.) (1.75e12 + 3.)).1)
    """)
    assert near(got, ([1, 1, math.exp(-2)], math.exp(-3)), 1e-7)


def test_auto_changes_its_mind_in_a_long_solve(monkeypatch):
    fused = []
    monkeypatch.setattr(
        choice, "solve_fused", lambda p, f=choice.solve_fused: fused.append(p) or f(p)
    )
    m = module("""
    let x = lam t1.
      (solveode (Dopri5 {rtol = 1e-11, atol = 1e-11}) (lam t. lam (x, v). (v, -x)) (1., 0.) t1).0
    """)
    assert near(m.x(0.5), math.cos(0.5)) and not fused
    assert near(m.x(50_000.0), math.cos(50_000), 1e-5) and len(fused) == 1


@pytest.mark.parametrize(
    ("method", "slope", "message"),
    [
        ("Dopri5 {rtol = 1e-3}", "y * y", r"at the time (1\.00|0\.99)\d*: the solution explodes"),
        ("Stiff {rtol = 1e-3}", "exp y", r"at the time 0\.36\d*: the solution explodes"),
        ("Dopri5 {stepLimit = 40}", "cos (90. * t)", "time 0.* the limit of 40 steps.*`stepLimit`"),
        ("Dopri5 {stepLimit = 600}", "-1e7 * y", "time .* too stiff for `Dopri5`.*`Stiff`"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*this system is stiff")
def test_a_failure_says_what_happened_and_when(engine, method, slope, message):
    with pytest.raises(rt.DpplError, match=f"test.dppl:2: the solve failed.*{message}"):
        run(f"\nsolveode ({method}) (lam t. lam y. {slope}) 1. 2.")


def test_stiffness_is_named():
    solve = "solveode (Dopri5 {{}}) (lam t. lam y. {} * (cos t - y)) 0. 1."
    with pytest.warns(rt.DpplWarning, match="test.dppl:1: this system is stiff.*`Stiff`"):
        assert near(run(solve.format("1e6")), math.cos(1), 1e-5)
    assert "too stiff" in failure(solve.format("1e10"))


@pytest.mark.filterwarnings("error")
def test_the_reference_engine_names_stiffness_long_before_it_ends():
    with rt.settings(engine="torchdiffeq"), pytest.raises(rt.DpplWarning, match="`Stiff`"):
        run("solveode (Dopri5 {}) (lam t. lam y. -1e8 * y) 1. 1.")


@pytest.mark.parametrize("method", ["RK4 {stepSize = 0.1}", "Dopri5 {}", "Stiff {rtol = 1e-5}"])
def test_vmap_through_a_python_right_hand_side(method):
    m = module(f"let y = lam f : Float -> Float -> Float. lam y0. solveode ({method}) f y0 1.")

    def y(k):
        return m.y(lambda t, y: -k * y, 2.0)

    ks = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    exact = 2 * (-ks).exp()
    assert torch.allclose(vmap(y)(ks), exact, atol=1e-4)
    assert torch.allclose(vmap(grad(y))(ks), -exact, atol=1e-4)
    assert torch.allclose(jvp(vmap(y), (ks,), (ks * 0 + 1,))[1], -exact, atol=1e-4)


def test_an_llvm_that_does_not_work_gives_a_hint(folder):
    (folder / "m.dppl").write_text("solveode (EF {stepSize = 2e-4}) (lam t. lam y. -y) 1. 1.")
    (folder / "llvmlite.py").write_text("raise ImportError('too new')")
    result = python("-m", "dppl2pyro", "run", "m.dppl")
    assert near(float(result.stdout), math.exp(-1), 1e-4)
    assert result.stderr.count("warning") == 1 and "cannot be imported: too new" in result.stderr
