"""The fused engine: it agrees with the reference, loses no derivative, and keeps its kernels."""

import math
import os
import subprocess
import sys

import dppl_runtime as rt
import pytest
import torch
from dppl_runtime.fused import drivers
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

from support import module, near, numbers, python

_FORMS = ["({} + {})", "({} * {})", "({} / (2. + sin {}))", "(tanh {} - cos {})", "(maxf {} {})"]
_FORMS += [
    "(if {} > 0.11 then exp (sin {}) else a)",
    "(diff1P (lam s. sin (s * {})) {})",
    "(pow (1.5 + cos {}) (sin {}))",
]
_FORMS += ["(log (2. + sin {}) + sqrt (1. + absf {}))"]
slopes = st.recursive(
    st.sampled_from(["u", "v", "a", "t", "0.7"]),
    lambda inner: st.builds(str.format, st.sampled_from(_FORMS), inner, inner),
    max_leaves=4,
)
_METHODS = {
    "EF {stepSize = 0.3}": 1e-10,
    "RK4 {stepSize = 0.4}": 1e-10,
    "EFA {stepSize = 0.4, n = 2}": 1e-10,
}
_METHODS["RK4EC {stepSize = 0.6, ok = lam p. lam q. true}"] = 1e-10


def results(method, first, second, engine):
    m = module(f"""
    let y = lam (a, u0, t1).
      solveode ({method}) (lam t. lam (u, v). (tanh {first}, sin {second})) (u0, -0.4) t1
    let once = lam p. diffP y p (1., 0.5, -0.3)
    let twice = lam p. diffP once p (0.2, 1., 0.6)
    """)
    point = (0.63, 0.27, 0.53)
    inputs = torch.tensor(point, dtype=torch.float64, requires_grad=True)
    with rt.settings(engine=engine):
        (reverse,) = torch.autograd.grad(
            sum(m.y(inputs)), inputs, create_graph=True, materialize_grads=True
        )
        (again,) = torch.autograd.grad((reverse * inputs).sum(), inputs)
        return numbers(
            [m.y(point), m.once(point), m.twice(point), reverse.tolist(), again.tolist()]
        )


@settings(max_examples=10)
@given(st.sampled_from(list(_METHODS)), slopes, slopes)
def test_engines_agree_at_fixed_steps(method, first, second):
    fused, reference = (results(method, first, second, name) for name in ("fused", "torchdiffeq"))
    assert fused == pytest.approx(reference, rel=_METHODS[method], abs=1e-12)


@settings(max_examples=2)
@given(st.sampled_from(["(a * v)", "(u * t + a)"]), st.sampled_from(["(u - a)", "(u * v)"]))
def test_engines_agree_at_adaptive_steps(first, second):
    fused, reference = (
        results("Dopri5 {}", first, second, name) for name in ("fused", "torchdiffeq")
    )
    assert fused == pytest.approx(reference, abs=1e-6)


DECAY = "let y = lam k. solveode (RK4 {stepSize = 0.01}) (lam t. lam y. -k * k * y) 1. 1."


def forward(f):
    return lambda x: jvp(f, (x,), (torch.ones_like(x),))[1]


def by_dual_numbers(f):
    def derivative(x):
        with torch.autograd.forward_ad.dual_level():
            y = f(torch.autograd.forward_ad.make_dual(x, torch.ones_like(x)))
            return torch.autograd.forward_ad.unpack_dual(y).tangent

    return derivative


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: forward(forward(f)),
        lambda f: forward(forward(forward(f))),
        lambda f: grad(forward(f)),
        lambda f: forward(grad(f)),
        lambda f: grad(grad(f)),
        hessian,
        lambda f: jacrev(jacfwd(f)),
        lambda f: lambda x: vmap(grad(f))(torch.stack([x, 2 * x]))[1],
        lambda f: lambda x: forward(vmap(f))(torch.stack([x, 2 * x]))[1],
        by_dual_numbers,
    ],
)
def test_a_callers_transforms_lose_nothing(transform):
    x = torch.tensor(0.6, dtype=torch.float64)
    with rt.settings(engine="fused"):
        got = transform(module(DECAY).y)(x)
    assert near(got, transform(lambda k: torch.exp(-k * k))(x), 1e-7)


def test_new_values_need_no_new_kernel():
    m = module(
        "let y = lam ks. lam h. lam t1. solveode (EF {stepSize "
        "= h}) (lam t. lam y. get ks 0 - get ks 1 * y) 0. t1"
    )
    with rt.settings(engine="fused"):
        m.y([1.0, 2.0], 0.1, 1.0)
        compiled = drivers.native.cache_info().currsize
        assert near([m.y([0.0, 0.0], 0.2, 3.0), m.y([1.0, 1.0], 0.5, 1.0)], [0, 0.75])
    assert drivers.native.cache_info().currsize == compiled


def test_what_cannot_be_traced_is_explained_or_left_to_torchdiffeq(capsys):
    m = module(
        "let y = lam f. solveode (EF {stepSize = 2e-4}) (lam t. lam y. f y) 1. 1.\n"
        'let loud = lam. solve (lam (t, y). print "."; y) 1. 1.'
    )
    with rt.settings(engine="fused"):
        with pytest.raises(rt.DpplError, match="test.dppl:1: .*calls a Python Tanh"):
            m.y(torch.nn.Tanh())
        with pytest.raises(rt.DpplError, match="it prints"):
            m.loud()
    assert capsys.readouterr().out == ""
    assert near(m.y(lambda y: -y), math.exp(-1), 1e-4)


SCRIPT = """
import sys, warnings
{before}
import dppl2pyro
m = dppl2pyro.load("decay.dppl")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(round(m.y(1.0, 0.5), 3), bool(sys.modules.get("llvmlite")))
    print(round(m.y(1.0, 2e-4), 3), round(m.y(1.0, 2e-4), 3), [str(w.message) for w in caught])
"""


@pytest.fixture
def script(folder):
    (folder / "decay.dppl").write_text(
        "let y = lam k. lam h. solveode (EF {stepSize = h}) (lam t. lam y. -k * y) 1. 1."
    )
    (folder / "script.py").write_text(SCRIPT.format(before=""))
    return folder / "script.py"


def test_the_cache_under_concurrent_runs_and_damage(script, folder):
    cache = folder / "cache"
    environment = {**os.environ, "DPPL_CACHE_DIR": str(cache)}
    expected = "0.25 False\n0.368 0.368 []\n"  # the short solve does not even import llvmlite
    runs = [
        subprocess.Popen(
            [sys.executable, script], env=environment, stdout=subprocess.PIPE, text=True
        )
        for _ in range(2)
    ]
    assert [process.communicate()[0] for process in runs] == [expected] * 2
    (kernel,) = cache.iterdir()
    whole = kernel.read_bytes()
    kernel.write_bytes(whole[:500] + bytes(500) + whole[1000:])
    assert python(script, env=environment).stdout == expected
    assert kernel.read_bytes() == whole


def test_a_cache_that_cannot_be_written(monkeypatch, folder):
    (folder / "file").touch()
    monkeypatch.setenv("DPPL_CACHE_DIR", str(folder / "file" / "cache"))
    with rt.settings(engine="fused"):
        y = module("let y = lam. solve (lam (t, y). tan (0. * y) + 2.) 0. 1.").y()
    assert near(y, 2)


def test_without_llvmlite_there_is_one_hint(script):
    script.write_text(SCRIPT.format(before="sys.modules['llvmlite'] = None"))
    output = python(script).stdout
    assert "0.368 0.368" in output
    assert output.count("pip install llvmlite") == 1
