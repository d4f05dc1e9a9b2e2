"""`infer` applies a caller's scale and mask, or refuses them."""

import math

import dppl_runtime as rt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from support import module, near

PARTS = """let prior = lam u : (). assume (Gaussian 0. 1.)
let seen = lam x. lam y. plate (lam y. observe y (Gaussian x 1.)) [y]; ()
let pulled = lam x. lam y. logWeight (-0.5 * (x - y) * (x - y))
"""
every_method = pytest.mark.parametrize(
    "method",
    [
        rt.Importance(),
        rt.BPF(),
        rt.APF(),
        rt.LightweightMCMC(3000),
        rt.TraceMCMC(3000),
        rt.NaiveMCMC(),
        rt.PIMH(400, particles=10),
        rt.NUTS(1500, 200),
        rt.MAP(),
        rt.TemperedSMC(),
        rt.SVI(300, 2000),
    ],
    ids=lambda method: type(method).__name__,
)


@pytest.fixture(scope="module")
def parts():
    return module(PARTS)


def is_normal(fit, mean, precision):
    sd = 0 if fit.method == "MAP" else precision**-0.5
    return near([fit.mean, fit.sd], [mean, sd], 0.08)


@every_method
def test_observations_and_factors(parts, method):
    def model():
        x = parts.prior()
        with poutine.scale(scale=2.0):
            parts.seen(x, 1.0)
            with poutine.scale(scale=torch.tensor(0.25)):
                parts.pulled(x, -1.0)
        with poutine.mask(mask=False):
            parts.seen(x, 50.0)
        with poutine.mask(mask=torch.tensor(False)):
            parts.pulled(x, 50.0)
        return x

    assert is_normal(rt.infer(model, method), 1.5 / 3.5, 3.5)


@every_method
def test_a_scale_around_a_model_counts_for_its_prior_too(parts, method):
    def model():
        x = parts.prior()
        parts.seen(x, 1.0)
        return x

    assert is_normal(rt.infer(poutine.scale(model, 3.0), method), 0.5, 6)


def test_the_evidence_of_a_scaled_model_that_branches():
    source = """let x = assume (Gaussian 0. 1.) in
    (if x > 0. then observe x (Gaussian 0. 1.) else observe 0. (Gaussian x 1.)); x"""
    fit = rt.infer(poutine.scale(module(source).main, 2.0), rt.BPF(20_000))
    assert near(fit.log_evidence, math.log((2 * math.pi) ** -1.5 / 2), 0.03)


def test_each_element_has_its_own_power():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        mask, scale = torch.tensor([True, False, True]), torch.tensor([0.5, 1.0, 1.5])
        with pyro.plate("rows", 3), poutine.scale(scale=scale), poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor([3.0, math.nan, 0.0]))
            pyro.factor("pull", -0.5 * (x - torch.tensor([1.0, math.inf, 0.0])) ** 2)
        return x

    assert is_normal(rt.infer(model, rt.Importance(500)), 2 / 5, 5)


def test_a_given_subsample_stands_for_the_whole_plate():
    def model():
        x = pyro.sample("x", rt.Gaussian(0.0, 1.0))
        for row in pyro.plate("rows", 3, subsample=torch.tensor([2])):
            pyro.sample("y", rt.Gaussian(x, 1.0), obs=[9.0, 9.0, 1.0][row])
        return x

    assert is_normal(rt.infer(model), 0.75, 4)


def test_the_pointwise_values_of_a_scaled_model(parts):
    def model():
        parts.seen(x := parts.prior(), 1.0)
        with poutine.mask(mask=False):
            parts.seen(x, 50.0)
        return x

    data = rt.infer(poutine.scale(model, 2.0), rt.Importance(2000)).to_arviz()
    x = data.posterior["prior_draw"].values.ravel()
    assert np.allclose(data.log_likelihood["y"].values.ravel(), 2 * stats.norm.logpdf(1, x))
    assert near((data.posterior_predictive["y"].values.ravel() - x).std(), 1, 0.06)


def test_handlers_around_infer_see_none_of_its_sites(parts):
    with poutine.scale(scale=9.0), poutine.mask(mask=False):
        assert is_normal(rt.infer(parts.prior), 0, 1)


@every_method
def test_what_is_refused(parts, method):
    def one_mask_for_each_row():
        x = parts.prior()
        with poutine.mask(mask=torch.tensor([True, False])):
            parts.seen(x, 1.0)

    def subsampled():
        x = parts.prior()
        for row in pyro.plate("rows", 3, subsample_size=2):
            parts.seen(x, float(row))

    for model, words in [
        (poutine.mask(parts.prior, False), "is masked"),
        (one_mask_for_each_row, r"mask of shape \(2,\)"),
        (subsampled, "random subsample"),
    ]:
        with pytest.raises(rt.DpplError, match=words):
            rt.infer(model, method)
