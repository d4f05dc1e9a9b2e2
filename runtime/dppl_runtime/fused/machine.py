"""A graph as one native call: a table of instructions over one array of floats.

    memory: | inputs | outputs | constants, data, results and scratch, as they were needed |

An instruction is a function that takes the memory and its own integers, which are sizes and
offsets. Only each form of loop is compiled, so more data need no more code.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import accumulate
from typing import Any

import numpy as np

from dppl_runtime.fused import blas, instructions, lanes
from dppl_runtime.fused.fusion import Fused, scheduled
from dppl_runtime.fused.instructions import SCRATCH, Form, Rolled
from dppl_runtime.fused.linking import entry
from dppl_runtime.fused.rolling import SUM, Loop, rolled
from dppl_runtime.fused.steps import Steps
from dppl_runtime.graphs.graph import Function, Graph

_COPY = Rolled(Function((("input", (), 0),), 1, (0,)), ())
_LINE = 8  # floats of a cache line, at which arrays start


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
        self.uses_blas = False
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
        steps = Steps(self)
        for step in rolled(graph, needed, outputs, scheduled(graph, needed, outputs)):
            if isinstance(step, Loop):
                self._scalars(step)
            elif isinstance(step, Fused):
                steps.loop(step)
            elif (op := graph.nodes[step][0]) in ("solve", "pull"):
                self._solves(op, [step])
            else:
                steps.whole(step)
        steps.join(outputs, [graph.size(node) or 1 for node in outputs], first_output)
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
        return blas.on_one_thread() if self.uses_blas else nullcontext()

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

    def array(self, count: int) -> int:
        self.reserve(-self.size % _LINE)
        return self.reserve(count)

    def place(self, number: int) -> int:
        """Make room for a node that an instruction is about to compute."""
        size = self.graph.size(number)
        self._offsets[number] = self.array(size) if size else self.reserve(1)
        return self._offsets[number]

    def holding(self, values: np.ndarray) -> int:
        self._filled.append((offset := self.array(values.size), values))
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
            return self.holding(np.broadcast_to(detail[0].values, detail[0].shape))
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

    # Instructions

    def emit(self, code: int | Form, integers: Sequence[int] | np.ndarray) -> None:
        """`code` is an address, or the form of a loop, whose second integer is the scratch."""
        self._instructions.append((code, np.asarray(integers, np.int64)))

    def copy(self, offsets: np.ndarray, target: int | None = None) -> int:
        target = self.array(len(offsets)) if target is None else target
        self.emit(_COPY, np.concatenate([[len(offsets), SCRATCH, target], offsets]))
        return target

    def _linked(self) -> np.ndarray:
        forms = [code for code, _ in self._instructions if not isinstance(code, int)]
        compiled = instructions.loops(forms)
        scratch, rows = self.array(max(compiled[form][1] for form in forms)), list[int]()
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
            self.emit(Rolled(loop.form, loop.shared), [count, SCRATCH, first, *operands])
        for number, offset in zip(loop.nodes, range(first, self.size + 1, width)):
            self._offsets[number], self.results[number] = offset, (range(offset, offset + width), 1)

    def _solves(self, op: str, numbers: Sequence[int]) -> None:
        if op == "solve":
            lanes.assemble_solves(self, numbers, self._directions)
        else:
            lanes.assemble_pulls(self, numbers)
