"""With `meta` as the default device, a tensor that ignores its inputs lands there and is lost."""

from math import exp, sqrt

import dppl_runtime as rt
import pytest
import torch

from support import module, near

DECAY = "(lam t. lam y. -k * y)"
LEVELS = {
    f"solveode (RK4 {{stepSize = 0.05}}) {DECAY} 1. 1.": lambda k: exp(-k),
    f"solveode (Dopri5 {{}}) {DECAY} 1. 1.": lambda k: exp(-k),
    f"solveode (Stiff {{}}) {DECAY} 1. 1.": lambda k: exp(-k),
    "diff1P (lam k. solveode (Dopri5 {}) (lam t. lam y. if t < k then y else 0.) 1. 3.) k": exp,
    "findRoot (lam x. x * x - k) 0. 3.": sqrt,
    "interpolate [0., 4.] [0., 2.] k + (if k > 1. then 1. else 0.)": lambda k: k / 2 + (k > 1),
}


@pytest.mark.parametrize("level", LEVELS)
def test_tensors_stay_on_the_device_of_the_inputs(level):
    m, rates = module(f"let level = lam k. {level}"), torch.tensor([0.5, 1.5])
    with torch.device("meta"), rt.settings(engine="torchdiffeq"):
        levels = m.level(rates)
    assert levels.device == rates.device
    assert near(levels.tolist(), [LEVELS[level](k) for k in (0.5, 1.5)], 1e-6)
