"""The coordinates that NUTS starts with, and those that it learns."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.inference.gradient.metric import Metric
from dppl_runtime.inference.gradient.modes import find_modes
from dppl_runtime.inference.gradient.potential import Potential

from support import module, posterior


def learnt(size, count, widths, noise=0.0):
    """From a standard normal that has other widths along some random axes."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(size, len(widths))))[0].T
    exact = Metric(np.zeros(size), np.ones(size), axes, np.array(widths) - 1)
    us = rng.normal(size=(count, size))
    slopes = exact.coordinates(-us + noise * rng.normal(size=us.shape))
    return Metric.diagonal(exact.origin, exact.scale).learnt(exact.points(us), slopes), axes


@pytest.mark.parametrize("count", [25, 60, 300])
def test_noise_gives_next_to_no_axes(count):
    assert len(learnt(1000, count, [], noise=0.8)[0].axes) <= 1


def test_an_axis_is_kept_if_it_pays():
    metric, (narrow, _) = learnt(1000, 400, [0.05, 0.6])
    assert 1 <= len(metric.axes) <= 4
    assert np.linalg.norm(metric.coordinates(metric.origin + narrow)) > 3


def test_in_few_dimensions_a_normal_is_learnt_exactly():
    metric, axes = learnt(5, 100, [0.05, 8.0])
    whitened = metric.coordinates(metric.origin + np.eye(5) + (axes.T * [-0.95, 7]) @ axes)
    assert np.linalg.cond(whitened) < 1.3


def test_one_wrong_scale_among_many_right_ones_is_mended():
    us, widths = np.random.default_rng(0).normal(size=(30, 1000)), np.r_[3.0, np.ones(999)]
    metric = Metric.diagonal(np.zeros(1000), np.ones(1000)).learnt(us * widths, -us / widths)
    assert np.allclose(metric.scale, widths)


@pytest.mark.parametrize("prior", [1e1, 1e4, 1e7])
def test_the_curvature_under_a_prior_of_any_width(prior):
    """The log likelihood of `a` and of `b - a` is `-sqrt(1 + (x / width)^2)`."""
    source = f"""let a = assume (Gaussian 0. {prior}) in let b = assume (Gaussian 0. {prior}) in
    let c = assume (Gaussian 0. {prior}) in
    logWeight (0. - sqrt (1. + 1e4 * a * a) - sqrt (1. + 1e2 * (b - a) * (b - a))); c"""
    with np.errstate(all="ignore"):
        potential = Potential(np.random.default_rng(0), module(source).main, "NUTS")
        (space,) = find_modes(potential).spaces
    hessian = np.array([[1e4 + 1e2, -1e2, 0], [-1e2, 1e2, 0], [0, 0, 0]]) + np.eye(3) / prior**2
    assert np.allclose(space.basis.T @ hessian @ space.basis, np.eye(3), atol=0.01)


def test_widths_that_differ_by_orders_need_little_warm_up():
    source = """create 30 (lam i. let width = pow 10. (int2float i / -5.) in
    let x = assume (Gaussian 0. 1e3) in observe 1. (Gaussian x width); (x - 1.) / width)"""
    draws = np.array(posterior(source, rt.NUTS(600, 30)).samples)
    assert np.abs(draws.mean(0)).max() < 5 / math.sqrt(600)
    assert np.abs(draws.std(0) - 1).max() < 0.2
