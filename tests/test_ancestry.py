"""A filter counts the effective sample size of each number by its ancestors."""

import dppl_runtime as rt
import numpy as np
import pytest

from support import near
from warned import doubted

_rng = np.random.default_rng(3)
YS = (_rng.normal(size=150).cumsum() + _rng.normal(0, 0.5, 150)).round(2).tolist()
SERIES = f"""let series = lam s. foldl (lam x. lam y.
  let x = assume (Gaussian x s) in observe y (Gaussian x 0.5); x) 0. {YS} in
"""
STATIC = SERIES + "let s = assume (LogNormal 0. 0.5) in let x = series s in "
filters = pytest.mark.parametrize("method", [rt.BPF(1000), rt.APF(1000)], ids=["BPF", "APF"])


def size_of_distinct(values, fit):
    merged = np.bincount(np.unique(values, return_inverse=True)[1], fit.log_weights.exp().numpy())
    return 1 / np.square(merged).sum()


def column(fit, name):
    header, *rows = str(fit).split("\n\n")[0].splitlines()
    end = header.index(name) + len(name)
    return {row.split()[0]: row[end - len(name) : end].strip() for row in rows}


@filters
def test_each_number_has_its_own_size(method):
    fit, (warning,) = doubted(STATIC + "{s = s, x = x, one = 1., sum = x + s}", method)
    size = size_of_distinct([sample.s for sample in fit.samples], fit)
    assert near(fit.effective_sample_size, size) and size < 10
    assert f"only {size:.1f} of 1000, for `s`" in warning
    sizes = column(fit, "ESS")
    assert (sizes["s"], sizes["one"]) == (f"{size:.0f}", "")
    assert int(sizes["x"]) > 100 and sizes["sum"] == sizes["x"]


@pytest.mark.parametrize(
    "source",
    [
        STATIC + "exp (2. * s) / s",
        STATIC + "solve (lam (t, y). -s * y) 1. 0.02",
        STATIC + "diff1A (lam r. r * r * r) s",
        STATIC + "if x > 0. then (let y = assume (Gaussian x 1.) in 2. * s) else 2. * s",
        SERIES
        + """let part = lam m. let s = assume (LogNormal m 0.5) in series s; s in
        if assume (Bernoulli 0.5) then part 0. else part 0.1""",
    ],
    ids=["arithmetic", "solve", "diff", "after a branch", "in branches"],
)
def test_what_is_computed_from_an_early_draw_has_its_size(source):
    fit, warnings = doubted(source, rt.BPF(1000))
    assert near(fit.effective_sample_size, size_of_distinct(fit.samples, fit))
    assert any("effective sample size is only" in warning for warning in warnings)


def test_a_parameter_with_one_value_left_is_no_constant():
    fit, warnings = doubted(STATIC + "2. * s", rt.BPF(40))
    assert len(set(fit.samples)) == 1 and any("only 1.0 of 40" in w for w in warnings)


@filters
@pytest.mark.parametrize(
    "result",
    [
        "x",
        "(x > -9., if x > 900. then 1. else 0., floorfi x)",
        "(3., s > 0.)",
        "assume (Poisson s)",
    ],
)
def test_few_values_are_no_collapse(method, result):
    fit, warnings = doubted(STATIC + result, method)
    assert not warnings and fit.effective_sample_size > 100


@filters
def test_a_discrete_draw_that_the_data_decide(method):
    source = (
        "let b = assume (Bernoulli 0.5) in series (if b then 1. else 4.); (b, if b then 1. else 2.)"
    )
    fit, warnings = doubted(SERIES + source, method)
    assert near(fit.mean, (1, 1)) and not warnings


@pytest.mark.parametrize("particles", [150, 1000])
def test_a_discrete_draw_that_chance_decides(particles):
    source = "let b = assume (Bernoulli 0.5) in series 1.; b"
    assert any("for `b`" in w for w in doubted(SERIES + source, rt.BPF(particles))[1])


def test_the_lowest_size_is_saved(folder):
    fit, _ = doubted(STATIC + "(s, x)", rt.BPF(300))
    fit.save("fit.json")
    assert rt.Posterior.load("fit.json").effective_sample_size == fit.effective_sample_size < 10
