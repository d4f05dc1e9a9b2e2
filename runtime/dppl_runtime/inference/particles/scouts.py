"""A small filter that runs ahead of the alive filter, and plans its stages.

The alive filter is unbiased only if no candidate has a say in where another stops. Scouts have, but
they are no part of the estimate, so nothing in this file can bias it.
"""

import math
from contextlib import suppress

import numpy as np

from dppl_runtime.batching.batch import array_of
from dppl_runtime.batching.tapes import Address, Scope
from dppl_runtime.context import changed
from dppl_runtime.inference.methods import APF
from dppl_runtime.inference.particles.filter import LOW_ESS
from dppl_runtime.inference.particles.waves import (
    RETURNED,
    WIDEST_WAVE,
    Stage,
    Waves,
    log_weights_of,
)
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.statistics import weight_ess

_NARROWEST_WAVE = 128
_ENOUGH, _AIM = 16, 64  # scouts that have to survive a stage, and that a wave is sized for
_MOST_TRIES = 1_000_000  # of one stage
_POOR = 0.05  # effective scouts for each one sent, if a series was not resampled
_PUT_OFF = object()  # the key of how many `resample`s a scout has passed in this stage


class _Lost(BaseException):
    """Too few scouts survive."""


def _call(depth: int, scope: Scope) -> tuple[int, object]:
    """What the visits to one call have in common. A closure is made anew for each."""
    function = getattr(scope.target, "function", None)
    return depth, getattr(function, "__code__", None)


class _Scouts(Waves):
    """A stage ends at the first place that all reach together, once resampling is due."""

    def __init__(self, rng: np.random.Generator, method: APF) -> None:
        super().__init__(rng, method)
        self.plan: list[Stage] = []
        self._hardest = 1.0  # the lowest survival of late
        self._before_draws = method.resample == "auto"
        self._is_asked = False
        self._branching: set[tuple[int, object]] = set()  # calls with a `resample` in a branch
        self._series_end: Address | None = None  # if `resample` comes repeatedly inside a branch

    def next_stage(self) -> None:
        self._is_asked, self._series_end = False, None
        for group in self.parents:
            group.part.store = {**group.part.store, _PUT_OFF: 0}

    def wave_size(self) -> int:
        return min(max(_NARROWEST_WAVE, int(_AIM / self._hardest)), WIDEST_WAVE)

    # Finding the end

    def at_resample(self) -> None:
        lanes = self.lanes
        if self.stage:
            return super().at_resample()
        self._is_asked = True
        if (depth := self._parted_at()) is None:
            self._before_draws = False
            return self._end_here_if(True)
        if not lanes.open_scopes[depth].round:
            self._branching.add(_call(depth, lanes.open_scopes[depth]))
        lanes.write(_PUT_OFF, passed := lanes.part.store[_PUT_OFF] + 1)
        if not self._series_end and array_of(passed).max() > 1:
            self._series_end = self._reunion(depth)

    def _parted_at(self) -> int | None:
        """The depth of the outermost call in which scouts have parted, now or at an earlier visit.

        If they all happen to go one way this time, some of the many candidates still will not.
        """
        for depth, scope in enumerate(self.lanes.open_scopes):
            if scope.is_parted or self._branching and _call(depth, scope) in self._branching:
                return depth
        return 0 if self.lanes.elsewhere else None

    def _reunion(self, depth: int) -> Address:
        """Where the call at this depth returns."""
        if not depth:
            return RETURNED
        *outer, (round_, length) = self.address()[:depth]
        return (*outer, (round_, length + 1))

    def before_draw(self) -> None:
        self._end_here_if(self._is_asked, self._before_draws)

    def weighted(self) -> None:
        self._end_here_if(False, self.method.resample in ("likelihood", "align"))

    def on_return(self) -> None:
        self._end_here_if(self._is_asked)

    def _end_here_if(self, is_due: bool, if_uneven: bool = False) -> None:
        lanes = self.lanes
        if self.stage:
            self.stop_if_there()
        elif not self.can_stop or lanes.elsewhere:
            return
        elif is_due and self._parted_at() is None or if_uneven and self._is_uneven():
            self.stage = Stage(self.address())
            self.stop()

    def _is_uneven(self) -> bool:
        return weight_ess(self.lanes.part.weights()) < LOW_ESS * self.running

    # Noting it

    def end_wave(self) -> None:
        alive = len(self.live_numbers())
        is_series = self.stage is not None and self.stage.is_series
        if self._series_end and not is_series and self._is_poor():
            self.plan.append(Stage(self._series_end, is_series=True))
            return self.begin_stage(self.plan[-1])
        if not self.stage and any(group.suspension is None for group in self.arrived):
            self.stage = Stage(RETURNED) if alive else None
        if alive < _ENOUGH and self.tried < _MOST_TRIES:
            size = min(int(_AIM * self.tried / (alive + 0.5)), 30 * self.tried, WIDEST_WAVE)
            return self.send_wave(size)
        if not (alive or self.branches or self.through) or not self.stage:
            raise _Lost
        survival = alive / self.tried
        if not is_series:
            error = math.sqrt((1 - survival) / alive)
            self.plan.append(self.stage._replace(survival=survival / (1 + error)))
        # A second wave costs a replay of all stages, so remember a hard one for about as many.
        self._hardest = min(survival or 1.0, self._hardest * (1 + 8 / len(self.plan)))
        self.end_stage(self.survivors(self.tried))

    def _is_poor(self) -> bool:
        return weight_ess(log_weights_of(self.arrived)) < _POOR * self.tried


def planned(rng: np.random.Generator, model: Model, method: APF) -> list[Stage]:
    """The stages, in order. They may end before the model does."""
    scouts = _Scouts(rng, method)
    with suppress(_Lost), changed(progress=lambda count: None):
        scouts.filter(model)
    return scouts.plan
