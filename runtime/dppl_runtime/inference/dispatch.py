"""From a method to the tasks that carry it out, and from their outcomes to one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dppl_runtime.inference import methods as m
from dppl_runtime.inference.audit.watch import run_watched
from dppl_runtime.inference.chains.metropolis import (
    local_chain,
    naive_chain,
    particle_chain,
    warmup,
)
from dppl_runtime.inference.chains.stuck import checked_for_stuck_draws
from dppl_runtime.inference.gradient.pyro_methods import nuts_chain, variational
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.alive import alive
from dppl_runtime.inference.particles.bootstrap import bootstrap
from dppl_runtime.inference.particles.importance import importance
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.tasks import Task
from dppl_runtime.results.statistics import log_sum

_STEPS_OF_A_TREE = 10
_FILTERS: dict[type, Callable[..., Outcome]] = {m.BPF: bootstrap, m.APF: alive}
_CHAINS: dict[type, Callable[..., Outcome]] = {
    m.LightweightMCMC: local_chain,
    m.TraceMCMC: local_chain,
    m.NaiveMCMC: naive_chain,
    m.PIMH: particle_chain,
}


def runs_of(method: Any) -> int:
    """Roughly how many runs of the model a method makes."""
    if isinstance(method, m.NUTS):
        return _STEPS_OF_A_TREE * method.samples * method.chains
    if isinstance(method, m.SVI):
        return method.steps + method.samples
    return math.prod(getattr(method, name, 1) for name in ("particles", "iterations", "chains"))


def outcome_of(model: Model, method: Any, seed: int) -> Outcome:
    kind = type(method)
    if kind is m.Importance:
        return importance(model, method, seed)
    if kind in _FILTERS:
        return run_watched([Task(_FILTERS[kind], (model, method), None)], seed, "stages")[0]
    if kind is m.SVI:
        task = Task(variational, (model, method), method.steps, method.steps)
        return run_watched([task], seed, "steps")[0]
    if kind is m.NUTS:
        steps = method.warmup + method.samples
        tasks = [Task(nuts_chain, (model, method, n), steps, steps) for n in range(method.chains)]
    else:
        steps = warmup(method.iterations) + method.iterations
        passes = 1 if kind is m.NaiveMCMC else steps
        tasks = [Task(_CHAINS[kind], (model, method), steps, passes)] * method.chains
    return _pooled(run_watched(tasks, seed, "iterations"))


def _pooled(chains: list[Outcome]) -> Outcome:
    joined, first = Outcome.joined(chains), chains[0]
    if not all(chain.samples.count for chain in chains):  # no start was found
        return joined.picked(np.empty(0, int))
    joined = checked_for_stuck_draws(joined, len(chains))
    if first.log_evidence is not None:
        total = log_sum(np.array([chain.log_evidence for chain in chains]))
        joined = replace(joined, log_evidence=total - math.log(len(chains)))
    if first.accept_rate is not None:
        joined = replace(joined, accept_rate=sum(c.accept_rate or 0 for c in chains) / len(chains))
    if first.divergences is not None:
        joined = replace(joined, divergences=sum(chain.divergences or 0 for chain in chains))
    return joined
