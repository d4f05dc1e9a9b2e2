"""Reverse mode through a whole solve, in bounded memory.

The way there is cut into segments that fill the tape, and the carry is kept at the start of each.
On the way back each segment is taken again, and then undone. When the checkpoints fill their
space, every other one is dropped, and a segment is reached from the last one before it.
"""

from functools import cache
from typing import Any, NamedTuple

from dppl_runtime.fused.drivers import Native
from dppl_runtime.solvers.problem import Report

MEMORY = 2**19  # floats, for the tape and again for the checkpoints
_FEWEST = 16
_REPORT = len(Report._fields)


class Sizes(NamedTuple):
    """`pull` takes `Blocks`, the offset of the results' adjoints, and then these.

    Its own results are the adjoints of the rows of slots, and then the report.
    """

    outputs: int  # rows of results, with the tangent that helps to choose the steps
    begin: int
    advance: int
    retreat: int
    width: int
    carry: int
    tape: int
    scratch: int
    segment: int  # tries
    checkpoints: int

    def work(self, rows: int) -> int:
        """The floats that `pull` needs."""
        vectors = 2 * rows + self.outputs + _REPORT + self.carry * (2 + self.checkpoints)
        return (vectors + self.tape * self.segment) * self.width + self.scratch


def sizes(native: Native, outputs: int) -> Sizes:
    segment = max(_FEWEST, MEMORY // (native.tape * native.width))
    pairs = max(_FEWEST, MEMORY // (2 * native.carry * native.width))
    code = native.functions["begin"], native.functions["advance"], native.functions["retreat"]
    shape = native.width, native.carry, native.tape, native.scratch
    return Sizes(outputs, *code, *shape, segment, 2 * pairs)


@cache
def pull() -> int:
    from numba import types

    from dppl_runtime.fused.helpers import INTEGERS, call, compiled, floats_at, inlined

    @inlined
    def copy(target: int, source: int, count: int) -> None:
        into, out_of = floats_at(target), floats_at(source)
        for index in range(count):
            into[index] = out_of[index]

    def pull_back(memory: int, given: Any) -> int:
        places, rows, ends, results, lanes = given[0], given[1], given[2], given[3], given[4]
        first, last, work, stop, adjoints = given[5], given[6], given[7], given[8], given[9]
        outputs, begin, advance, retreat = given[10], given[11], given[12], given[13]
        width, carry, tape, scratch = given[14], given[15], given[16], given[17]
        segment, most, row = given[18], given[19], 8 * given[14]
        slots = memory + 8 * work
        dslots = slots + rows * row
        dcarry = dslots + rows * row
        head = dcarry + carry * row
        states = head + carry * row
        spare = states + (outputs + _REPORT) * row
        tapes = spare + 8 * scratch
        kept = tapes + tape * segment * row
        onward = (slots, head, states, width, ends, spare, tapes, segment)
        for lane in range(first, last, width):
            call(begin, (memory, places, rows, lane, slots, head))
            segments, stride, count = 0, 1, segment
            while count == segment and not floats_at(stop)[0]:
                if segments == most * stride:
                    stride *= 2
                    for index in range(1, most // 2):
                        copy(
                            kept + index * carry * row,
                            kept + 2 * index * carry * row,
                            carry * width,
                        )
                if segments % stride == 0:
                    copy(kept + segments // stride * carry * row, head, carry * width)
                count, segments = call(advance, onward), segments + 1
            for index in range(_REPORT):
                target = memory + 8 * (results + (rows + index) * lanes + lane)
                copy(target, states + (outputs + index) * row, width)
            for index in range((rows + carry) * width):
                floats_at(dslots)[index] = 0.0
            given_back = memory + 8 * (adjoints + lane)
            for index in range(segments - 1, -1, -1):
                if floats_at(stop)[0]:
                    return lane
                if index < segments - 1:
                    copy(head, kept + index // stride * carry * row, carry * width)
                    for _ in range(index % stride + 1):
                        count = call(advance, onward)
                call(retreat, (slots, tapes, count, given_back, lanes, dslots, dcarry, spare))
            for index in range(rows):
                copy(memory + 8 * (results + index * lanes + lane), dslots + index * row, width)
        return last

    return compiled(pull_back, types.int64, types.int64, INTEGERS)
