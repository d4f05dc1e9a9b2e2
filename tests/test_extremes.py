"""Densities, tails and slopes at extreme parameters, against mpmath.

mpmath's incomplete functions do not end at huge shapes. There a tail is a quadrature, in
coordinates in which the density is log-concave.
"""

import math
from functools import cache

import dppl_runtime as rt
import mpmath as mp
import numpy as np
import pytest
import torch

from support import failure, near, posterior, run
from test_scores import SCORES, compiled

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def both(is_lower, tail):
    other = mp.log1p(-mp.exp(tail))
    return (tail, other) if is_lower else (other, tail)


def outwards(log_f, z, slope, curvature):
    """The tails of `exp log_f` at `z`."""
    step = -mp.sign(slope or 1) / (abs(slope) + mp.sqrt(curvature) + 1)
    top, total, start = log_f(z), 0, 0
    for width in (1.5**n for n in range(60)):
        points = [z + step * (start + width * (1 + node) / 2) for node in NODES]
        total += (part := width * mp.fdot(WEIGHTS, [mp.exp(log_f(y) - top) for y in points]) / 2)
        start += width
        if part < 1e-17 * total:
            break
    return both(step < 0, top + mp.log(total * abs(step)))


def gamma(x, a, scale=1):
    z, constant = x / scale, mp.loggamma(a)

    def log_f(y):
        return a * y - mp.exp(y) - constant

    if a > 50 or z > 50:
        tails = outwards(log_f, mp.log(z), a - z, z)
    else:
        tails = both(True, mp.log(mp.gammainc(a, 0, z, regularized=True)))
    return log_f(mp.log(z)) - mp.log(x), *tails


def beta(x, a, b, y=None):
    y = 1 - x if y is None else y
    constant = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)

    def log_f(z):
        return -a * mp.log1p(mp.exp(-z)) - b * mp.log1p(mp.exp(z)) - constant

    def series(x, a, b):
        return log_f(z) + mp.log(mp.hyp2f1(a + b, 1, a + 1, x) / a)

    z = mp.log(x / y)
    if x < 0.6 and (a + b) * x < 50:
        tails = both(True, series(x, a, b))
    elif y < 0.6 and (a + b) * y < 50:
        tails = both(False, series(y, b, a))
    else:
        tails = outwards(log_f, z, a * y - b * x, (a + b) * x * y)
    return log_f(z) - mp.log(x * y), *tails


def student(x, df, scale):
    z = x / scale
    density = mp.loggamma((df + 1) / 2) - mp.loggamma(df / 2) - mp.log(mp.pi * df) / 2
    tail = beta(df / (df + z * z), df / 2, mp.mpf(0.5), z * z / (df + z * z))[1] - mp.log(2)
    return density - mp.log(scale) - (df + 1) / 2 * mp.log1p(z * z / df), *both(x < 0, tail)


def normal(x, mu, sigma):
    z = (x - mu) / sigma
    return -z * z / 2 - mp.log(sigma * mp.sqrt(2 * mp.pi)), *both(z < 0, mp.log(mp.ncdf(-abs(z))))


def laplace(x, loc, scale):
    z = (x - loc) / scale
    return -abs(z) - mp.log(2 * scale), *both(z < 0, -abs(z) - mp.log(2))


def weibull(x, shape, scale):
    hazard = (x / scale) ** shape
    return mp.log(shape * hazard / x) - hazard, mp.log(-mp.expm1(-hazard)), -hazard


def half_cauchy(x, scale):
    z = x / scale
    tail = mp.log(2 * mp.atan(min(z, 1 / z)) / mp.pi)
    return mp.log(2 / (mp.pi * scale * (1 + z * z))), *both(z < 1, tail)


def half_normal(x, scale):
    below = mp.log(mp.erf(x / scale / mp.sqrt(2)))
    return normal(x, 0, scale)[0] + mp.log(2), *both(True, below)


def choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def poisson(k, rate):
    return k * mp.log(rate) - rate - mp.loggamma(k + 1), *gamma(rate, k + 1)[:0:-1]


def binomial(k, n, p):
    return choose(n, k) + k * mp.log(p) + (n - k) * mp.log1p(-p), *beta(p, k + 1, n - k)[:0:-1]


def negative_binomial(k, mean, shape):
    p, q = shape / (mean + shape), mean / (mean + shape)
    mass = choose(k + shape - 1, k) + shape * mp.log(p) + k * mp.log(q)
    return mass, *beta(p, shape, k + 1, q)[1:]


def beta_binomial(k, n, a, b):
    return (choose(n, k) + mp.log(mp.beta(k + a, n - k + b) / mp.beta(a, b)),)


def dirichlet(x, *alphas):
    terms = [(a - 1) * mp.log(y) - mp.loggamma(a) for y, a in zip((x, 0.75 - x, 0.25), alphas)]
    return (sum(terms) + mp.loggamma(sum(alphas)),)


def multinomial(k, n, *ps):
    counts = k, 3, n - k - 3
    terms = [j * mp.log(p / sum(ps)) - mp.loggamma(j + 1) for j, p in zip(counts, ps)]
    return (sum(terms) + mp.loggamma(n + 1),)


def truncated(whole):
    def scores(x, low, high, *parameters):
        left, here, right = (whole(at, *parameters) for at in (low, x, high))
        side = 1 if right[1] < left[2] else 2
        a, b, c = (mp.exp(at[side]) for at in (left, here, right))
        tail = both(abs(b - a) < abs(c - b), mp.log(min(abs(b - a), abs(c - b)) / abs(c - a)))
        return here[0] - mp.log(abs(c - a)), *tail

    return scores


def two_normals(x, mu):
    return [
        mp.log((mp.exp(a) + mp.exp(b)) / 2) for a, b in zip(normal(x, -mu, 1), normal(x, mu, 1))
    ]


def cut(make):
    return lambda low, high, *parameters: rt.Truncated(make(*parameters), low, high)


# Ours, the reference, and points: a value, then the parameters. Each float has a slope.
CASES = {
    "Gamma": (rt.Gamma, gamma, [
        (0.5, 1e-300, 1.0), (1e-200, 1e-9, 2.0), (3.0, 1e-9, 1.0), (1.0, 0.009, 1.0),
        (1.01e4, 1e4, 1.0), (1.19e5, 1e5, 1.0), (1e9 - 3e4, 1e9, 1.0), (2e15 + 1e8, 1e15, 2.0),
        (1e30, 1e30, 1.0), (5e17, 1e18, 1.0), (2e200, 1e200, 1.0),
        (1.1e200, 1e200, 1.0), (1.001e200, 1e200, 1.0), (1e-200, 1e-3, 1e200),
    ]),
    "InverseGamma": (
        rt.InverseGamma,
        lambda x, a, s: ((g := gamma(s / x, a))[0] + mp.log(s / x / x), g[2], g[1]),
        [(1.0, 1e15, 1e15 + 5e7), (1e100, 1e-12, 1.0), (1e200, 2.0, 1e-200)],
    ),
    "Beta": (rt.Beta, beta, [
        (0.5 + 2.0**-30, 1e15, 1e15), (0.25 + 2.0**-25, 1e14, 3e14), (0.26, 1e5, 3e5),
        (0.1, 1e12, 1e12),
        (3e-18, 2.0, 1e18), (1e-140, 0.5, 1e140), (1 - 2.0**-40, 1e12, 3.0), (0.3, 1e-12, 2.0),
        (0.7, 1e-100, 1e-90), (1e-13, 1e-9, 1e12), (1.01e-12, 1e6, 1e18),
        (1e-200, 2.0, 1e200), (1e-199, 2.0, 1e200), (0.499, 1e200, 1e200),
    ]),
    "StudentT": (lambda df, s: rt.StudentT(df, 0.0, s), student, [
        (1.5, 6e16, 1.0), (-30.0, 1e200, 1.0), (2.0, 1e-12, 1.0), (-1e200, 3.0, 1.0),
        (1.0, 1e4, 2.0), (1e200, 3.0, 1e-200),
    ]),
    "Cauchy": (
        lambda s: rt.Cauchy(0.0, s), lambda x, s: student(x, mp.mpf(1), s),
        [(1.0, 1e-100), (1e200, 1.0), (1.0, 1e-172), (1e200, 1e-200)],
    ),
    "HalfCauchy": (rt.HalfCauchy, half_cauchy, [(1.0, 1e-172), (1e200, 1e-200), (1e-200, 1e200)]),
    "HalfNormal": (rt.HalfNormal, half_normal, [(1e-200, 1e200), (3.0, 2.0)]),
    "Weibull": (rt.Weibull, weibull, [(1e-200, 0.5, 1e200), (1e200, 1e-3, 1e-200)]),
    "Exponential": (rt.Exponential, lambda x, rate: weibull(x, 1, 1 / rate), [(1e-200, 1e-200)]),
    "Gaussian": (rt.Gaussian, normal, [(0.0, 1e9, 2.0), (1e-200, 0.0, 1e-200)]),
    "Reciprocal": (
        rt.Reciprocal,
        lambda x, a, b: [mp.log(y / mp.log(b / a)) for y in (1 / x, mp.log(x / a), mp.log(b / x))],
        [(1e100, 1e-200, 1e200), (3 + 1e-12, 3.0, 3 + 3e-12)],
    ),
    "Poisson": (rt.Poisson, poisson, [
        (10**15 + 10**7, 1e15), (10**9, 1e9), (20_000, 2.1e4), (3, 1e18), (2, 1e-200),
    ]),
    "Binomial": (rt.Binomial, binomial, [
        (10**15 // 4 + 10**7, 10**15, 0.25), (2, 10**15, 3e-15),
        (10**12 - 3, 10**12, 1 - 2.0**-38), (1, 5, 1e-200),
    ]),
    "NegativeBinomial": (rt.NegativeBinomial, negative_binomial, [
        (10**15, 2e15, 3.0), (10**14 + 10**7, 1e14, 1e14), (10**9, 1e9, 1e100), (0, 5.0, 1e-12),
        (10**12, 5.0, 1e-12), (3, 2.0, 1e140),
    ]),
    "BetaBinomial": (rt.BetaBinomial, beta_binomial, [
        (10**14, 10**15, 2.0, 3.0), (10**12 + 10**6, 4 * 10**12, 1e13, 3e13),
        (0, 10**12, 1e-9, 1.0), (5 * 10**8, 10**9, 1e40, 1e40),
    ]),
    "Dirichlet": (lambda *alphas: rt.Dirichlet(list(alphas)), dirichlet, [
        (0.25, 2.0**50, 2.0**51, 2.0**50), (0.5, 1e-200, 1e5, 2.0),
    ]),
    "Multinomial": (lambda n, *ps: rt.Multinomial(n, list(ps)), multinomial, [
        (2**48 + 10**7, 2**50, 1.0, 2.0**-46, 3.0),
    ]),
    "a truncated Gaussian": (cut(rt.Gaussian), truncated(normal), [
        (1.25, 1.0, 2.0, 0.0, 1e16), (1e-9, 0.0, 1.0, -1e9, 1.0), (3.001, 3.0, 3.002, 0.0, 1.0),
        (-0.01, -0.02, 0.0, 31.0, 1.0), (1e-300, -1e-300, 4e-300, 0.5, 1.0),
    ]),
    "a truncated Gamma": (cut(rt.Gamma), truncated(gamma), [
        (1.5, 1.0, 2.0, 1e-9, 1.0), (3 + 1e-12, 3.0, 3 + 3e-12, 2.0, 1.0),
    ]),
    "a truncated Laplace": (cut(rt.Laplace), truncated(laplace), [
        (0.3, 0.0, 1.0, 1e12, 1.0), (0.3, 0.0, 1.0, -1e17, 1.0), (0.3, 0.0, 1.0, 0.6, 1.0),
    ]),
    "a truncated Exponential": (
        cut(rt.Exponential),
        truncated(lambda x, rate: weibull(x, 1, 1 / rate)),
        [(1 + 2.0**-40, 1.0, 2.0, 1e12), (1e9 + 0.25, 1e9, 1e9 + 1, 1.1)],
    ),
    "a truncated StudentT": (cut(lambda df, s: rt.StudentT(df, 0.0, s)), truncated(student), [
        (1.0, -1.0, 2.0, 1e-10, 1.0), (1.0, -1.0, 2.0, 1e-14, 1.0), (-1.5, -20.0, -1.0, 1e-30, 2.0),
    ]),
    "a truncated Beta": (cut(rt.Beta), truncated(beta), [(0.3, 0.1, 0.8, 1e-13, 3e-13)]),
    "a truncated LogNormal": (
        cut(rt.LogNormal),
        truncated(lambda x, *p: ((n := normal(mp.log(x), *p))[0] - mp.log(x), *n[1:])),
        [(1.5, 1e-3, 1e5, 0.0, 1e16)],
    ),
    "a truncated Mixture": (
        cut(lambda mu: rt.Mixture([1.0, 1.0], [rt.Gaussian(-mu, 1.0), rt.Gaussian(mu, 1.0)])),
        truncated(two_normals),
        [(0.5, -1.0, 2.0, 12.0)],
    ),
}  # fmt: skip
VALUES = {
    "Dirichlet": lambda x, *_: [x, 0.75 - x, 0.25],
    "Multinomial": lambda k, n, *_: [k, 3, n - k - 3],
}


def exact(reference, point):
    """A row for each score: its value, then its slope by the log of each parameter's size."""
    digits = max(abs(math.log10(abs(number))) for number in point if number)
    with mp.workdps(60 + 2 * int(digits)):
        numbers, step = list(map(mp.mpf, point)), mp.mpf(10) ** -(20 + int(digits))
        columns = [value := np.array(reference(*numbers))]
        for at, number in list(enumerate(numbers))[1:]:
            moved = [*numbers[:at], number + step * abs(number), *numbers[at + 1 :]]
            is_float = type(point[at]) is float
            columns.append((np.array(reference(*moved)) - value) / step if is_float else 0 * value)
    return np.array(columns, float).T


@cache
def native(name, which, count):
    value = VALUES.get(name, lambda x, *_: x)

    def score(parameters, x):
        d = CASES[name][0](*parameters)
        return d._log_tails(x)[which - 1] if which else d._log_density(value(x, *parameters))

    return compiled(lambda *parameters: parameters, score, count)


def results(name, point, which):
    """The score on floats, tensors and native code, and the slopes of the last two."""
    make, value, (x, *parameters) = CASES[name][0], VALUES.get(name, lambda x, *_: x), point
    sizes = np.array([abs(number) * (type(number) is float) for number in parameters])
    leaves = [torch.tensor(float(p), dtype=torch.float64, requires_grad=True) for p in parameters]
    given = [leaf if type(p) is float else p for leaf, p in zip(leaves, parameters)]
    found = SCORES[which](make(*given), value(x, *parameters))
    slopes = torch.autograd.grad(found, leaves, materialize_grads=True)
    row = native(name, which, len(parameters))(np.array([point], float))[0][0]
    values = [SCORES[which](make(*parameters), value(x, *parameters)), found.item(), row[-1]]
    return values, [np.where(sizes, np.array(slope) * sizes, 0) for slope in (slopes, row[1:-1])]


@pytest.mark.parametrize("name", CASES)
def test_scores_and_slopes_on_floats_tensors_and_native_code(name):
    _, reference, points = CASES[name]
    for point in points:
        for which, (value, *slopes) in enumerate(exact(reference, point)):
            values, gradients = results(name, point, which)
            assert values == pytest.approx([value] * 3, rel=1e-8, abs=1e-300 if which else 1e-8), (
                point
            )
            rounding = 1e-7 * max(1, *map(abs, slopes))
            for gradient in gradients:
                assert gradient == pytest.approx(slopes, rel=1e-6, abs=rounding), point


@pytest.mark.parametrize("mu", [50.0, 1.0, -29.0, -31.0, -1e9])
def test_a_gaussian_with_one_end(mu):
    x = 1 / abs(mu)
    with mp.workdps(60):
        expected = normal(mp.mpf(x), mu, 1)[0] - normal(mp.mpf(0), mu, 1)[2]
    above, below = (
        rt.TruncatedGaussian(mu, 1.0, 0.0, math.inf),
        rt.TruncatedGaussian(-mu, 1.0, -math.inf, 0.0),
    )
    assert near([rt.log_density(above, x), rt.log_density(below, -x)], [expected] * 2)


@pytest.mark.parametrize("inner", ["Gamma 2. 1e-13", "HalfNormal 1e-8", "LogNormal -1e9 1."])
def test_a_truncation_too_far_out_for_its_digits_is_invalid(inner):
    message = failure(f"\nlogDensity (Truncated ({inner}) 1. 2.) 1.")
    assert "test.dppl:2" in message and "above exp(-1e9)" in message


def test_a_value_of_more_scales_than_there_are_floats():
    assert rt.Gamma(2.0, 1e-200)._log_tails(1e200) == (0, -math.inf)


def test_particles_in_different_regimes_share_a_batch():
    source = """
    let a = get [1e-9, 2., 1e15] (assume (UniformDiscrete 0 2)) in
    (a, logDensity (Gamma a 1.) a, logCdf (Gamma a 1.) a, logSurvival (Gamma a 1.) a)
    """
    for a, *scores in set(posterior(source, rt.Importance(100)).samples):
        assert scores == pytest.approx(exact(gamma, (a, a, 1.0))[:, 0], rel=1e-8)


@pytest.mark.parametrize(
    ("source", "mean", "sd"),
    [
        ("Truncated (Gaussian 0. 1e16) 1. 2.", 1.5, 12**-0.5),
        ("Truncated (Laplace 0. 1e16) 1. 2.", 1.5, 12**-0.5),
        ("Truncated (Laplace -1e17 1.) 0. 50.", 1, 1),
        ("TruncatedGaussian -1e9 1. 0. inf", 1e-9, 1e-9),
        ("TruncatedGaussian 1e3 1. (-inf) 0.", -(1e-3 - 2e-9), 1e-3),
        ("Truncated (LogNormal 0. 1e16) 1. (exp 1.)", math.e - 1, 0.492),
    ],
)
def test_draws_and_means_of_a_truncation_that_keeps_almost_nothing(source, mean, sd):
    assert run(f"expectation ({source})") == pytest.approx(mean, rel=1e-8, abs=0)
    for method in (rt.Importance(2000), rt.NUTS(samples=2000)):
        draws = np.array(posterior(f"assume ({source})", method).samples)
        assert near([(draws.mean() - mean) / sd, draws.std() / sd], [0, 1], 0.2)


def test_an_end_that_is_infinite_in_some_runs():
    source = """
    let x = assume (Gaussian 0. 1.) in
    let ends = (if x > 1. then -inf else 0., if x > 0. then inf else 1.) in
    assume (Truncated (Laplace 0. 1.) ends.0 ends.1); x
    """
    fit = posterior(source, rt.TemperedSMC())
    assert near((fit.mean, fit.variance, fit.log_evidence), (0, 1, 0), 0.15)


def test_the_jacobian_of_an_interval_stays_finite():
    space = rt.Uniform(-1.0, 0.0)._space()
    assert space.constrain([800.0]) == (0, -800) and space.constrain([-800.0]) == (-1, -800)
    assert space.constrain([50.0])[0] == pytest.approx(-math.exp(-50), abs=0)
