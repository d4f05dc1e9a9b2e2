"""Distributions over vectors and matrices, those made of others, and `Flat`."""

import math

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from dppl_runtime.inference.gradient.unconstrained import constrain, dimension, unconstrain
from scipy import integrate, stats

from support import failure, module, near, numbers, posterior, quietly, run

COVARIANCE = [[2.0, 0.6], [0.6, 1.0]]


def doubles(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@pytest.mark.parametrize("size", [2, 6])
def test_multivariate_gaussian_density_and_gradients(size):
    root, mean, x = (
        np.random.default_rng(0).normal(size=(size + 2, size)),
        np.ones(size),
        np.arange(size) * 9.0,
    )
    covariance = root.T @ root
    expected = stats.multivariate_normal(mean, covariance).logpdf(x)
    assert near(
        rt.log_density(rt.MultivariateGaussian(mean.tolist(), covariance.tolist()), x.tolist()),
        expected,
    )
    m = module("let g = lam m. lam r. logDensity (MultivariateGaussian m (matMul (transpose r) r))")
    leaves = doubles(mean, requires_grad=True), doubles(root, requires_grad=True)
    by_mean, by_root = torch.autograd.grad(m.g(*leaves, x), leaves)
    pull = np.linalg.solve(covariance, x - mean)
    assert np.allclose(by_mean, pull)
    assert np.allclose(by_root, root @ (np.outer(pull, pull) - np.linalg.inv(covariance)))


def test_multivariate_gaussian_draws_with_a_covariance_for_each_particle():
    source = """let s = assume (Uniform 1. 3.) in
    assume (MultivariateGaussian [0., 1.] [[s, 0.6], [0.6, 1.]])"""
    for draws in (
        np.array(posterior(source, rt.Importance(20_000)).samples),
        rt.MultivariateGaussian([0.0, 1.0], COVARIANCE).sample((20_000,)).numpy(),
    ):
        assert np.allclose(draws.mean(0), [0, 1], atol=0.05)
        assert np.allclose(np.cov(draws.T), COVARIANCE, atol=0.08)


@pytest.mark.parametrize("covariance", ["[[1., 2.], [2., 1.]]", "[[1., 0.5], [0., 1.]]", "[[1.]]"])
def test_a_covariance_is_checked(covariance):
    source = f"logDensity (MultivariateGaussian [0., 0.] {covariance}) [0., 0.]"
    assert "symmetric and positive definite" in failure(source)


def test_lkj_against_torch_and_its_beta_marginals():
    ours, eta = rt.LKJCholesky(4, 2.5), doubles(2.5, requires_grad=True)
    factors = ours.sample((4000,))
    correlations = (factors @ factors.mT).numpy()
    for row, column in [(1, 0), (3, 0), (3, 2)]:
        assert (
            stats.kstest(correlations[:, row, column], stats.beta(3.5, 3.5, -1, 2).cdf).pvalue
            > 1e-3
        )
    found, expected = (
        kind(4, eta).log_prob(factors[:5])
        for kind in (rt.LKJCholesky, torch.distributions.LKJCholesky)
    )
    assert torch.allclose(found, expected)
    assert torch.allclose(*[torch.autograd.grad(x.sum(), eta)[0] for x in (found, expected)])
    assert np.allclose(ours.mean, factors.mean(0), atol=0.02)
    assert run("logDensity (LKJCholesky 2 1.) [[1., 0.], [0.5, 0.5]]") == -math.inf
    source = "let l = assume (LKJCholesky 3 2.) in pow (dot (get l 1) (get l 2)) 2."
    for method in (rt.Importance(4000), rt.LightweightMCMC(2000)):
        assert near(posterior(source, method).mean, 1 / 6, 0.02)


@pytest.mark.parametrize(
    ("distribution", "free"),
    [
        (rt.LKJCholesky(3, 2.0), [3, 6, 7]),
        (rt.MultivariateGaussian([0.0, 1.0], COVARIANCE), [0, 1]),
        (rt.Flat(1.0, math.inf), [0]),
        (rt.Truncated(rt.Gamma(2.0, 1.0), -1.0, 3.0), [0]),
        (rt.Mixture([1.0, 1.0], [rt.Beta(2.0, 2.0), rt.Gamma(2.0, 1.0)]), [0]),
    ],
    ids=str,
)
def test_the_map_from_real_space_has_its_inverse_and_its_jacobian(distribution, free):
    point = [-3.3, 1.2, 0.4][: dimension(distribution)]
    draw, log_jacobian = constrain(distribution, point)
    assert distribution._log_density(draw) > -math.inf
    assert near(unconstrain(distribution, draw), point)
    moved = [
        numbers(constrain(distribution, (point + step).tolist())[0])
        for step in 1e-7 * np.eye(len(point))
    ]
    jacobian = (np.array(moved) - numbers(draw))[:, free] / 1e-7
    assert near(log_jacobian, np.linalg.slogdet(jacobian)[1], 1e-5)


@pytest.mark.parametrize(("low", "high"), [(40.0, 41.0), (-math.inf, -9.0), (-0.01, 0.02)])
def test_truncated_draws_where_chance_would_never_hit(low, high):
    ours, reference = rt.Truncated(rt.Gaussian(0.0, 1.0), low, high), stats.truncnorm(low, high)
    rng = np.random.default_rng(0)
    singles = [float(ours._draw(rng, None, *ours._parameters)) for _ in range(40)]
    for draws in (ours.sample((2000,)).numpy(), singles):
        assert stats.kstest(draws, reference.cdf).pvalue > 1e-3
    assert rt.expectation(ours) == pytest.approx(reference.mean(), rel=1e-8)


def test_the_mean_of_a_truncated_distribution_by_quadrature():
    assert near(run("expectation (Truncated (Exponential 2.) 400. inf)"), 400.5, 1e-8)
    assert run("expectation (Truncated (HalfCauchy 1.) 1. inf)") == math.inf
    source = (
        "let a = assume (Uniform 0. 1.) in expectation (Truncated (Uniform 0. 2.) a 3.) - a / 2."
    )
    assert near(posterior(source, rt.Importance(3)).samples, [1, 1, 1])


def test_an_empty_range_is_an_invalid_parameter():
    assert "some probability" in failure("logDensity (Truncated (Beta 1. 1.) 2. 3.) 2.5")
    with pytest.raises(rt.DpplError, match="has no `logCdf`"):
        posterior("assume (Truncated (Empirical [(0., 0.5)]) 0. 1.)", rt.Importance(3))


def test_mixtures_of_counts_and_of_vectors():
    inflated = "Mixture [0.25, 0.75] [Poisson 0., Poisson 2.]"
    expected = [math.log(0.25 + 0.75 * math.exp(-2)), math.log(0.75 * 2 * math.exp(-2))]
    assert near(run(f"map (logDensity ({inflated})) [0, 1]"), expected)
    assert near(posterior(f"assume ({inflated})", rt.Importance(4000)).mean, 1.5, 0.1)
    at = f"""let at = lam x. MultivariateGaussian [x, 0.] {COVARIANCE} in
    let d = Mixture [1., 3.] [at 0., at 4.] in"""
    assert near(posterior(f"{at} assume d", rt.Importance(4000)).mean, [3, 0], 0.12)
    assert near(run(f"{at} expectation d"), [3, 0])
    assert "a weight for each" in failure("logDensity (Mixture [1.] [Poisson 1., Poisson 2.]) 0")
    assert "use `Uniform`" in failure("logDensity (Mixture [1.] [Flat 0. 2.]) 1.")
    assert "no density to mix" in failure("logDensity (Mixture [1.] [Empirical [(0., 1.)]]) 1.")


def test_a_component_that_cannot_give_the_value_leaves_the_gradient_alone():
    mu, shape = leaves = doubles(0.5, requires_grad=True), doubles(2.0, requires_grad=True)
    mixed = rt.Mixture([1.0, 1.0], [rt.Gaussian(mu, 1.0), rt.Gamma(shape, 1.0)])
    assert near(torch.autograd.grad(mixed.log_prob(doubles(-1.0)), leaves), [-1.5, 0.0])


def test_flat():
    assert run("map (logDensity (Flat 0. inf)) [-1., 1e300]") == [-math.inf, 0.0]
    fit = posterior("let x = assume (Flat 1. 5.) in x", rt.Importance(4000))
    assert near((fit.mean, fit.draws["x"].mean()), (3, 3), 0.1)
    with pytest.raises(rt.DpplError, match="test.dppl:1: nothing can be drawn from a `Flat`"):
        posterior("assume (Flat 0. inf)", rt.Importance(10))


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("NegativeBinomial x 2.", [0, 3, 9]),
        ("BetaBinomial 9 x 2.", [0, 3, 9]),
        ("Laplace x 2.", [0.1, 0.5, 3.0]),
        ("Weibull x 2.", [0.1, 0.5, 3.0]),
        ("InverseGamma x 2.", [0.1, 0.5, 3.0]),
        ("Flat (-x) inf", [0.1, 0.5, 3.0]),
        ("Truncated (Gamma x 1.) 0.05 (x + 1.)", [0.1, 0.5, 3.0]),
        ("Mixture [x, 1.] [Gaussian x 1., Exponential x]", [-0.1, 0.5, 3.0]),
        (
            "MultivariateGaussian [x, 0.] [[x, 0.3], [0.3, 2.]]",
            [[0.0, 1.0], [2.0, 0.5], [1.0, 1.0]],
        ),
        ("LKJCholesky 2 x", [[[1.0, 0.0], [r, math.sqrt(1 - r * r)]] for r in (0.1, -0.5, 0.9)]),
    ],
)
def test_in_a_plate(source, values):
    m = module(f"""
    let d = lam x. {source}
    let one = lam x. lam y. logDensity (d x) y
    let model = lam xs. lam ys. plate (lam (x, y). observe y (d x)) (zip xs ys)
    let drawn = lam xs. plate (lam x. let z = assume (d x) in z) xs
    """)
    xs = [0.5, 1.0, 2.5]
    trace = pyro.poutine.trace(m.model).get_trace(xs, values)
    trace.compute_log_prob()
    assert near(list(trace.nodes["y"]["log_prob"]), list(map(m.one, xs, values)))
    if "Flat" not in source:
        trace = pyro.poutine.trace(m.drawn).get_trace(xs)
        site = trace.nodes["z"]
        assert site["fn"].support.check(site["value"]).all()
        assert near(trace.log_prob_sum(), sum(map(m.one, xs, site["value"].tolist())))


@quietly
def test_censored_and_truncated_data_under_nuts(engine):
    source = """
    let mu = assume (Truncated (Laplace 0. 2.) 0.5 inf) in
    observe 3 (NegativeBinomial mu 4.);
    observe 1. (Mixture [0.3, 0.7] [Weibull 2. mu, InverseGamma 3. 1.]);
    logWeight (logCdf (LogNormal 0. 1.) mu);
    mu
    """

    def density(mu):
        mixed = 0.3 * stats.weibull_min.pdf(1, 2, scale=mu) + 0.7 * stats.invgamma.pdf(1, 3)
        return (
            math.exp(-mu / 2)
            * stats.nbinom.pmf(3, 4, 4 / (4 + mu))
            * mixed
            * stats.lognorm.cdf(mu, 1)
        )

    moments = [integrate.quad(lambda x, n=n: x**n * density(x), 0.5, 60)[0] for n in (0, 1)]
    found = posterior(source, rt.NUTS(samples=200, warmup=60)).mean
    assert near(found, moments[1] / moments[0], 0.45)


@quietly
@pytest.mark.parametrize(
    "method",
    [
        rt.Importance(8000),
        rt.BPF(8000),
        rt.LightweightMCMC(8000),
        rt.NUTS(1000),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_gives_a_bounded_flat_the_density_1(method):
    fit = posterior("let w = assume (Flat 0. 3.) in (w, assume (Flat 0. w))", method)
    assert near(fit.mean, (2, 1), 0.12)
    assert fit.log_evidence is None or near(fit.log_evidence, math.log(4.5), 0.06)


def test_tempering_gives_a_bounded_flat_the_density_1(engine):
    fit = posterior("let w = assume (Flat 0. 3.) in (w, assume (Flat 0. w))", rt.TemperedSMC(2000))
    assert near((fit.mean, fit.log_evidence), ((2, 1), math.log(4.5)), 0.1)
