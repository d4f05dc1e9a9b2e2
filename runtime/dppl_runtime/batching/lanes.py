"""Runs plain Python for many lanes at once, although its `if`s can only go one way.

Each call of a generated function is a *scope*. When a branch in it would differ between lanes,
the largest part goes on and the others wait. When the call returns, it is run again for each
waiting part, and the parts' results are merged, so the caller sees one batch again.

A second run must not repeat effects. So a scope keeps a *tape* with the outcome of each draw,
weight and inner call, and a waiting part replays the tape up to where it was set aside.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dppl_runtime.batching.calls import TailCall, call
from dppl_runtime.batching.frames import Frame, joined
from dppl_runtime.batching.merging import Merger, Objects
from dppl_runtime.context import context

_FEW = 6  # a part of at most this many lanes is quicker one lane at a time, on Python floats


class Abandon(BaseException):
    """The current lanes go no further in this run of the scope: they are dead, or wait."""


class TooWide(BaseException):
    """The tapes outgrew their budget; fewer lanes at a time would fit."""


@dataclass(slots=True)
class Part:
    """Some lanes, with all that belongs to them besides their values."""

    frame: Frame
    weight: Any = 0.0  # log weights: one float for all, or an array
    store: dict[Any, Any] = field(default_factory=dict)  # references; never changed in place
    trail: Any = -1  # where each lane is in a record of draws: one int for all, or an array

    def picked(self, index: np.ndarray) -> Part:
        weight, trail = _picked(self.weight, index), _picked(self.trail, index)
        return Part(self.frame.child(index), weight, self.store, trail)

    def weights(self) -> np.ndarray:
        return _for_each(self.weight, self.frame.width)

    def trails(self) -> np.ndarray:
        return _for_each(self.trail, self.frame.width)


def _picked(values: Any, index: np.ndarray) -> Any:
    if not isinstance(values, np.ndarray):
        return values
    return values[index].item() if len(index) == 1 else values[index]


def _for_each(values: Any, width: int) -> np.ndarray:
    if type(values) is np.ndarray and values.ndim:
        return values
    return np.array([values]) if width == 1 else np.broadcast_to(values, (width,))


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a scope has come: its latest tail call, and that call's tape so far."""

    target: Any
    tape: list[Any]
    length: int
    round: int = 0


@dataclass(frozen=True, slots=True)
class Recorded:
    """A tape entry whose lanes have come different ways, so that even its type may differ."""

    values: Objects


class _Scope:
    __slots__ = ("outer", "position", "round", "tape", "target", "waiting")

    def __init__(self, outer: _Scope | None, target: Any) -> None:
        self.outer, self.target = outer, target
        self.tape: list[Any] = []
        self.position = self.round = 0
        self.waiting: list[tuple[Part, Progress, tuple[Progress, ...]]] = []

    def progress(self) -> Progress:
        return Progress(self.target, self.tape, len(self.tape), self.round)

    def resume(self, progress: Progress) -> None:
        self.target, self.round = progress.target if progress.round else self.target, progress.round
        self.tape, self.position = progress.tape[: progress.length], 0


def merge(parts: list[Part]) -> tuple[Part, Merger]:
    frames = [part.frame for part in parts]
    frame, order = joined(frames)
    merger = Merger(frames, frame, order)
    weight = parts[0].weight
    if any(type(part.weight) is not float or part.weight != weight for part in parts):
        weight = np.concatenate([part.weights() for part in parts])
        weight = weight if order is None else weight[order]
    trail = parts[0].trail
    if any(type(part.trail) is not int or part.trail != trail for part in parts):
        trail = np.concatenate([part.trails() for part in parts])
        trail = trail if order is None else trail[order]
    store = parts[0].store
    if any(part.store is not store for part in parts):
        store = {}
        for key in {key: None for part in parts for key in part.store}:
            store[key] = merger.merged([part.store.get(key, ()) for part in parts])
    return Part(frame, weight, store, trail), merger


class Lanes:
    def __init__(self, width: int, shape: tuple[int, ...] | None = None) -> None:
        """With a `shape`, the lanes are the elements of a caller's tensors, and not particles."""
        self.shape = shape
        self.part = Part(Frame(self, np.arange(width)))
        self.root = self.frame = self.part.frame
        self.elsewhere = 0  # lanes that wait for their turn, or for the others to finish a call
        self.rigid = 0  # while positive, no lane may be dropped
        self.few = _FEW
        self.budget = float("inf")  # numbers that the tapes may still take
        self.on_return: Callable[[], None] | None = None
        self._scope = _Scope(None, None)
        self._resuming: tuple[Progress, ...] = ()
        self._solo = False

    def enter(self, part: Part) -> None:
        self.part, self.frame = part, part.frame

    @property
    def is_running(self) -> bool:
        return self._scope.outer is not None

    @property
    def is_solo(self) -> bool:
        """Whether one lane runs on its own, with neither tape nor scopes."""
        return context.scopes is not self

    # Scopes

    def run(self, function: Callable[[], Any], resuming: tuple[Progress, ...] = ()) -> Any:
        """Run from the start, for the current lanes; with `resuming`, replay up to a suspension."""
        self._scope, self._resuming, self.elsewhere = _Scope(None, None), resuming, 0
        context.scopes = self
        return self.scope(function, ())

    def suspension(self) -> tuple[Progress, ...]:
        """All that `run` needs to bring the current lanes back to this point."""
        scopes, scope = [], self._scope
        while scope.outer:
            scopes.append(scope.progress())
            scope = scope.outer
        return tuple(reversed(scopes))

    def once(self, effect: Callable[..., Any], *arguments: Any) -> Any:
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
        self._scope.tape.clear()

    def _replayed(self) -> Any:
        scope = self._scope
        entry = scope.tape[scope.position]
        scope.position += 1
        if self._solo and scope.position == len(scope.tape):
            context.scopes = None
        return entry.values.columns() if type(entry) is Recorded else entry

    def _spend(self) -> None:
        self.budget -= self.frame.width
        if self.budget < 0:
            raise TooWide

    def scope(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        outer = self._scope
        if outer.position < len(outer.tape):
            return self._replayed()
        scope = self._scope = _Scope(outer, TailCall(function, arguments))
        if self._resuming:
            scope.resume(self._resuming[0])
            self._resuming = self._resuming[1:]
        budget = self.budget
        returned: list[tuple[Part, Any]] = []
        jumped: list[tuple[Part, Any]] = []
        try:
            while True:
                try:
                    target = scope.target
                    if type(target) is Recorded:
                        target = target.values.decided()
                    result = call(target.function, target.arguments)
                except Abandon:
                    pass
                else:
                    (jumped if type(result) is TailCall else returned).append((self.part, result))
                    self.elsewhere += self.frame.width
                self.budget = budget
                if not scope.waiting and jumped:
                    self._jump(jumped)
                if not scope.waiting:
                    break
                self._start(*scope.waiting.pop())
        finally:
            self._scope, self._solo, context.scopes = outer, False, self
        if not returned:
            raise Abandon
        part, result = self._merged(returned)
        self.enter(part)
        self.elsewhere -= part.frame.width
        outer.tape.append(result)
        outer.position += 1
        self._spend()
        if self.on_return and outer.outer and not self.rigid:
            self.on_return()
        return result

    def _merged(self, results: list[tuple[Part, Any]]) -> tuple[Part, Any]:
        if len(results) == 1:
            return results[0]
        part, merger = merge([part for part, _ in results])
        return part, merger.merged([value for _, value in results])

    def _jump(self, jumped: list[tuple[Part, Any]]) -> None:
        """Lanes that end in a tail call of the same function make it together."""
        by_function: dict[Any, list[tuple[Part, Any]]] = {}
        for part, target in jumped:
            by_function.setdefault(target.function, []).append((part, target))
        jumped.clear()
        for results in by_function.values():
            part, target = self._merged(results)
            self._scope.waiting.append((part, Progress(target, [], 0, self._scope.round + 1), ()))

    def _start(self, part: Part, progress: Progress, resuming: tuple[Progress, ...]) -> None:
        width = part.frame.width
        if 1 < width <= self.few and self.elsewhere > width:
            singles = [part.picked(index) for index in np.arange(width).reshape(-1, 1)]
            part = singles.pop()
            self._scope.waiting += [(single, progress, resuming) for single in singles]
        self.enter(part)
        self.elsewhere -= part.frame.width
        self._scope.resume(progress)
        self._resuming = resuming
        self._solo = part.frame.width == 1 and self.few > 0 and self.elsewhere > 0
        context.scopes = None if self._solo and not progress.length else self

    # Parting ways

    def split_by(self, keys: np.ndarray) -> int:
        """Go on with lanes that share a key, and return the place in `keys` of one of them."""
        if keys.dtype == bool:
            if np.count_nonzero(keys) in (0, len(keys)):
                return 0
            groups = [np.flatnonzero(keys), np.flatnonzero(~keys)]
        else:
            order = np.argsort(keys, kind="stable")
            groups = np.split(order, np.flatnonzero(keys[order][1:] != keys[order][:-1]) + 1)
            if len(groups) == 1:
                return 0
        if not self.rigid and isinstance(self.part.weight, np.ndarray):
            is_live = self.part.weight > -np.inf  # what a dead lane does, or fails at, never shows
            groups = [live for group in groups if len(live := group[is_live[group]])]
        groups.sort(key=len)
        goes_on = len(groups) == 1 or len(groups[-1]) > self.few
        progress = self._scope.progress()
        for group in groups[:-1] if goes_on else groups:
            self._scope.waiting.append((self.part.picked(group), progress, self._resuming))
            self.elsewhere += len(group)
        if not goes_on:
            raise Abandon
        self.enter(self.part.picked(groups[-1]))
        return int(groups[-1][0])

    def single_out(self) -> None:
        """Go on with one lane at a time."""
        if self.frame.width > 1:
            self.split_by(np.arange(self.frame.width))

    def add_weight(self, weight: Any) -> None:
        part = self.part
        self.part = Part(self.frame, part.weight + weight, part.store, part.trail)

    def follow(self, trail: Any) -> None:
        self.part = Part(self.frame, self.part.weight, self.part.store, trail)

    def write(self, key: Any, value: Any) -> None:
        self.part = replace(self.part, store={**self.part.store, key: value})

    def drop_dead(self) -> None:
        if self.rigid:
            return
        is_live = self.part.weights() > -np.inf
        if not is_live.any():
            raise Abandon
        if not is_live.all():
            self.enter(self.part.picked(np.flatnonzero(is_live)))

    def in_place(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Call a pure function for all current lanes, and leave nothing on the tape."""
        outer, solo, scopes = self._scope, self._solo, context.scopes
        if scopes is not self:
            return call(function, arguments)
        self._scope, budget = _Scope(outer, None), self.budget
        self.rigid += 1
        try:
            return self.scope(function, arguments)
        finally:
            self.rigid -= 1
            self._scope, self._solo, self.budget = outer, solo, budget
