"""A long graph as one native call: a table of loops over one array of floats.

Only each form of loop is compiled, so more data need no more code. Solves of one system that do
not depend on each other are lanes of one kernel, and so are the directions of their sensitivities.
"""

from __future__ import annotations

import sys
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dppl_runtime.fused import checkpoints, instructions
from dppl_runtime.fused.drivers import Blocks
from dppl_runtime.fused.kernel import REPORT, Kernel
from dppl_runtime.fused.linking import entry
from dppl_runtime.fused.rolling import SUM, Loop, rolled
from dppl_runtime.graphs.graph import Function, Graph

_COPY: instructions.Body = Function((("input", (), 0),), 1, (0,)), ()


class Machine:
    """Its memory starts with the inputs, and then the outputs."""

    def __init__(
        self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int], given: dict[int, float]
    ) -> None:
        self.nodes, self.size = graph.nodes, len(inputs) + len(outputs)
        self.offsets = {node: offset for offset, node in enumerate(inputs)}
        self.stop = np.zeros(1)  # set it, and all solves end at once
        self._given, self._constants = given, dict[float, int]()
        self._results: dict[int, Sequence[int] | dict[object, int]] = {}  # where a unit's are
        self._instructions: list[tuple[int, np.ndarray]] = []
        self._kept: list[np.ndarray] = []
        self._directions: dict[int, dict[int, None]] = defaultdict(dict)
        for op, operands, detail in self.nodes:
            if op == "sensitivity":
                self._directions[operands[0]][detail[1]] = None
        loops = rolled(graph, outputs)
        forms = [(loop.form, loop.shared) for loop in loops if isinstance(loop.form, Function)]
        self._loops = instructions.loops([_COPY, *forms])
        self._scratch = self._reserve(max(self._loops[form][1] for form in [_COPY, *forms]))
        for loop in loops:
            self._assemble(loop)
        self._copy(list(map(self.offset, outputs)), len(inputs))
        rows = [(address, integers.ctypes.data) for address, integers in self._instructions]
        self.program = np.array([len(rows), *(x for row in rows for x in row)])
        self.address = instructions.fixed()["program"]
        self._each, self._outputs = entry(instructions.fixed()["each"]), len(outputs)
        del self.nodes, self.offsets, self._results

    def memory(self) -> np.ndarray:
        """Each thread needs its own."""
        memory = np.zeros(self.size)
        memory[list(self._constants.values())] = list(self._constants)
        return memory

    def run(self, memory: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """A row of outputs for each row of inputs."""
        inputs, outputs = (
            np.ascontiguousarray(inputs, float),
            np.empty((len(inputs), self._outputs)),
        )
        arrays = [x for array in (inputs, outputs) for x in (array.ctypes.data, array.shape[1])]
        given = np.array([len(inputs), self.program.ctypes.data, *arrays])
        self._each(memory.ctypes.data, given.ctypes.data)
        return outputs

    # Assembling

    def _reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._reserve(1)
        return self._constants[value]

    def offset(self, number: int) -> int:
        if (offset := self.offsets.get(number)) is None:
            op, operands, detail = self.nodes[number]
            if op in ("constant", "input"):
                offset = self._constant(detail if op == "constant" else self._given[number])
            elif (source := self.nodes[operands[0]])[0] == "implicit":
                offset = self.offset(source[1][detail])
            else:
                offset = self._results[operands[0]][detail]
            self.offsets[number] = offset
        return offset

    def _emit(self, address: int, integers: Sequence[int]) -> None:
        self._instructions.append((address, np.array(integers, np.int64)))

    def _copy(self, offsets: list[int], target: int | None = None) -> int:
        target = self._reserve(len(offsets)) if target is None else target
        self._emit(self._loops[_COPY][0], [len(offsets), target, self._scratch, *offsets])
        return target

    def _assemble(self, loop: Loop) -> None:
        count = len(loop.nodes)
        if isinstance(loop.form, tuple):
            return self._solves(loop) if loop.form[0] == "solve" else self._pulls(loop)
        rows = [list(map(self.offset, operands)) for operands in loop.operands]
        if loop.form == SUM:
            width, first = 1, self._reserve(count)
            terms = [x for row in rows for x in instructions.terms(row, self._constant(0.0))]
            self._emit(instructions.fixed()["sums"], [count, first, *terms])
        else:
            assert isinstance(loop.form, Function)
            first = self._reserve(count * (width := len(loop.form.outputs)))
            operands = [offset for row in rows for offset in row]
            address, _ = self._loops[loop.form, loop.shared]
            self._emit(address, [count, first, self._scratch, *operands])
        for number, offset in zip(loop.nodes, range(first, self.size + 1, width)):
            self.offsets[number], self._results[number] = offset, range(offset, offset + width)

    def _padded(self, number: int, ends: int) -> tuple[list[int], list[int]]:
        """A solve's slots with its last time repeated up to so many ends, and where each went."""
        _, operands, kernel = self.nodes[number]
        own, slots = kernel.slots // kernel.plan.copies, list[int]()
        places: list[int] = []
        for first in range(0, kernel.slots, own):
            places += range(len(slots), len(slots) + own)
            slots += map(self.offset, operands[first : first + own])
            slots += slots[-1:] * (ends - kernel.ends)
        return slots, places

    def _lanes(
        self, kernel: Kernel, lanes: list[list[int]], width: int, results: int, work: int
    ) -> Blocks:
        """Lay out the slots of each lane, and give the integers that `run` and `pull` share."""
        lanes = lanes + lanes[-1:] * (-len(lanes) % width)
        places, fixed, moved = [], self._reserve(0), list[int]()
        for slot in kernel.order:
            row = [lane[slot] for lane in lanes]
            is_shared = row.count(row[0]) == len(row)
            places += [fixed + len(moved), not is_shared]
            moved += row[:width] if is_shared else row
        self._copy(moved)
        self._kept.append(table := np.array(places, np.int64))
        sizes = kernel.slots, kernel.ends, self._reserve((results + REPORT) * len(lanes))
        rest = self._reserve(work), self.stop.ctypes.data
        return Blocks(table.ctypes.data, *sizes, len(lanes), 0, len(lanes), *rest)

    def _solves(self, loop: Loop) -> None:
        kernels: list[Kernel] = [self.nodes[number][2] for number in loop.nodes]
        base = kernel = max(kernels, key=lambda kernel: kernel.ends)
        lanes, owners, moving = [], [], set()
        zero, one = self._constant(0.0), self._constant(1.0)
        for number, operands in zip(loop.nodes, loop.operands):
            slots, places = self._padded(number, base.ends)
            for slot in self._directions.get(number) or [None]:
                seeded = {
                    p for p, x in zip(places, operands) if slot is not None and x == operands[slot]
                }
                seeded = _with_repeats(seeded, places, base.slots)
                lanes.append(slots + [one if p in seeded else zero for p in range(base.slots)])
                owners.append((number, slot))
                moving |= seeded
        if moving:  # an error in a gradient costs a sampler efficiency only, so values choose steps
            kernel = base.tangent(frozenset(moving), controlled=False)
        code = kernel.compiled(len(lanes))
        run = self._lanes(kernel, lanes, code.width, kernel.results, code.work(kernel.slots))
        self._emit(code.functions["run"], [*run, sys.maxsize])
        for lane, (number, slot) in enumerate(owners):
            own: Kernel = self.nodes[number][2]
            found: dict[object, int] = self._results.setdefault(number, {})  # type: ignore[assignment]
            for place in range(own.results):
                row = place // base.width * kernel.width + place % base.width
                found.setdefault(place, run.results + row * run.lanes + lane)
                found[place, slot] = run.results + (row + base.width) * run.lanes + lane
            for index in range(REPORT):
                found[own.results + index, slot] = (
                    run.results + (kernel.results + index) * run.lanes + lane
                )
                found.setdefault(own.results + index, found[own.results + index, slot])

    def _pulls(self, loop: Loop) -> None:
        solves = [operands[0] for operands in loop.operands]
        base: Kernel = max((self.nodes[number][2] for number in solves), key=lambda k: k.ends)
        zero, padded = self._constant(0.0), [self._padded(number, base.ends) for number in solves]
        moving = {
            places[slot]
            for number, (_, places) in zip(loop.nodes, padded)
            for slot in self.nodes[number][2][1]
        }
        kernel = base.tangent(frozenset(moving), controlled=False)
        code = kernel.compiled(len(solves), is_reversed=True)
        probe = [self._constant(1.0) if slot in moving else zero for slot in range(base.slots)]
        lanes, sizes = (
            [slots + probe for slots, _ in padded],
            checkpoints.sizes(code, kernel.results),
        )
        pull = self._lanes(kernel, lanes, code.width, kernel.slots, sizes.work(kernel.slots))
        adjoints = [
            dict(zip(self.nodes[number][2][0], map(self.offset, operands[1:])))
            for number, operands in zip(loop.nodes, loop.operands)
        ]
        adjoints += [{}] * (-len(adjoints) % code.width)
        given = self._copy([own.get(row, zero) for row in range(base.results) for own in adjoints])
        self._emit(checkpoints.pull(), [*pull, given, *sizes])
        rows = np.argsort(kernel.order).tolist()
        for lane, (number, (_, places)) in enumerate(zip(loop.nodes, padded)):
            found = [rows[places[slot]] for slot in self.nodes[number][2][1]]
            found += range(kernel.slots, kernel.slots + REPORT)
            self._results[number] = [pull.results + row * pull.lanes + lane for row in found]


def _with_repeats(seeded: set[int], places: list[int], count: int) -> set[int]:
    """The slots that repeat a moving last time move with it."""
    for place, following in zip(places, [*places[1:], count]):
        if place in seeded:
            seeded.update(range(place, following))
    return seeded
