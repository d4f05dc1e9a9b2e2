"""What the two filters share: when they may resample, and the warning that one has collapsed."""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.errors import current_line
from dppl_runtime.inference.methods import ParticleFilter
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.record import MOST_DRAWS
from dppl_runtime.inference.runs import BatchRun
from dppl_runtime.results.statistics import multinomial, normalised

LOW_ESS = 0.5  # the share of effective particles below which a filter resamples unasked
_COLLAPSED, _COLLAPSED_SHARE = 5, 0.05  # effective particles; a collapse is below both


class Filter(BatchRun):
    def __init__(self, rng: np.random.Generator, width: int, method: ParticleFilter) -> None:
        super().__init__(rng, width)
        self.method, self.particles = method, method.particles
        self.weighted_at = ""  # the line of the latest weight that many particles got
        self._last_ess = self._lowest_ess = math.inf
        self._has_resampled, self._collapsed_at = False, ""

    def keep_order(self, what: str) -> None:
        if what != "prints":
            super().keep_order(what)

    def weighted(self) -> None:
        if self.lanes.frame.width > _COLLAPSED_SHARE * self.particles:
            self.weighted_at = current_line()

    def record_stage(self, ess: float) -> None:
        """All particles are resampled."""
        self._last_ess = ess
        self.record_resampling(ess, self.particles)
        context.progress(1)

    def record_resampling(self, ess: float, among: int) -> None:
        self._has_resampled = True
        self.note_collapse(ess, among)

    def note_collapse(self, ess: float, among: int) -> None:
        if 0 < ess < min(_COLLAPSED, _COLLAPSED_SHARE * among, self._lowest_ess):
            self._lowest_ess, self._collapsed_at = ess, self.weighted_at

    def finish(self, outcome: Outcome, log_evidence: float) -> Outcome:
        doubts, bound = [], self._last_ess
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
