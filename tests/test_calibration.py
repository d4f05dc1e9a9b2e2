"""Simulation-based calibration (Talts et al., 2018).

If data are simulated from the prior, the true value's rank among posterior draws is uniform. The
data come from NumPy and closed forms. `--programs N` makes N / 20 fits of each model.
"""

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
from scipy import special, stats

from support import module, quietly

KEPT = 19  # draws of each fit, far enough apart to be independent
TIMES = np.array([1.0, 2.0, 4.0, 6.0, 9.0])


def counts(rng):
    a, b = rng.normal(1, 0.5), rng.normal(0, 0.2)
    return (a, b), rng.poisson(np.exp(a + b * TIMES))


def growth(rng):
    rate, top, noise = rng.lognormal([-0.5, 2, -2], 0.3)
    sizes = top * special.expit(rate * TIMES + special.logit(0.5 / top))
    return (rate, top, noise), rng.lognormal(np.log(sizes), noise)


def hierarchy(rng):
    mu, tau = rng.normal(0, 2), abs(rng.normal(0, 1))
    effects = rng.normal(mu, tau, len(TIMES))
    return (mu, tau, effects[0]), rng.normal(effects, 0.3 * TIMES**0.5)


MODELS = {
    counts: """
    let a = assume (Gaussian 1. 0.5) in let b = assume (Gaussian 0. 0.2) in
    iter (lam (t, y). observe y (Poisson (exp (a + b * t)))) (zip ts ys);
    (a, b)""",
    growth: """
    let rate = assume (LogNormal -0.5 0.3) in let top = assume (LogNormal 2. 0.3) in
    let noise = assume (LogNormal -2. 0.3) in
    let slope = lam t. lam x. rate * x * (1. - x / top) in
    let xs = odeTrace (Dopri5 {rtol = 1e-6}) slope 0.5 ts in
    iter (lam (x, y). observe y (LogNormal (log x) noise)) (zip xs ys);
    (rate, top, noise)""",
    hierarchy: """
    let mu = assume (Gaussian 0. 2.) in let tau = assume (HalfNormal 1.) in
    let effects = map (lam. mu + tau * assume (Gaussian 0. 1.)) ts in
    iter (lam (e, (t, y)). observe y (Gaussian e (0.3 * sqrt t))) (zip effects (zip ts ys));
    (mu, tau, head effects)""",
}


@pytest.mark.parametrize(
    ("simulate", "method"),
    [*((simulate, rt.NUTS(20 * KEPT, 200)) for simulate in MODELS), (counts, rt.TemperedSMC(300))],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
@quietly
def test_the_truth_has_a_uniform_rank(simulate, method, request):
    fits = max(50, (request.config.getoption("--programs") or 0) // 20)
    model, rng = (
        module(f"let model = lam ts. lam ys. {MODELS[simulate]}").model,
        np.random.default_rng(0),
    )
    ranks = []
    for seed in range(fits):
        truth, ys = simulate(rng)
        pyro.set_rng_seed(seed)
        with rt.settings(audit=False):
            draws = np.array(rt.infer(lambda ys=ys: model(TIMES, ys), method).samples)
        ranks.append((draws[:: len(draws) // KEPT][:KEPT] < truth).sum(0))
    scores = stats.norm.ppf((ranks + rng.random(np.shape(ranks))) / (KEPT + 1))
    for column in scores.T:  # a shift, a wrong spread, and any other departure
        assert abs(column.mean()) < 3.5 / fits**0.5
        assert 0.0002 < stats.chi2.cdf(np.square(column).sum(), fits) < 0.9998
        assert stats.kstest(column, "norm").pvalue > 0.0005
