"""The filters and chains against exact enumeration of random discrete models."""

import random

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
from dppl_runtime.inference.chains import metropolis
from dppl_runtime.inference.particles import bootstrap
from scipy import stats

from oracle.discrete import VALUES, Models, exact
from support import module, quietly

REPEATS = 12
FILTERS = [rt.Importance(400), rt.BPF(400), rt.BPF(400, resample="likelihood"), rt.APF(300)]
CHAINS = [
    rt.LightweightMCMC(300, chains=REPEATS),
    rt.TraceMCMC(200, chains=REPEATS),
    rt.NaiveMCMC(400, chains=REPEATS),
    rt.PIMH(20, chains=REPEATS, particles=10),
]


def pytest_generate_tests(metafunc):
    """A model here costs what some hundred programs of the other properties do."""
    if "seed" in metafunc.fixturenames:
        programs = metafunc.config.getoption("--programs")
        metafunc.parametrize("seed", range(programs // 100 + 1 if programs else 6))


def usable_model(rng):
    """One with weights that matter, yet are even enough for short runs to converge."""
    while True:
        model = Models(rng).model()
        masses, evenness = exact(model)
        if 0.15 < evenness < 0.7 and len(model.text) < 1200:
            return model.text, np.array(masses)


def estimates(main, method, masses):
    """Independent estimates of each value's probability. A filter's include its evidence."""
    if method in CHAINS:
        chains = np.reshape(rt.infer(main, method).samples, (REPEATS, -1))
        return (chains[..., None] == np.arange(VALUES)).mean(1)
    results = [rt.infer(main, method) for _ in range(REPEATS)]
    return np.array(
        [
            np.bincount(result.samples, result.log_weights.exp(), VALUES)
            * np.exp(result.log_evidence)
            / masses.sum()
            for result in results
        ]
    )


def faults(rng, methods):
    text, masses = usable_model(rng)
    main = module(text).main
    pyro.set_rng_seed(rng.randrange(2**32))

    def is_off(method):
        found = estimates(main, method, masses)
        return abs(found.mean(0) - masses / masses.sum()) > 3 * stats.sem(found) + 0.003

    def stays_off(method):
        """Chance alone puts some value that far off now and then, but not one five times over."""
        off = np.ones(VALUES, bool)
        return all((off := off & is_off(method)).any() for _ in range(5))

    return [(method, text) for method in methods if stays_off(method)]


@quietly
def test_filters_and_chains_agree_with_enumeration(seed, request):
    rng = random.Random(None if request.config.getoption("--programs") else seed)
    assert faults(rng, FILTERS + CHAINS) == []


def _never_rescore(monkeypatch):
    keep = metropolis._Proposal._keep

    def without_rescoring(self, *arguments):
        draw, self.rescoring = keep(self, *arguments), 0.0
        return draw

    monkeypatch.setattr(metropolis._Proposal, "_keep", without_rescoring)


def _resample_evenly(monkeypatch):
    monkeypatch.setattr(bootstrap, "systematic", lambda w, n, rng: rng.integers(len(w), size=n))


@quietly
@pytest.mark.parametrize(
    ("plant", "method"), [(_never_rescore, CHAINS[0]), (_resample_evenly, FILTERS[2])]
)
def test_a_planted_fault_is_caught(monkeypatch, plant, method):
    plant(monkeypatch)
    assert any(faults(random.Random(seed), [method]) for seed in range(60))
