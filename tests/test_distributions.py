"""Every distribution against SciPy, on each kind of number."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
import torch
from scipy import stats

from support import failure, module, near, posterior, quietly, run

# The source, SciPy's distribution, a value inside the support, and one outside.
SCALAR = [
    ("Gaussian 1. 2.", stats.norm(1, 2), 0.3, None),
    ("Beta 0.6 2.5", stats.beta(0.6, 2.5), 0.3, 1.2),
    ("Gamma 2.5 3.", stats.gamma(2.5, scale=3), 4.0, -1.0),
    ("Exponential 4.", stats.expon(scale=0.25), 0.0, -0.5),
    ("Uniform -1. 3.", stats.uniform(-1, 4), 3.0, 3.5),
    ("Chi2 3.", stats.chi2(3), 1.2, -1.0),
    ("LogNormal 0.5 0.4", stats.lognorm(0.4, scale=math.exp(0.5)), 2.0, 0.0),
    ("HalfNormal 2.", stats.halfnorm(scale=2), 1.0, -1.0),
    ("Cauchy 1. 2.", stats.cauchy(1, 2), -4.0, None),
    ("HalfCauchy 2.", stats.halfcauchy(scale=2), 4.0, -4.0),
    ("StudentT 4. 1. 2.", stats.t(4, 1, 2), -2.0, None),
    ("TruncatedGaussian 1. 2. 0. inf", stats.truncnorm(-0.5, np.inf, 1, 2), 0.5, -0.1),
    ("TruncatedGaussian 0. 1. 40. 41.", stats.truncnorm(40, 41), 40.01, 42.0),
    ("Reciprocal 0.5 8.", stats.loguniform(0.5, 8), 2.0, 0.4),
    ("Laplace 1. 2.", stats.laplace(1, 2), -0.5, None),
    ("Weibull 1.5 2.", stats.weibull_min(1.5, scale=2), 0.7, -1.0),
    ("InverseGamma 3. 2.", stats.invgamma(3, scale=2), 0.9, 0.0),
    ("Truncated (Gaussian 1. 2.) 0. inf", stats.truncnorm(-0.5, np.inf, 1, 2), 0.5, -0.1),
    ("Mixture [1., 2.] [Uniform 0. 1., Uniform 1. 3.]", stats.uniform(0, 3), 2.0, 3.5),
    ("NegativeBinomial 4. 2.5", stats.nbinom(2.5, 2.5 / 6.5), 7, -1),
    ("BetaBinomial 10 2. 3.", stats.betabinom(10, 2, 3), 4, 11),
    ("Binomial 7 0.3", stats.binom(7, 0.3), 7, 8),
    ("Binomial 7 0.", stats.binom(7, 0.0), 0, 1),
    ("Poisson 2.5", stats.poisson(2.5), 4, -1),
    ("Geometric 0.2", stats.geom(0.2, loc=-1), 0, -1),
    ("UniformDiscrete -1 4", stats.randint(-1, 5), 4, 5),
    ("Categorical [0.2, 0., 0.8]", stats.rv_discrete(values=([0, 2], [0.2, 0.8])), 2, 1),
]
each = pytest.mark.parametrize(
    ("source", "reference", "inside", "outside"), SCALAR, ids=[row[0] for row in SCALAR]
)


@quietly
@each
def test_density(source, reference, inside, outside):
    m = module(f"""
    let d = {source}
    let alone = lam x. lam. observe x d
    let batched = lam x. lam. observe (get [x, x] (assume (UniformDiscrete 0 1))) d
    """)
    density = reference.logpmf if isinstance(inside, int) else reference.logpdf
    for x in (inside, outside)[: 1 + (outside is not None)]:
        expected = pytest.approx(-math.inf if x is outside else density(x), abs=1e-9)
        assert m.d.log_prob(torch.tensor(x, dtype=torch.float64)).item() == expected
        for model in (m.alone, m.batched):
            assert (
                rt.infer(lambda model=model, x=x: model(x), rt.Importance(9)).log_evidence
                == expected
            )


@pytest.mark.filterwarnings("ignore:.*a chain never moved")  # from a point mass
@each
def test_draws_and_mean(source, reference, inside, outside):
    m = module(f"let d = {source} let model = lam. assume d")
    levels = reference.ppf([0.1, 0.4, 0.7, 0.95])
    batches = [
        rt.infer(m.model, rt.Importance(4000)).samples,
        rt.infer(m.model, rt.LightweightMCMC(4000)).samples,
        m.d.sample((4000,)).numpy(),
    ]
    for draws in batches:
        assert near(
            list((np.array(draws)[:, None] <= levels).mean(0)), list(reference.cdf(levels)), 0.04
        )
    if "Cauchy" not in source:
        assert run(f"expectation ({source})") == pytest.approx(reference.mean())


@quietly
@pytest.mark.parametrize(
    ("observation", "expected"),
    [
        ("true (Bernoulli 0.3)", math.log(0.3)),
        ("false (Bernoulli 1.)", -math.inf),
        (
            "[1, 0, 3] (Multinomial 4 [0.2, 0.3, 0.5])",
            stats.multinomial.logpmf([1, 0, 3], 4, [0.2, 0.3, 0.5]),
        ),
        ("[1, 0, 2] (Multinomial 4 [0.2, 0.3, 0.5])", -math.inf),
        ("[0.2, 0.8] (Dirichlet [2., 0.5])", stats.dirichlet.logpdf([0.2, 0.8], [2, 0.5])),
        ("[0.2, 0.7] (Dirichlet [2., 0.5])", -math.inf),
        ("2 (Empirical [(0., 2), (0., 3), (log 2., 2)])", math.log(0.75)),
    ],
)
def test_other_densities(observation, expected):
    assert posterior(f"observe {observation}", rt.Importance(3)).log_evidence == pytest.approx(
        expected
    )


def test_draws_of_sequences_with_parameters_that_differ_by_particle():
    result = posterior(
        (
            "let ps = assume (Dirichlet [1., 3.]) in "
            "(ps, assume (Multinomial 8 ps), assume (Categorical ps))"
        ),
        rt.Importance(40_000),
    )
    assert near(result.mean, ([0.25, 0.75], [2, 6], 0.75), 0.05)
    assert near(result.variance[1][0], stats.betabinom.var(8, 1, 3), 0.15)


def test_means_that_do_not_exist():
    assert "no mean" in failure("expectation (Cauchy 0. 1.)")
    assert "invalid parameter" in failure("expectation (Gamma -1. 1.)")


def test_wiener_increments_are_independent_normals_at_every_scale():
    result = posterior(
        """
        let w = assume (Wiener ()) in
        let step = lam a. lam b. (w b - w a) / sqrt (b - a) in
        [step -5. -0.5, step -0.5 0.25, step 0.25 0.2500001,
      step 0.9 1.3, step 1.3 70., step 1e6 (1e6 + 1.)]
        """,
        rt.Importance(20_000),
    )
    draws = np.array(result.samples).T
    assert np.abs(np.cov(draws) - np.eye(6)).max() < 0.05
    assert min(stats.kstest(column, "norm").pvalue for column in draws) > 1e-3


def test_a_path_is_a_function_of_seed_and_time_alone():
    m = module("""
    let model = lam. let w = assume (Wiener ()) in (w, w 0., w 2.5, w -0.3)
    let held = lam w. lam t. solveode (EF {stepSize = 1.}) (lam. lam y. w (t + y)) 0. 1.
    """)
    for path, *values in rt.infer(m.model, rt.Importance(20)).samples:
        assert [path(0.0), path(2.5), path(-0.3)] == values
        assert values[0] == 0
        for name in ("fused", "torchdiffeq"):
            with rt.settings(engine=name):
                assert [m.held(path, t) for t in (-0.3, 2.5)] == [values[2], values[1]]
