"""Pyro's NUTS and SVI, on the model's log density."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import autoguide

from dppl_runtime.context import context
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.gradient.modes import find_modes
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.statistics import log_sum, weight_ess

_MOST_CORRELATED = 100  # dimensions; a larger model gets a guide without correlations
_DRAWS_TO_JUDGE_A_GUIDE = 1000


@contextmanager
def _unvalidated() -> Iterator[None]:
    """Checking its own momenta costs NUTS a tenth of its time."""
    base = torch.distributions.Distribution
    before = base._validate_args
    base.set_default_validate_args(False)
    try:
        yield
    finally:
        base.set_default_validate_args(before)


@contextmanager
def _own_pyro(rng: np.random.Generator) -> Iterator[None]:
    """Pyro's algorithms use its global generator, handlers and parameters. Give them their own."""
    with (
        torch.random.fork_rng([]),
        torch.enable_grad(),
        poutine.block(),
        _unvalidated(),
        pyro.get_param_store().scope(),
    ):
        torch.manual_seed(rng.integers(2**62))
        yield


def nuts_chain(rng: np.random.Generator, model: Model, method: m.NUTS, number: int) -> Outcome:
    potential = Potential(rng, model, "NUTS")
    if not potential.dimension:
        return replace(potential.results(np.empty((method.samples, 0))), divergences=0)
    modes = find_modes(potential)
    space = modes.for_chain(number, method.chains)
    start = np.asarray(rng.standard_normal(potential.dimension) * (space.basis.ndim - 1))
    drop = space.density(0 * start)[0] - space.density(start)[0]
    if drop > 5 * potential.dimension + 20:  # far more than a normal peak would give
        start *= 0
    kernel = pyro.infer.NUTS(potential_fn=lambda point: space.energy(point["u"]))
    point = kernel.initial_params = {"u": torch.from_numpy(start)}
    chain = []
    with _own_pyro(rng):
        kernel.setup(method.warmup)
        for _ in range(method.warmup + method.samples):
            point = kernel.sample(point)
            chain.append(point["u"].detach().numpy().copy())
            context.progress(1)
    report = kernel.diagnostics()
    return replace(
        potential.results(space.points(np.array(chain[method.warmup :]))),
        accept_rate=report["acceptance rate"],
        divergences=len(report["divergences"]),
        doubts=[*modes.doubts(), *potential.doubts()],
    )


def variational(rng: np.random.Generator, model: Model, method: m.SVI) -> Outcome:
    potential = Potential(rng, model, "SVI")
    if not potential.dimension:
        return potential.results(np.empty((method.samples, 0)))
    modes = find_modes(potential)
    space, zero = modes.for_chain(0, 1), torch.zeros(potential.dimension, dtype=torch.float64)

    def flat_model() -> None:
        u = pyro.sample("u", dist.Normal(zero, 1.0).to_event(1).mask(False))
        energy = space.energy(u)
        # Where the weight is 0 there is no gradient, so a slope leads back towards the start.
        pyro.factor("density", -energy if energy.isfinite() else -10 * u.square().sum())

    is_small = potential.dimension <= _MOST_CORRELATED
    kind = autoguide.AutoMultivariateNormal if is_small else autoguide.AutoDiagonalNormal
    with _own_pyro(rng):
        start = autoguide.init_to_value(values={"u": zero})
        guide = kind(
            flat_model, init_loc_fn=start, init_scale=0.7 if space.basis.ndim == 2 else 0.1
        )
        optimiser = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.01 ** (1 / method.steps)})
        svi = pyro.infer.SVI(flat_model, guide, optimiser, pyro.infer.Trace_ELBO())
        for _ in range(method.steps):
            svi.step()
            context.progress(1)
        fitted = guide.get_posterior()
        draws = fitted.sample((method.samples,))
        judged = draws[:_DRAWS_TO_JUDGE_A_GUIDE]
        log_guide = fitted.log_prob(judged).detach().numpy()
    log_ratios = np.array([space.density(u)[0] for u in judged.numpy()]) - log_guide
    is_poor = weight_ess(log_ratios) < 0.1 * len(judged)
    misfit = [Doubt("the guide fits the posterior poorly")] if is_poor else []
    return replace(
        potential.results(space.points(draws.numpy())),
        log_evidence=log_sum(log_ratios) - math.log(len(judged)) + space.log_volume(),
        doubts=[*misfit, *modes.doubts(), *potential.doubts()],
    )
