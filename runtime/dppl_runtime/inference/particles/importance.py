"""Likelihood weighting, in chunks of lanes."""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime.batching.lanes import TooWide
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.audit.watch import run_watched
from dppl_runtime.inference.methods import Importance
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.record import MOST_DRAWS, Record
from dppl_runtime.inference.runs import BatchRun, Model, SingleRun
from dppl_runtime.inference.tasks import Task
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.statistics import log_sum

# Fixed, because chunks are what a seed's random streams belong to: no result may depend on the
# machine or the number of workers. A chunk's columns also fit a processor's second-level cache.
_CHUNK, _LARGE_CHUNK, _MANY = 8192, 32_768, 250_000
_TAPE_BUDGET = 2**25  # numbers; a run that records more is repeated with fewer lanes


def chunks(count: int) -> list[int]:
    size = _LARGE_CHUNK if count > _MANY else _CHUNK
    return [min(size, count - start) for start in range(0, count, size)]


def importance(model: Model, method: Importance, seed: int) -> Outcome:
    count = method.particles
    widths = chunks(count)
    tasks = [Task(weighted_runs, (model, width, count), width, len(widths)) for width in widths]
    outcomes = run_watched(tasks, seed, "particles")
    total = log_sum(np.array([log_sum(outcome.log_weights) for outcome in outcomes]))
    return replace(Outcome.joined(outcomes).padded(count), log_evidence=total - math.log(count))


def weighted_runs(rng: np.random.Generator, model: Model, count: int, total: int) -> Outcome:
    """Independent runs, `count` of a `total`, without those that ended early at weight 0."""
    width, outcomes = count, []
    while count:
        run = BatchRun(rng, min(width, count))
        run.lanes.budget = _TAPE_BUDGET if width > 1 else math.inf
        try:
            outcome = Outcome.of_batch(run, run.run(model))
            outcomes.append(outcome.recording(MOST_DRAWS * width / total))
            count -= min(width, count)
        except TooWide:
            width = max(width // 4, 1)
        except Exception as error:
            # A Python wrapper around a generated model may choke on a batch; if it fails for any
            # other reason, it will again.
            is_foreign = not context.inside and not isinstance(error, DpplError)
            if not (isinstance(error, Unbatchable) or is_foreign):
                raise
            break
    if count:
        outcomes.append(_one_at_a_time(rng, model, count).recording(MOST_DRAWS * count / total))
    return Outcome.joined(outcomes)


def _one_at_a_time(rng: np.random.Generator, model: Model, count: int) -> Outcome:
    run, values, log_weights, drawn = SingleRun(rng), [], [], []
    names: list[str] = []
    for _ in range(count):
        if (value := run.run(model)) is not None:
            values.append(value)
            log_weights.append(run.weight)
            drawn.append(run.drawn())
            names = names or run.names_of(value)
        context.progress(1)
    record = Record.of(drawn, range(len(drawn)))
    return Outcome(Samples.of(values), np.array(log_weights), record, run.failures, names)
