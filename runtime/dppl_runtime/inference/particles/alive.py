"""The alive particle filter.

A stage draws candidates from the last population until `N + 1` are alive at its end. The first `N`
of those are the new population, and their total weight over the count of candidates before the next
live one is an unbiased factor of the evidence. That needs independent candidates, so the ends of
the stages are fixed beforehand, by `scouts.py`.
"""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime import limits
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.failures import commonest, main_cause
from dppl_runtime.inference.methods import APF
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.scouts import planned
from dppl_runtime.inference.particles.waves import (
    RETURNED,
    WIDEST_WAVE,
    Stage,
    Waves,
    log_weights_of,
)
from dppl_runtime.inference.runs import Model, unbatchable
from dppl_runtime.results.statistics import log_sum, systematic, weight_ess

_TRIES_BEFORE_GIVING_UP = 1_000_000
_TRIES_IN_A_BRANCH = 300  # for each particle; the branch may be impossible, and others not
_FASTEST_GROWTH = 30  # from the candidates so far to the next wave
_LONG_RUN = 100  # stages, whose replay costs as much as a wave


class _Alive(Waves):
    def __init__(self, rng: np.random.Generator, method: APF, plan: list[Stage]) -> None:
        super().__init__(rng, method)
        self._plan = iter(plan)
        self._stages = 0
        self._caution = 1.0  # how much wider waves are than the plan suggests
        self._hardest = 1.0  # the lowest survival of late, for a series, where the plan has none

    def next_stage(self) -> Stage:
        return next(self._plan, Stage(RETURNED, is_series=True))

    def wave_size(self) -> int:
        assert self.stage
        survival = self._hardest if self.stage.is_series else self.stage.survival
        return self._enough_for(self.particles + 1, survival / self._caution)

    def _enough_for(self, wanted: int, survival: float) -> int:
        size = int((wanted + 3 * math.sqrt(wanted) + 5) / survival)
        return min(size, max(WIDEST_WAVE, 2 * wanted))

    def end_wave(self) -> None:
        numbers = self.live_numbers()
        most = _TRIES_IN_A_BRANCH * (self.particles + 1) if self.branches or self.through else None
        if len(numbers) > self.particles:
            count = int(numbers[self.particles])
        elif most and self.tried >= most:
            count = most
        else:
            return self._try_more(len(numbers))
        survivors = self.survivors(min(count, most or count))
        self._stages += 1
        survival = self.particles / count if len(numbers) > self.particles else 1.0
        self._hardest = min(survival, self._hardest * (1 + 1 / self._stages))
        if any(group.suspension is not None for group in survivors):
            self.record_stage(weight_ess(log_weights_of(survivors)))
        self.end_stage(survivors)

    def _try_more(self, alive: int) -> None:
        survival = (alive + 0.5) / self.tried
        needed = (self.particles + 1) / survival
        most = max(limits.ALIVE_TRIES * (self.particles + 1), _TRIES_BEFORE_GIVING_UP)
        is_hopeless = self.tried >= most or needed > most and self.tried >= _TRIES_BEFORE_GIVING_UP
        if is_hopeless and not (self.branches or self.through):
            raise self._failure(alive)
        if alive > self.particles / 4:  # a near miss, which a little more caution avoids
            self._caution *= 1 + min(self._stages / _LONG_RUN, 1) / 4
        size = self._enough_for(self.particles + 1 - alive, survival)
        self.send_wave(min(size, _FASTEST_GROWTH * self.tried))

    def _failure(self, alive: int) -> DpplError:
        causes, cause = main_cause(self.failures), commonest(self.failures)
        if not (cause and cause.remedy):
            causes += (
                ". Check that the observations are possible, or put `resample` between conditions"
            )
        return DpplError(
            f"the alive filter cannot find live particles: {alive} of {self.tried:,} "
            f"candidates have a weight above 0, and it needs {self.particles + 1}{causes}"
        )

    def outcome(self) -> Outcome:
        (last,) = self.parents
        self.lanes.enter(last.part)
        outcome = self.outcome_of(last.result)
        log_evidence = log_sum(outcome.log_weights)
        if outcome.samples.count > self.particles:  # each branch of a series has had as many
            ess = weight_ess(outcome.log_weights)
            self.record_stage(ess)
            outcome = outcome.picked(systematic(outcome.log_weights, self.particles, self.rng))
        else:
            outcome = replace(outcome, log_weights=outcome.log_weights - log_evidence)
        return self.finish(outcome.padded(self.particles), log_evidence)


def alive(rng: np.random.Generator, model: Model, method: APF) -> Outcome:
    try:
        run = _Alive(rng, method, planned(rng, model, method))
        run.filter(model)
    except Unbatchable as error:
        raise unbatchable(error, "APF") from error
    return run.outcome()
