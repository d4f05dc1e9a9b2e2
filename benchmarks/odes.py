"""The fused engine against its peers, and how it grows. Name parts to run only those."""

import resource
import sys

import dppl_runtime as rt
import numpy as np

import dppl2pyro
from timing import EXAMPLES, best, in_new_process, module_of, report


def compare(work, ours, peer, target):
    first, repeated = (
        f"{getattr(ours, k):.3g} s, {getattr(peer, k):.3g} s" for k in ("first", "repeated")
    )
    report(f"{work}, first run", peer.first / ours.first, detail=first)
    report(f"{work}, repeated", peer.repeated / ours.repeated, target, detail=repeated)


def case_c():
    ours = in_new_process("ours", "case_c", "auto")
    counts = dppl2pyro.load(EXAMPLES / "posterior_sensitivity.dppl").counts
    given = (ours.answer["θ"], ours.answer["σ"], counts)
    by_hand = [in_new_process("peers", "case_c_jax", *given, unroll) for unroll in (1, 2, 5)]
    peers = [
        ("hand-written JAX", lambda: min(by_hand, key=lambda timing: timing.repeated), 1),
        ("diffrax", lambda: in_new_process("peers", "case_c_diffrax", *given), 10),
        ("the torchdiffeq engine", lambda: in_new_process("ours", "case_c", "torchdiffeq"), 200),
    ]
    for name, run, target in peers:
        peer = run()
        for key in ("log_weights", "traces"):
            np.testing.assert_allclose(ours.answer[key], peer.answer[key], rtol=1e-7, atol=1e-7)
        compare(f"C: speed over {name}", ours, peer, target)


def case_b(paths=1000):
    ours = in_new_process("ours", "case_b", paths)
    peer = in_new_process("peers", "case_b_diffrax", paths)
    for moment in (1, 2):  # the paths differ, so the answers agree in distribution only
        a, b = ours.answer**moment, peer.answer**moment
        assert (abs(a.mean(0) - b.mean(0)) < 5 * np.sqrt((a.var(0) + b.var(0)) / paths)).all()
    compare("B: speed over diffrax", ours, peer, 1)


_SCALED = """
let model = lam step. lam.
  let θ = assume (Gaussian 1.5 0.1) in
  diff1A (lam θ. solveode (RK4 {stepSize = step})
    (lam t. lam (u, v). (θ * u - u * v, u * v - 3. * v)) (1., 1.) 10.) θ
"""


def growth():
    model = module_of(_SCALED).model

    def seconds(particles, step):
        return best(lambda: rt.infer(lambda: model(step), rt.Importance(particles)))

    base = seconds(2000, 1e-3)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report("ten times the steps", seconds(2000, 1e-4) / base, 12, True)
    after = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    report("ten times the steps: peak memory", after / before, 1.01, True)
    report("ten times the particles", seconds(20_000, 1e-3) / base, 12, True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["growth", "case_c", "case_b"]:
        globals()[part]()
