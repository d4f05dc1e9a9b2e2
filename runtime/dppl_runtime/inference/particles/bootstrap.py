"""The bootstrap particle filter.

Resampling is a change of frame, so the run just goes on, and time is linear in the observations.
Where only a part of the particles is at a checkpoint, that part resamples within itself and keeps
its total weight, which leaves the evidence unbiased; all resample when they are together again.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.errors import Unbatchable, current_line
from dppl_runtime.inference.methods import BPF, ParticleFilter
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.record import MOST_DRAWS
from dppl_runtime.inference.runs import BatchRun, Model, unbatchable
from dppl_runtime.results.statistics import log_sum, multinomial, normalised, systematic, weight_ess

LOW_ESS = 0.5  # the share of the particles below which an observation triggers resampling
_COLLAPSED = 5  # effective particles
_SERIES, _LARGE_PART = 5, 0.05  # observations, and a share of the particles


class Filter(BatchRun):
    def __init__(self, rng: np.random.Generator, width: int, method: ParticleFilter) -> None:
        super().__init__(rng, width)
        self.method, self.particles = method, method.particles
        self.at_observations = method.resample != "manual"  # under "auto", until a `resample`
        self.last_ess = self._lowest_ess = math.inf
        self._has_resampled, self._collapsed_at = False, ""
        self._weighted_apart, self._reunions = False, 0

    def weighted(self) -> None:
        self._weighted_apart = bool(self.lanes.elsewhere)
        if not self._weighted_apart:
            self._reunions = 0

    def is_due_on_return(self) -> bool:
        """Whether the weights from inside branches should be looked at, now that a call returns.

        Not the first time: a weight for all often follows, and makes up for them.
        """
        if self.lanes.elsewhere or not self._weighted_apart:
            return False
        self._weighted_apart, self._reunions = False, self._reunions + 1
        return self._reunions > 1

    def keep_order(self, what: str) -> None:
        if what != "prints":
            super().keep_order(what)

    def resample(self) -> None:
        if self.method.resample == "auto":
            self.at_observations = False
        self._once(self.checkpoint, True)

    def checkpoint(self, is_explicit: bool) -> None:
        raise NotImplementedError

    def record_stage(self, ess: float) -> None:
        self.last_ess = ess
        self.note_collapse(ess, self.particles)
        context.progress(1)

    def note_collapse(self, ess: float, among: int) -> None:
        self._has_resampled = True
        if ess < min(_COLLAPSED, among / 20, self._lowest_ess):
            self._lowest_ess, self._collapsed_at = ess, current_line()

    def finish(self, outcome: Outcome, log_evidence: float) -> Outcome:
        doubts, bound = [], self.last_ess
        if self._lowest_ess < math.inf:
            place = self._collapsed_at or "one stage"
            problem = (
                f"the filter was down to {self._lowest_ess:.1f} effective particles at {place}"
            )
            doubts.append(Doubt(problem))
        if self._has_resampled and log_evidence > -math.inf:
            bound = min(bound, _distinct_ess(outcome))
        if self.method.subsample and log_evidence > -math.inf:
            count = self.method.subsample_size
            outcome = outcome.picked(multinomial(outcome.log_weights, count, self.rng))
        outcome = outcome.recording(MOST_DRAWS)
        return replace(outcome, log_evidence=log_evidence, ess_bound=bound, doubts=doubts)


def _distinct_ess(outcome: Outcome) -> float:
    """The effective sample size, where copies that have drawn nothing since count as one."""
    trails, weights = outcome.record.place, normalised(outcome.log_weights)
    has_drawn = trails >= 0
    merged = np.bincount(np.unique(trails[has_drawn], return_inverse=True)[1], weights[has_drawn])
    return float(1 / (np.square(merged).sum() + np.square(weights[~has_drawn]).sum()))


class _Bootstrap(Filter):
    def __init__(self, rng: np.random.Generator, method: BPF) -> None:
        super().__init__(rng, method.particles, method)
        self.threshold = method.threshold
        self.owed = False  # a `resample` that only a part has reached
        self._observed_apart: Counter[int] = Counter()  # by the number of lanes elsewhere
        self.lanes.on_return = self._on_return

    def weighted(self) -> None:
        super().weighted()
        if not self.lanes.elsewhere:
            self._observed_apart.clear()
        if self.at_observations and (not self.lanes.elsewhere or self._part_may_resample()):
            self.checkpoint(False)

    def _part_may_resample(self) -> bool:
        """A series of observations inside one branch needs it; a recursion only loses by it."""
        if self.method.resample != "auto":
            return self.method.resample == "likelihood"
        self._observed_apart[self.lanes.elsewhere] += 1
        is_large = self.lanes.frame.width >= _LARGE_PART * self.particles
        return is_large and self._observed_apart[self.lanes.elsewhere] > _SERIES

    def _on_return(self) -> None:
        if self.owed and not self.lanes.elsewhere:
            self.checkpoint(True)
        elif self.at_observations and self.is_due_on_return():
            self.checkpoint(False)

    def checkpoint(self, is_explicit: bool) -> None:
        lanes = self.lanes
        self.owed = bool(lanes.elsewhere) and (is_explicit or self.owed)
        quota = self.particles - lanes.elsewhere
        if lanes.elsewhere and not is_explicit:
            quota = lanes.frame.width  # refilling would keep a recursion alive that should die out
        if lanes.is_solo or type(lanes.part.weight) is float and lanes.frame.width == quota:
            return
        log_weights = lanes.part.weights()
        ess = weight_ess(log_weights)
        threshold = self.threshold if self.threshold is not None else 2 if is_explicit else LOW_ESS
        if 0 < ess < threshold * quota:
            if lanes.elsewhere:
                self.note_collapse(ess, lanes.frame.width)
            else:
                self.record_stage(ess)
            part = lanes.part.picked(systematic(log_weights, quota, self.rng))
            part.weight = log_sum(log_weights) - math.log(quota)
            if not lanes.elsewhere and part.frame.width > 1:
                part.trail = self.journal.pruned(part.trails())
            lanes.enter(part)


def bootstrap(rng: np.random.Generator, model: Model, method: Any) -> Outcome:
    run = _Bootstrap(rng, method)
    try:
        outcome = Outcome.of_batch(run, run.run(model)).padded(method.particles)
    except Unbatchable as error:
        raise unbatchable(error, "BPF") from error
    return run.finish(outcome, log_sum(outcome.log_weights) - math.log(method.particles))
