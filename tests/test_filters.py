"""The filters where particles part ways: unbiased evidence, and work linear in the stages."""

import math

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
from dppl_runtime.batching.lanes import Lanes
from dppl_runtime.inference.particles import alive
from dppl_runtime.inference.particles.waves import Stage
from scipy import special, stats

from support import module, near, posterior, quietly

STEPS = "(create COUNT (lam i. i))"
KEEP = "let keep = lam p. weight (if assume (Bernoulli p) then 1. else 0.) in "
# Each has the evidence 0.5 for a step, or the last one the mean of 0.5 and 0.4 for all steps.
PLACES = {
    "in one branch": (
        "iter (lam. if assume (Bernoulli 0.625) then (keep 0.2; resample) else ()) " + STEPS
    ),
    "in a branch that few avoid": (
        "iter (lam. if assume (Bernoulli 0.99) then (keep (0.49 / 0.99); resample) else ()) "
        + STEPS
    ),
    "in both": (
        "iter (lam. if assume (Bernoulli 0.5) then (keep 0.2; resample) "
        "else (keep 0.8; resample)) " + STEPS
    ),
    "in a recursion": (
        "recursive let go = lam. if assume (Bernoulli 0.4) then () else "
        "(keep (1. / 3.); resample; go ()) in iter (lam. go ()) " + STEPS
    ),
    "in a long branch": (
        f"let series = lam p. iter (lam. keep p; resample) {STEPS} in "
        "if assume (Bernoulli 0.5) then series 0.5 else series 0.4"
    ),
}


def program(place, count):
    """The source, and its log evidence."""
    rates = [0.5, 0.4] if place == "in a long branch" else [0.5]
    exact = special.logsumexp(count * np.log(rates), b=1 / len(rates))
    return KEEP + PLACES[place].replace("COUNT", str(count)), exact


def is_unbiased(main, method, exact, repeats):
    ratios = np.exp([rt.infer(main, method).log_evidence - exact for _ in range(repeats)])
    return abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@quietly
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("method", [rt.BPF(12), rt.APF(2)], ids=["BPF", "APF"])
def test_the_evidence_is_unbiased_wherever_resample_stands(place, method):
    source, exact = program(place, 5 if place == "in a long branch" else 2)
    assert is_unbiased(module(source).main, method, exact, 80)


@quietly
@pytest.mark.parametrize("is_series", [False, True])
def test_the_alive_filter_is_unbiased_under_any_plan(monkeypatch, is_series):
    """These ends lie inside branches, and the waves are too small, so that lanes are suspended."""
    ends = [((0, 0), (0, 0), (0, 1)), ((0, 0), (0, 1)), ((0, 0), (0, 2), (0, 2))]
    plan = [Stage(end, 5.0, is_series) for end in ends]
    monkeypatch.setattr(alive, "planned", lambda *_: plan)
    source, exact = program("in a recursion", 3)
    assert is_unbiased(module(source).main, rt.APF(3), exact, 80)


@quietly
@pytest.mark.parametrize("place", PLACES)
def test_the_alive_filter_seldom_replays_the_run(monkeypatch, place):
    starts, run = [], Lanes.run
    monkeypatch.setattr(Lanes, "run", lambda *given: starts.append(1) or run(*given))
    source, exact = program(place, 80)
    result = posterior(source, rt.APF(500))
    assert near(result.log_evidence, exact, 1.5)
    assert len(result.samples) == 500
    assert len(starts) < 30


@quietly
def test_the_alive_filter_outlives_an_impossible_branch():
    source = f"""{KEEP} let series = lam last. iter (lam. keep 0.3; resample) {STEPS}; keep last in
    let c = assume (Bernoulli 0.5) in (if c then series 1. else (series 0.; ())); c"""
    result = posterior(source.replace("COUNT", "12"), rt.APF(300))
    assert set(result.samples) == {True}
    assert near(result.log_evidence, math.log(0.5 * 0.3**12), 0.9)


@pytest.mark.parametrize(
    ("option", "is_resampled"),
    [("auto", True), ("likelihood", True), ("align", False), ("manual", False)],
)
@quietly
def test_which_options_resample_inside_a_branch(option, is_resampled):
    source = """let x = assume (Gaussian 0. 1.) in
    let tilt = lam. if x > 0. then (logWeight (3. * x); assume (Beta 1. 1.)) else 0. in
    tilt (); logWeight (if x > 0. then -3. * x else 0.); x"""
    result = posterior(source, rt.BPF(400, resample=option))
    assert (len(set(result.samples)) < 400) == is_resampled


def test_a_filter_does_not_resample_where_no_draw_follows():
    source = "let x = assume (Gaussian 0. 1.) in iter (lam y. observe y (Gaussian x 1.)) YS; x"
    result = posterior(source.replace("YS", str([1.0] * 15)), rt.BPF(3000))
    assert len(set(result.samples)) == 3000
    assert near(result.mean, 15 / 16, 0.04)


@quietly
@pytest.mark.parametrize("method", [rt.Importance(4000), rt.BPF(4000), rt.APF(4000)], ids=str)
def test_a_branching_process_with_weights_and_captured_draws(method):
    """The mean of w to the size of the tree is the least root of g = w (1 - p + p g²)."""
    source = """let p = assume (Uniform 0.2 0.45) in
    recursive let size = lam. weight 0.9; if assume (Bernoulli p) then 1 + size () + size () else 1
    in size (); p"""
    p = np.linspace(0.2, 0.45, 1001)
    g = (1 - np.sqrt(1 - 4 * 0.81 * p * (1 - p))) / (1.8 * p)
    result = posterior(source, method)
    assert near(result.log_evidence, math.log(g.mean()), 0.03)
    assert near(result.mean, p @ g / g.sum(), 0.006)


def test_an_inference_leaves_pyro_as_it_was():
    with pytest.raises(rt.DpplError):
        posterior("get [1.] (assume (UniformDiscrete 0 1))", rt.BPF(50))
    assert (pyro.sample, pyro.factor) == (pyro.primitives.sample, pyro.primitives.factor)


@quietly
@pytest.mark.parametrize(
    "method",
    [rt.Importance(3000), rt.BPF(3000), rt.APF(3000), rt.LightweightMCMC(3000, global_prob=0.5)],
    ids=str,
)
def test_a_flat_draw_weighs_as_much_as_its_interval_is_long(method):
    result = posterior("let top = assume (Uniform 0. 4.) in assume (Flat 0. top); top", method)
    assert near(result.mean, 8 / 3, 0.15)
    assert result.log_evidence is None or near(result.log_evidence, math.log(2), 0.05)
