"""`infer`: runs a method, and says what is doubtful about its result."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.calling.currying import partial
from dppl_runtime.context import changed, context, nested, users_seed
from dppl_runtime.distributions.base import new_seed
from dppl_runtime.effects import once
from dppl_runtime.errors import DpplError
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.audit.checks import audit
from dppl_runtime.inference.audit.watch import run_watched
from dppl_runtime.inference.chains.metropolis import (
    local_chain,
    naive_chain,
    particle_chain,
    warmup,
)
from dppl_runtime.inference.chains.stuck import checked_for_stuck_draws
from dppl_runtime.inference.doubts import doubts, report
from dppl_runtime.inference.failures import main_cause
from dppl_runtime.inference.gradient.pyro_methods import nuts_chain, variational
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.alive import alive
from dppl_runtime.inference.particles.bootstrap import bootstrap
from dppl_runtime.inference.particles.importance import importance
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.tasks import Task
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.results.statistics import log_sum
from dppl_runtime.values.nests import decided

_STEPS_OF_A_TREE = 10
_FILTERS: dict[type, Callable[..., Outcome]] = {m.BPF: bootstrap, m.APF: alive}
_CHAINS: dict[type, Callable[..., Outcome]] = {
    m.LightweightMCMC: local_chain,
    m.TraceMCMC: local_chain,
    m.NaiveMCMC: naive_chain,
    m.PIMH: particle_chain,
}


def infer(model: Model, method: m.Method | None = None) -> Posterior:
    """The posterior of `model()`. Without a method, that of `settings`, or else `Importance()`."""
    if method is None or isinstance(method, m.Default):
        runs = method and method.runs
        method = context.settings.default_method() or (
            m.Importance(runs) if runs else m.Importance()
        )
    if not (callable(model) or context.inside):
        raise DpplError(
            "`infer` takes the model itself, not its result: `infer(lambda: model(data))`"
        )
    if not isinstance(method, m.Method):
        raise DpplError(
            f"{method!r} is not an inference method, such as `Importance(particles=100)`"
        )
    if context.run:
        context.run.uses_untraced_randomness("`infer` inside the model")
    if context.lanes:
        context.lanes.single_out()  # each outer particle gets an inner inference of its own
    with guarded(context.inside), nested("infer"):
        return once(_infer, _without_arguments(decided(model)), method)


def _without_arguments(model: Any) -> Model:
    """Generated code may pass a plain function of `()`."""
    code = getattr(model, "__code__", None)
    takes_unit = context.inside and code and code.co_argcount > len(model.__defaults__ or ())
    return partial(model) if takes_unit else model


def _infer(model: Model, method: m.Method) -> Posterior:
    outer = context.run
    seed = int(outer.rng.integers(2**62)) if outer else new_seed()
    with changed(seed=users_seed()):
        start = time.perf_counter()
        outcome = _outcome(model, method, seed)
        audited = audit(model, outcome, _runs(method), time.perf_counter() - start)
    facts = Facts(
        method=type(method).__name__,
        options=asdict(method),
        seed=users_seed(),
        names=list(outcome.names),
        chains=getattr(method, "chains", None),
        log_evidence=outcome.log_evidence,
        accept_rate=outcome.accept_rate,
        divergences=outcome.divergences,
        ess_bound=outcome.ess_bound,
        causes=main_cause(outcome.failures),
    )
    posterior = Posterior(outcome.samples, outcome.log_weights, facts)
    report([*audited, *doubts(posterior, outcome)], facts.method)
    return posterior


def _runs(method: Any) -> int:
    """Roughly how many runs of the model a method makes."""
    if isinstance(method, m.NUTS):
        return _STEPS_OF_A_TREE * method.samples * method.chains
    if isinstance(method, m.SVI):
        return method.steps + method.samples
    return math.prod(getattr(method, name, 1) for name in ("particles", "iterations", "chains"))


def _outcome(model: Model, method: Any, seed: int) -> Outcome:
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
