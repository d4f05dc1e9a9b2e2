"""Diagnostics, and results that must be right or else come with a warning."""

import math
import re

import arviz
import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.results.statistics import chain_diagnostics
from IPython.lib.pretty import pretty
from scipy import signal, stats

from support import module, near, posterior, python, quietly
from warned import doubted

CHAINS = {
    "independent": lambda noise: noise,
    "correlated": lambda noise: signal.lfilter([1], [1, -0.95], noise),
    "antithetic": lambda noise: signal.lfilter([1], [1, 0.7], noise),
    "drifting": lambda noise: noise.cumsum(1),
    "heavy-tailed": lambda noise: 1 / noise,
    "of unequal spread": lambda noise: noise * np.arange(1, len(noise) + 1)[:, None] ** 2,
    "tied": lambda noise: np.round(noise),
}


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 9)])
@pytest.mark.parametrize("kind", CHAINS)
def test_diagnostics_equal_those_of_arviz(kind, shape):
    draws = CHAINS[kind](np.random.default_rng(0).standard_normal(shape))
    exact = arviz.ess(draws, method="bulk"), arviz.rhat(draws), arviz.ess(draws, method="tail")
    assert chain_diagnostics(draws) == pytest.approx(exact, rel=1e-9)


def test_the_worst_parameter_is_reported_and_named():
    source = """let easy = assume (Gaussian 0. 1.) in let hard = assume (Gaussian 0. 1.) in
    observe 1. (Gaussian hard 0.01); (easy, hard, 7.)"""
    result, (message,) = doubted(source, rt.LightweightMCMC(1000, chains=3))
    hard = np.array(result.samples)[:, 1].reshape(3, -1)
    found = result.effective_sample_size, result.tail_effective_sample_size, result.r_hat
    assert near(found, (arviz.ess(hard), arviz.ess(hard, method="tail"), arviz.rhat(hard)))
    assert "for `hard`" in message and "easy" not in message


@pytest.mark.parametrize("result", ["(free, pinned)", "(free, exp pinned)", "free"])
def test_a_draw_that_never_moved_is_the_worst_case(folder, result):
    source = f"""let free = assume (Gaussian 0. 1.) in let pinned = assume (Gaussian 0. 1.) in
    weight (if absf (pinned - 3.) < 0.02 then 1. else 0.); {result}"""
    fit, (message,) = doubted(source, rt.LightweightMCMC(600))
    fit.save("fit.json")
    assert "never moved `pinned`" in message
    for one in (fit, rt.Posterior.load("fit.json")):
        assert (one.effective_sample_size, one.r_hat) == (1, math.inf)


def test_a_constant_of_the_result_is_no_cause_for_doubt():
    source = "weight (if assume (Bernoulli 0.5) then 1. else 0.); (assume (Gaussian 0. 1.), 2., 3)"
    assert doubted(source, rt.LightweightMCMC(2000))[1] == []


@pytest.mark.parametrize("drift", [False, True])
@pytest.mark.parametrize(
    "draw", ["Beta a a", "Gamma (0.02 * a) 1.", "Dirichlet [0.05 * a, 0.05 * a, 0.05 * a]"]
)
@quietly
def test_a_chain_keeps_the_prior_over_draws_that_round_to_an_edge(draw, drift):
    source = f"let a = assume (Uniform 0.001 0.1) in assume ({draw}); a"
    method = rt.LightweightMCMC(10_000, drift=drift, drift_scale=0.05)
    assert near(posterior(source, method).mean, 0.0505, 0.003)


@pytest.mark.parametrize("method", [rt.LightweightMCMC(12_000), rt.TraceMCMC(12_000)])
def test_a_posterior_over_draws_that_round_to_an_edge(method):
    source = """let a = assume (Uniform 0.0005 0.004) in
    let ps = assume (Dirichlet [a, 0.001, 1.]) in
    weight (if head ps > 1e-100 then 4. else 1.); (a, assume (Bernoulli 0.5))"""
    a = np.linspace(0.0005, 0.004, 2000)
    likelihood = 1 + 3 * stats.beta.sf(1e-100, a, 1.001)
    assert near(posterior(source, method).mean[0], a @ likelihood / likelihood.sum(), 8e-5)


@pytest.mark.parametrize("after", ["mu", "mu + assume (Gaussian 0. 1e-6)"])
def test_a_filter_that_collapses_inside_a_branch(after):
    source = f"""let mu = assume (Gaussian 0. 100.) in
    let series = lam sd. iter (lam y. observe y (Gaussian mu sd)) (create 9 (lam i. 3.)) in
    (if assume (Bernoulli 0.5) then series 0.01 else series 0.02); {after}"""
    result, (message,) = doubted(source, rt.BPF(3000))
    assert re.search(r"down to 1\.\d effective particles at test.dppl:2", message)
    if after == "mu":
        assert result.effective_sample_size <= len(set(result.samples)) + 1e-6


def test_no_doubt_hides_another():
    lines = [f"assume (Gamma (assume (Gaussian 2. 1.)) {scale}.);" for scale in range(1, 6)]
    source = "\n".join(
        [*lines, "weight (assume (Gaussian -1.2 1.));", "log (assume (Beta 1. 1.) - 0.5)"]
    )
    said = "\n".join(doubted(source, rt.Importance(20_000))[1])
    wanted = [f"weight 0 at test.dppl:{line}" for line in range(1, 6)]
    assert [text for text in [*wanted, "particles are dead", "`log`"] if text not in said] == []


def test_each_doubt_of_inner_inferences_is_reported_once():
    source = """let a = infer (Importance {particles = 50}) (lam.
      observe 0. (Gaussian (assume (Gaussian 0. 1.)) 1e-3)) in
    let b = infer (Importance {particles = 50}) (lam. assume (Gamma (assume (Cauchy 0. 1.)) 1.)) in
    assume b"""
    first, second = doubted(source, rt.Importance(20))[1]
    assert first.startswith("test.dppl:1: 20 times an inner `infer` warns: the effective sample")
    assert second.startswith("test.dppl:3: 20 times") and "`Gamma`" in second


@pytest.mark.parametrize("method", [rt.Importance(50), rt.BPF(50), rt.APF(50), rt.NaiveMCMC(50)])
def test_a_parameter_that_is_invalid_in_every_run(method):
    source = "let k = assume (Uniform 1. 1.001) in\nobserve 0 (Poisson (-1e-8 * k)); k"
    messages = []
    try:
        result, messages = doubted(source, method)
        rt.expectation(result)
    except rt.DpplError as error:
        messages.append(str(error))
    assert len(messages) == (1 if isinstance(method, rt.APF) else 2)
    for message in messages:
        assert all(word in message for word in ("test.dppl:2", "-1e-08", "`maxf", "`atol`"))
        assert not re.search("data|observations", message)


TWO_MODES = "let x = assume (Gaussian 0.15 1.) in observe 4. (Gaussian (x * x) 0.1); x"


def test_chains_are_spread_over_the_modes():
    result, messages = doubted(TWO_MODES, rt.NUTS(60, 40, chains=3))
    assert sorted(np.reshape(result.samples, (3, -1)).mean(1).round()) == [-2, 2, 2]
    assert result.r_hat > 1.2
    (message,) = [message for message in messages if "2 modes" in message]
    lower = 1 / (1 + stats.norm.pdf(2, 0.15) / stats.norm.pdf(-2, 0.15))
    assert f"about {lower:.0%} near x = -2" in message


@pytest.mark.parametrize("method", [rt.NUTS(30, 30), rt.SVI(30, 100)])
def test_a_mode_is_reported_only_if_it_has_mass(engine, method):
    assert any("modes" in message for message in doubted(TWO_MODES, method)[1])
    lopsided = TWO_MODES.replace("0.15", "2.")
    assert not any("modes" in message for message in doubted(lopsided, method)[1])


def test_a_bent_ridge_is_one_mode():
    source = """let x = assume (Gaussian 0. 1.) in let y = assume (Gaussian 1. 1.) in
    observe 0. (Gaussian (y + x * x * x) 0.003); x"""
    assert not any("modes" in message for message in doubted(source, rt.NUTS(2, 0))[1])


def test_a_gradient_that_is_not_finite_is_reported_and_cuts_nothing_off():
    """A hand-written model, whose `sqrt` has an infinite slope wherever `x` is below -0.3."""
    m = module(
        "let see = lam x.\nobserve 0. (Gaussian x 1.)\nlet draw = lam. assume (Gaussian 0. 1.)"
    )

    def model():
        x = m.draw()
        m.see(x + 0 * (x * (x > -0.3)).square().sqrt() if hasattr(x, "sqrt") else x)
        return x

    with rt.settings(engine="torchdiffeq"), pytest.warns(rt.DpplWarning) as caught:
        result = rt.infer(model, rt.NUTS(60, 0))
    (message,) = [str(w.message) for w in caught if "gradient is not finite" in str(w.message)]
    assert message.startswith("test.dppl:2")
    assert min(result.samples) < -0.5


@quietly
def test_the_line_of_the_operation_whose_slope_overflows(engine):
    source = """let x = assume (Gaussian 0. 1.) in
    let y = pow (1e-320 * (2. + sin x)) 0.001 in
    observe 0. (Gaussian y 1.); x"""
    potential = Potential(np.random.default_rng(0), module(source).main, "NUTS")
    exact = stats.norm.logpdf(0) + stats.norm.logpdf(2e-320**0.001)
    assert near(potential(np.zeros(1))[0], exact, 1e-6)
    assert [doubt.where for doubt in potential.doubts()] == ["test.dppl:2"]


def test_a_deep_list_is_observed_under_a_posterior(folder):
    (folder / "deep.dppl").write_text("""
    type L in con Nil : () -> L in con Cons : (Int, L) -> L in
    let long = lam n. foldl (lam l. lam i. Cons (i, l)) (Nil ()) (create n (lam i. i)) in
    let lists = Empirical [(log 0.25, long 100000), (log 0.75, long 3)] in
    infer (Importance {particles = 2}) (lam. observe (long 100000) lists)""")
    assert (
        f"log evidence: {math.log(0.25):.4f}"
        in python("-m", "dppl2pyro", "run", "deep.dppl").stdout
    )


def test_ipython_shows_the_table():
    result = posterior("assume (Gaussian 0. 1.)", rt.Importance(100))
    assert pretty(result) == str(result)
