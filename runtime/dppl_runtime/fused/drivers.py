"""The compiled loops around a step: over blocks of lanes, end times and steps.

They serve every system, which they know only by the address of its step function. They choose
steps exactly as `ode/reference.py` does.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from dppl_runtime.fused.cache import compiled
from dppl_runtime.fused.step import ACTIVE, ATOL, BLOCK, FAULT, FIRST_ROW, RATIO, RTOL, STRIDE
from dppl_runtime.solvers.methods import (
    FEWEST_STEPS,
    FIRST_STEP,
    MOST_GROWTH,
    MOST_SHRINK,
    SAFETY,
    SMALLEST_STEP,
    STEP_SLACK,
)

STOP, FAULTED = 0, 1  # the flags shared with the caller
_START, _END, _SIGNED, _COUNT, _DONE, _SIZE, _STOPPED, _FAILED, _LONGEST, _SCRATCH_ROWS = range(10)
_intrinsic: Any = intrinsic
_helper = register_jitable(error_model="numpy", _nrt=False)


@_intrinsic
def _call(_: Any, function: Any, work: Any, lanes: Any, table: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[Any]) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments[1:]])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])
        return context.get_dummy_value()

    return types.void(function, work, lanes, table), write


@_helper
def _fixed(call: Any, work: Any, lane: Any, spans: Any, flags: Any, options: Any) -> None:
    function, address, lanes, table = call
    step_size, fewest, controlled, limit = options
    copies, most = len(spans), 0.0
    for at in range(lanes):
        span = lane[_END, at] - lane[_START, at]
        count = max(np.ceil(abs(span) / step_size - STEP_SLACK), fewest)
        if not abs(span) <= limit * step_size:
            count, lane[_FAILED, at] = 0.0, 1.0
        lane[_COUNT, at] = count if math.isnan(lane[_STOPPED, at]) else 0.0
        lane[_SIGNED, at] = -step_size if span < 0 else step_size
        most = max(most, lane[_COUNT, at])
    index = 0.0
    while index < most and not flags[STOP]:
        for at in range(lanes):
            last, signed = lane[_COUNT, at] - 1, lane[_SIGNED, at]
            time = lane[_START, at] + max(min(index, last), 0.0) * signed
            work[FIRST_ROW, at] = time
            work[FIRST_ROW + copies, at] = lane[_END, at] - time if index == last else signed
            work[ACTIVE, at] = index <= last
        for copy in range(1, copies if fewest else 1):
            for at in range(lanes):
                is_last = index == lane[_COUNT, at] - 1
                work[FIRST_ROW + copies + copy, at] = spans[copy, at] if is_last else 0.0
        _call(function, address, lanes, table)
        if controlled:
            most = 0.0
            for at in range(lanes):
                if work[ACTIVE, at] and work[RATIO, at] > 1:
                    lane[_STOPPED, at], lane[_COUNT, at] = index * lane[_SIGNED, at], 0.0
                most = max(most, lane[_COUNT, at])
        index += 1


@_helper
def _adaptive(call: Any, work: Any, lane: Any, spans: Any, flags: Any, options: Any) -> None:
    function, address, lanes, table = call
    _, fewest, _, limit = options
    copies, running, tries = len(spans), 0, 0
    for at in range(lanes):
        span = abs(spans[0, at])
        if not span < math.inf:
            lane[_FAILED, at] = 1.0
        work[ACTIVE, at] = span + fewest > 0 and not lane[_FAILED, at]
        running += work[ACTIVE, at] != 0
        lane[_DONE, at] = 0.0
        if not lane[_SIZE, at] > 0:
            lane[_SIZE, at] = min(FIRST_STEP * span, lane[_LONGEST, at])
    while running and not flags[STOP]:
        for at in range(lanes):
            sign = -1.0 if spans[0, at] < 0 else 1.0
            is_last = lane[_SIZE, at] >= abs(spans[0, at]) - lane[_DONE, at]
            time = lane[_START, at] + sign * lane[_DONE, at]
            work[FIRST_ROW, at], lane[_COUNT, at] = time, is_last
            work[FIRST_ROW + copies, at] = (
                lane[_END, at] - time if is_last else sign * lane[_SIZE, at]
            )
            for copy in range(1, copies):
                work[FIRST_ROW + copies + copy, at] = spans[copy, at] if is_last else 0.0
        _call(function, address, lanes, table)
        tries += 1
        known, factor = -1.0, 0.0
        for at in range(lanes):
            if not work[ACTIVE, at]:
                continue
            ratio = work[RATIO, at]
            goes_on = not (ratio <= 1 and lane[_COUNT, at])
            if goes_on:
                if ratio != known:  # neighbours that differ only in direction share this power
                    known, factor = ratio, min(max(SAFETY * ratio**-0.2, MOST_SHRINK), MOST_GROWTH)
                lane[_DONE, at] += lane[_SIZE, at] if ratio <= 1 else 0.0
                length = abs(work[FIRST_ROW + copies, at])
                length *= MOST_SHRINK if math.isnan(ratio) else factor
                lane[_SIZE, at] = min(length, lane[_LONGEST, at])
                smallest = SMALLEST_STEP * max(abs(spans[0, at]), abs(lane[_START, at]))
                if lane[_SIZE, at] <= smallest or tries >= limit:
                    lane[_FAILED, at], goes_on = 1.0, False
            if not goes_on:
                work[ACTIVE, at] = 0.0
                running -= 1


@_helper
def _load(target: Any, row: int, inputs: Any, slot: int, base: int, lanes: int) -> None:
    constants, rows, varying = inputs
    for at in range(lanes):
        target[row, at] = constants[slot] if rows[slot] < 0 else varying[rows[slot], base + at]


_VECTOR, _INTEGERS = types.float64[::1], types.int64[::1]
_MATRIX, _CUBE = types.float64[:, ::1], types.float64[:, :, ::1]
_SIGNATURE = types.void(
    *(types.int64, _VECTOR, _VECTOR, _VECTOR, _INTEGERS, _MATRIX),
    *(_CUBE, _VECTOR, _INTEGERS, types.int64, types.int64),
)


@cache
def driver(is_adaptive: bool) -> Any:
    stretch = _adaptive if is_adaptive else _fixed

    def drive(
        function: int,
        table: Any,
        settings: Any,
        constants: Any,
        rows: Any,
        varying: Any,
        states: Any,
        stopped: Any,
        flags: Any,
        first: int,
        last: int,
    ) -> None:
        """Solve for the lanes from `first` to `last`. `kernel.py` describes the arrays."""
        copies, inputs = int(settings[6]), (constants, rows, varying)
        options = (settings[0], settings[1], settings[2], settings[3])
        ends, size, slots = len(states), states.shape[1] // copies, len(rows) // copies
        captured, state_row = slots - ends - 1 - size, FIRST_ROW + 2 * copies
        work = np.zeros((state_row + copies * (size + captured), STRIDE))
        lane, spans = np.zeros((_SCRATCH_ROWS, STRIDE)), np.zeros((copies, STRIDE))
        for base in range(first, last, BLOCK):
            lanes = min(BLOCK, last - base)
            call = (function, np.int64(work.ctypes.data), lanes, np.int64(table.ctypes.data))
            _load(lane, _START, inputs, 0, base, lanes)
            _load(lane, _END, inputs, ends, base, lanes)
            for at in range(lanes):
                whole = abs(lane[_END, at] - lane[_START, at]) or math.inf
                lane[_LONGEST, at] = settings[0] or whole / FEWEST_STEPS
                work[RTOL, at], work[ATOL, at] = settings[4], settings[5]
                lane[_SIZE, at], lane[_STOPPED, at], lane[_FAILED, at] = 0.0, math.nan, 0.0
            for copy in range(copies):
                for index in range(size + captured):
                    row = copy * size + index
                    if index >= size:
                        row = copies * size + copy * captured + index - size
                    _load(
                        work, state_row + row, inputs, copy * slots + ends + 1 + index, base, lanes
                    )
            for end in range(ends):
                for copy in range(copies - 1, -1, -1):
                    _load(lane, _START, inputs, copy * slots + end, base, lanes)
                    _load(lane, _END, inputs, copy * slots + end + 1, base, lanes)
                    for at in range(lanes):
                        work[FIRST_ROW + copy, at] = lane[_START, at]
                        spans[copy, at] = lane[_END, at] - lane[_START, at]
                stretch(call, work, lane, spans, flags, options)
                for row in range(copies * size):
                    for at in range(lanes):
                        value = math.nan if lane[_FAILED, at] else work[state_row + row, at]
                        states[end, row, base + at] = value
            for at in range(lanes):
                stopped[base + at] = lane[_STOPPED, at]
                if work[FAULT, at]:
                    flags[FAULTED] = 1

    return compiled(drive, _SIGNATURE, ("driver", is_adaptive))
