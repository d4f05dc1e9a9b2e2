"""Modules that the first release generated still run. `golden/released` is never refreshed."""

import math
import runpy
from pathlib import Path

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

from support import near, numbers, quietly

GOLDEN = Path(__file__).parent / "golden"


def attributes(name, folder="released"):
    return runpy.run_path(str(GOLDEN / folder / f"{name}.py"))


def test_deterministic_modules():
    assert attributes("data")["main"]() == (6.0, (4.0, 6.0), 3.0)
    assert attributes("data")["moved"]({"position": 1, "speed": 2.5}).position == 3.5
    assert attributes("library")["main"]() == ("1+2", math.inf)


def test_inference_against_a_closed_form():
    m = attributes("regression")
    x, y = np.array(m["inputs"]), np.array(m["outputs"])
    assert near(m["main"]().mean, (1 + x @ y) / (1 + x @ x), 0.01)


@quietly
@pytest.mark.parametrize("name", ["branches", "random_ode"])
def test_branches_and_paths_draw_as_todays_modules_do(name):
    results = []
    for folder in ("released", "generated"):
        pyro.set_rng_seed(0)
        result = attributes(name, folder)["main"]()
        results.append(numbers(result.mean if isinstance(result, rt.Posterior) else result))
    assert results[0] == pytest.approx(results[1])


def test_sites_keep_their_names_and_shapes_under_pyro():
    values = {"rate": 0.5, "capacity": 10.0, "first": 2.0, "noise": 0.1}
    model = pyro.condition(attributes("logistic")["model"], values)
    trace = pyro.poutine.trace(model).get_trace(torch.tensor([1.0, 2.0]), np.array([3.0, 4.0]))
    assert trace.observation_nodes == [*values, "seen", "seen__1"]
    assert all(trace.nodes[name]["fn"].batch_shape == () for name in trace.observation_nodes)
    exact = stats.lognorm(0.1, scale=10 / (1 + 4 * math.exp(-1))).logpdf(4)
    assert near(trace.log_prob_sum(lambda name, _: name == "seen__1"), exact, 1e-4)
