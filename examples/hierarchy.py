"""A generated model of one patient, inside a hand-written model of many, fitted by SVI."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import dppl2pyro

decay = dppl2pyro.load(Path(__file__).with_name("decay.dppl"))
TIMES = [0.5, 1.0, 2.0, 4.0]


def population(levels):
    """`levels` holds a tensor for each time, with an entry for each patient."""
    typical = pyro.sample("typical", dist.LogNormal(0.0, 1.0))
    with pyro.plate("patients", len(levels[0])):
        return decay.patient(typical, TIMES, levels)


def simulate(patients=12):
    rates = 0.5 * torch.exp(0.2 * torch.randn(patients))
    return rates, [10 * torch.exp(-rates * t) + 0.1 * torch.randn(patients) for t in TIMES]


def fit(levels, steps=400):
    """Returns the posterior medians, by site name."""
    pyro.clear_param_store()
    guide = AutoNormal(population)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.03 ** (1 / steps)})
    svi = SVI(population, guide, optimiser, Trace_ELBO())
    for _ in range(steps):
        svi.step(levels)
    return guide.median()


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    rates, levels = simulate()
    medians = fit(levels)
    print(f"typical rate: {medians['typical']:.3f} (truly 0.5)")
    print(f"largest error in a patient's rate: {(medians['rate'] - rates).abs().max():.3f}")
