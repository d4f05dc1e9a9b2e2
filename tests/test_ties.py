"""Leave-one-out doubts likelihoods that are tied, and not those that are merely copied."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.results.groups import import_arviz
from scipy import stats

from support import near, posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
YS = [5.1, -4.7, 4.2, -5.5]


@pytest.mark.parametrize(
    "source",
    [
        f"iter (lam y. observe y (Gaussian (if assume (Bernoulli 0.5) then 5. else -5.) 1.)) {YS}",
        f"""iter (lam y.
          observe y (Gaussian (if assume (Gaussian 0. 1.) > 0. then 5. else -5.) 1.)) {YS}""",
        """iter (lam y.
          observe y (Gaussian (get [-5., 4.5, 5.] (assume (Binomial 2 0.5))) 1.)) [5., 4.]""",
        """let x = assume (Uniform -3. 3.) in
        iter (lam y. observe y (Uniform (x - 1.) (x + 1.))) [0., 1.]""",
    ],
    ids=["a label", "a threshold", "two of three labels", "a flat density"],
)
def test_a_tied_likelihood_is_doubted_here_and_by_arviz(source):
    fit = posterior(f"{source}; assume (Beta 1. 1.)", rt.BPF(2000))
    with pytest.warns(rt.DpplWarning, match=r"Pareto k cannot be estimated .* `y\[0\]`"):
        assert rt.compare([fit])[0].pareto_k == math.inf
    with pytest.warns(UserWarning, match="Pareto"):
        assert import_arviz().loo(fit.to_arviz()).warning


def test_a_fixed_label_is_doubted_though_the_likelihood_varies():
    source = f"""let m = assume (Gaussian 5. 0.2) in
    iter (lam y. observe y (Gaussian (if assume (Bernoulli 0.5) then m else -m) 1.)) {YS}; m"""
    with pytest.warns(rt.DpplWarning, match="4 of 4 points"):
        rt.compare([posterior(source, rt.Importance(10_000))])


@pytest.mark.parametrize(
    "method",
    [rt.Importance(4000), rt.BPF(4000, "likelihood"), rt.NaiveMCMC(8000), rt.TraceMCMC(4000)],
    ids=lambda method: type(method).__name__,
)
def test_copies_and_a_point_that_no_draw_bears_on_are_no_ties(method):
    times = np.array([0.0, *[1.0] * 15])
    ys = (times + np.random.default_rng(0).normal(size=16)).round(2)
    source = f"""let slope = assume (Gaussian 0. 2.) in
    iter (lam (t, y). observe y (Gaussian (slope * t) 1.))
      (zip {times.tolist()} {ys.tolist()}); slope"""
    variances = 1 / (1 / 4 + times @ times - times**2)
    means = (times @ ys - times * ys) * variances
    exact = stats.norm.logpdf(ys, times * means, np.sqrt(1 + times**2 * variances)).sum()
    fit = posterior(source, method)
    theirs = import_arviz().loo(fit.to_arviz())
    assert near([theirs.elpd_loo, rt.compare([fit])[0].elpd], [exact, exact], 0.25)
    assert not theirs.warning
