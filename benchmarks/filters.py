"""The filters where particles part ways, against a hand-written filter and against themselves."""

import math
import warnings

import dppl_runtime as rt
import numba
import numpy as np
import pyro

from timing import best, module_of, report

PARTICLES = 2000

# Each week some cases are imported, and each starts a chain of infections. The count is noisy.
_OUTBREAKS = """
recursive let chain = lam r.
  if assume (Bernoulli (r / (1. + r))) then chain r + chain r else 1.
end
recursive let imported = lam r. lam left.
  let left = left - assume (Exponential 2.) in
  if left < 0. then 0. else chain r + imported r left
end
let outbreaks = lam counts.
  let r = assume (Uniform 0.2 0.6) in
  iter (lam count. observe count (Poisson (0.5 + imported r 1.)); resample) counts;
  r

let keep = lam p. weight (if assume (Bernoulli p) then 1. else 0.)
let short_branches = lam steps.
  iter (lam. if assume (Bernoulli 0.5) then (keep 0.5; resample) else ()) steps
let long_branches = lam steps.
  let series = lam p. iter (lam. keep p; resample) steps in
  if assume (Bernoulli 0.5) then series 0.5 else series 0.49
"""


@numba.njit
def _by_hand(counts, particles):
    rs, weights, evidence = np.random.uniform(0.2, 0.6, particles), np.empty(particles), 0.0
    for count in counts:
        for at, r in enumerate(rs):
            rate, left = 0.5, 1.0
            while (left := left - np.random.exponential(0.5)) >= 0:
                open_cases = 1
                while open_cases:
                    infects = np.random.random() < r / (1 + r)
                    open_cases += 1 if infects else -1
                    rate += not infects
            weights[at] = math.exp(count * math.log(rate) - rate - math.lgamma(count + 1))
        evidence += math.log(weights.mean())
        marks = (np.arange(particles) + np.random.random()) * weights.mean()
        rs = rs[np.minimum(np.searchsorted(np.cumsum(weights), marks), particles - 1)]
    return evidence


def against_hand_written(models):
    counts = np.random.default_rng(0).poisson(4, 50)
    exact = _by_hand(counts, 100_000)
    limit = best(lambda: _by_hand(counts, PARTICLES))
    for method in (rt.BPF(PARTICLES), rt.APF(PARTICLES)):

        def run(method=method):
            return rt.infer(lambda: models.outbreaks(counts.tolist()), method).log_evidence

        detail = f"log evidence {run():.1f}, by hand {exact:.1f}"
        work = f"{type(method).__name__} against numba: chains of infections"
        report(work, best(run, 3) / limit, detail=detail)


def resample_in_a_branch(models):
    for name in ("short_branches", "long_branches"):

        def seconds(count, model=getattr(models, name)):  # noqa: B008
            return best(lambda: rt.infer(lambda: model(list(range(count))), rt.APF(PARTICLES)), 3)

        small, large = seconds(100), seconds(1000)
        work = f"APF, 1,000 stages against 100: {name.replace('_', ' ')}"
        report(work, large / small, 15, True, f"{large:.2f} s, {small:.3f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.DpplWarning)
    pyro.set_rng_seed(0)
    compiled = module_of(_OUTBREAKS)
    against_hand_written(compiled)
    resample_in_a_branch(compiled)
