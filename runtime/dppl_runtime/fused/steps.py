"""The instructions for a graph's array nodes: fused loops, recurrences, joins and matrices."""

from __future__ import annotations

import ctypes
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from dppl_runtime.fused import blas, instructions
from dppl_runtime.fused.fusion import REDUCTIONS, Fused, operands_of
from dppl_runtime.fused.instructions import SCRATCH
from dppl_runtime.fused.simd import INDEX_BIAS, WIDTH, Recurrence, RowLoop
from dppl_runtime.graphs.graph import Function, Graph

if TYPE_CHECKING:
    from dppl_runtime.fused.machine import Machine

_LONG_LOOP = 1024  # rows
# Each lane of a scatter has sums of its own, if that makes at most so many for a row, and in all.
_BINS_FOR_A_ROW, _MOST_BINS = 3, 2**15
_WORTH_A_LOOP = 64  # entries of an array that is copied


def _plus(constant: float) -> Function:
    graph = Graph()
    x = graph.input(0)
    return graph.function([x], [graph.add("add", x, graph.constant(constant))])


class Steps:
    def __init__(self, machine: Machine) -> None:
        self.machine, self.graph = machine, machine.graph
        self._indices: dict[int, int] = {}
        self._passes = Counter[int]()  # over each matrix

    def loop(self, loop: Fused) -> None:
        machine, graph = self.machine, self.graph
        sources: dict[int, tuple[str, list[int]]] = {}
        for number in sorted(loop.nodes):
            op, operands = graph.nodes[number][0], operands_of(graph, number)
            if op == "gather":
                sources[number] = self._gathered(*operands)
                continue
            for operand in operands[:1] if op in REDUCTIONS else operands:
                if operand not in loop.nodes and graph.nodes[operand][0] != "constant":
                    kind = "row" if graph.size(operand) else "scalar"
                    sources[operand] = kind, [machine.offset(operand)]
        integers = [loop.size, SCRATCH, *(x for _, given in sources.values() for x in given)]
        values, targets, width = [], [], _width(loop.size)
        for number in loop.results:
            (op, read, _), size = graph.nodes[number], graph.size(number)
            integers.append(machine.place(number))
            values.append(read[0] if op in REDUCTIONS else number)
            targets.append(op if op in REDUCTIONS else "row")
            if op == "scatter":
                integers += self._index(read[1]), size
                if width > 1 and width * size <= min(_BINS_FOR_A_ROW * loop.size, _MOST_BINS):
                    targets[-1] = "bins"
                    integers.append(machine.array(width * size))
        function, kinds = graph.function(list(sources), values), [x for x, _ in sources.values()]
        machine.emit(RowLoop(function, tuple(kinds), tuple(targets), width), integers)

    def _gathered(self, array: int, index: int) -> tuple[str, list[int]]:
        op, _, detail = self.graph.nodes[index]
        if op == "data" and detail[0].start is not None:
            return "row", [self.machine.offset(array) + detail[0].start]
        return "gather", [self.machine.offset(array), self._index(index)]

    def _index(self, number: int) -> int:
        """Where it is in the form that loops read: see `INDEX_BIAS`."""
        machine, (op, _, detail), size = (
            self.machine,
            self.graph.nodes[number],
            self.graph.size(number),
        )
        if number not in self._indices and op == "data":
            biased = np.broadcast_to(detail[0].values + INDEX_BIAS, detail[0].shape)
            self._indices[number] = machine.holding(biased)
        elif number not in self._indices:
            self._indices[number] = machine.array(size)
            self._added(INDEX_BIAS, number, self._indices[number])
        return self._indices[number]

    def _added(self, constant: float, number: int, target: int) -> None:
        size, form = self.graph.size(number), (_plus(constant), ("row",), ("row",))
        given = [size, SCRATCH, self.machine.offset(number), target]
        self.machine.emit(RowLoop(*form, _width(size)), given)

    def join(self, numbers: Sequence[int], sizes: Sequence[int], target: int) -> None:
        """Copy so many entries of each node; a scalar is repeated."""
        pieces = groupby(zip(numbers, sizes), lambda x: self.graph.size(x[0]) >= _WORTH_A_LOOP)
        for is_long, group in pieces:
            nodes, counts = map(np.array, zip(*group))
            starts = counts.cumsum() - counts
            if is_long:
                for node, start in zip(nodes.tolist(), starts):
                    self._added(0, node, target + start)
            else:
                firsts, seconds = self.machine.places(nodes.tolist(), 2).repeat(counts, 1)
                within = np.arange(len(firsts)) - starts.repeat(counts)
                self.machine.copy(firsts + (seconds - firsts) * within, target)
            target += int(counts.sum())

    def whole(self, number: int) -> None:
        machine, (op, operands, detail) = self.machine, self.graph.nodes[number]
        if op == "join":
            self.join(operands, detail[0], machine.place(number))
        elif op == "scan":
            self._scan(number, Recurrence(detail.step, detail.is_reversed))
        else:
            given = [blas.At(machine.offset(operand)) for operand in operands]
            result = blas.At(machine.place(number))
            for call in blas.calls(op, detail, given, result, machine.array, self._passes):
                self._fortran(*call)

    def _scan(self, number: int, form: Recurrence) -> None:
        machine, graph, (offsets, *operands) = self.machine, self.graph, self.graph.nodes[number][1]
        results = [machine.array(graph.size(number)) for _ in form.step.outputs]
        integers = [graph.size(offsets) - 1, SCRATCH, self._index(offsets)]
        integers += [x for node in operands for x in (machine.offset(node), bool(graph.size(node)))]
        integers += results
        if form.is_program:
            machine.kept.append(step := type(machine)(*form.step.opened(), {}, stop=machine.stop))
            integers += [step.address, step.program.ctypes.data, machine.holding(step.memory())]
        machine.emit(form, integers)
        machine.results[number] = results, 1

    def _fortran(self, name: str, *arguments: blas.At | str | float) -> None:
        integers, self.machine.uses_blas = [blas.address_of(name)], True
        for x in (*arguments, *[0] * (instructions.FORTRAN_ARGUMENTS - len(arguments))):
            if isinstance(x, blas.At):
                integers += 1, 8 * x.offset
            else:
                integers += 0, ctypes.addressof(blas.constant(x))
        self.machine.emit(instructions.fixed()["fortran"], integers)


def _width(rows: int) -> int:
    """Two vectors at once hide each other's waits, but take longer to compile."""
    return 2 * WIDTH if rows >= _LONG_LOOP else WIDTH if rows >= WIDTH else 1
