"""Pyro's handlers see real distributions at generated sites, and keep their meaning."""

import math
import pickle

import dppl_runtime as rt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer.inspect import get_model_relations
from scipy import stats

from support import module, near

SOURCE = """
let walk = lam u : ().
  foldl (lam xs. lam. let x = assume (Gaussian (head xs) 1e-9) in cons x xs) [0.] [1, 2, 3]
let looped = lam ys.
  let mu = assume (Gaussian 0. 1.) in iter (lam y. observe y (Gaussian mu 1.)) ys; mu
let plated = lam ys.
  let mu = assume (Gaussian 0. 1.) in plate (lam y. observe y (Gaussian mu 1.)) ys; mu
let shares = lam u : (). let ps = assume (Dirichlet [1., 1., 1.]) in ps
"""


@pytest.fixture(scope="module")
def m():
    return module(SOURCE)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def at_a_site(source):
    model = module(f"let model = lam. let x = assume ({source}) in ()").model
    return poutine.trace(model).get_trace().nodes["x"]["fn"]


@pytest.mark.parametrize(
    ("source", "kind", "reference"),
    [
        ("Gaussian 1. 2.", dist.Normal, stats.norm(1, 2)),
        ("LogNormal 0.5 0.4", dist.LogNormal, stats.lognorm(0.4, scale=math.exp(0.5))),
        ("HalfNormal 2.", dist.HalfNormal, stats.halfnorm(scale=2)),
        ("Cauchy 1. 2.", dist.Cauchy, stats.cauchy(1, 2)),
        ("HalfCauchy 2.", dist.HalfCauchy, stats.halfcauchy(scale=2)),
        ("StudentT 4. 1. 2.", dist.StudentT, stats.t(4, 1, 2)),
        ("Gamma 2.5 3.", dist.Gamma, stats.gamma(2.5, scale=3)),
        ("Chi2 3.", dist.Chi2, stats.chi2(3)),
        ("Exponential 4.", dist.Exponential, stats.expon(scale=0.25)),
        ("Beta 0.6 2.5", dist.Beta, stats.beta(0.6, 2.5)),
        ("Uniform -1. 3.", dist.Uniform, stats.uniform(-1, 4)),
        ("Bernoulli 0.3", dist.Bernoulli, stats.bernoulli(0.3)),
        ("Binomial 7 0.3", dist.Binomial, stats.binom(7, 0.3)),
        ("Poisson 2.5", dist.Poisson, stats.poisson(2.5)),
        ("Geometric 0.2", dist.Geometric, stats.geom(0.2, loc=-1)),
    ],
)
def test_a_site_has_pyros_class_with_exact_zeros(source, kind, reference):
    found = pickle.loads(pickle.dumps(at_a_site(source).expand([4])))
    assert isinstance(found, kind) and found.sample().shape == (4,)
    if "Cauchy" not in source:
        assert near((found.mean[0], found.variance[0]), (reference.mean(), reference.var()))
    points = np.array([-2.0, 0.5, 1.0, 9.0])
    density = getattr(reference, "logpdf", None) or reference.logpmf
    np.testing.assert_allclose(found.log_prob(tensor(points)), density(points))
    if hasattr(reference, "pdf") and kind not in (dist.Beta, dist.StudentT):  # torch has none
        np.testing.assert_allclose(found.cdf(tensor(points)), reference.cdf(points), atol=1e-9)


def test_distributions_over_sequences_and_divergences():
    assert near(list(at_a_site("Categorical [1., 0., 3.]").probs), [0.25, 0, 0.75])
    assert at_a_site("Categorical [1., 0., 3.]").log_prob(torch.tensor(1)) == -math.inf
    assert near(list(at_a_site("Multinomial 4 [0.25, 0.75]").mean), [1, 3])
    assert isinstance(at_a_site("Dirichlet [1., 2.]"), dist.Dirichlet)
    assert at_a_site("Bernoulli 0.").log_prob(tensor(1.0)) == -math.inf
    invalid = module("let model = lam. observe 1. (LogNormal 0. -1.)").model
    assert poutine.trace(invalid).get_trace().log_prob_sum() == -math.inf
    other = dist.Exponential(tensor(1.0))
    assert near(
        torch.distributions.kl_divergence(at_a_site("Exponential 2."), other), math.log(2) - 0.5
    )
    assert near(rt.Gamma(2.0, 3.0).variance, 18)


@pytest.mark.parametrize("wrap", [lambda f: f, poutine.trace, poutine.block])
def test_an_intervention_meets_the_repeat_that_it_names(m, wrap):
    done = poutine.do(m.walk, {"x": tensor(10.0), "x__2": tensor(30.0)})
    assert near(wrap(done)(), [30, 10, 10, 0], 1e-6)


@pytest.mark.parametrize("wrap", [lambda f: f, poutine.trace])
def test_two_calls_in_one_run_are_numbered_with_or_without_a_trace(m, wrap):
    twice = pyro.condition(lambda: [m.walk(), m.walk()], {"x": tensor(1.0), "x__4": tensor(5.0)})
    for _ in range(2):
        assert near(wrap(twice)(), [[1, 1, 1, 0], [5, 5, 0, 0]], 1e-6)


def test_hidden_sites_count_and_renamed_ones_do_not(m):
    def sites(model):
        return poutine.trace(model).get_trace().stochastic_nodes

    assert sites(poutine.block(m.walk, hide=["x__1"])) == ["x", "x__2"]
    assert sites(lambda: [scope(m.shares, prefix=p)() for p in "ab"]) == ["a/ps", "b/ps"]


def test_a_value_that_cannot_belong_to_its_site(m):
    for values in ({"y": tensor([1.0, 2.0])}, {"mu": [1.0, 2.0]}):
        with pytest.raises(rt.DpplError, match=r"test.dppl:5: .* shape \(\), .*\(2,\).*`plate`"):
            pyro.condition(m.looped, values)([0.0, 0.0])
    for values in ({"y": tensor([1.0, 2.0, 3.0])}, {"y": tensor([[1.0], [2.0]])}):
        with pytest.raises(rt.DpplError, match=r"`y` has the shape \(2,\)"):
            pyro.condition(m.plated, values)([0.0, 0.0])
    with pytest.raises(rt.DpplError, match=r"`ps` has the shape \(3,\)"):
        pyro.condition(m.shares, {"ps": tensor([0.5, 0.5])})()
    with pyro.plate("many", 2):
        assert poutine.do(m.looped, {"mu": tensor([1.0, 2.0])})([0.0]).tolist() == [1, 2]


def test_a_mask_that_cannot_belong_to_its_site(m):
    mask = torch.tensor([True, False])
    with pytest.raises(rt.DpplError, match="`y` .* a mask of shape .*`plate`"):
        poutine.mask(m.looped, mask=mask)([0.0, 0.0])
    masked = poutine.mask(pyro.condition(m.plated, {"mu": tensor(0.0)}), mask=mask)
    trace = poutine.trace(masked).get_trace([1.0, math.nan])
    assert near(trace.log_prob_sum(lambda name, _: name == "y"), stats.norm.logpdf(1))
    with pytest.raises(rt.DpplError, match="`mu` .* a mask of shape"):
        trace.log_prob_sum()


def test_nan_data_are_reported_unless_masked(m):
    with pytest.raises(rt.DpplError, match="test.dppl:5: .*`y__1` is NaN"):
        poutine.trace(m.looped)([0.0, math.nan])
    with pytest.raises(rt.DpplError, match="test.dppl:7: .*`y` is NaN at index 1"):
        poutine.trace(m.plated)(tensor([0.0, math.nan]))
    mu = tensor(0.0).requires_grad_()
    masked = poutine.mask(pyro.condition(m.plated, {"mu": mu}), mask=torch.tensor([True, False]))
    trace = poutine.trace(masked).get_trace([1.0, math.nan])
    assert near(torch.autograd.grad(trace.log_prob_sum(lambda name, _: name == "y"), mu)[0], 1)


@pytest.mark.parametrize(
    ("mean", "parents"),
    [
        ("solveode (EF {stepSize = 0.5}) (lam t. lam y. -k * y) 1. 1.", ["k"]),
        ("head (odeTrace (EF {stepSize = 0.5}) (lam t. lam y. -y) k [t])", ["k", "t"]),
        ("diff1A (lam a. solveode (EF {stepSize = 0.5}) (lam t. lam y. a * y) 1. 1.) k", ["k"]),
        ("get [1., 2.] z", ["z"]),
        ("(get [(k, 0.), (1., 0.)] z).0", ["k", "z"]),
        ("get [1., 2.] (floorfi t)", ["t"]),
        ("get alpha z", ["z", "alpha"]),
        ("head (plate softplus alpha)", ["alpha"]),
        ("w 1.", ["w"]),
    ],
)
def test_the_graph_has_its_edges(engine, mean, parents):
    m = module(f"""
    let softplus = lam x. if x > 0. then x + log (1. + exp (-x)) else log (1. + exp x)
    let model = lam y.
      let k = assume (Gamma 2. 0.5) in
      let t = assume (Beta 2. 2.) in
      let z = assume (Categorical [0.5, 0.5]) in
      let w = assume (Wiener ()) in
      let alpha = plate (lam. assume (Gaussian 0. 1.)) [1, 2] in
      observe y (Gaussian ({mean}) 1.)""")
    relations = get_model_relations(m.model, (1.0,))
    assert relations["sample_sample"]["y"] == parents
    assert relations["sample_dist"]["y"] == "Normal"
