"""Large systems, long tables and many rows. Name parts to run only those."""

import resource
import sys
import warnings

import dppl_runtime as rt
import numpy as np
import torch
from torchdiffeq import odeint

from timing import best, in_new_process, module_of, report, timed

STATES, STEP, END = 100, 0.01, 2.0
_RING = f"""
let total = lam growth. lam coupling.
  let slope = lam t. lam ys.
    mapi (lam i. lam y. get growth i * y * (1. - y)
      + get coupling i * (get ys (modi (i + 1) {STATES}) - y)) ys in
  foldl addf 0. (solveode (RK4 {{stepSize = {STEP}}}) slope (create {STATES} (lam. 0.1)) {END})
"""


def _gradient(total):
    rng = np.random.default_rng(0)
    given = [torch.tensor(rng.random(STATES) + 0.5, requires_grad=True) for _ in range(2)]
    return lambda: torch.cat(torch.autograd.grad(total(*given), given)).numpy()


def ring_ours():
    return _gradient(module_of(_RING).total)


def ring_by_hand():
    def total(growth, coupling):
        def slope(t, y):
            return growth * y * (1 - y) + coupling * (y.roll(-1) - y)

        start, times = torch.full_like(growth, 0.1), torch.tensor([0, END]).double()
        return odeint(slope, start, times, method="rk4", options={"step_size": STEP})[-1].sum()

    return _gradient(total)


def parameters():
    ours, peer = (in_new_process("sizes", name) for name in ("ring_ours", "ring_by_hand"))
    np.testing.assert_allclose(ours.answer, peer.answer, rtol=1e-8, atol=1e-12)
    detail = f"{ours.repeated:.4f} s, {peer.repeated:.3f} s; the first {ours.first:.1f} s"
    work = "100 states, 200 parameters: gradient over torchdiffeq"
    report(work, peer.repeated / ours.repeated, 5, detail=detail)


def neural(states=32, batch=64):
    m = module_of(f"""let flow = lam f : [FloatA] -> [FloatA]. lam start.
      solveode (RK4 {{stepSize = 0.05}}) (lam t. lam y. f y) start {END}""")
    layers = torch.nn.Linear(states, 64), torch.nn.Tanh(), torch.nn.Linear(64, states)
    network, times = torch.nn.Sequential(*layers).double(), torch.tensor([0, END]).double()

    def by_hand(start):
        options = {"step_size": 0.05}
        return odeint(lambda t, y: network(y), start, times, method="rk4", options=options)[-1]

    def ours(start):
        return torch.stack(list(m.flow(network, list(start.unbind(-1)))), -1)

    for shape in ((states,), (batch, states)):
        start = torch.randn(shape, dtype=torch.float64)

        def step(flow, start=start):
            return torch.autograd.grad(flow(start).square().mean(), list(network.parameters()))

        torch.testing.assert_close(step(ours), step(by_hand))
        a, b = (best(lambda flow=flow: step(flow), 20) for flow in (ours, by_hand))
        work = f"neural ODE {shape}: a training step over torchdiffeq's"
        report(work, a / b, 1.5, True, f"{a:.4f} s, {b:.4f} s")


def table_of(rows):
    m = module_of("""let y = lam ts. lam us.
      solveode (Dopri5 {}) (lam t. lam y. interpolate ts us t - y) 0. 5.""")
    ts, us = np.arange(float(rows)).tolist(), np.sin(np.arange(rows)).tolist()

    def action():
        with rt.settings(engine="fused"):
            return m.y(ts, us)

    return action


def tables():
    short, long = (in_new_process("sizes", "table_of", rows) for rows in (10, 100_000))
    assert short.answer == long.answer
    a, b = (timing.first - timing.repeated for timing in (long, short))
    report("compiling a table of 100,000 rows, over 10", a / b, 1.3, True, f"{a:.2f} s, {b:.2f} s")


def fit_of(rows):
    model = module_of("""let model = lam xs. lam ys.
      let a = assume (Gaussian 0. 9.) in let b = assume (Gaussian 0. 9.) in
      let noise = assume (HalfNormal 2.) in
      plate (lam (x, y). observe y (Gaussian (a + b * x) noise)) (zip xs ys); (a, b)""").model
    xs, errors = np.random.default_rng(0).normal(size=(2, rows))

    def fit(count):
        data = xs[:count], (1 + 2 * xs + errors)[:count]
        return rt.infer(lambda: model(*data), rt.NUTS(500, 500)).mean

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    _, before = fit(100), peak()
    seconds, mean = timed(lambda: fit(rows))
    np.testing.assert_allclose(mean, (1, 2), atol=5 / rows**0.5)
    return lambda: (seconds, peak() - before)


def rows():
    few, many = (in_new_process("sizes", "fit_of", n, repeats=0).answer for n in (10_000, 100_000))
    for what, unit, a, b in zip(("time", "memory"), ("s", "MB"), many, few):
        detail = f"{a:.1f} {unit}, {b:.1f} {unit}"
        report(f"NUTS on 100,000 rows, over 10,000: {what}", a / b, 13, True, detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.DpplWarning)
    for part in sys.argv[1:] or ["parameters", "neural", "tables", "rows"]:
        globals()[part]()
