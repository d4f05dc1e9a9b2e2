"""Runs plain Python for many lanes at once, although its `if`s can only go one way.

When a branch would differ between lanes, the largest part goes on and the others wait. When the
function that holds the branch returns, it is run again for each waiting part, which replays its
tape (`tapes.py`). The parts' results are merged, so the caller sees one batch again.

An operation on a batch costs as much as dozens on floats. So a few lanes make a call *alone*: one
after the other, on Python numbers, with neither tapes nor scopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat

import numpy as np

from dppl_runtime.batching.batch import caught_up
from dppl_runtime.batching.calls import CALLERS, Function, TailCall, call, finished
from dppl_runtime.batching.frames import Frame
from dppl_runtime.batching.merging import numbers_by_lane
from dppl_runtime.batching.origins import Reading
from dppl_runtime.batching.parts import Part, Trail, merge
from dppl_runtime.batching.tapes import Ended, Progress, Recorded, Scope, Suspension, Waiting
from dppl_runtime.context import context
from dppl_runtime.values.kinds import LaneWeights, Value

_FEW = 6  # lanes that are quicker alone
# In a recursion a batch soon falls apart, so more lanes are quicker alone. They have to be a small
# share of all, since a filter cannot resample them there.
_FEW_IN_RECURSION, _SMALL_SHARE = 24, 1 / 8
_NEAREST_CALLERS = 3  # among which a recursion is looked for
_EACH_LANE = list(np.arange(_FEW_IN_RECURSION).reshape(-1, 1))


class Abandon(BaseException):
    """The current lanes go no further in this run of the scope: they are dead, or wait."""


class TooWide(BaseException):
    """The tapes outgrew their budget; fewer lanes at a time would fit."""


class Lanes:
    def __init__(self, width: int, shape: tuple[int, ...] | None = None) -> None:
        """With a `shape`, the lanes are the elements of a caller's tensors, and not particles."""
        self.shape = shape
        self.part = Part(Frame(self, np.arange(width)))
        self.root = self.frame = self.part.frame
        self.elsewhere = 0  # lanes that wait for their turn, or for the others to finish a call
        self.rigid = 0  # while positive, no lane may be dropped
        self.few = _FEW  # with 0, no lane ever goes alone
        self.budget = math.inf  # numbers that the tapes may still take
        self.has_copies = False  # whether resampling has made any; see `origins.py`
        self.reading: Reading | None = None
        self.on_return: Callable[[], None] | None = None
        self.may_go_alone: Callable[[], bool] = lambda: True  # for the rest of the current scope
        self._scope = Scope(None)
        self.open_scopes: list[Scope] = []  # the outermost first
        self._resuming: Suspension = ()
        self._is_alone_after_replay = False

    def enter(self, part: Part) -> None:
        self.part, self.frame = part, part.frame

    @property
    def is_running(self) -> bool:
        return self._scope.outer is not None

    @property
    def is_solo(self) -> bool:
        """Whether one lane goes alone."""
        return context.scopes is not self

    @property
    def is_replaying(self) -> bool:
        return self._scope.position < len(self._scope.tape)

    def suspension(self) -> Suspension:
        """All that `run` needs to bring the current lanes back to this point."""
        return tuple([scope.progress() for scope in self.open_scopes])

    # Effects

    def once(self, effect: Function, *arguments: Value) -> Value:
        """Perform an effect, unless these lanes already have."""
        scope = self._scope
        if scope.position < len(scope.tape):
            return self._replayed()
        scope.tape.append(None)  # first, so that a suspension inside the effect comes after it
        scope.position += 1
        result = scope.tape[-1] = effect(*arguments)
        if result is not None:
            self._spend()
        return result

    def forget(self) -> None:
        """Compute the current scope anew, and replay none of it."""
        if not self.is_solo:
            self._scope.tape.clear()

    def _replayed(self) -> Value:
        scope = self._scope
        entry = scope.tape[scope.position]
        scope.position += 1
        if self._is_alone_after_replay and scope.position == len(scope.tape):
            context.scopes = None
        return entry.values.columns() if type(entry) is Recorded else entry

    def _spend(self) -> None:
        self.budget -= self.frame.width
        if self.budget < 0:
            raise TooWide

    def add_weight(self, weight: LaneWeights) -> None:
        part = self.part
        self.part = Part(self.frame, part.weight + weight, part.store, part.trail)

    def follow(self, trail: Trail) -> None:
        part = self.part
        self.part = Part(self.frame, part.weight, part.store, trail)

    def write(self, key: object, value: Value) -> None:
        self.part = replace(self.part, store={**self.part.store, key: value})

    # Calls

    def run(self, function: Callable[[], Value], resuming: Suspension = ()) -> Value:
        """Run from the start, for the current lanes; with `resuming`, replay up to a suspension."""
        self._scope, self._resuming, self.elsewhere = Scope(None), resuming, 0
        context.scopes = self
        return self.scope(function, ())

    def scope(self, function: Function, arguments: tuple[Value, ...]) -> Value:
        """Call a function for the current lanes. Those that live are together again afterwards."""
        outer = self._scope
        if outer.position < len(outer.tape):
            return self._replayed()
        if self.elsewhere and self.frame.width > _FEW_IN_RECURSION:
            arguments = tuple([caught_up(argument, self.frame) for argument in arguments])
        scope = self._scope = Scope(outer, TailCall(function, arguments))
        if self._resuming:
            scope.resume(self._resuming[0])
            self._resuming = self._resuming[1:]
        budget = self.budget
        self.open_scopes.append(scope)
        try:
            while True:
                try:
                    target = scope.target
                    if type(target) is Recorded:
                        target = target.values.decided()
                    if self._goes_alone(target.function):
                        self._call_alone(target)
                    else:
                        given = target.arguments
                        self._end(CALLERS[len(given)](target.function, given))
                except Abandon:
                    pass
                self.budget = budget
                if not scope.waiting and scope.jumped:
                    self._jump()
                if not scope.waiting:
                    break
                self._start(scope.waiting.pop())
        finally:
            self.open_scopes.pop()
            self._scope, self._is_alone_after_replay, context.scopes = outer, False, self
        if not scope.returned:
            raise Abandon
        part, result = _merged(scope.returned)
        self.enter(part)
        self.elsewhere -= part.frame.width
        outer.tape.append(result)
        outer.position += 1
        self._spend()
        if self.on_return and outer.outer and not self.rigid:
            self.on_return()
        return result

    def in_place(self, function: Function, arguments: tuple[Value, ...]) -> Value:
        """Call a pure function for all current lanes, and leave nothing on the tape."""
        if self.is_solo:
            return call(function, arguments)
        outer, is_alone, budget = self._scope, self._is_alone_after_replay, self.budget
        self._scope = Scope(outer)
        self.rigid += 1
        try:
            return self.scope(function, arguments)
        finally:
            self.rigid -= 1
            self._scope, self._is_alone_after_replay, self.budget = outer, is_alone, budget

    def _end(self, result: Value) -> None:
        scope = self._scope
        (scope.jumped if type(result) is TailCall else scope.returned).append((self.part, result))
        self.elsewhere += self.frame.width

    def _jump(self) -> None:
        """Lanes that end in a tail call of the same function make it together."""
        scope = self._scope
        by_function: dict[Function, list[Ended]] = {}
        for part, target in scope.jumped:
            by_function.setdefault(target.function, []).append((part, target))
        scope.jumped.clear()
        for same in by_function.values():
            part, target = _merged(same)
            scope.waiting.append(Waiting(part, Progress(target, [], 0, scope.round + 1), ()))

    def _start(self, waiting: Waiting) -> None:
        self.enter(waiting.part)
        self.elsewhere -= self.frame.width
        self._scope.resume(waiting.progress)
        self._resuming = waiting.inner
        is_lone = self.frame.width == 1 and self.few > 0 and self.elsewhere > 0
        self._is_alone_after_replay = is_lone and not waiting.inner and self.may_go_alone()
        context.scopes = None if self._is_alone_after_replay and not self._scope.tape else self

    # Going alone

    def _goes_alone(self, function: Function) -> bool:
        width = self.frame.width
        if width > _FEW_IN_RECURSION or not self.few or self._scope.tape or self._resuming:
            return False
        if width <= self.few:
            is_few = width < self.elsewhere
        else:
            is_few = width <= _SMALL_SHARE * self.elsewhere and self._is_recursive(function)
        return is_few and self.may_go_alone()

    def _is_recursive(self, function: Function) -> bool:
        for scope in self.open_scopes[-1 - _NEAREST_CALLERS : -1]:
            if type(scope.target) is TailCall and scope.target.function is function:
                return True
        return self._scope.round > 0

    def _call_alone(self, target: TailCall) -> None:
        """The lanes stop at a tail call only if others of this scope may join them there."""
        frame, store, scope = self.frame, self.part.store, self._scope
        has_company = bool(scope.waiting or scope.jumped)
        function, caller = target.function, CALLERS[len(target.arguments)]
        columns = [numbers_by_lane(argument, frame) for argument in target.arguments]
        calls = zip(*columns) if columns else repeat(())
        context.scopes = None
        for index, (weight, trail), arguments in zip(_EACH_LANE, self.part.by_lane(), calls):
            if weight == -math.inf and not self.rigid:
                continue
            self.frame = Frame(self, index, frame)
            self.part = Part(self.frame, weight, store, trail)
            try:
                result = caller(function, arguments)
                if type(result) is TailCall and not has_company:
                    result = finished(result)
            except Abandon:
                continue
            self._end(result)

    # Parting ways

    def split_by(self, keys: np.ndarray) -> int:
        """Go on with lanes that share a key, and return the place in `keys` of one of them."""
        groups = _groups(keys)
        if not groups:
            return 0
        if not self.rigid and type(self.part.weight) is np.ndarray:
            is_live = self.part.weight > -np.inf  # what a dead lane does, or fails at, never shows
            if np.count_nonzero(is_live) < len(is_live):
                groups = [live for group in groups if len(live := group[is_live[group]])]
        groups.sort(key=len)
        largest, progress = groups.pop(), self._scope.progress()
        for group in groups:
            self._scope.waiting.append(Waiting(self.part.picked(group), progress, self._resuming))
            self.elsewhere += len(group)
        self.enter(self.part.picked(largest))
        return int(largest[0])

    def single_out(self) -> None:
        """Go on with one lane at a time."""
        if self.frame.width > 1:
            self.split_by(np.arange(self.frame.width))

    def drop_dead(self) -> None:
        if self.rigid:
            return
        is_live = self.part.weights() > -np.inf
        if not is_live.any():
            raise Abandon
        if not is_live.all():
            self.enter(self.part.picked(np.flatnonzero(is_live)))


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    """The places of each key; none if all are the same."""
    if keys.dtype == bool:
        chosen = keys.nonzero()[0]
        return [chosen, (~keys).nonzero()[0]] if 0 < len(chosen) < len(keys) else []
    order = np.argsort(keys, kind="stable")
    ends = np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1
    return np.split(order, ends) if len(ends) else []


def _merged(results: Sequence[Ended]) -> Ended:
    if len(results) == 1:
        return results[0]
    part, merger = merge([part for part, _ in results])
    return part, merger.merged([value for _, value in results])
