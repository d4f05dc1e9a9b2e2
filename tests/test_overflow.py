"""A finite value with a finite derivative gets that derivative, whatever overflows on the way."""

import math

import dppl_runtime as rt
import pytest
import torch
from scipy import special

from support import module, near, quietly, run

FLATTENED = {
    "1. / (1. + exp (-50. * x))": lambda x: 50 * special.expit(50 * x) * special.expit(-50 * x),
    "3. / (1. + x * x * exp (-50. * x))": lambda x: 0.0,
    "tanh (exp (-50. * x))": lambda x: 0.0,
    "exp (-(exp (-50. * x)))": lambda x: 0.0,
    "pow (1. + exp (-50. * x)) -1.": lambda x: 0.0,
}


@pytest.mark.parametrize("x", [-14.15, -14.19, -15.0, -100.0])
@pytest.mark.parametrize("formula", FLATTENED)
def test_in_both_modes_and_to_second_order(formula, x):
    m = module(f"let f = lam x. x + {formula}\nlet slope = diff1A f\nlet bend = diff1A slope")
    point = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    slopes = [m.slope(x), torch.autograd.grad(m.f(point), point)[0]]
    assert near([*slopes, m.bend(x)], [1 + FLATTENED[formula](x)] * 2 + [0], 1e-12)


def test_a_tiny_quotient_keeps_its_derivative():
    m = module("let f = lam x. log (1. / (1. + exp x))\nlet slope = diff1A f")
    point = torch.tensor(500.0, dtype=torch.float64, requires_grad=True)
    assert near([m.slope(500.0), torch.autograd.grad(m.f(point), point)[0]], [-1, -1])


def test_a_steep_switch_inside_a_solve(engine):
    m = module("""
    let y = lam on. solveode (RK4 {stepSize = 0.25}) (lam t. lam y. 1. / (1. + exp (8. * (on - t))))
      (-90., 0.) 3.
    let slope = diff1A (lam on. (y on).1)
    """)
    on = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    assert near([m.slope(1.0), torch.autograd.grad(m.y(on)[1], on)[0]], [-1, -1], 1e-3)


@quietly
def test_nuts_goes_where_a_term_overflows(engine):
    source = """
    infer (NUTS {samples = 200, warmup = 60}) (lam.
      let x = assume (Gaussian 0. 1.) in
      observe 1. (Gaussian (1. / (1. + exp (2000. * x))) 100.); x)
    """
    assert run(source).quantile(0.95) > 1


def test_a_derivative_that_is_lost_names_its_line():
    with pytest.warns(rt.DpplWarning, match="test.dppl:2: this derivative is infinite or NaN"):
        assert not math.isfinite(run("let f = lam x. log (exp (50. * x)) in\ndiff1A f 14.19"))
