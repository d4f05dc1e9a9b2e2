"""The native sampler, against closed forms and against Pyro's."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from support import module, near, posterior, quietly
from warned import doubted

NORMAL = "let mu = assume (Gaussian 0. 1.) in observe 2. (Gaussian mu 1.); mu"
FUNNEL = """
let v = assume (Gaussian 0. 3.) in
let xs = create 9 (lam. assume (Gaussian 0. (exp (v / 2.)))) in v
"""


def test_a_correlated_normal_in_100_dimensions():
    source = """
    let walk = foldl (lam xs. lam. snoc xs (assume (Gaussian (0.95 * get xs (length xs - 1)) 0.3)))
      [assume (Gaussian 0. (0.3 / sqrt (1. - 0.95 * 0.95)))] (create 99 (lam i. i)) in
    mapi (lam i. lam x. x + int2float i) walk
    """
    result = posterior(source, rt.NUTS(2000, 500))
    draws, lags = np.array(result.samples), np.abs(np.subtract.outer(*[np.arange(100)] * 2))
    exact = 0.09 / (1 - 0.95**2) * 0.95**lags
    assert np.abs(draws.mean(0) - np.arange(100)).max() < 0.1
    assert np.abs(np.cov(draws.T) - exact).max() < 0.17
    assert np.mean(np.diag(np.cov(draws.T))) == pytest.approx(exact[0, 0], rel=0.07)
    assert result.effective_sample_size > 400 and not result.divergences


def test_a_metric_is_learnt_where_there_is_no_curvature_to_start_from():
    source = """
    let a = assume (Gaussian 0. 100.) in
    let b = assume (Gaussian a 0.01) in (a, 100. * (b - a))
    """
    result = posterior(source, rt.NUTS(2000, 500, init={"a": 30, "b": 31}))
    assert near(result.sd[0] / 100, 1, 0.07) and near(result.sd[1], 1, 0.07)
    assert result.effective_sample_size > 800


@pytest.mark.parametrize(
    ("distribution", "exact"),
    [
        ("StudentT 3. 0. 1.", stats.t(3)),
        ("HalfCauchy 2.", stats.halfcauchy(scale=2)),
        ("Gamma 0.4 1.", stats.gamma(0.4)),
        ("Beta 0.6 3.", stats.beta(0.6, 3)),
    ],
)
@quietly
def test_heavy_and_skewed_tails(distribution, exact):
    draws = np.array(posterior(f"assume ({distribution})", rt.NUTS(10_000, chains=2)).samples)
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    found = (draws[:, None] < exact.ppf(levels)).mean(0)
    assert (np.abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / 3000)).all()


def test_the_centred_funnel_diverges():
    with pytest.warns(rt.DpplWarning, match="divergences"):
        assert posterior(FUNNEL, rt.NUTS(2000, chains=4)).divergences


@quietly
def test_the_options_and_the_statistics_of_each_step(engine):
    from dppl_runtime.inference.dispatch import outcome_of

    model, count = module(NORMAL).main, 120 if engine == "torchdiffeq" else 3000
    careful = outcome_of(model, rt.NUTS(count, 120, target_accept=0.99, max_depth=2), 1)
    usual = outcome_of(model, rt.NUTS(count, 120), 1)
    assert careful.steps["step_size"][0] < 0.8 * usual.steps["step_size"][0]
    assert careful.steps["tree_depth"].max() == 2 and careful.steps["n_steps"].max() == 3
    assert careful.accept_rate > 0.97 > usual.accept_rate > 0.7
    mu, steps = usual.samples.columns[0], usual.steps
    assert np.allclose(steps["lp"], stats.norm.logpdf(mu) + stats.norm.logpdf(2, mu))
    assert near(float(np.mean(steps["energy"] + steps["lp"])), 0.5, 5 / math.sqrt(count))


@quietly
def test_it_agrees_with_pyros_sampler():
    source = """
    let s = assume (HalfNormal 1.) in let w = assume (Dirichlet [2., 1., 3.]) in
    iter (lam y. observe y (Gaussian (get w 0) s)) [0.1, 1.2, 0.7]; (s, get w 0)
    """
    with rt.settings(engine="torchdiffeq"):
        theirs = posterior(source, rt.NUTS(200, 60))
    ours = posterior(source, rt.NUTS(5000))
    errors = np.array(ours.sd) / math.sqrt(theirs.effective_sample_size)
    assert (np.abs(np.subtract(ours.mean, theirs.mean)) < 4 * errors).all()


def test_chains_are_the_same_on_any_threads_and_on_an_executor():
    def samples(threads, **settings):
        before = torch.get_num_threads()
        torch.set_num_threads(threads)
        pyro.set_rng_seed(1)
        try:
            with rt.settings(**settings):
                return posterior(NORMAL, rt.NUTS(300, 100, chains=3)).samples
        finally:
            torch.set_num_threads(before)

    with ThreadPoolExecutor(2) as pool:
        one, several, elsewhere = samples(1), samples(3), samples(1, executor=pool)
    assert one == several == elsewhere and len({*one[:300]} & {*one[300:]}) == 0


TWO_MODES = "let x = assume (Gaussian 0. 3.) in observe 4. (Gaussian (x * x) 0.1); x"


@pytest.mark.parametrize("start", [-2, 2.5])
@quietly
def test_a_chain_starts_where_it_is_told(start):
    result = posterior(TWO_MODES, rt.NUTS(200, 100, chains=2, init={"x": start}))
    assert near(result.mean, math.copysign(2, start), 0.02)


@quietly
def test_starts_for_repeated_draws():
    source = f"create 3 (lam. {TWO_MODES})"
    for init in ({"x": np.array([2, -2, 2])}, {"x": 2, "x__1": -2}):
        assert near(posterior(source, rt.NUTS(200, 100, init=init)).mean, [2, -2, 2], 0.02)


@pytest.mark.parametrize(
    ("init", "message"),
    [
        ({"sigma": 1}, "`init` names `sigma`, but the draws to start are `s`, `z`"),
        ({"s": -1}, "`s` in `init` is outside its distribution"),
        ({"s": [1, 2]}, "`s` in `init` has not the shape"),
        ({"z": [1, 2, 3]}, "3 values for 2 draws `z`"),
        ({"z": "high"}, "has to give numbers"),
    ],
)
def test_a_bad_start(init, message):
    source = (
        """let s = assume (Gamma 2. 1.) in create 2 (lam. let z = assume (Gaussian 0. s) in z)"""
    )
    with pytest.raises(rt.DpplError, match=message):
        posterior(source, rt.NUTS(10, 10, init=init))


def test_an_error_of_the_program_comes_through():
    source = """let x = assume (Gaussian 0. 1.) in observe 5. (Gaussian x 1.);
    if x > 4. then error "too far" else x"""
    pyro.set_rng_seed(0)
    with pytest.raises(rt.DpplError, match="test.dppl:2: too far"):
        posterior(source, rt.NUTS(5000))


def test_progress_comes_while_chains_run_and_ctrl_c_ends_them(monkeypatch):
    from dppl_runtime.inference.gradient.chain import Chain

    seen, threads = [], threading.active_count()

    def report_progress(chain):
        seen.append(chain)
        if chain.state["done"] > 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(Chain, "report_progress", report_progress)
    with pytest.raises(KeyboardInterrupt):
        posterior(FUNNEL, rt.NUTS(10, warmup=5_000_000, chains=2))
    assert 0 < seen[-1].state["done"] < 5_000_000 and threading.active_count() == threads


@pytest.mark.parametrize("seed", range(4))
def test_chains_start_apart_where_no_peak_is_sought(seed):
    pyro.set_rng_seed(seed)
    source = f"create 310 (lam. assume (Gaussian 0. 1.)); {TWO_MODES}"
    result, messages = doubted(source, rt.NUTS(60, 60, chains=2))
    assert set(np.reshape(result.samples, (2, -1)).mean(1).round()) == {-2, 2}
    assert any("`x`" in message for message in messages)


def test_draws_that_init_leaves_out_start_apart():
    source = f"let y = assume (Gaussian 0. 1.) in {TWO_MODES}"
    result, _ = doubted(source, rt.NUTS(40, 60, chains=8, init={"y": 0}))
    assert set(np.reshape(result.samples, (8, -1)).mean(1).round()) == {-2, 2}


def test_trajectories_that_reach_the_limit_are_reported_once(engine):
    source = "let a = assume (Gaussian 0. 1.) in assume (Gaussian (a * a) 0.02)"
    messages = doubted(source, rt.NUTS(30, 30, chains=2, max_depth=2))[1]
    assert sum("`maxDepth = 2`" in message for message in messages) == 1


def test_a_few_at_the_limit_are_not():
    from dppl_runtime.inference.dispatch import outcome_of

    model = module("assume (StudentT 4. 0. 1.)").main
    outcome = outcome_of(model, rt.NUTS(3000, max_depth=3), 1)
    assert 0 < (outcome.steps["n_steps"] == 7).mean() < 0.2 and not outcome.doubts
