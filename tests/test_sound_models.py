"""Ordinary models are right under every method, and none of them warns."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

from hunting import every_method, heard, is_right

X = "let x = assume (Gaussian 0. 1.) in\n"

# The source; then the log density of its result, and its range.
SOUND = {
    "a mean": (
        X + "plate (lam y. observe y (Gaussian x 2.)) [0.3, 1.9, 1.1]; x",
        (lambda x: norm.logpdf(x) + sum(norm.logpdf(y, x, 2) for y in (0.3, 1.9, 1.1)), -6, 6),
    ),
    "a share": (
        "let p = assume (Beta 3. 3.) in observe 3 (Binomial 4 p); p",
        (stats.beta(6, 4).logpdf, 0, 1),
    ),
    "a rate of counts, one of which is missing": (
        """let rate = assume (Gamma 8. 0.25) in
        iter (lam n. observeSome n (Poisson rate)) [Some 0, None (), Some 3]; rate""",
        (stats.gamma(11, scale=1 / 6).logpdf, 0, 9),
    ),
    "a dose in molar units": (
        """let k = assume (Gaussian 1. 0.2) in
        let y = solveode (RK4 {stepSize = 0.1}) (lam t. lam y. -k * y) 1e-9 1. in
        observe 3e-10 (Gaussian y 1e-10); k""",
        (lambda k: norm.logpdf(k, 1, 0.2) + norm.logpdf(0.3, np.exp(-k), 0.1), -1, 3),
    ),
    "a censored value": (
        X + "logWeight (logCdf (Gaussian x 1.) 0.5); x",
        (lambda x: norm.logpdf(x) + norm.logcdf(0.5 - x), -6, 6),
    ),
    "a guarded logarithm": (
        X + "observe 0.5 (Gaussian (if x > 1. then log x else x - 1.) 2.); x",
        (
            lambda x: norm.logpdf(x) + norm.logpdf(0.5, np.log(x.clip(1)) + x.clip(max=1) - 1, 2),
            -6,
            6,
        ),
    ),
    "a truncated prior and a mixture": (
        """let x = assume (Truncated (Gaussian 1. 0.5) 0. 3.) in
        observe 1.5 (Mixture [0.8, 0.2] [Gaussian x 1., Gaussian 0. 5.]); x""",
        (
            lambda x: (
                norm.logpdf(x, 1, 0.5) + np.log(0.8 * norm.pdf(1.5, x) + 0.2 * norm.pdf(1.5, 0, 5))
            ),
            0,
            3,
        ),
    ),
    "a short series of states": (
        X
        + """observe 0.5 (Gaussian x 2.); resample;
        let y = assume (Gaussian x 1.) in observe 1. (Gaussian y 2.); x""",
        (lambda x: norm.logpdf(x) + norm.logpdf(0.5, x, 2) + norm.logpdf(1, x, 5**0.5), -6, 6),
    ),
}


@every_method
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_is_right_and_quiet(name, method):
    source, exact = SOUND[name]
    fit, messages = heard(source, method)
    assert not messages and is_right(fit, *exact)


@every_method
def test_results_with_few_values_are_quiet(method):
    source = """observe 1. (Gaussian x 2.); resample;
    {sign = x > 0., sure = x < 50., one = 1., part = maxf 0. x, next = assume (Binomial 2 0.5)}"""
    fit, messages = heard(X + source, method)
    assert not messages and (fit.mean.sure, fit.mean.one) == (1, 1)
