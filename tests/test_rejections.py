"""The methods for continuous parameters report what `Importance` does, where it matters."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
from scipy import special

from densities import in_python, potential_of
from support import module, near
from warned import doubted

METHODS = [rt.TemperedSMC(500), rt.NUTS(samples=300), rt.MAP(), rt.SVI(steps=200, samples=500)]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)

BROKEN = {
    "a share of failed solves": (
        """let w = assume (Uniform 0. 100.) in let spin = lam t. lam (x, v). (w * v, -w * x) in
        let (x, v) = solveode (Dopri5 {stepLimit = 500}) spin (1., 0.) 1. in
        observe 5. (Gaussian w (x * x + v * v)); w""",
        "at test.dppl:2 (the solve failed: it reached the limit of 500 steps",
    ),
    "a negative scale": (
        """let s = assume (Gaussian 0. 1.) in
        iter (lam y. observe y (Gaussian 0. s)) [1., -1., 0.5, 2.]; s""",
        "at test.dppl:2 (invalid parameter: `Gaussian` needs",
    ),
    "a negative scale of a later draw": (
        """let s = assume (Gaussian 0. 1.) in
        let x = assume (Gaussian 0. s) in observe 3. (Gaussian x 0.1); s""",
        "at test.dppl:2 (invalid parameter: `Gaussian` needs",
    ),
    "a wall in the prior's tail": (
        """let p = assume (Gaussian 0.5 0.25) in
        observe 20 (Binomial 20 p); p""",
        "at test.dppl:2 (invalid parameter: `Binomial` needs",
    ),
}
SOUND = {
    "rates that overflow": """let a = assume (Gaussian 0. 100.) in
        iter (lam y. observe y (Poisson (exp a))) [3, 5, 4, 6]; a""",
    "scales that overflow": """let s = assume (Gaussian 0. 1000.) in
        iter (lam y. observe y (Gaussian 0. (exp s))) [1., -1., 0.5, 2., -0.3, 1.2]; s""",
    "a precision that underflows": """let tau = assume (Gamma 0.001 1000.) in
        iter (lam y. observe y (Gaussian 0. (1. / sqrt tau))) [1., -1., 0.5, 2., -0.3, 1.2]; tau""",
    "a wall that is far away": """let p = assume (Gaussian 0.5 0.25) in
        observe 50 (Binomial 100 p); p""",
    "a condition": """let x = assume (Gaussian 0. 1.) in
        (if x < 0. then weight 0. else observe 3. (Gaussian x 0.3)); x""",
}


@each_method
@pytest.mark.parametrize("name", BROKEN)
def test_failures_that_matter_are_reported(name, method):
    source, expected = BROKEN[name]
    messages = doubted(source, method)[1]
    assert any(expected in message for message in messages), messages


@each_method
@pytest.mark.parametrize("name", SOUND)
def test_wide_priors_stay_quiet(name, method):
    assert not doubted(SOUND[name], method)[1]


def rising(a, k):
    return special.gammaln(a + k) - special.gammaln(a)


# A model whose draws often round to an edge, and its log evidence.
EDGES = {
    "Beta": (
        "let p = assume (Beta 0.01 0.01) in observe 10 (Binomial 10 p); p",
        rising(0.01, 10) - rising(0.02, 10),
    ),
    "Gamma": (
        "let r = assume (Gamma 0.001 1000.) in observe 0 (Poisson r); r",
        -0.001 * math.log(1001),
    ),
    "Dirichlet": (
        """let ps = assume (Dirichlet [0.001, 0.002, 0.001]) in
        observe [0, 4, 0] (Multinomial 4 ps); get ps 1""",
        rising(0.002, 4) - rising(0.004, 4),
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_the_evidence_keeps_draws_that_round_to_an_edge(name, engine):
    source, evidence = EDGES[name]
    result, messages = doubted(source, rt.TemperedSMC(3000))
    assert near(result.log_evidence, evidence, 0.08) and not messages


def test_nuts_goes_where_draws_round_to_an_edge():
    result, _ = doubted(EDGES["Beta"][0], rt.NUTS(samples=4000, target_accept=0.95))
    assert near(
        np.mean(np.array(result.samples) == 1), special.betainc(0.01, 10.01, 2.0**-54), 0.08
    )


@pytest.mark.parametrize("method", METHODS[:2], ids=["TemperedSMC", "NUTS"])
def test_an_edge_without_a_density_is_reported(method):
    messages = doubted("assume (Truncated (Beta 0.01 0.01) 0.5 1.)", method)[1]
    assert any("rounded to an edge" in message for message in messages), messages


@pytest.mark.parametrize(
    "prior",
    ["Beta 2. 3.", "Beta 2e4 3e4", "Gamma 3. 2.", "Chi2 3.", "InverseGamma 3. 2.", "Weibull 2. 3."]
    + ["LogNormal 1. 2.", "Dirichlet [2., 3.]", "Dirichlet [1e4, 2e4, 3e4]"],
)
def test_a_point_is_drawn_and_scored_as_its_draw_is(prior):
    """A mixture of one goes by way of the draw."""
    direct, by_draw = (
        potential_of(module(f"assume ({d})").main) for d in (prior, f"Mixture [1.] [{prior}]")
    )
    points, others = direct.prior_points(4000), by_draw.prior_points(4000)
    for moment in (np.mean, np.std):
        assert np.allclose(moment(points, 0), moment(others, 0), rtol=0, atol=0.1 * others.std())
    for point in points[:3]:
        for density, slopes in (direct(point), in_python(direct, point)):
            assert np.allclose([density, *slopes], np.hstack(by_draw(point)), atol=1e-6)
