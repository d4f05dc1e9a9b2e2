"""From a method to the tasks that carry it out, and from their outcomes to one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.audit.watch import run_watched
from dppl_runtime.inference.chains.metropolis import (
    local_chain,
    naive_chain,
    particle_chain,
    warmup,
)
from dppl_runtime.inference.chains.stuck import checked_for_stuck_draws
from dppl_runtime.inference.gradient.maximum import maximum
from dppl_runtime.inference.gradient.nuts import nuts
from dppl_runtime.inference.gradient.pyro_methods import variational
from dppl_runtime.inference.gradient.tempering import tempering
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.alive import alive
from dppl_runtime.inference.particles.bootstrap import bootstrap
from dppl_runtime.inference.particles.importance import importance
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.tasks import Task
from dppl_runtime.results.statistics import log_sum

_Started = TypeVar("_Started", m.NUTS, m.MAP)
_STEPS_OF_A_TREE, _CLIMBING_RUNS, _TEMPERING_PASSES = 10, 1000, 100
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
    if isinstance(method, m.MAP):
        return _CLIMBING_RUNS
    if isinstance(method, m.TemperedSMC):
        return _TEMPERING_PASSES * method.particles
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
    if kind is m.MAP:
        task = Task(maximum, (model, _with_start(method)), None, _CLIMBING_RUNS)
        return run_watched([task], seed, "steps")[0]
    if kind is m.TemperedSMC:
        task = Task(tempering, (model, method), None, _TEMPERING_PASSES)
        return run_watched([task], seed, "temperatures")[0]
    if kind is m.NUTS:
        tasks = _nuts_tasks(model, _with_start(method), seed)
    else:
        steps = warmup(method.iterations) + method.iterations
        passes = 1 if kind is m.NaiveMCMC else steps
        tasks = [Task(_CHAINS[kind], (model, method), steps, passes)] * method.chains
    return _pooled(run_watched(tasks, seed, "iterations"), method.chains)


def _with_start(method: _Started) -> _Started:
    """What the command line gives is for the outermost inference."""
    is_open = method.init is None and context.run is None
    return replace(method, init=context.settings.init) if is_open else method


def _nuts_tasks(model: Model, method: m.NUTS, seed: int) -> list[Task]:
    """One for all chains, which share their density; an executor gets one for each."""
    steps, numbers = method.warmup + method.samples, tuple(range(method.chains))
    groups = [(number,) for number in numbers] if context.settings.executor else [numbers]
    return [Task(nuts, (model, method, seed, group), len(group) * steps, steps) for group in groups]


def _pooled(chains: list[Outcome], count: int) -> Outcome:
    """Each outcome holds an equal share of so many chains."""
    joined, first = Outcome.joined(chains), chains[0]
    if not all(chain.samples.count for chain in chains):  # no start was found
        return joined.picked(np.empty(0, int))
    joined = checked_for_stuck_draws(joined, count)
    if first.log_evidence is not None:
        total = log_sum(np.array([chain.log_evidence for chain in chains]))
        joined = replace(joined, log_evidence=total - math.log(len(chains)))
    if first.accept_rate is not None:
        joined = replace(joined, accept_rate=sum(c.accept_rate or 0 for c in chains) / len(chains))
    if first.divergences is not None:
        joined = replace(joined, divergences=sum(chain.divergences or 0 for chain in chains))
    return joined
