"""`TemperedSMC` and `MAP`, against closed forms and quadrature."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from support import near, posterior

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")


def test_two_modes_of_unequal_mass(engine):
    source = """let x = assume (Gaussian 1. 2.) in observe 4. (Gaussian (x * x) 0.05);
    if x > 0. then 1. else 0."""
    masses = [
        integrate.quad(lambda x: stats.norm.pdf(x, 1, 2) * stats.norm.pdf(4, x * x, 0.05), *ends)[0]
        for ends in ((-2.2, -1.8), (1.8, 2.2))
    ]
    result = posterior(source, rt.TemperedSMC(4000))
    assert near(result.mean, masses[1] / sum(masses), 0.03)
    assert abs(result.log_evidence - math.log(sum(masses))) < 0.1


def test_the_evidence_of_a_hierarchy_in_31_dimensions():
    ys = np.random.default_rng(0).normal(3, 1, 30).round(2)
    source = f"""let mu = assume (Gaussian 0. 5.) in
    iter (lam y. observe y (Gaussian (assume (Gaussian mu 1.)) 0.3)) {ys.tolist()}; mu"""
    exact = stats.multivariate_normal(np.zeros(30), 25 + 1.09 * np.eye(30)).logpdf(ys)
    result, precision = posterior(source, rt.TemperedSMC(1500)), 30 / 1.09 + 1 / 25
    assert abs(result.log_evidence - exact) < 0.5
    assert abs(result.mean - ys.sum() / 1.09 / precision) < 0.03
    assert result.sd == pytest.approx(precision**-0.5, rel=0.1)


def test_runs_without_weight_count_in_the_evidence(engine):
    source = """let p = assume (Uniform -1. 1.) in
    (if p < 0. then weight 0. else observe 7 (Binomial 10 p)); p"""
    result = posterior(source, rt.TemperedSMC(4000))
    assert abs(result.log_evidence - math.log(0.5 / 11)) < 0.08 and near(result.mean, 2 / 3, 0.015)


def test_a_rate_in_an_ode():
    source = """let k = assume (Uniform 0. 5.) in
    observe 0.3 (Gaussian (solveode (Dopri5 {}) (lam t. lam y. -k * y) 1. 1.) 0.01); k"""
    mass, first = (
        integrate.quad(lambda k: k**n * stats.norm.pdf(0.3, math.exp(-k), 0.01) / 5, 1, 1.5)[0]  # noqa: B023
        for n in (0, 1)
    )
    result = posterior(source, rt.TemperedSMC())
    assert abs(result.log_evidence - math.log(mass)) < 0.15
    assert near(result.mean, first / mass, 0.004)


def test_too_few_particles_and_impossible_data():
    with pytest.warns(rt.DpplWarning, match="may be wrong"):
        posterior("create 20 (lam. assume (Gaussian 0. 1.))", rt.TemperedSMC(30))
    with pytest.warns(rt.DpplWarning, match="every run has weight 0"):
        result = posterior("observe 2. (Uniform 0. (assume (Beta 1. 1.)))", rt.TemperedSMC(50))
    assert result.log_evidence == -math.inf


def test_nuts_points_to_tempering():
    with pytest.warns(rt.DpplWarning, match="2 modes.*`TemperedSMC`"):
        posterior("let x = assume (Gaussian 0. 2.) in observe 4. (Gaussian (x * x) 0.1)", rt.NUTS())


@pytest.mark.parametrize(
    ("source", "mode"),
    [
        ("let p = assume (Beta 3. 2.) in observe 7 (Binomial 10 p); p", 9 / 13),
        ("assume (LogNormal 1. 0.5)", math.exp(0.75)),
        ("assume (Dirichlet [2., 3., 5.])", [1 / 7, 2 / 7, 4 / 7]),
        ("let x = assume (Uniform 0. 1.) in observe 2. (Gaussian x 1.); x", 1),
        ("assume (Exponential 2.)", 0),
        ("let x = assume (Gaussian 0.1 2.) in logWeight (-absf (x * x - 4.) * 5.); x", 2),
    ],
)
def test_the_mode_has_no_jacobian(engine, source, mode):
    result = posterior(source, rt.MAP())
    assert len(result.samples) == 1 and near(result.mean, mode, 1e-6)


def test_the_mode_of_an_ode_model():
    ts, ys = np.array([1.0, 2, 4, 8]), np.array([0.9, 2.1, 6.8, 9.9])
    source = f"""let r = assume (LogNormal 0. 1.) in let top = assume (Gaussian 8. 5.) in
    let xs = odeTrace (Dopri5 {{}}) (lam t. lam x. r * x * (1. - x / top)) 0.3 {ts.tolist()} in
    iter (lam (x, y). observe y (Gaussian x 0.2)) (zip xs {ys.tolist()}); (r, top)"""

    def loss(point):
        r, top = point
        xs = top * special.expit(r * ts + special.logit(0.3 / top))
        prior = stats.lognorm.logpdf(r, 1) + stats.norm.logpdf(top, 8, 5)
        return -prior - stats.norm.logpdf(ys, xs, 0.2).sum()

    exact = optimize.minimize(loss, [1, 10], method="Nelder-Mead", tol=1e-11).x
    assert near(posterior(source, rt.MAP()).mean, tuple(exact), 1e-6)


def test_a_density_without_a_mode_and_one_with_two():
    hierarchy = """let tau = assume (HalfNormal 1.) in
    iter (lam y. observe y (Gaussian (assume (Gaussian 0. tau)) 1.)) [0.3, -0.5, 0.1]; tau"""
    with pytest.warns(rt.DpplWarning, match="no highest point|not converged"):
        posterior(hierarchy, rt.MAP())
    with pytest.warns(rt.DpplWarning, match="rises without end"):
        posterior("assume (Gamma 0.5 1.)", rt.MAP())
    mirrored = "let x = assume (Gaussian 0. 1e3) in observe 4e6 (Gaussian (x * x) 1e4); x / 1e3"
    with pytest.warns(rt.DpplWarning, match="as high at x = "):
        posterior(mirrored, rt.MAP())
    assert near(posterior(mirrored, rt.MAP(init={"x": -500})).mean, -2, 1e-4)
