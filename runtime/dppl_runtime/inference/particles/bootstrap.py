"""The bootstrap particle filter.

The particles that are at one place together resample among themselves, and share their total weight
equally. That leaves each one's expected weight as it was, whatever decided on the place, so the
evidence is unbiased. Resampling is a change of frame: the run just goes on, and time is linear.
"""

import math
from collections import Counter

import numpy as np

from dppl_runtime.errors import Unbatchable
from dppl_runtime.inference.methods import BPF
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.filter import LOW_ESS, Filter
from dppl_runtime.inference.runs import Model, unbatchable
from dppl_runtime.results.statistics import log_sum, systematic, weight_ess

_ALWAYS = math.inf  # as a share of effective particles
# Observations in one branch, after which a collapse there is told. One or two leave a single
# particle in the wrong component of any mixture, where it does no harm.
_SERIES = 5


class _Bootstrap(Filter):
    def __init__(self, rng: np.random.Generator, method: BPF) -> None:
        super().__init__(rng, method.particles, method)
        self.threshold = method.threshold
        self.before_draws = method.resample == "auto"
        self._even_enough: object = None  # the weights that were looked at last
        self._observed_apart = Counter[int]()  # by the number of lanes elsewhere

    # The places

    def resample(self) -> None:
        self._once(self._at_resample)

    def _at_resample(self) -> None:
        lanes = self.lanes
        self.before_draws = self.method.resample == "auto" and lanes.elsewhere > 0
        self._resample(_ALWAYS, self.particles - lanes.elsewhere, is_asked=True)

    def before_draw(self) -> None:
        if self.before_draws:
            self._resample_if_uneven()

    def weighted(self) -> None:
        lanes, mode = self.lanes, self.method.resample
        if lanes.is_solo:
            return
        super().weighted()
        self._watch_branch()
        if mode == "likelihood" or mode == "align" and not lanes.elsewhere:
            self._resample_if_uneven()

    def _watch_branch(self) -> None:
        lanes = self.lanes
        if not lanes.elsewhere:
            return self._observed_apart.clear()
        self._observed_apart[lanes.elsewhere] += 1
        if self._observed_apart[lanes.elsewhere] > _SERIES:
            self.note_collapse(weight_ess(lanes.part.weights()), lanes.frame.width)

    # The step

    def _resample_if_uneven(self) -> None:
        """A part leaves the places of the dead empty: with them, a recursion would not die out."""
        lanes = self.lanes
        count = lanes.frame.width if lanes.elsewhere else self.particles
        if lanes.part.weight is not self._even_enough or count > lanes.frame.width:
            self._resample(LOW_ESS, count, is_asked=False)
            self._even_enough = lanes.part.weight

    def _resample(self, share: float, count: int, is_asked: bool) -> None:
        """Make `count` particles of the current ones, if less than a share are effective."""
        lanes = self.lanes
        if lanes.is_solo or type(lanes.part.weight) is float and lanes.frame.width == count:
            return
        log_weights = lanes.part.weights()
        ess = weight_ess(log_weights)
        if not 0 < ess < (share if self.threshold is None else self.threshold) * count:
            return
        if lanes.elsewhere:
            self.record_resampling(ess, lanes.frame.width if is_asked else 0)
        else:
            self.record_stage(ess)
        part = lanes.part.picked(systematic(log_weights, count, self.rng))
        part.weight = log_sum(log_weights) - math.log(count)
        if not lanes.elsewhere and count > 1 and self.journal.is_worth_pruning:
            part.trail = self.journal.pruned(part.trails())
        lanes.enter(part)


def bootstrap(
    rng: np.random.Generator, model: Model, method: BPF, is_proposal: bool = False
) -> Outcome:
    """A proposal of a chain needs no effective sample sizes."""
    run = _Bootstrap(rng, method)
    try:
        result = run.run(model)
    except Unbatchable as error:
        raise unbatchable(error, "BPF") from error
    outcome = Outcome.of_batch(run, result) if is_proposal else run.outcome_of(result)
    outcome = outcome.padded(method.particles)
    return run.finish(outcome, log_sum(outcome.log_weights) - math.log(method.particles))
