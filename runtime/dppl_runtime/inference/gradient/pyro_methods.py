"""Pyro's NUTS and SVI, on the model's log density."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import autoguide
from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.gradient.modes import find_modes
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.gradient.start import Coordinates
from dppl_runtime.inference.outcome import Doubt, Outcome, Transition
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.statistics import log_sum, weight_ess
from dppl_runtime.threads import process_wide

_MOST_CORRELATED = 100  # dimensions; a larger model gets a guide without correlations
_DRAWS_TO_JUDGE_A_GUIDE, _DRAWS_TO_JUDGE_A_WIDTH = 1000, 200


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
        process_wide,
        torch.random.fork_rng([]),
        torch.enable_grad(),
        poutine.block(),
        _unvalidated(),
        pyro.get_param_store().scope(),
    ):
        torch.manual_seed(rng.integers(2**62))
        yield


class _Counting(pyro.infer.NUTS):
    """Keeps the statistics of a transition, which Pyro's own sampler drops."""

    _potential_energy_last: Any
    _warmup_steps: Any

    def __init__(self, space: Coordinates, method: m.NUTS) -> None:
        self.evaluations, self.kinetic = 0, 0.0

        def energy(point: dict[str, Tensor]) -> Tensor:
            self.evaluations += 1
            return space.energy(point["u"])

        super().__init__(
            potential_fn=energy,
            target_accept_prob=method.target_accept,
            max_tree_depth=method.max_depth,
        )

    def _sample_r(self, name: str) -> Any:
        momentum, unscaled = super()._sample_r(name)
        self.kinetic = float(self._kinetic_energy(unscaled))
        return momentum, unscaled

    def transition(self, point: dict[str, Tensor]) -> tuple[dict[str, Tensor], Transition]:
        self.evaluations, before = 0, float(self._potential_energy_last)
        divergences, accepted = len(self._divergences), self._mean_accept_prob
        step_size, point = self.step_size, self.sample(point)
        count = self._t - self._warmup_steps
        return point, Transition(
            lp=-float(self._potential_energy_last),
            energy=before + self.kinetic,
            diverging=len(self._divergences) > divergences,
            tree_depth=self.evaluations.bit_length(),
            n_steps=self.evaluations,
            step_size=float(step_size),
            acceptance_rate=accepted + count * (self._mean_accept_prob - accepted),
        )


def pyro_chain(
    rng: np.random.Generator, space: Coordinates, start: np.ndarray, method: m.NUTS
) -> tuple[np.ndarray, np.ndarray]:
    """The points after warm-up, and their transitions."""
    kernel = _Counting(space, method)
    point = kernel.initial_params = {"u": torch.from_numpy(start)}
    chain, transitions = [], []
    with _own_pyro(rng):
        kernel.setup(method.warmup)
        for _ in range(method.warmup + method.samples):
            point, transition = kernel.transition(point)
            chain.append(point["u"].detach().numpy().copy())
            transitions.append(transition)
            context.progress(1)
    kept = slice(method.warmup, None)
    return space.points(np.array(chain[kept])), np.array(transitions[kept], float)


def _has_a_wrong_width(space: Coordinates, draws: np.ndarray) -> bool:
    """At the best normal guide, each coordinate's deviation times its slope has the mean -1, by
    Stein's lemma. That fails if a wall of weight 0 has squeezed it, or the steps were too few."""
    if len(judged := draws[:_DRAWS_TO_JUDGE_A_WIDTH]) < _DRAWS_TO_JUDGE_A_WIDTH // 4:
        return False
    products = (draws.mean(0) - judged) * space.at(judged)[1]
    ratios, errors = products.mean(0), 4 * products.std(0) / math.sqrt(len(judged))
    return bool(((ratios + errors < 0.5) | (ratios - errors > 2)).any())


def variational(rng: np.random.Generator, model: Model, method: m.SVI) -> Outcome:
    potential = Potential(rng, model, "SVI")
    if not potential.dimension:
        return potential.results(np.empty((method.samples, 0)), rng)
    potential.say_if_slow()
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
    points = space.points(draws.numpy())
    densities = potential.densities(points)
    log_ratios = densities[: len(judged)] - log_guide
    is_poor = weight_ess(log_ratios) < 0.1 * len(judged) or _has_a_wrong_width(space, draws.numpy())
    misfit = [Doubt("the guide fits the posterior poorly")] if is_poor else []
    outcome = potential.results(points, rng, has_dead=not np.isfinite(densities).all())
    return replace(
        outcome,
        failures=potential.failures(points) | outcome.failures,
        log_evidence=log_sum(log_ratios) - math.log(len(judged)) + space.log_volume(),
        doubts=[*misfit, *modes.doubts(), *potential.doubts()],
    )
