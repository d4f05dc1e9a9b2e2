"""The alive particle filter.

A stage draws candidates from the last population, each with a number, until `N + 1` are alive at
the next checkpoint. The first `N` of those are the new population, and their total weight over the
count of candidates before the next live one is an unbiased factor of the evidence.

Candidates come in *waves*, sized by the survival rate so far. When one wave is enough and arrives
together, the run just goes on. Otherwise lanes are suspended, and come back by replaying their
tapes; suspended lanes at the same place in the program are merged, so they stay few batches.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dppl_runtime import limits
from dppl_runtime.batching.batch import Batch, wrap
from dppl_runtime.batching.lanes import Abandon, Part, Progress, Recorded, merge
from dppl_runtime.batching.merging import Merger
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.failures import commonest, main_cause
from dppl_runtime.inference.methods import APF
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.bootstrap import LOW_ESS, Filter
from dppl_runtime.inference.runs import Model, unbatchable
from dppl_runtime.results.statistics import log_sum, multinomial, weight_ess
from dppl_runtime.values.tensors import plain

_NUMBER = object()  # the key of a lane's candidate number in its store
_WIDEST_WAVE = 500_000
_TRIES_BEFORE_GIVING_UP = 1_000_000
_NEVER = ((math.inf, 0),)


@dataclass(frozen=True, eq=False)
class _Group:
    part: Part
    suspension: tuple[Progress, ...] | None  # None once the model has returned
    result: Any = None

    def numbers(self) -> np.ndarray:
        number = self.part.store[_NUMBER]
        number = number.within(self.part.frame) if type(number) is Batch else number
        return np.atleast_1d(plain(number))


def _address(suspension: tuple[Progress, ...]) -> tuple[tuple[float, int], ...]:
    """A place in a run. Along any run, addresses only grow."""
    return tuple((progress.round, progress.length) for progress in suspension)


class _Alive(Filter):
    def __init__(self, rng: np.random.Generator, method: APF) -> None:
        super().__init__(rng, 1, method)
        self.lanes.few, self.lanes.on_return = 0, self._on_return
        self.log_evidence, self.survival = 0.0, 1.0
        self.population = [_Group(self.lanes.part, ())]
        self.queue: list[_Group] = []
        self.end: Any = ()  # the address at which the stage ends, if observations decide that
        self._begin_stage()

    def filter(self, model: Model) -> Outcome:
        lanes = self.lanes
        with self.active(), self:
            while self.population[0].suspension is not None or len(self.population) > 1:
                if not self.queue:
                    self._end_wave()
                    continue
                group = self.queue.pop()
                lanes.enter(group.part)
                try:
                    result = lanes.run(model, group.suspension or ())
                except Abandon:
                    continue
                self.arrived.append(_Group(lanes.part, None, () if result is None else result))
        lanes.enter(self.population[0].part)
        return self.finish(Outcome.of_batch(self, self.population[0].result), self.log_evidence)

    # Where a stage ends

    def checkpoint(self, is_explicit: bool) -> None:
        lanes, suspension = self.lanes, self.lanes.suspension()
        self.arrived.append(_Group(lanes.part, suspension))
        if not lanes.elsewhere and not self.queue:
            self._end_wave()
            for group in self.queue:
                if group.suspension is suspension:
                    self.queue.remove(group)
                    return lanes.enter(group.part)
        else:
            lanes.elsewhere += lanes.frame.width
        raise Abandon

    def weighted(self) -> None:
        super().weighted()
        self._end_stage_if_due()

    def _on_return(self) -> None:
        if self.is_due_on_return() or self.end:
            self._end_stage_if_due()

    def _end_stage_if_due(self) -> None:
        """Without `resample`, pilots decide where the stage ends.

        They are left out of the estimate, which stays unbiased because the place does not depend
        on the candidates that count.
        """
        if not self.end and self._pilots_have_thinned():
            self.end = _address(self.lanes.suspension())
            return self.checkpoint(False)
        if self.end and self.end is not _NEVER and _address(self.lanes.suspension()) >= self.end:
            self.checkpoint(False)

    def _pilots_have_thinned(self) -> bool:
        if not (self.pilots and self.at_observations) or self.lanes.elsewhere or self.queue:
            return False
        here = _Group(self.lanes.part, ())
        return weight_ess(here.part.weights()[here.numbers() < 0]) < LOW_ESS * self.pilots

    # Stages and waves

    def _begin_stage(self) -> None:
        self.arrived: list[_Group] = []
        self.end = ()
        self.pilots = max(30, self.particles // 5) if self.at_observations else 0
        self.tried = -self.pilots
        self._send_wave(self.pilots + self._enough_for(self.particles + 1, self.survival))

    def _enough_for(self, wanted: int, survival: float) -> int:
        size = int((1.1 * wanted + 5 * math.sqrt(wanted) + 5) / survival)
        return min(size, max(_WIDEST_WAVE, 2 * wanted))

    def _send_wave(self, size: int) -> None:
        log_weights = np.concatenate([group.part.weights() for group in self.population])
        parents, start = multinomial(log_weights, size, self.rng), 0
        for group in self.population:
            width = group.part.frame.width
            own = np.flatnonzero((parents >= start) & (parents < start + width))
            if len(own):
                part = group.part.picked(parents[own] - start)
                store = {**part.store, _NUMBER: wrap(own + self.tried, part.frame)}
                child = replace(group, part=Part(part.frame, 0.0, store, part.trail))
                (self.arrived if group.suspension is None else self.queue).append(child)
            start += width
        self.tried += size

    def _end_wave(self) -> None:
        live = [
            g.numbers()[(g.numbers() >= 0) & (g.part.weights() > -math.inf)] for g in self.arrived
        ]
        numbers = np.sort(np.concatenate([np.empty(0, int), *live]))
        if len(numbers) <= self.particles:
            return self._try_more(len(numbers))
        count = int(numbers[self.particles])
        kept = []
        for group, own in zip(self.arrived, live):
            index = np.flatnonzero(np.isin(group.numbers(), own[own < count]))
            if len(index):
                kept.append(replace(group, part=group.part.picked(index)))
        log_weights = np.concatenate([group.part.weights() for group in kept])
        self.log_evidence += log_sum(log_weights) - math.log(count)
        # A second wave costs a replay of the whole run, so remember hard stages for a long time.
        self.survival = min(self.particles / count, 1.03 * self.survival)
        self.population = _merged_by_place(kept)
        if any(group.suspension is not None for group in self.population):
            self.record_stage(weight_ess(log_weights))
            self._begin_stage()

    def _try_more(self, alive: int) -> None:
        survival = (alive + 0.5) / self.tried
        needed = (self.particles + 1) / survival
        most = max(limits.ALIVE_TRIES * (self.particles + 1), _TRIES_BEFORE_GIVING_UP)
        if self.tried >= most or needed > most and self.tried >= _TRIES_BEFORE_GIVING_UP:
            causes, cause = main_cause(self.failures), commonest(self.failures)
            if not (cause and cause.remedy):
                causes += (
                    ". Check that the observations are possible, or put `resample` between "
                    "conditions"
                )
            raise DpplError(
                f"the alive filter cannot find live particles: {alive} of {self.tried:,} "
                f"candidates have a weight above 0, and it needs {self.particles + 1}{causes}"
            )
        self.end = self.end or _NEVER
        self._send_wave(
            min(self._enough_for(self.particles + 1 - alive, survival), 30 * self.tried)
        )


def _merged_by_place(groups: list[_Group]) -> list[_Group]:
    places: dict[Any, list[_Group]] = {}
    for group in groups:
        place = None if group.suspension is None else _address(group.suspension)
        places.setdefault(place, []).append(group)
    return [same[0] if len(same) == 1 else _merged(same) for same in places.values()]


def _merged(groups: list[_Group]) -> _Group:
    part, merger = merge([group.part for group in groups])
    if groups[0].suspension is None:
        return _Group(part, None, merger.merged([group.result for group in groups]))
    suspension = []
    for scopes in zip(*[group.suspension or () for group in groups]):
        first = scopes[0]
        columns = zip(*[scope.tape[: first.length] for scope in scopes])
        target = _entry([scope.target for scope in scopes], merger) if first.round else None
        tape = [_entry(list(column), merger) for column in columns]
        suspension.append(Progress(target, tape, first.length, first.round))
    return _Group(part, tuple(suspension))


def _entry(entries: list[Any], merger: Merger) -> Any:
    if all(entry is entries[0] for entry in entries):
        return entries[0]
    return Recorded(merger.objects([e.values if type(e) is Recorded else e for e in entries]))


def alive(rng: np.random.Generator, model: Model, method: APF) -> Outcome:
    try:
        return _Alive(rng, method).filter(model)
    except Unbatchable as error:
        raise unbatchable(error, "APF") from error
