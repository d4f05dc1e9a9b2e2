"""Random models have one density and gradient: with loops traced once, unrolled, and under Pyro."""

import numpy as np
import torch
from dppl_runtime.structure.trace import ModelTrace
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from densities import agree, potential_of, unrolled
from oracle import loops
from support import module


class InTurn(Messenger):
    def __init__(self, values):
        self.values = iter(values)

    def _pyro_sample(self, message):
        if not (message["is_observed"] or site_is_subsample(message)):
            message["value"] = next(self.values)


def under_pyro(model, point):
    point = torch.tensor(point, requires_grad=True)
    density = poutine.trace(InTurn(point.unbind())(model)).get_trace().log_prob_sum()
    return density.item(), torch.autograd.grad(density, point)[0].numpy()


def pytest_generate_tests(metafunc):
    count = metafunc.config.getoption("--programs")
    metafunc.parametrize("seed", range(1000, 1000 + count // 10) if count else range(40))


def test_random_loops(seed, monkeypatch):
    source, rng = loops.Generator(seed).program(), np.random.default_rng(seed)
    function, data = module(source).model, loops.data(rng)

    def model():
        return function(*data)

    monkeypatch.setattr(ModelTrace, "shortest", 2)
    once, plain = potential_of(model), unrolled(model)
    assert once.compiled and plain.compiled, source
    assert once.layout.sites == plain.layout.sites, source
    point = rng.normal(size=once.dimension)
    assert agree(once(point), plain(point)), source
    assert agree(once(point), under_pyro(model, point)), source
