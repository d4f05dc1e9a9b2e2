"""The runtime's own loops do in native code what they do in Python."""

import ctypes
import itertools
import math

import numpy as np
import pytest
from dppl_runtime.fused import cache
from dppl_runtime.fused.helpers import helper
from dppl_runtime.fused.linking import entry, native
from dppl_runtime.fused.translation import Floats, layout, translated, vectorised
from dppl_runtime.inference.gradient import trajectories
from scipy import special

from support import python


class Pair:
    a: int
    b: int
    x: float
    bits: np.uint64


def twice(x):
    return 2 * x


def arithmetic(pair: Pair, out: Floats) -> int:
    a, b, x = pair.a, pair.b, pair.x
    out[0], out[1], out[2], out[3] = a // b, a % b, x % b, a / b
    out[4], out[5], out[6] = int(x), min(a, x), max(a, b)
    out[7], out[8], out[9] = a >> 1, twice(a) & 6 | 1 << 4, twice(-x)
    out[10] = abs(x) ** b if a > 0 and not b > 0 or x == 0.5 else a != b
    out[11] = pair.bits >> np.uint64(60) if pair.bits > 5 else 0
    a, b = b, a
    rest = out[12:]
    for turn in range(a, 3 * b, b):
        if turn % 3 == 0:
            continue
        rest[0] += turn
    for term in (0.5, x):
        rest[1] -= term
    while a < 9:
        a += 4
        if a == 7:
            return -1
    return a


def test_arithmetic_and_control_are_pythons():
    function = entry(native(arithmetic))
    for given in itertools.product([-7, 3, 6], [-2, 3], [-2.75, 0.5], [np.uint64(2**64 - 9)]):
        pair, record = Pair(), np.array([given], layout(Pair))
        pair.a, pair.b, pair.x, pair.bits = given
        found, wanted = np.zeros(14), np.zeros(14)
        assert function(record.ctypes.data, found.ctypes.data) == arithmetic(pair, wanted)
        assert found.tolist() == wanted.tolist()


@vectorised
def doubled(source, target, size):
    total = 0.0
    for i in range(size):
        total += source[i]
        target[i] = 2 * source[i]
    return total


def in_place(values: Floats, size: int) -> int:
    return int(doubled(values, values, size))


@pytest.mark.parametrize("size", [0, 1, 7, 8, 33, 100])
def test_a_vectorised_loop_ends_where_it_should(size):
    values = np.arange(120.0)
    assert entry(native(in_place))(values.ctypes.data, size) == size * (size - 1) // 2
    assert values.tolist() == [i * (2 if i < size else 1) for i in range(120)]


def narrowing(x: float) -> float:
    total = 0
    total += x
    return total


def listing(x: float) -> float:
    return [x, x][0]


@pytest.mark.parametrize("function, words", [(narrowing, "not fit"), (listing, "cannot translate")])
def test_what_would_mean_something_else_is_refused(function, words):
    with pytest.raises(TypeError, match=words):
        translated(function)


def on_floats(name, arity):
    return ctypes.CFUNCTYPE(*[ctypes.c_double] * (arity + 1))(native(helper(name)))


def test_special_functions():
    for x in (-40.5, -3.25, 0.01, 2.5, 70.0):
        assert math.isclose(on_floats("log_ndtr", 1)(x), special.log_ndtr(x), rel_tol=1e-12)
        assert math.isclose(on_floats("polygamma", 2)(0, x), special.digamma(x), rel_tol=1e-12)
        assert math.isclose(on_floats("polygamma", 2)(1, x), special.polygamma(1, x), rel_tol=1e-12)


def test_the_key_in_the_cache_follows_a_constant_from_another_file(monkeypatch):
    before = cache.key_of(translated(trajectories._run).text())
    assert cache.key_of(translated(trajectories._run).text()) == before
    monkeypatch.setattr(trajectories, "_STATISTICS", trajectories._STATISTICS + 1)
    assert cache.key_of(translated(trajectories._run).text()) != before


def test_the_native_sampler_needs_no_numba(folder):
    (folder / "m.dppl").write_text("let model = lam. assume (Gamma (assume (Gamma 9. 1.)) 1.)")
    script = """import sys; sys.modules["numba"] = None
import dppl2pyro, dppl_runtime as rt
with rt.settings(engine="fused"):
    print(rt.infer(dppl2pyro.load("m.dppl").model, rt.NUTS(samples=4000)).mean)"""
    assert abs(float(python("-c", script).stdout) - 9) < 0.6
