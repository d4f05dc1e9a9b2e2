"""Programs that are hard to run as a batch still give the right answer, and stay batched."""

import math
import tracemalloc

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.inference.particles import importance
from dppl_runtime.inference.runs import BatchRun

from support import module, near, posterior


@pytest.fixture
def draws(monkeypatch):
    """The number of lanes of each draw."""
    widths, choose = [], BatchRun.choose
    monkeypatch.setattr(
        BatchRun, "choose", lambda run, d: widths.append(run.lanes.frame.width) or choose(run, d)
    )
    return widths


@pytest.mark.parametrize(
    ("source", "mean", "most_draws"),
    [
        (
            (
                "foldl (lam x. lam. if assume (Bernoulli 0.5) then x + assume (Beta 1. 1.) "
                "else x) 0. (create 20 (lam i. i))"
            ),
            5,
            40,
        ),
        (
            "recursive let go = lam n. if assume (Bernoulli 0.2) then n else go (n + 1.) in go 0.",
            4,
            150,
        ),
        (
            (
                "let mus = create 5 (lam i. assume (Gaussian (int2float i) 1.)) in "
                "get mus (assume (UniformDiscrete 0 4)) + assume (Beta 1. 1.)"
            ),
            2.5,
            7,
        ),
        ("foldl addf 0. (create (assume (Binomial 4 0.5)) (lam. assume (Exponential 1.)))", 2, 11),
        (
            (
                "let f = get [sin, lam x. 2. * x] (assume (UniformDiscrete 0 1)) in "
                "f (assume (Uniform 0. pi))"
            ),
            1 / math.pi + math.pi / 2,
            3,
        ),
    ],
)
def test_particles_that_agree_stay_together(draws, source, mean, most_draws):
    assert near(posterior(source, rt.Importance(8000)).mean, mean, 0.2)
    assert len(draws) <= most_draws


def test_a_branch_not_taken_neither_fails_nor_prints(capsys):
    source = """
    let n = assume (Poisson 1.) in
    (if n < 0 then print "never"; error "never" else ());
    if n == 0 then 0 else divi 6 n + head (create n (lam i. i))
    """
    assert set(posterior(source, rt.Importance(3000)).samples) == {0, 1, 2, 3, 6}
    assert capsys.readouterr().out == ""


def test_a_dead_particle_cannot_fail():
    source = (
        "let i = assume (UniformDiscrete 0 2) in weight (if i < 2 then 1. else 0.); get [1., 3.] i"
    )
    result = posterior(source, rt.Importance(3000))
    assert near(result.mean, 2, 0.1)
    assert len(result.samples) == 3000


def test_a_live_particle_fails_at_its_line():
    with pytest.raises(rt.DpplError, match="test.dppl:2: index 2"):
        posterior("let i = assume (UniformDiscrete 0 2) in\nget [1., 3.] i", rt.Importance(300))


def test_each_particle_prints_once_and_in_order(capsys):
    source = 'let n = assume (Poisson 3.) in print "n="; printLn (int2string n); n'
    samples = posterior(source, rt.Importance(30)).samples
    assert capsys.readouterr().out.split() == [f"n={n}" for n in samples]


def test_integers_never_wrap_around():
    source = "let n = assume (UniformDiscrete 2 9) in (n, foldl muli 1 (create 30 (lam. n)))"
    assert all(power == n**30 for n, power in posterior(source, rt.Importance(40)).samples)


def test_derivatives_whose_shape_differs_by_particle():
    source = (
        "let a = assume (Gaussian 0. 1.) in "
        "(a, diff1P (lam x. if x > 0. then [x * x] else [x, 3. * x]) a)"
    )
    for a, slopes in posterior(source, rt.Importance(60)).samples:
        assert near(slopes, [2 * a] if a > 0 else [1, 3])


def test_memory_is_that_of_a_chunk():
    m = module(
        "let model = lam. foldl (lam x. lam. assume (Gaussian x 1.)) 0. (create 40 (lam i. i))"
    )
    tracemalloc.start()
    result = rt.infer(m.model, rt.Importance(1_000_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert near(result.sd, math.sqrt(40), 0.03)
    assert peak < 10 * 8 * 1_000_000  # all draws at once would take four times as much


def test_a_long_run_takes_fewer_lanes(draws, monkeypatch):
    monkeypatch.setattr(importance, "_TAPE_BUDGET", 10_000)
    result = posterior(
        "foldl (lam x. lam. assume (Gaussian x 1.)) 0. (create 100 (lam i. i))", rt.Importance(1000)
    )
    assert len(np.unique(result.samples)) == 1000
    assert draws[-1] < 100


@pytest.mark.parametrize(
    ("use", "exact"),
    [
        ("path k", lambda k, t: -t * np.exp(-k * t)),
        ("reverse (path k)", lambda k, t: (-t * np.exp(-k * t))[::-1]),
        ("map (lam y. k * y) (path k)", lambda k, t: (1 - k * t) * np.exp(-k * t)),
        ("diff1A path k", lambda k, t: t * t * np.exp(-k * t)),
        (
            "let ys = path k in zipWith addf (diff1A (lam c. map (mulf c) ys) 2.) ys",
            lambda k, t: -2 * t * np.exp(-k * t),
        ),
    ],
    ids=["whole", "reordered", "row by row", "twice", "inside another derivative"],
)
def test_the_derivative_of_a_long_trace(use, exact, engine):
    source = f"""let times = create 20 (lam i. 0.05 * int2float (i + 1)) in
    let path = lam k. odeTrace (RK4 {{stepSize = 0.05}}) (lam t. lam y. -k * y) 1. times in
    let k = assume (Uniform 0.5 1.) in (k, diff1A (lam k. {use}) k)"""
    for k, slopes in posterior(source, rt.Importance(30)).samples:
        assert near(slopes, list(exact(k, 0.05 * np.arange(1, 21))), 1e-5)
