"""Gradients of a solve in many parameters."""

import dppl_runtime as rt
import numpy as np
import pytest
import torch
from dppl_runtime.fused import checkpoints, kernel
from scipy.linalg import expm_frechet

from support import module, near, posterior, quietly

SIZE = 13
CHAIN = """
let change = lam gains. lam losses. lam t. lam y.
  mapi (lam i. lam x. (if i == 0 then 0. else get gains i * get y (i - 1)) - get losses i * x) y
let last = lam gains. lam losses. lam y0. lam t1.
  get (get (odeTrace (METHOD) (change gains losses) y0 [0.5, t1]) 1) 4
"""


@pytest.fixture
def pulls(monkeypatch):
    """Lists the uses of reverse mode."""
    used, pull = [], kernel.Kernel.pull
    monkeypatch.setattr(kernel.Kernel, "pull", lambda *given: used.append(1) or pull(*given))
    with rt.settings(engine="fused"):
        yield used


def inputs():
    numbers = 0.5 + torch.rand(3, SIZE, dtype=torch.float64)
    return [x.requires_grad_() for x in (*numbers, torch.tensor(2.0, dtype=torch.float64))]


def by_matrix(gains, losses, y0, t1):
    return (torch.matrix_exp(t1 * (gains[1:].diag(-1) - losses.diag())) @ y0)[4]


@pytest.mark.parametrize("method", ["RK4 {stepSize = 0.01}", "Dopri5 {}", "Stiff {}"])
def test_against_the_matrix_exponential(pulls, method):
    m, given = module(CHAIN.replace("METHOD", method)), inputs()
    got = torch.autograd.grad(m.last(*given), given)
    gains, losses, y0, _ = (x.detach().numpy() for x in given)
    matrix = np.diag(gains[1:], -1) - np.diag(losses)
    by_entry = 2 * expm_frechet(2 * matrix.T, np.outer(np.eye(SIZE)[4], y0))[1]
    assert near(got[1].tolist(), (-by_entry.diagonal()).tolist(), 1e-7)
    for ours, exact in zip(got, torch.autograd.grad(by_matrix(*given), given)):
        assert torch.allclose(ours, exact, atol=1e-7)
    assert len(pulls) == 1


def test_with_more_steps_than_memory_for_checkpoints(pulls, monkeypatch):
    monkeypatch.setattr(checkpoints, "MEMORY", 0)
    m, given = module(CHAIN.replace("METHOD", "RK4 {stepSize = 0.0007}")), inputs()
    for ours, exact in zip(*[torch.autograd.grad(f(*given), given) for f in (m.last, by_matrix)]):
        assert torch.allclose(ours, exact, atol=1e-11)
    assert pulls


def test_under_transforms(pulls):
    m, (gains, losses, y0, _) = module(CHAIN.replace("METHOD", "RK4 {stepSize = 0.01}")), inputs()
    point = torch.stack([gains, losses, y0]).detach()
    for transform in (
        torch.func.grad,
        lambda f: lambda x: torch.func.vmap(torch.func.grad(f))(torch.stack([x, 0.5 * x])),
        lambda f: torch.func.grad(lambda x: torch.func.grad(f)(x).square().sum()),
    ):
        pulls.clear()
        ours, exact = (transform(lambda x, f=f: f(*x, 2.0))(point) for f in (m.last, by_matrix))
        assert torch.allclose(ours, exact, atol=1e-7) and pulls


def test_switches_events_roots_and_tables_in_a_batch(pulls):
    m = module("""
    let stop = lam (a, on, level, k, y0).
      let slope = lam t. lam y. if t < on then 0. else
        a * interpolate [0., 9.] [1., 1.] t *
          (solveRoot (lam (u, v). (v - y, u - k * v)) (1., 1.)).0 in
      (solveUntil (Dopri5 {}) slope (0., y0) 30. (lam t. lam y. y - level)).0
    """)
    given = [(x + torch.rand(8, dtype=torch.float64)).requires_grad_() for x in (1, 0.5, 3, 1, 1)]
    a, on, level, k, y0 = given
    times = m.stop(given), on + (level / y0).log() / (a * k)
    for ours, exact in zip(*[torch.autograd.grad(time.sum(), given) for time in times]):
        assert torch.allclose(ours, exact, atol=1e-6)
    assert pulls


def test_a_system_at_rest(pulls):
    m = module("""
    let x = lam pushes.
      let force = lam x. foldl addf (-4. * x) pushes in
      (solveode (Dopri5 {}) (lam t. lam (x, v). (v, force x)) (0., 0.) 50.).0
    """)
    pushes = torch.zeros(30, dtype=torch.float64, requires_grad=True)
    assert near(
        torch.autograd.grad(m.x(pushes), pushes)[0].tolist(), [(1 - np.cos(100)) / 4] * 30, 1e-6
    )
    assert pulls


@quietly
def test_in_a_compiled_log_density():
    source = """
    let ks = create 30 (lam. assume (Gaussian 0. 1.)) in
    let ys = solveode (RK4 {stepSize = 0.5})
      (lam t. lam ys. map (lam k. 2. * k * t) ks) (map (lam. 0.) ks) 1. in
    iter (lam y. observe 2. (Gaussian y 1.)) ys;
    ks
    """
    with rt.settings(engine="fused"):
        result = posterior(source, rt.NUTS(200, 60))
    assert near((np.mean(result.mean), np.mean(result.sd)), (1, 0.5**0.5), 0.05)
