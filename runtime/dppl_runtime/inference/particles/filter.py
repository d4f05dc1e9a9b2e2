"""What the two filters share: when they may resample, and the warning that one has collapsed."""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime.batching.batch import Batch
from dppl_runtime.batching.origins import Discrete
from dppl_runtime.context import context
from dppl_runtime.errors import current_line
from dppl_runtime.inference.methods import ParticleFilter
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.particles.ancestry import effective_sizes
from dppl_runtime.inference.record import MOST_DRAWS
from dppl_runtime.inference.runs import BatchRun
from dppl_runtime.results.samples import is_numeric
from dppl_runtime.results.statistics import merged_ess, multinomial, normalised, weight_ess
from dppl_runtime.values.kinds import Value

LOW_ESS = 0.5  # the share of effective particles below which a filter resamples unasked
_COLLAPSED, _COLLAPSED_SHARE = 5, 0.05  # effective particles; a collapse is below both


class Filter(BatchRun):
    def __init__(self, rng: np.random.Generator, width: int, method: ParticleFilter) -> None:
        super().__init__(rng, width)
        self.method, self.particles = method, method.particles
        self.weighted_at = ""  # the line of the latest weight that many particles got
        self._last_ess = self._lowest_ess = math.inf
        self._collapsed_at = ""

    def keep_order(self, what: str) -> None:
        if what != "prints":
            super().keep_order(what)

    def spread(self, draws: np.ndarray) -> Value:
        number = super().spread(draws)
        if draws.dtype.kind != "f" and type(number) is Batch:
            number.origin = Discrete(frame := self.lanes.frame, draws, frame.age - 0.5)
        return number

    def weighted(self) -> None:
        if self.lanes.frame.width > _COLLAPSED_SHARE * self.particles:
            self.weighted_at = current_line()

    def record_stage(self, ess: float) -> None:
        """All particles are resampled."""
        self._last_ess = ess
        self.record_resampling(ess, self.particles)
        context.progress(1)

    def record_resampling(self, ess: float, among: int) -> None:
        self.lanes.has_copies = True
        self.note_collapse(ess, among)

    def note_collapse(self, ess: float, among: int) -> None:
        if 0 < ess < min(_COLLAPSED, _COLLAPSED_SHARE * among, self._lowest_ess):
            self._lowest_ess, self._collapsed_at = ess, self.weighted_at

    def outcome_of(self, result: Value) -> Outcome:
        """Of the current lanes."""
        outcome = Outcome.of_batch(self, result)
        is_alive = outcome.log_weights.max(initial=-math.inf) > -math.inf
        if not (self.lanes.has_copies and is_alive and is_numeric(result)):
            return outcome
        return replace(
            outcome, sizes=effective_sizes(result, self.lanes.frame, outcome.log_weights)
        )

    def finish(self, outcome: Outcome, log_evidence: float) -> Outcome:
        doubts, bound = [], self._last_ess
        if self._lowest_ess < math.inf:
            place = self._collapsed_at or "one stage"
            problem = (
                f"the filter was down to {self._lowest_ess:.1f} effective particles at {place}"
            )
            doubts.append(Doubt(problem))
        if self.lanes.has_copies and log_evidence > -math.inf:
            bound = min(bound, _distinct_ess(outcome))
        if outcome.sizes or self.method.subsample:  # equal weights must not hide how few had any
            bound = min(bound, weight_ess(outcome.log_weights) or math.inf)
        if self.method.subsample and log_evidence > -math.inf:
            count = self.method.subsample_size
            outcome = outcome.picked(multinomial(outcome.log_weights, count, self.rng))
        outcome = outcome.recording(MOST_DRAWS)
        sizes = [size if size == math.inf else min(size, bound) for size in outcome.sizes]
        bound = min([bound, *sizes])
        return replace(
            outcome, log_evidence=log_evidence, ess_bound=bound, sizes=sizes, doubts=doubts
        )


def _distinct_ess(outcome: Outcome) -> float:
    """The effective sample size, where copies that have drawn nothing since count as one."""
    trails = outcome.record.place.astype(int)
    labels = np.where(trails >= 0, trails, -1 - np.arange(len(trails)))
    return merged_ess(labels, normalised(outcome.log_weights))
