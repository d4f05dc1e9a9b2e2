"""The elementary functions that work on all lanes at once."""

import math
from functools import cache

import mpmath
import numpy as np
import pytest
from dppl_runtime.fused.codegen import Module
from dppl_runtime.fused.linking import entry, link
from dppl_runtime.graphs.graph import Graph
from scipy import special

RNG = np.random.default_rng(0)
SIZES = 10 ** RNG.uniform(-320, 308, 300)
SMALL = 10 ** RNG.uniform(-20, 0, 300)
EXPONENTS = [RNG.uniform(-745, 709.7, 300), RNG.uniform(-2, 2, 600), SMALL, -SMALL]
SHAPES = [SIZES / 1e3, RNG.uniform(0, 12, 900), np.arange(1, 30) / 2, 1 + SMALL, 2 - SMALL]
CASES = {
    "exp": (mpmath.exp, np.exp, EXPONENTS),
    "expm1": (mpmath.expm1, np.expm1, EXPONENTS),
    "log": (mpmath.log, np.log, [SIZES, RNG.uniform(0.5, 2, 600), 1 + SMALL, 1 - SMALL]),
    "log1p": (mpmath.log1p, np.log1p, [SIZES, RNG.uniform(-1, 2, 600), SMALL, -SMALL]),
    "lgamma": (mpmath.loggamma, special.gammaln, SHAPES),
    "digamma": (mpmath.digamma, special.digamma, [x[x > 1e-300] for x in SHAPES]),
}


@cache
def compiled(name, width):
    graph, module = Graph(), Module(width, simd_math=True)
    x = graph.input(0)
    y = graph.add("polygamma", graph.zero, x) if name == "digamma" else graph.add(name, x)
    with module.function("apply", "i64 @(ptr %values, i64 %count)") as code:
        with code.counting(0, "%count", width) as index:
            place = code.floats_on("%values", index)
            code.store(place, code.inline(graph.function([x], [y]), [code.load(place)])[0])
        code.do("ret i64 0")
    assert f"@{name}.simd" in module.text()
    return entry(link(module, is_plain=True)["apply"])


def applied(name, xs, width=8):
    values = np.concatenate([xs, np.ones(-len(xs) % width)])
    compiled(name, width)(values.ctypes.data, len(values))
    return values[: len(xs)]


@pytest.mark.parametrize("width", [1, 8])
@pytest.mark.parametrize("name", CASES)
def test_the_error_is_in_the_last_bits(name, width):
    exact, _, parts = CASES[name]
    xs, least = np.concatenate(parts), 1.0 if "gamma" in name else 0.0
    with mpmath.workdps(40):
        for x, found in zip(xs, applied(name, xs, width)):
            wanted = exact(mpmath.mpf(x))
            assert abs(found - wanted) <= 3 * math.ulp(max(least, abs(float(wanted)))), x


@pytest.mark.parametrize("name", CASES)
def test_the_ends_of_the_range(name):
    xs = [0.0, -0.0, math.inf, math.nan, 1.0, 709.78, 709.79, 1e-300, 1.7e308, -0.5, -2.5, -745.1]
    if "gamma" not in name:
        xs += [-math.inf, -1.0, -1.7e308, -745.2, 5e-324, -5e-324, 1e-310]
    with np.errstate(all="ignore"):
        wanted = CASES[name][1](np.array(xs))
    found = applied(name, xs)
    np.testing.assert_allclose(found, wanted, rtol=1e-12 if "gamma" in name else 1e-15)
    if name in ("expm1", "log1p"):
        assert np.signbit(found[:2]).tolist() == [False, True]


@pytest.mark.parametrize("name", ["lgamma", "digamma"])
def test_a_negative_lane_leaves_the_others_alone(name):
    xs = np.linspace(0.1, 20, 7)
    assert applied(name, [*xs, -1.5])[:7].tolist() == applied(name, xs).tolist()
