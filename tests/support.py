"""Short ways from source text to a result."""

import subprocess
import sys
from pathlib import Path

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.tensors import plain

import dppl2pyro
from dppl2pyro.compiler import check_source, translate
from dppl2pyro.syntax.source import from_text

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
quietly = pytest.mark.filterwarnings("ignore::dppl_runtime.DpplWarning")


def checked(source, name="test.dppl"):
    return check_source(from_text(source, name, None))


def module(source, name="test.dppl"):
    return translate(checked(source, name)).module()


def run(source, name="test.dppl"):
    return module(source, name).main()


def posterior(source, method, name="test.dppl"):
    """Of a program that is itself the model."""
    return rt.infer(module(source, name).main, method)


def rejection(source, name="test.dppl"):
    with pytest.raises(dppl2pyro.CompileError) as caught:
        dppl2pyro.transpile(source, name)
    return str(caught.value)


def failure(source, name="test.dppl"):
    with pytest.raises(rt.DpplError) as caught:
        run(source, name)
    return str(caught.value)


def types(source, name="test.dppl"):
    return {binder.name: text for binder, text in checked(source, name).signatures.items()}


def numbers(value):
    return np.array([float(plain(leaf)) for leaf in flatten(value)[0]])


def near(value, expected, tolerance=1e-9):
    np.testing.assert_allclose(numbers(value), numbers(expected), rtol=0, atol=tolerance)
    return True


def python(*words, **options):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(
        command, capture_output=True, text=True, check=False, timeout=300, **options
    )
