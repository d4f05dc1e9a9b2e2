"""No method gives a wrong number in silence, and none hides a fault that another one shows."""

import re
from collections import Counter
from dataclasses import replace

import dppl_runtime as rt
import pytest
from dppl_runtime.inference.chains import metropolis
from dppl_runtime.inference.outcome import Doubt, Outcome
from scipy.stats import norm

from hunting import every_method, every_method_briefly, heard, is_right

X = "let x = assume (Gaussian 0. 1.) in\n"

# Each has its fault on line 2, in a part of the prior that holds the mode. Then what names it.
BROKEN = {
    "a solve explodes": (
        """let k = assume (Uniform 0. 2.) in
        let y = solveode (Dopri5 {}) (lam t. lam y. k * y * y) 1. 1. in
        observe 1.5 (Gaussian (k + 0.001 / y) 0.5); k""",
        r":2.*solve failed",
    ),
    "a step is too long": (
        """let k = assume (Uniform 0.5 2.) in
        let y = solveode (EF {stepSize = 0.5}) (lam t. lam y. -k * y) 1. 1. in
        observe 0.3 (Gaussian y 0.05); k""",
        r":2: the solver's error matters",
    ),
    "there is no root": (
        X + "let r = findRoot (lam r. r * r - x - 0.1) 0. 9. in observe 0. (Gaussian r 1.); x",
        r":2.*`findRoot` needs",
    ),
    "an observation's parameter is invalid": (
        X + "observe 2. (Gaussian x 1.); observe true (Bernoulli x); x",
        r":2.*`Bernoulli` needs",
    ),
    "a draw's parameter is invalid": (
        X + "let y = assume (Gaussian 0. x) in observe 1. (Gaussian y 1.); x",
        r":2.*`Gaussian` needs",
    ),
    "a prediction's parameter is invalid": (
        X + "observe (-1.) (Gaussian x 1.); assume (Poisson x)",
        r":2.*`Poisson` needs",
    ),
    "a covariance is not positive": (
        X + "observe [0., 0.] (MultivariateGaussian [0., 0.] [[1., 2. * x], [2. * x, 1.]]); x",
        r":2.*`MultivariateGaussian` needs",
    ),
    "a weight is NaN": (
        X + "let big = exp (2000. * x) in observe 1. (Gaussian x 1.); logWeight (big - big); x",
        r":2.*weight is NaN",
    ),
    "a weight is infinite": (
        X + "logWeight (if x > -0.2 then exp 1000. else 0.); x",
        r":2.*weight is NaN or infinite",
    ),
    "a logarithm is undefined": (
        X + "observe 0. (Gaussian (log x) 1.); observe (-1.) (Gaussian x 1.); x",
        r":2: `log` of a number",
    ),
    "the result divides by 0": (
        X + "observe (-1.) (Gaussian x 1.); x / maxf 0. x",
        r":2: a division by 0",
    ),
    "the result is NaN": (
        X + "observe 1. (Gaussian x 1.); let big = exp (2000. * x) in {gap = big - big}",
        r"`gap` is NaN",
    ),
    "an index is out of range": (
        X + "observe 1. (Gaussian x 1.); get [1., 2.] (floorfi (4. * x + 1.))",
        r":2: index",
    ),
    "the data are impossible": (
        X + "observe 7 (Binomial 5 (sigmoid x)); x",
        r":2.*weight becomes 0",
    ),
    "the posterior is improper": (
        "let s = assume (Exponential 1.) in\ncreate 3 (lam. observe 0. (Gaussian 0. s)); s",
        r"",  # any doubt will do
    ),
}

# These have a posterior, which some methods cannot find. Then its log density, and its range.
HARD = {
    "the data are far from the prior": (
        X + "observe 12. (Gaussian x 0.3); x",
        (lambda x: norm.logpdf(x) + norm.logpdf(12, x, 0.3), 8, 14),
    ),
    "the prior is far too wide": (
        "let x = assume (Gaussian 0. 100.) in observe 3. (Gaussian x 0.001); x",
        (lambda x: norm.logpdf(3, x, 0.001), 2.99, 3.01),
    ),
    "there are two modes": (
        "let x = assume (Gaussian 0.5 3.) in observe 9. (Gaussian (x * x) 0.3); x",
        (lambda x: norm.logpdf(x, 0.5, 3) + norm.logpdf(9, x * x, 0.3), -4, 4),
    ),
    "a constraint cuts off the peak": (
        X + "weight (if x > 0.3 then 1. else 0.); x",
        (norm.logpdf, 0.3, 7),
    ),
}


@pytest.fixture(autouse=True)
def impatient_chains(monkeypatch):
    monkeypatch.setattr(metropolis, "_TRIES_TO_START", 500)


@every_method_briefly
@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_model_is_doubted_or_refused(name, method):
    source, cause = BROKEN[name]
    _, messages = heard(source, method)
    assert messages, "nothing is said"
    if not isinstance(method, rt.MAP):  # which may only say that it has found no mode
        assert any(re.search(cause, message) for message in messages), messages


@every_method
@pytest.mark.parametrize("name", HARD)
def test_a_hard_model_is_right_or_doubted(name, method):
    source, exact = HARD[name]
    fit, messages = heard(source, method)
    assert messages or is_right(fit, *exact)


def test_a_result_that_is_sometimes_infinite():
    (message,) = heard(X + "{always = exp 1000., rate = exp (2000. * x)}", rt.Importance())[1]
    assert "`rate` is infinite in" in message


@pytest.mark.parametrize("kind", [rt.BPF, rt.APF])
def test_a_subsample_does_not_hide_how_few_particles_had_weight(kind):
    method = kind(1000, subsample=True, subsample_size=500)
    fit, (message,) = heard(X + "observe 12. (Gaussian x 0.3); x", method)
    assert fit.effective_sample_size < 2 and "effective sample size is only" in message


def test_joined_chains_keep_one_doubt_of_each_kind():
    def chain(*problems):
        return replace(Outcome.empty(Counter()), doubts=[*map(Doubt, problems)])

    joined = Outcome.joined([chain("3 are deep", "it is flat"), chain("1,200 are deep", "a wall")])
    assert {doubt.problem for doubt in joined.doubts} == {"3 are deep", "it is flat", "a wall"}
