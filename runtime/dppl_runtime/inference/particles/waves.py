"""Takes a population from the end of one stage to the end of the next, in waves of candidates.

A candidate is a copy of a particle, picked by weight, with a number of its own. When a wave arrives
together and is enough, the run just goes on. Otherwise lanes are suspended, and come back by
replaying the run from its start, so all here is about keeping that rare.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dppl_runtime.batching.batch import wrap
from dppl_runtime.batching.lanes import Abandon
from dppl_runtime.batching.merging import numbers_by_lane
from dppl_runtime.batching.parts import Part, merge
from dppl_runtime.batching.tapes import Address, Suspension, address_of, merged_suspension
from dppl_runtime.context import context
from dppl_runtime.inference.methods import APF
from dppl_runtime.inference.particles.filter import Filter
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.statistics import log_sum, multinomial
from dppl_runtime.values.kinds import Value

RETURNED: Address = ((math.inf, 0),)  # the address of a run that is over
WIDEST_WAVE = 500_000
_NUMBER = object()  # the key of a candidate's number in its store
_MOST_BRANCHES = 8  # that are filtered one after the other; more are filtered as one


class Stage(NamedTuple):
    """A candidate goes on until its address is `end` or a later one."""

    end: Address
    survival: float = 1.0  # a cautious guess of the share that will get there alive
    is_series: bool = False  # each `resample` on the way ends a stage too


@dataclass(frozen=True, eq=False)
class Group:
    """Lanes that are suspended at one address."""

    part: Part
    suspension: Suspension | None  # None once the model has returned
    result: Value = None

    @property
    def address(self) -> Address:
        return RETURNED if self.suspension is None else address_of(self.suspension)

    def numbers(self) -> np.ndarray:
        number, frame = self.part.store[_NUMBER], self.part.frame
        return np.asarray(number.held(frame) if frame.width > 1 else numbers_by_lane(number, frame))

    def live_numbers(self) -> np.ndarray:
        return self.numbers()[self.part.weights() > -math.inf]


def log_weights_of(groups: Sequence[Group]) -> np.ndarray:
    return np.concatenate([np.empty(0), *[group.part.weights() for group in groups]])


class Waves(Filter):
    """The weights of a population sum to the evidence so far."""

    def __init__(self, rng: np.random.Generator, method: APF) -> None:
        super().__init__(rng, 1, method)
        self.lanes.on_return, self.lanes.may_go_alone = self.on_return, self.may_go_alone
        self.stage: Stage | None = None  # while None, nothing ends it
        self.parents = [Group(self.lanes.part, ())]
        self.queue: list[Group] = []  # candidates that have yet to run
        self.arrived: list[Group] = []  # and those that have
        self.tried = self.running = 0  # candidates of this stage, and of the current group
        # In a series, the branches that wait for their turn, and the particles that are through.
        self.branches: list[list[Group]] = []
        self.through: list[Group] = []
        self._is_in_series, self._depth = False, context.depth

    def next_stage(self) -> Stage | None:
        raise NotImplementedError

    def wave_size(self) -> int:
        """That of the first wave of a stage."""
        raise NotImplementedError

    def end_wave(self) -> None:
        """Send another wave, or `end_stage`."""
        raise NotImplementedError

    def filter(self, model: Model) -> None:
        """Leaves the last population in `parents`."""
        lanes = self.lanes
        with self.active(), self:
            self.begin_stage(self.next_stage())
            while not self.is_done:
                if not self.queue:
                    self.end_wave()
                    continue
                self._enter(group := self.queue[-1])
                try:
                    result = lanes.run(model, group.suspension or ())
                except Abandon:
                    continue
                self.arrived.append(Group(lanes.part, None, () if result is None else result))

    def _enter(self, group: Group) -> None:
        self.queue.remove(group)
        self.lanes.enter(group.part)
        self.running = group.part.frame.width

    @property
    def is_done(self) -> bool:
        return all(group.suspension is None for group in self.parents)

    # Where a candidate stops

    @property
    def can_stop(self) -> bool:
        """A lane that goes alone has no tape, and a solve or a derivative cannot be resumed."""
        return context.scopes is self.lanes and context.depth == self._depth

    def address(self) -> Address:
        return tuple([(scope.round, len(scope.tape)) for scope in self.lanes.open_scopes])

    def may_go_alone(self) -> bool:
        """Only in a call that returns before the stage ends."""
        if self.stage is None:
            return True
        callers = len(self.lanes.open_scopes) - 1
        return not self.stage.is_series and self._order(self.stage.end[:callers]) < 0

    def _order(self, address: Address) -> int:
        """Negative before an address, positive past it, and 0 as far as both go. Ends early."""
        for scope, there in zip(self.lanes.open_scopes, address):
            if (here := (scope.round, len(scope.tape))) != there:
                return -1 if here < there else 1
        return 0

    def before_draw(self) -> None:
        self.stop_if_there()

    def weighted(self) -> None:
        super().weighted()
        self.stop_if_there()

    def on_return(self) -> None:
        self.stop_if_there()

    def resample(self) -> None:
        self._once(self.at_resample)

    def at_resample(self) -> None:
        if self.stage and self.stage.is_series and self.can_stop:
            self.stop()
        else:
            self.stop_if_there()

    def stop_if_there(self) -> None:
        if not self.stage or self._order(self.stage.end) < 0:
            return
        if self.can_stop and self.address() >= self.stage.end:
            self.stop()

    def stop(self) -> None:
        """Suspend the current lanes. If they are the last, their offspring can go on at once."""
        lanes, suspension = self.lanes, self.lanes.suspension()
        self.arrived.append(Group(lanes.part, suspension))
        if lanes.elsewhere or self.queue:
            lanes.elsewhere += lanes.frame.width
            raise Abandon
        self.end_wave()
        for group in self.queue:
            if group.suspension is suspension:
                return self._enter(group)
        raise Abandon

    # Stages

    def begin_stage(self, stage: Stage | None) -> None:
        self.stage, self.arrived, self.tried = stage, [], 0
        self.send_wave(self.wave_size())

    def send_wave(self, size: int) -> None:
        picks, start = multinomial(log_weights_of(self.parents), size, self.rng), 0
        for group in self.parents:
            end = start + group.part.frame.width
            own = np.flatnonzero((picks >= start) & (picks < end))
            if len(own):
                part = group.part.picked(picks[own] - start)
                store = {**part.store, _NUMBER: wrap(own + self.tried, part.frame)}
                child = replace(group, part=Part(part.frame, 0.0, store, part.trail))
                is_there = group.address >= (self.stage.end if self.stage else RETURNED)
                (self.arrived if is_there else self.queue).append(child)
            start = end
        self.tried += size

    def live_numbers(self) -> np.ndarray:
        return np.sort(np.concatenate([np.empty(0, int), *map(Group.live_numbers, self.arrived)]))

    def survivors(self, count: int) -> list[Group]:
        """The live among the first `count` candidates, each with its share of the evidence."""
        share, kept = log_sum(log_weights_of(self.parents)) - math.log(count), []
        for group in self.arrived:
            index = np.flatnonzero((group.numbers() < count) & (group.part.weights() > -math.inf))
            if len(index):
                part = group.part.picked(index)
                kept.append(replace(group, part=replace(part, weight=part.weight + share)))
        return kept

    def end_stage(self, survivors: list[Group]) -> None:
        if self.stage and self.stage.is_series:
            if inside := self._next_in_series(survivors, self.stage.end):
                self.parents = _merged_by_address(inside)
                return self.begin_stage(self.stage)
            survivors, self.through, self._is_in_series = self.through, [], False
        self.parents = _merged_by_address(survivors)
        if not self.is_done:
            self.begin_stage(self.next_stage())

    def _next_in_series(self, survivors: list[Group], end: Address) -> list[Group]:
        """Each branch is filtered to the series' end by itself, since a switch costs a replay."""
        inside = [group for group in survivors if group.address < end]
        self.through += [group for group in survivors if group.address >= end]
        if not self._is_in_series and len(inside) <= _MOST_BRANCHES:
            self.branches, inside = [[group] for group in inside], []
        self._is_in_series = True
        return inside or (self.branches.pop() if self.branches else [])


def _merged_by_address(groups: list[Group]) -> list[Group]:
    places: dict[Address, list[Group]] = {}
    for group in groups:
        places.setdefault(group.address, []).append(group)
    return [same[0] if len(same) == 1 else _merged(same) for same in places.values()]


def _merged(groups: list[Group]) -> Group:
    part, merger = merge([group.part for group in groups])
    if groups[0].suspension is None:
        return Group(part, None, merger.merged([group.result for group in groups]))
    return Group(part, merged_suspension([group.suspension or () for group in groups], merger))
