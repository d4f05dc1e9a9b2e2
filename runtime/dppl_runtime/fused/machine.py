"""A graph as one native call: a table of instructions over one array of floats.

    memory: | inputs | outputs | constants, data, results and scratch, as they were needed |

An instruction is a function that takes the memory and its own integers, which are sizes and
offsets. Only each form of loop is compiled, so more data need no more code.
"""

from __future__ import annotations

import ctypes
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any

import numpy as np

from dppl_runtime.fused import blas, instructions, lanes
from dppl_runtime.fused.fusion import REDUCTIONS, Fused, operands_of, scheduled
from dppl_runtime.fused.instructions import Form, Rolled
from dppl_runtime.fused.linking import entry
from dppl_runtime.fused.rolling import SUM, Loop, rolled
from dppl_runtime.fused.simd import WIDTH, Recurrence, RowLoop
from dppl_runtime.graphs.graph import Function, Graph

_COPY = Rolled(Function((("input", (), 0),), 1, (0,)), ())
_LINE = 8  # floats of a cache line, at which arrays start
_SCRATCH = -1  # stands for the place of the scratch, until the code is compiled


class Machine:
    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[int],
        outputs: Sequence[int],
        given: Mapping[int, float],
        order: np.ndarray | None = None,
        stop: np.ndarray | None = None,
    ) -> None:
        """`given` has the values of the graph's other inputs. `order` has, for each entry of the
        inputs, its place among the numbers that a caller gives."""
        self.graph, self.size, self._given = graph, 0, given
        self.stop = np.zeros(1) if stop is None else stop  # set it, and all solves end at once
        self.kept: list[Any] = []  # what the instructions point to
        # For a node with several results: where each one is, and the stride of its rows.
        self.results: dict[int, tuple[Any, int]] = {}
        self._constants: dict[float, int] = {}
        self._filled: list[tuple[int, np.ndarray]] = []
        self._instructions: list[tuple[int | Form, np.ndarray]] = []
        self._uses_blas = False
        self._outputs = sum(graph.size(node) or 1 for node in outputs)
        *starts, count = accumulate((graph.size(node) or 1 for node in inputs), initial=0)
        first, first_output = self.reserve(count), self.reserve(self._outputs)
        if order is not None and (order != np.arange(count)).any():
            first = self.copy(order)
        self._offsets = {node: first + start for node, start in zip(inputs, starts)}
        needed = graph.needed(outputs)
        self.work = sum(graph.size(node) or 1 for node in needed)  # operations, roughly
        self._directions: dict[int, dict[int, None]] = defaultdict(dict)
        for op, operands, detail in map(graph.nodes.__getitem__, needed):
            if op == "sensitivity":
                self._directions[operands[0]][detail[1]] = None
        for step in rolled(graph, needed, outputs, scheduled(graph, needed, outputs)):
            if isinstance(step, Loop):
                self._scalars(step)
            else:
                self._rows(step) if isinstance(step, Fused) else self._whole(step)
        self.copy(self._entries(outputs, list(map(graph.size, outputs))), first_output)
        self.program, self.address = self._linked(), instructions.fixed()["program"]
        self._each = entry(instructions.fixed()["each"])
        del self.graph, self._offsets, self.results

    def memory(self) -> np.ndarray:
        """Each thread needs its own."""
        memory = np.zeros(self.size + _LINE)
        memory = memory[-memory.ctypes.data // 8 % _LINE :][: self.size]
        memory[list(self._constants.values())] = list(self._constants)
        for offset, values in self._filled:
            memory[offset : offset + values.size].reshape(values.shape)[:] = values
        return memory

    def running(self) -> AbstractContextManager[None]:
        """Whoever calls the program has to do so in here."""
        return blas.on_one_thread() if self._uses_blas else nullcontext()

    def run(self, memory: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """A row of outputs for each row of inputs."""
        inputs = np.ascontiguousarray(inputs, float)
        outputs = np.empty((len(inputs), self._outputs))
        arrays = [x for array in (inputs, outputs) for x in (array.ctypes.data, array.shape[1])]
        given = np.array([len(inputs), self.program.ctypes.data, *arrays])
        with self.running():
            self._each(memory.ctypes.data, given.ctypes.data)
        return outputs

    # Memory

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _array(self, count: int) -> int:
        self.reserve(-self.size % _LINE)
        return self.reserve(count)

    def _holding(self, values: np.ndarray) -> int:
        self._filled.append((offset := self._array(values.size), values))
        return offset

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self.reserve(1)
        return self._constants[value]

    def offset(self, number: int) -> int:
        if (offset := self._offsets.get(number)) is None:
            offset = self._offsets[number] = self._placed(number)
        return offset

    def _placed(self, number: int) -> int:
        """Of a node that has no instruction of its own."""
        op, operands, detail = self.graph.nodes[number]
        if op in ("constant", "input"):
            return self.constant(detail if op == "constant" else self._given[number])
        if op == "data":
            return self._holding(np.broadcast_to(detail[0].values, detail[0].shape))
        if op in ("entry", "log_det"):
            return self.offset(operands[-1]) + (detail[0] if op == "entry" else 0)
        if (source := self.graph.nodes[operands[0]])[0] == "implicit":
            return self.offset(source[1][detail])
        places, stride = self.results[operands[0]]
        if stride == 1 or not (size := self.graph.size(number)):
            return places[detail]
        return self.copy(places[detail] + stride * np.arange(size))

    def places(self, numbers: Sequence[int], rows: int) -> np.ndarray:
        """Where each row has each of these nodes."""
        strides = np.array([bool(self.graph.size(number)) for number in numbers], int)
        return np.array(list(map(self.offset, numbers)), int) + np.arange(rows)[:, None] * strides

    def _entries(self, numbers: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
        """The places of so many entries of each node."""
        counts = np.maximum(sizes, 1)
        firsts, strides = np.diff(self.places(numbers, 2), axis=0, prepend=0).repeat(counts, 1)
        return firsts + strides * (
            np.arange(len(firsts)) - (counts.cumsum() - counts).repeat(counts)
        )

    # Instructions

    def emit(self, code: int | Form, integers: Sequence[int] | np.ndarray) -> None:
        """`code` is an address, or the form of a loop, whose second integer is the scratch."""
        self._instructions.append((code, np.asarray(integers, np.int64)))

    def copy(self, offsets: np.ndarray, target: int | None = None) -> int:
        target = self._array(len(offsets)) if target is None else target
        self.emit(_COPY, np.concatenate([[len(offsets), _SCRATCH, target], offsets]))
        return target

    def _linked(self) -> np.ndarray:
        forms = [code for code, _ in self._instructions if not isinstance(code, int)]
        compiled = instructions.loops(forms)
        scratch, rows = self._array(max(compiled[form][1] for form in forms)), list[int]()
        for code, integers in self._instructions:
            if not isinstance(code, int):
                code, integers[1] = compiled[code][0], scratch
            rows += code, integers.ctypes.data
        return np.array([len(self._instructions), *rows])

    def _scalars(self, loop: Loop) -> None:
        if isinstance(loop.form, tuple):
            return self._solves(loop.form[0], loop.nodes)
        count, rows = len(loop.nodes), [list(map(self.offset, row)) for row in loop.operands]
        if loop.form == SUM:
            width, first = 1, self.reserve(count)
            terms = [x for row in rows for x in instructions.terms(row, self.constant(0.0))]
            self.emit(instructions.fixed()["sums"], [count, first, *terms])
        else:
            assert isinstance(loop.form, Function)
            first = self.reserve(count * (width := len(loop.form.outputs)))
            operands = [offset for row in rows for offset in row]
            self.emit(Rolled(loop.form, loop.shared), [count, _SCRATCH, first, *operands])
        for number, offset in zip(loop.nodes, range(first, self.size + 1, width)):
            self._offsets[number], self.results[number] = offset, (range(offset, offset + width), 1)

    def _solves(self, op: str, numbers: Sequence[int]) -> None:
        if op == "solve":
            lanes.assemble_solves(self, numbers, self._directions)
        else:
            lanes.assemble_pulls(self, numbers)

    def _rows(self, loop: Fused) -> None:
        graph, nodes = self.graph, self.graph.nodes
        sources: dict[int, tuple[str, list[int]]] = {}
        for number in sorted(loop.nodes):
            op, operands = nodes[number][0], operands_of(graph, number)
            if op == "gather":
                sources[number] = self._gathered(*operands)
                continue
            for operand in operands[:1] if op in REDUCTIONS else operands:
                if operand not in loop.nodes and nodes[operand][0] != "constant":
                    sources[operand] = (
                        "row" if graph.size(operand) else "scalar",
                        [self.offset(operand)],
                    )
        integers = [loop.size, _SCRATCH, *(x for _, given in sources.values() for x in given)]
        values, targets = [], []
        for number in loop.results:
            op, operands, size = nodes[number][0], list(nodes[number][1]), graph.size(number)
            self._offsets[number] = offset = self._array(size) if size else self.reserve(1)
            integers += [offset, self.offset(operands[1]), size] if op == "scatter" else [offset]
            values.append(operands[0] if op in REDUCTIONS else number)
            targets.append(op if op in REDUCTIONS else "row")
        kinds, width = (
            tuple(kind for kind, _ in sources.values()),
            WIDTH if loop.size >= WIDTH else 1,
        )
        self.emit(
            RowLoop(graph.function(list(sources), values), kinds, tuple(targets), width), integers
        )

    def _gathered(self, array: int, index: int) -> tuple[str, list[int]]:
        op, _, detail = self.graph.nodes[index]
        if op == "data" and detail[0].start is not None:
            return "row", [self.offset(array) + detail[0].start]
        return "gather", [self.offset(array), self.offset(index)]

    def _whole(self, number: int) -> None:
        op, operands, detail = self.graph.nodes[number]
        if op in ("solve", "pull"):
            self._solves(op, [number])
        elif op == "join":
            self._offsets[number] = self.copy(self._entries(operands, detail[0]))
        elif op == "scan":
            self._scan(number, Recurrence(detail.step, detail.is_reversed))
        else:
            given = [blas.At(self.offset(operand)) for operand in operands]
            result = blas.At(self._offsets.setdefault(number, self._array(detail[-1])))
            for call in blas.calls(op, detail, given, result, lambda n: blas.At(self._array(n))):
                self._fortran(*call)

    def _scan(self, number: int, form: Recurrence) -> None:
        graph, (offsets, *operands) = self.graph, self.graph.nodes[number][1]
        results = [self._array(graph.size(number)) for _ in form.step.outputs]
        integers = [graph.size(offsets) - 1, _SCRATCH, self.offset(offsets)]
        integers += [x for node in operands for x in (self.offset(node), bool(graph.size(node)))]
        integers += results
        if form.is_program:
            self.kept.append(step := Machine(*form.step.opened(), {}, stop=self.stop))
            integers += [step.address, step.program.ctypes.data, self._holding(step.memory())]
        self.emit(form, integers)
        self.results[number] = results, 1

    def _fortran(self, name: str, *arguments: blas.At | str | float) -> None:
        integers, self._uses_blas = [blas.address_of(name)], True
        for x in (*arguments, *[0] * (instructions.FORTRAN_ARGUMENTS - len(arguments))):
            if isinstance(x, blas.At):
                integers += 1, 8 * x.offset
            else:
                integers += 0, ctypes.addressof(blas.constant(x))
        self.emit(instructions.fixed()["fortran"], integers)
