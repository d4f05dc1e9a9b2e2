"""Simulated observations, from the prior or from a posterior."""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.context import changed, context, users_seed
from dppl_runtime.distributions.base import Distribution, new_seed
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.audit.watch import run_watched
from dppl_runtime.inference.doubts import doubts, report
from dppl_runtime.inference.failures import main_cause
from dppl_runtime.inference.infer import without_arguments
from dppl_runtime.inference.methods import Importance
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.ownership import watched
from dppl_runtime.inference.recall import remembered
from dppl_runtime.inference.record import Record
from dppl_runtime.inference.runs import BatchRun, Model, Run, SingleRun
from dppl_runtime.inference.tasks import Task
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.sites import Memory
from dppl_runtime.values import nests, ops
from dppl_runtime.values.kinds import LogWeight, Value


def predict(source: Posterior | Model, kind: str = "posterior", samples: int = 1000) -> Posterior:
    """A distribution over records, with the simulations of each name that the model observes.

    `kind` is "posterior", for one simulation from each sample of a fit, or "prior", for so many
    `samples` from a model, or from the model of a fit.
    """
    if kind not in ("prior", "posterior"):
        raise DpplError(f'a prediction is from the "prior" or the "posterior", not {kind!r}')
    if kind == "posterior":
        if not isinstance(source, Posterior):
            raise DpplError("a prediction from the posterior takes the result of `infer`")
        if source._facts.predictive == "prior":
            raise DpplError("this is simulated from the prior, and has no posterior")
        return _simulations(source, kind)
    model, inside = source, context.inside
    if isinstance(source, Posterior):
        if not (origin := source._memory.source):
            raise DpplError("a prediction from the prior needs the model, which is not saved")
        model, inside = origin.model, origin.inside
    if not callable(model):
        raise DpplError('`predict` takes the model itself: `predict(lambda: model(data), "prior")`')
    with guarded(inside), changed(seed=users_seed()):
        return _simulations(_prior(without_arguments(model), Importance(samples).particles), kind)


def _simulations(fit: Posterior, kind: str) -> Posterior:
    fit._check_alive()
    sites = fit._sites
    tables = {n: s.simulated for n, s in sites.observed.items() if s.simulated is not None}
    if not tables:
        why = "its model has only weights" if sites.observed and not sites.notes else sites.lack()
        raise DpplError(f"nothing can be predicted from this fit: {why}")
    # The names are sorted, as are the fields of a record.
    first = nests.Record(**{name: tables[name][0].tolist() for name in tables})
    columns = [
        column
        for name in sorted(tables)
        for column in sites.by_pick(tables[name]).reshape(len(sites.picked), -1).T
    ]
    samples = Samples(len(sites.picked), nests.flatten(first)[1], columns)
    facts = replace(fit._facts, predictive=kind, names=[], sizes=())
    if not facts.chains:  # equal weights must not hide how few samples had any
        facts = replace(facts, ess_bound=fit.effective_sample_size or math.inf)
    memory = Memory(replace(sites, picked=np.unique(sites.picked, return_inverse=True)[1]))
    steps = {name: column[sites.picked] for name, column in fit._steps.items()}
    return Posterior(samples, np.zeros(samples.count), facts, memory, steps)


def _prior(model: Model, count: int) -> Posterior:
    seed, model = new_seed(), watched(model)
    (outcome,) = run_watched([Task(_prior_runs, (model, count), count)], seed, "samples")
    facts = Facts("Prior", {"samples": count}, users_seed(), causes=main_cause(outcome.failures))
    fit = Posterior(outcome.samples, outcome.log_weights, facts)
    fit._check_alive()
    report(doubts(fit, outcome), facts.method)
    outcome = outcome.picked(np.flatnonzero(outcome.log_weights > -math.inf))
    memory = remembered(model, outcome, seed)
    return Posterior(outcome.samples, outcome.log_weights, facts, memory)


class _Unobserved(Run):
    """Data count for nothing. A weight of 0 is a constraint, and stays."""

    def observe(self, distribution: Distribution, value: Value) -> None:
        self.require_valid(distribution)

    def factor(self, log_weight: LogWeight) -> None:
        super().factor(ops.select(log_weight == -math.inf, -math.inf, 0.0))


class _AllUnobserved(_Unobserved, BatchRun):
    pass


class _OneUnobserved(_Unobserved, SingleRun):
    pass


def _prior_runs(rng: np.random.Generator, model: Model, count: int) -> Outcome:
    batch = _AllUnobserved(rng, count)
    try:
        return Outcome.of_batch(batch, batch.run(model))
    except Exception as error:
        is_foreign = not context.inside and not isinstance(error, DpplError)  # as in `importance`
        if not (isinstance(error, Unbatchable) or is_foreign):
            raise
    run = _OneUnobserved(rng)
    pairs = [(value, run.drawn()) for _ in range(count) if (value := run.run(model)) is not None]
    record = Record.of([draws for _, draws in pairs], range(len(pairs)))
    return Outcome(Samples.of([v for v, _ in pairs]), np.zeros(len(pairs)), record, run.failures)
