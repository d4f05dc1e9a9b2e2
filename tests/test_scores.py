"""Densities and both tails of every scalar distribution, with their gradients, against mpmath."""

import math

import dppl_runtime as rt
import mpmath as mp
import numpy as np
import pytest
import torch
from dppl_runtime.context import changed
from dppl_runtime.fused.density import CompiledDensity
from dppl_runtime.structure.trace import ModelTrace
from scipy import stats

from support import checked, failure, module, near, rejection, run

INF = math.inf


def normal(x, mu=0, sigma=1):
    return mp.npdf(x, mu, sigma), mp.ncdf(x, mu, sigma), mp.ncdf(-x, -mu, sigma)


def gamma(x, a, scale):
    z = x / scale
    below, above = (mp.gammainc(a, *ends, regularized=True) for ends in ((0, z), (z, mp.inf)))
    return z ** (a - 1) * mp.exp(-z) / mp.gamma(a) / scale, below, above


def beta(x, a, b):
    below, above = (
        mp.betainc(p, q, 0, z, regularized=True) for p, q, z in ((a, b, x), (b, a, 1 - x))
    )
    return x ** (a - 1) * (1 - x) ** (b - 1) / mp.beta(a, b), below, above


def student(x, df, loc, scale):
    z = (x - loc) / scale
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + z * z), regularized=True) / 2
    density = (1 + z * z / df) ** (-(df + 1) / 2) / mp.beta(df / 2, 0.5) / mp.sqrt(df) / scale
    return (density, tail, 1 - tail) if z < 0 else (density, 1 - tail, tail)


def folded(whole):
    return 2 * whole[0], 1 - 2 * whole[2], 2 * whole[2]


def truncated(whole, x, low, high):
    left, here, right = (whole(at) for at in (low, x, high))
    mass = left[2] - right[2]
    return here[0] / mass, (left[2] - here[2]) / mass, (here[2] - right[2]) / mass


def summed(mass, k, last):
    return mass(k), mp.fsum(map(mass, range(k + 1))), mp.fsum(map(mass, range(k + 1, last + 1)))


def weibull(x, a, scale):
    hazard = (x / scale) ** a
    return a / x * hazard * mp.exp(-hazard), -mp.expm1(-hazard), mp.exp(-hazard)


def laplace(x, loc, scale):
    tail = mp.exp(-abs(x - loc) / scale) / 2
    return (tail / scale, tail, 1 - tail) if x < loc else (tail / scale, 1 - tail, tail)


def inverse_gamma(x, a, scale):
    density, above, below = gamma(1 / x, a, 1 / scale)
    return density / x**2, below, above


def negative_binomial(k, mean, shape):
    p = shape / (mean + shape)
    mass = mp.binomial(k + shape - 1, k) * p**shape * (1 - p) ** k
    if shape > 1e6:
        below = mp.fsum(
            mp.binomial(j + shape - 1, j) * p**shape * (1 - p) ** j for j in range(k + 1)
        )
        return mass, below, 1 - below
    return mass, *beta(p, shape, k + 1)[1:]


def mixture(x, w, mu, a):
    return [(w * one + 2 * other) / (w + 2) for one, other in zip(normal(x, mu), gamma(x, a, 1))]


# Ours; the density and the tails; then cases, each with its float parameters and its values.
CASES = {
    "Gaussian": (rt.Gaussian, normal, ([1.0, 2.0], [-79.0, 0.3, 1.0, 14.0])),
    "LogNormal": (
        rt.LogNormal,
        lambda x, mu, s: (normal(mp.log(x), mu, s)[0] / x, *normal(mp.log(x), mu, s)[1:]),
        ([0.5, 0.4], [1e-9, 2.0, 1e4]),
    ),
    "HalfNormal": (
        rt.HalfNormal,
        lambda x, s: folded(normal(x, 0, s)),
        ([2.0], [1e-12, 1.0, 90.0]),
    ),
    "Cauchy": (rt.Cauchy, lambda x, *p: student(x, mp.mpf(1), *p), ([1.0, 2.0], [-1e20, 0.5, 1e9])),
    "HalfCauchy": (
        rt.HalfCauchy,
        lambda x, s: folded(student(x, mp.mpf(1), 0, s)),
        ([2.0], [1e-9, 2.0, 1e20]),
    ),
    "StudentT": (
        rt.StudentT,
        student,
        ([4.0, 1.0, 2.0], [-1e120, -1e8, -2.0, 1.00001, 1.001, 40.0]),
        ([2000.0, 0.0, 1.0], [-30.0, 1.5]),
    ),
    "Gamma": (
        rt.Gamma,
        gamma,
        ([3.0, 2.0], [1e-120, 5.0, 9.0, 3000.0]),
        ([0.01, 1.0], [1e-30, 0.9, 1.2]),
        ([400.5, 1.0], [100.0, 395.0, 410.0]),
    ),
    "Chi2": (rt.Chi2, lambda x, df: gamma(x, df / 2, 2), ([2.0], [1e-5, 7.0, 2000.0])),
    "Exponential": (
        rt.Exponential,
        lambda x, r: weibull(x, 1, 1 / r),
        ([4.0], [1e-30, 0.2, 300.0]),
    ),
    "Beta": (
        rt.Beta,
        beta,
        ([2.0, 3.0], [1e-200, 0.3, 0.6, 1 - 2.0**-40]),
        ([0.05, 300.5], [1e-9, 0.01, 0.9]),
    ),
    "Uniform": (
        rt.Uniform,
        lambda x, a, b: (1 / (b - a), (x - a) / (b - a), (b - x) / (b - a)),
        ([-1.0, 3.0], [0.0, 3 - 2.0**-30]),
    ),
    "Reciprocal": (
        rt.Reciprocal,
        lambda x, a, b: [y / mp.log(b / a) for y in (1 / x, mp.log(x / a), mp.log(b / x))],
        ([0.5, 8.0], [0.5 + 2.0**-30, 3.0]),
    ),
    "TruncatedGaussian": (
        rt.TruncatedGaussian,
        lambda x, mu, s, *ends: truncated(lambda at: normal(at, mu, s), x, *ends),
        ([1.0, 2.0, 0.0, 3.0], [0.5, 2.9]),
        ([0.0, 1.0, 40.0, 41.0], [40.01, 40.9]),
    ),
    "Laplace": (rt.Laplace, laplace, ([1.0, 2.0], [-3000.0, 0.5, 70.0])),
    "Weibull": (rt.Weibull, weibull, ([1.5, 2.0], [1e-250, 0.7, 300.0])),
    "InverseGamma": (rt.InverseGamma, inverse_gamma, ([3.0, 2.0], [1e-3, 0.9, 1e80])),
    "Truncated": (
        lambda a, scale, *ends: rt.Truncated(rt.Gamma(a, scale), *ends),
        lambda x, a, scale, *ends: truncated(lambda at: gamma(at, a, scale), x, *ends),
        ([2.0, 1.5, 1.0, 4.0], [1.1, 3.9]),
        ([2.0, 1.0, 900.0, 950.0], [901.0, 940.0]),
    ),
    "Mixture": (
        lambda w, mu, a: rt.Mixture([w, 2.0], [rt.Gaussian(mu, 1.0), rt.Gamma(a, 1.0)]),
        mixture,
        ([0.7, -1.0, 2.5], [0.01, 2.0, 900.0]),
    ),
    "Poisson": (
        rt.Poisson,
        lambda k, rate: (gamma(rate, k + 1, 1)[0], *gamma(rate, k + 1, 1)[:0:-1]),
        ([6.0], [0, 7, 400]),
        ([2000.0], [3, 1990]),
    ),
    "Binomial": (
        lambda p: rt.Binomial(60, p),
        lambda k, p: summed(lambda j: mp.binomial(60, j) * p**j * (1 - p) ** (60 - j), k, 60),
        ([0.01], [0, 2, 59]),
    ),
    "Geometric": (
        rt.Geometric,
        lambda k, p: (p * (1 - p) ** k, 1 - (1 - p) ** (k + 1), (1 - p) ** (k + 1)),
        ([0.2], [0, 5000]),
    ),
    "NegativeBinomial": (
        rt.NegativeBinomial,
        negative_binomial,
        ([4.0, 2.0], [0, 7, 3000]),
        ([4.0, 1e14], [2, 9]),
    ),
    "BetaBinomial": (
        lambda a, b: rt.BetaBinomial(12, a, b),
        lambda k, a, b: summed(
            lambda j: mp.binomial(12, j) * mp.beta(j + a, 12 - j + b) / mp.beta(a, b), k, 12
        ),
        ([2.0, 3.0], [0, 11]),
        ([1e13, 3e15], [1, 11]),
    ),
    "Categorical": (
        lambda *ps: rt.Categorical(list(ps)),
        lambda k, *ps: summed(lambda j: ps[j] / sum(ps), k, 2),
        ([0.2, 0.7, 1e-30], [0, 1]),
    ),
    "UniformDiscrete": (
        lambda: rt.UniformDiscrete(0, 4),
        lambda k: summed(lambda j: mp.mpf(1) / 5, k, 4),
        ([], [0, 3]),
    ),
}
SCORES = (rt.log_density, rt.log_cdf, rt.log_survival)


def exact(reference, x, parameters):
    """A row for each score: its value, then its slope by the log of each parameter's size."""

    def logs(numbers):
        return np.array(
            [mp.log(y) for y in reference(x if type(x) is int else mp.mpf(x), *numbers)]
        )

    with mp.workdps(60):
        point, step = list(map(mp.mpf, parameters)), mp.mpf(10) ** -20
        columns = [value := logs(point)]
        for at, number in enumerate(point):
            moved = [*point[:at], number + step * (abs(number) or 1), *point[at + 1 :]]
            columns.append((logs(moved) - value) / step)
    return np.array(columns, float).T


def compiled(make, score, count):
    trace = ModelTrace()
    x, *parameters = inputs = [trace.input(("point", at)) for at in range(count + 1)]
    with changed(trace=trace, scopes=trace):
        result = score(make(*parameters), x)
    nodes, (value,) = trace.nodes(inputs), trace.nodes([result])
    return CompiledDensity(trace, nodes, np.arange(len(nodes)), [value], trace.graph.zero, value)


@pytest.mark.parametrize("name", CASES)
def test_scores_and_gradients_on_floats_tensors_and_native_code(name):
    make, reference, *cases = CASES[name]
    natives = [
        compiled(make, score, len(cases[0][0]))
        for score in (
            lambda d, x: d._log_density(x),
            lambda d, x: d._log_tails(x)[0],
            lambda d, x: d._log_tails(x)[1],
        )
    ]
    for parameters, xs in cases:
        sizes = np.array([abs(number) or 1 for number in parameters])
        wanted = np.array([exact(reference, x, parameters) for x in xs])
        for score, native, rows in zip(SCORES, natives, wanted.transpose(1, 0, 2)):
            values = pytest.approx(rows[:, 0], rel=1e-9, abs=1e-25)
            slopes = pytest.approx(rows[:, 1:], rel=1e-6, abs=1e-9)
            assert [score(make(*parameters), x) for x in xs] == values
            found = native(np.array([[x, *parameters] for x in xs], float))[0]
            assert found[:, -1] == values
            assert found[:, 1:-1] * sizes == slopes
            leaves = torch.tensor([parameters] * len(xs), dtype=torch.float64, requires_grad=True)
            batch = score(make(*leaves.unbind(1)), torch.tensor(np.array(xs)))
            assert batch.detach().numpy() == values
            if parameters:
                assert torch.autograd.grad(batch.sum(), leaves)[0].numpy() * sizes == slopes


@pytest.mark.parametrize(
    ("source", "reference", "points"),
    [
        ("Gamma 2. 1.", stats.gamma(2), "-1., 0., inf, -inf"),
        ("Beta 2. 3.", stats.beta(2, 3), "0., 1., 2."),
        ("StudentT 3. 0. 1.", stats.t(3), "0., inf, -inf"),
        ("Poisson 0.", stats.poisson(0), "-1, 0, 3"),
        ("Binomial 4 1.", stats.binom(4, 1), "-1, 3, 4, 5"),
        ("Binomial 0 0.3", stats.binom(0, 0.3), "-1, 0"),
        ("Geometric 1.", stats.geom(1, loc=-1), "-1, 0"),
        ("Truncated (Gaussian 0. 1.) 1. inf", stats.truncnorm(1, INF), "0., 1., 2., inf"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_tails_at_and_beyond_the_ends(source, reference, points):
    xs = np.array(points.split(","), float)
    text = points.replace("-inf", "negf inf")
    found = run(f"let d = {source} in (map (logCdf d) [{text}], map (logSurvival d) [{text}])")
    assert near(found, (list(reference.logcdf(xs)), list(reference.logsf(xs))))


def test_a_coin_has_tails():
    found = run("let d = Bernoulli 0.3 in [logCdf d false, logSurvival d false, logCdf d true]")
    assert near(found, [math.log(0.7), math.log(0.3), 0.0])


def test_the_slope_of_a_distribution_function_is_the_density(engine):
    found = run("""
    let cdf = lam d. lam x. exp (logCdf d x) in
    let t = StudentT 3. 0. 1. in
    [diff1P (cdf (Gamma 3. 2.)) 9., diff1P (cdf t) 0., diff1P (diff1P (cdf (Beta 2. 2.))) 0.3,
     solveode (Dopri5 {rtol = 1e-8, atol = 1e-10}) (lam x. lam. cdf (Gamma 2. 1.) x) 0. 3.]
    """)
    assert near(
        found, [stats.gamma.pdf(9, 3, scale=2), stats.t.pdf(0, 3), 2.4, 1 + 5 * math.exp(-3)], 1e-6
    )
    assert "only piecewise analytic" in rejection("diff1A (logDensity (Laplace 0. 1.)) 1.")


def test_a_score_fails_as_an_observation_does():
    assert "test.dppl:1: invalid parameter: `Gamma`" in failure("logCdf (Gamma -1. 1.) 2.")
    assert "has no `logCdf`" in failure("logCdf (Dirichlet [1., 1.]) [0.5, 0.5]")
    m = module("let model = lam. let s = assume (Uniform -1. 1.) in logCdf (Gaussian 0. s) 0.")
    with pytest.warns(rt.DpplWarning, match="`Gaussian` needs"):
        result = rt.infer(m.model, rt.Importance(2000))
    assert near((result.mean, result.log_evidence), (-math.log(2), -math.log(2)), 0.08)


def test_a_score_given_as_a_weight_is_pointed_out():
    (warning,) = checked("weight (logCdf (Gaussian 0. 1.) 0.)").warnings
    assert "write `logWeight`" in warning.render()
