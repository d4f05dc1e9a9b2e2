"""A whole solve as a function of arrays, threaded across cores.

It takes the slots of `ticks.py`, and then the same again for each further copy. Its results are
indexed by end time, by copy and component, and by lane.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dppl_runtime.fused import checkpoints
from dppl_runtime.fused.drivers import Blocks, Native, native
from dppl_runtime.fused.threads import in_threads, thread_count
from dppl_runtime.fused.ticks import FIRST_STATE, Plan, ticks_of
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.solvers.control import Status
from dppl_runtime.solvers.doubts import Doubts
from dppl_runtime.solvers.problem import Report

REPORT = len(Report._fields)
_WORTH_THREADS = 3_000_000  # operations; less is also too short to need interrupting
_PIECES = 4  # for each thread, so that none waits long for a slow one
_LARGEST_STEP = 600_000  # operations; compiling more takes minutes
_LARGEST_BLOCK = 60_000  # operations times lanes, which have to fit a thread's stack
_VECTOR = 8  # lanes
_REVERSAL = 3  # what reverse mode costs, in directions of forward mode
_STEADY = 1_500  # operations of a step up to which two vectors at once hide each other's waits


class Faulted(Exception):
    """The program stops with an error in some lane. The reference engine will say which."""


class Slots(NamedTuple):
    """Slot `s` is `varying[rows[s]]`, one for each lane, or `constants[s]` if `rows[s] < 0`."""

    constants: np.ndarray
    rows: np.ndarray
    varying: np.ndarray


@dataclass(frozen=True, eq=False)
class Kernel:
    plan: Plan
    ends: int
    doubts: Doubts

    @property
    def width(self) -> int:
        return self.plan.width

    @property
    def results(self) -> int:
        return self.ends * self.width

    @property
    def slots(self) -> int:
        return self.plan.copies * (self.plan.first_time + self.ends + 1)

    def tangent(self, moving: frozenset[int], controlled: bool = True) -> Kernel:
        """The kernel that also takes a tangent for each slot, which is 0 outside `moving`.

        If `controlled`, an adaptive method keeps the tangents within its tolerance too.
        """
        plan = self.plan
        places = [divmod(slot, self.slots // plan.copies) for slot in moving]
        first = FIRST_STATE + plan.equations.size  # the state always moves, and settings never
        level = frozenset((copy, min(i, plan.first_time)) for copy, i in places if i >= first)
        copies = 2 * plan.copies if controlled else plan.controlled
        return replace(self, plan=replace(plan, levels=(*plan.levels, level), controlled=copies))

    def tangent_places(self) -> dict[int, int]:
        """For each result, where the tangent kernel has its tangent."""
        width = self.width
        return {place: place + width * (1 + place // width) for place in range(self.results)}

    def is_better_reversed(self, directions: int, lanes: int) -> bool:
        """Forward mode runs its directions as further lanes."""
        return math.ceil(directions * lanes / _VECTOR) > _REVERSAL * math.ceil(lanes / _VECTOR)

    @cached_property
    def order(self) -> np.ndarray:
        """The slot in each row of a block."""
        return np.arange(self.slots).reshape(self.plan.copies, -1).T.ravel()

    @property
    def _operations(self) -> int:
        """Of one step, roughly."""
        return self.plan.equations.function.size * self.plan.method._slopes * self.plan.copies

    def compiled(self, lanes: int, is_reversed: bool = False) -> Native:
        plan = self.plan
        if self._operations > _LARGEST_STEP:
            raise Untraceable("one step takes too many operations to compile")
        try:
            size = ticks_of(plan).tick.function.size * (_REVERSAL if is_reversed else 1)
            width = 1 if lanes == 1 else _VECTOR // 2 if lanes <= _VECTOR // 2 else _VECTOR
            width *= 2 if lanes >= 4 * _VECTOR and size < _STEADY else 1
            while width > 1 and size * width > _LARGEST_BLOCK:
                width //= 2
            return native(plan, width, is_reversed)
        except NoDerivative as missing:
            raise Untraceable(f"it needs the derivative of {missing}") from None

    def run(self, slots: Slots) -> tuple[np.ndarray, Report]:
        from dppl_runtime.fused.linking import entry

        count = slots.varying.shape[1]
        code = self.compiled(count)
        call = _Call(self, slots, code.width, self.results)
        function = entry(code.functions["run"])

        def run(first: int, last: int, budget: int = sys.maxsize) -> int:
            work = _aligned(code.work(self.slots))
            given = np.array([*call.shared(first, last, work), budget])
            return function(0, given.ctypes.data)

        budget = _WORTH_THREADS // (code.width * self._operations)
        call.in_threads(run, run(0, call.lanes, budget))
        return call.results[: self.results, :count].reshape(self.ends, -1, count), call.report()

    def pull(self, slots: Slots, moving: Sequence[int], adjoints: np.ndarray) -> np.ndarray:
        """The adjoints of some slots, from the results'. Their number does not change the time."""
        from dppl_runtime.fused.linking import entry

        probe, count = self.tangent(frozenset(moving)), slots.varying.shape[1]
        code, direction = probe.compiled(count, True), np.zeros(self.slots)
        direction[list(moving)] = np.cos(2.4 * np.arange(len(moving))) + 1.5
        constants = np.concatenate([slots.constants, direction])
        both = Slots(constants, np.append(slots.rows, [-1] * self.slots), slots.varying)
        call = _Call(probe, both, code.width, probe.slots)
        given_back = call.padded(adjoints.reshape(self.results, count))
        sizes, function = checkpoints.sizes(code, probe.results), entry(checkpoints.pull())

        def run(first: int, last: int) -> int:
            work = _aligned(sizes.work(probe.slots))
            given = np.array([*call.shared(first, last, work), _offset(given_back), *sizes])
            return function(0, given.ctypes.data)

        call.in_threads(run, 0)
        report = call.report()
        if report.misses_a_jump.any():
            self.doubts.of_a_missed_jump()
        found = call.results[np.argsort(probe.order)[list(moving)], :count]
        # A lane that failed has no say, and its NaN must not reach a parameter that lanes share.
        lost = np.where(adjoints.reshape(-1, count).any(0), math.nan, 0.0)
        return np.where(report.status < Status.EXPLODED, found, lost)


def _aligned(count: int) -> np.ndarray:
    """A vector that straddles two cache lines is slow to read back, as each step does."""
    floats = np.empty(count + _VECTOR)
    return floats[-_offset(floats) % _VECTOR :][:count]


def _offset(array: np.ndarray) -> int:
    return array.ctypes.data // array.itemsize


class _Call:
    """The arrays of one call. Its memory starts at the address 0."""

    def __init__(self, kernel: Kernel, slots: Slots, width: int, results: int) -> None:
        self.kernel, self.width, self.count = kernel, width, slots.varying.shape[1]
        self.lanes = -(-self.count // width) * width
        self.varying, self.constants = self.padded(slots.varying), slots.constants.repeat(width)
        rows = slots.rows[kernel.order]
        shared, own = _offset(self.constants), _offset(self.varying)
        offsets = np.where(rows < 0, shared + kernel.order * width, own + rows * self.lanes)
        self.places = np.stack([offsets, rows >= 0], 1)
        self.results, self.stop = np.empty((results + REPORT, self.lanes)), np.zeros(1)

    def padded(self, array: np.ndarray) -> np.ndarray:
        """A block is filled up with copies of the last lane."""
        if self.lanes == self.count:
            return np.ascontiguousarray(array, float)
        return np.concatenate([array, array[:, -1:].repeat(self.lanes - self.count, 1)], 1)

    def shared(self, first: int, last: int, work: np.ndarray) -> Blocks:
        sizes = self.kernel.slots, self.kernel.ends, _offset(self.results), self.lanes
        lanes = first, last, _offset(work), self.stop.ctypes.data
        return Blocks(self.places.ctypes.data, *sizes, *lanes)

    def report(self) -> Report:
        report = Report(*self.results[-REPORT:, : self.count])
        if (report.status == Status.FAULTED).any():
            raise Faulted
        return report

    def in_threads(self, run: Callable[[int, int], int], first: int) -> None:
        blocks = (self.lanes - first) // self.width
        count = min(thread_count() * _PIECES if thread_count() > 1 else 1, blocks)
        edges = [first + blocks * part // count * self.width for part in range(count)]
        if count:
            in_threads(run, list(pairwise([*edges, self.lanes])), self.stop)
