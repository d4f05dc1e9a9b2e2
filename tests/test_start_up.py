"""A process imports only what its run needs."""

import dppl_runtime as rt
import pytest
import torch

from support import module, near, python

OPTIONAL = [
    "scipy",
    "torchdiffeq",
    "cloudpickle",
    "numba",
    "llvmlite",
    "matplotlib",
    "arviz",
    "xarray",
    "distributed",
    "sympy",
    "torch._dynamo",
    "torch._decomp.decompositions_for_jvp",
    "concurrent.futures.process",
    "dppl_runtime.inference.workers",
    "dppl_runtime.results.plots",
    "dppl_runtime.results.storage",
]
# Pyro itself imports some things, such as tqdm.
LOADED = """
import sys, pyro
before = set(sys.modules)
{code}
print(*sorted(set(sys.modules) - before))
"""


def loaded_by(code):
    done = python("-c", LOADED.format(code=code))
    assert done.returncode == 0, done.stderr
    *output, modules = done.stdout.splitlines()
    return output, set(modules.split())


def test_importing_the_runtime_imports_nothing_optional():
    assert not loaded_by("import dppl_runtime")[1].intersection([*OPTIONAL, "dppl_runtime.data"])


def test_a_run_with_derivatives_imports_nothing_optional(folder):
    (folder / "slope.dppl").write_text(
        """let slope = lam a. diff1A (lam x. (a * x * x - 1.) / 2. + a) 3.
        mexpr expectation (infer (BPF {particles = 9}) (lam.
          let a = assume (Uniform 1. 2.) in slope a / a))"""
    )
    output, modules = loaded_by("from dppl2pyro.cli import main; main(['run', 'slope.dppl'])")
    assert near(float(*output), 3) and "dppl_runtime" in modules
    assert not modules.intersection(OPTIONAL)


def test_a_callers_function_has_all_of_torchs_forward_rules(folder):
    (folder / "slope.dppl").write_text("let slope = lam f : FloatA -> FloatA. diff1A f 0.5")
    output, _ = loaded_by(
        "import dppl2pyro, torch\n"
        "share = lambda x: torch.stack([x, 0 * x]).softmax(0)[0]\n"
        "print(float(dppl2pyro.load('slope.dppl').slope(torch.func.grad(share))))"
    )
    share = float(torch.tensor(0.5, dtype=torch.float64).sigmoid())
    assert near(float(*output), share * (1 - share) * (1 - 2 * share))


@pytest.mark.parametrize("kind", [torch.int64, torch.float32, torch.float64])
def test_torchs_shapes_are_as_before(kind):
    assert module("let slope = lam x. diff1A (lam x. 2. * x + 1.) x").slope(1.0) == 2
    a, b = (torch.empty(shape, dtype=kind, device="meta") for shape in [(2, 1), (3,)])
    quotient = torch.float32 if kind is torch.int64 else kind
    assert [(x.shape, x.dtype) for x in (a + b, a / b)] == [((2, 3), kind), ((2, 3), quotient)]
    column = torch.ones(2, 1, dtype=kind)
    assert rt.diff(lambda x: (x * column - torch.ones(3)).sum(), 1.0) == 6
