"""Each sample's recorded draws give that sample again."""

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.inference import record
from dppl_runtime.inference.dispatch import outcome_of
from dppl_runtime.inference.particles import importance
from dppl_runtime.inference.replay import replay
from scipy import stats

from support import module, near, quietly

BRANCHING = """
let step = lam xs. lam y.
  let x = if assume (Bernoulli 0.3) then assume (Gaussian (head xs) 2.)
    else head (assume (Dirichlet [1., 2.])) in
  observe y (Gaussian x 0.5); HINT cons x xs
let model = lam. foldl step [0.] [0.5, 2., 1., 0., 0.3, 1.5, 0.2, 0.9]
"""
SMOOTH = """
let model = lam. let x = assume (Gamma 2. 1.) in let ps = assume (Dirichlet [1., 2.]) in
  HINT observe 1. (Gaussian x 0.5); (x, head ps)
"""
METHODS = [
    rt.Importance(300),
    rt.BPF(300),
    rt.BPF(300, resample="likelihood", subsample=True, subsample_size=40),
    rt.APF(100),
    rt.LightweightMCMC(60, chains=2),
    rt.TraceMCMC(60),
    rt.NaiveMCMC(100, chains=2),
    rt.PIMH(10, particles=10),
]


def replayed(source, method):
    """Some live samples, their recorded draws, and the replay of those."""
    model = module(source).model
    with guarded():
        outcome = outcome_of(model, method, 1)
        live = np.flatnonzero(outcome.log_weights > -np.inf)
        live = live[:: 1 + len(live) // 40]
        runs = [outcome.record[at] for at in live]
        return [outcome.samples.one(at) for at in live], runs, replay(model, runs)


@quietly
@pytest.mark.parametrize("hint", ["", "resample;"])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_through_branches_and_resampling(method, hint):
    samples, runs, again = replayed(BRANCHING.replace("HINT", hint), method)
    assert {len(run.sites) for run in runs} == {16}
    assert again.results.values == samples


@quietly
@pytest.mark.parametrize("hint", ["", 'print "";'])
@pytest.mark.parametrize("method", [rt.Importance(30), rt.NUTS(10, 10, chains=2), rt.SVI(5, 10)])
def test_names_and_densities_in_a_batch_and_one_at_a_time(method, hint):
    samples, runs, again = replayed(SMOOTH.replace("HINT", hint), method)
    x, p = np.array(samples).T
    exact = stats.gamma.logpdf(x, 2) + stats.beta.logpdf(p, 1, 2) + stats.norm.logpdf(1, x, 0.5)
    assert [name for name, _ in runs[0].sites] == ["x", "ps"]
    assert near(again.results.values, samples)
    assert near(again.log_densities.tolist(), exact.tolist())


def test_a_record_that_is_too_large_keeps_runs_from_the_posterior(monkeypatch):
    for user in (importance, record):
        monkeypatch.setattr(user, "MOST_DRAWS", 19_000)
    model = module("let model = lam. observe 2. (Gaussian (assume (Gaussian 0. 1.)) 1.)").model
    with guarded():
        kept = outcome_of(model, rt.Importance(20_000), 1).record
    assert not kept.is_whole
    assert sum(map(len, kept.sources)) < 1000
    assert near(np.mean([kept[at].values[0] for at in range(20_000)]), 1, 0.15)


@quietly
def test_a_filter_forgets_the_draws_of_particles_that_died_out(monkeypatch):
    monkeypatch.setattr(record, "MOST_DRAWS", 0)
    monkeypatch.setattr(record, "_WORTH_A_VISIT", 0)
    source = BRANCHING.replace("HINT", "")
    samples, _, again = replayed(source, rt.BPF(30, threshold=1))
    assert again.results.values == samples
    with guarded():
        (journal,) = outcome_of(module(source).model, rt.BPF(300), 1).record.sources
    assert journal.size < 300 * 16 / 2
