"""Reverse mode through a whole solve, in bounded memory.

The way there is cut into segments that fill the tape, and the carry is kept at the start of each.
On the way back each segment is taken again, and then undone. When the checkpoints fill their
space, every other one is dropped, and a segment is reached from the last one before it.
"""

from typing import NamedTuple

from dppl_runtime.fused.drivers import Native
from dppl_runtime.fused.translation import Floats, Integers, call, floats_at, vectorised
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


@vectorised
def _copy(target: Floats, source: Floats, count: int) -> None:
    for index in range(count):
        target[index] = source[index]


def _pull_back(memory: Floats, given: Integers) -> int:
    places, rows, ends, results, lanes = given[0], given[1], given[2], given[3], given[4]
    first, last, work, stop, adjoints = given[5], given[6], given[7], floats_at(given[8]), given[9]
    outputs, begin, advance, retreat = given[10], given[11], given[12], given[13]
    width, carry, tape, scratch = given[14], given[15] * given[14], given[16], given[17]
    segment, most = given[18], given[19]
    slots = memory[work:]
    dslots = slots[rows * width :]
    dcarry = dslots[rows * width :]
    head = dcarry[carry:]
    states = head[carry:]
    spare = states[(outputs + _REPORT) * width :]
    tapes = spare[scratch:]
    kept = tapes[tape * segment * width :]
    for lane in range(first, last, width):
        call(begin, memory, places, rows, lane, slots, head)
        segments, stride, count = 0, 1, segment
        while count == segment and not stop[0]:
            if segments == most * stride:
                stride *= 2
                for index in range(1, most // 2):
                    _copy(kept[index * carry :], kept[2 * index * carry :], carry)
            if segments % stride == 0:
                _copy(kept[segments // stride * carry :], head, carry)
            count = call(advance, slots, head, states, width, ends, spare, tapes, segment)
            segments += 1
        for index in range(_REPORT):
            target = memory[results + (rows + index) * lanes + lane :]
            _copy(target, states[(outputs + index) * width :], width)
        for index in range(rows * width + carry):
            dslots[index] = 0.0
        for index in range(segments - 1, -1, -1):
            if stop[0]:
                return lane
            if index < segments - 1:
                _copy(head, kept[index // stride * carry :], carry)
                for _ in range(index % stride + 1):
                    count = call(advance, slots, head, states, width, ends, spare, tapes, segment)
            given_back = memory[adjoints + lane :]
            call(retreat, slots, tapes, count, given_back, lanes, dslots, dcarry, spare)
        for index in range(rows):
            _copy(memory[results + index * lanes + lane :], dslots[index * width :], width)
    return last


def pull() -> int:
    from dppl_runtime.fused.linking import native

    return native(_pull_back)
