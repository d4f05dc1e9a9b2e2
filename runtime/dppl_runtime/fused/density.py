"""Parts of a traced model, above all its log density and its gradient, as one native call."""

import time
from typing import Any

import numpy as np

from dppl_runtime.fused.threads import in_threads, thread_count
from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.arrays import ArrayGraph
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.solvers.doubts import Doubts
from dppl_runtime.solvers.problem import Report
from dppl_runtime.values.tables import Table
from dppl_runtime.values.tensors import plain

_MISSES = Report._fields.index("misses_a_jump")
_MOST_COPIES, _MOST_COPIED_NODES = 32, 50_000
_WORTH_THREADS, _WORTH_INTERRUPTING = 0.005, 0.1  # seconds


class Compiled:
    """Some nodes of a trace, as a function of the point.

    With `has_copies`, its machine takes several points at once, so that their solves fill the
    lanes of a kernel.
    """

    def __init__(
        self,
        trace: Trace,
        inputs: list[int],
        outputs: list[int],
        order: np.ndarray,
        has_copies: bool = True,
    ) -> None:
        from dppl_runtime.fused.machine import Machine

        graph, self._copies = trace.graph, 1
        needed = graph.needed(outputs) if has_copies and trace.has_solves else []
        if any(graph.nodes[number][0] == "solve" for number in needed):
            size = sum(graph.size(number) or 1 for number in needed)
            while self._copies < _MOST_COPIES and size * self._copies <= _MOST_COPIED_NODES:
                inputs, outputs = _doubled(graph, inputs, outputs)
                order, self._copies = np.append(order, order + len(order)), 2 * self._copies
        given = {
            graph.input(("captured", index)): float(x if type(x) in (float, Table) else plain(x))
            for index, x in enumerate(trace.captured)
        }
        self._tables = [x for x in trace.captured if type(x) is Table]  # the machine points to them
        self.machine = Machine(graph, inputs, outputs, given, order)
        self._memories, self._seconds = [self.machine.memory()], _WORTH_INTERRUPTING

    def rows(self, points: np.ndarray) -> np.ndarray:
        """For each point, the entries of all outputs."""
        count, padding = len(points), -len(points) % self._copies
        points = np.concatenate([points, points[-1:].repeat(padding, 0)]) if padding else points
        rows = self._run(points.reshape(len(points) // self._copies, -1))
        return rows.reshape(len(points), -1)[:count]

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        count = min(thread_count(), len(inputs))
        if len(inputs) * self._seconds < (_WORTH_THREADS if count > 1 else _WORTH_INTERRUPTING):
            return self._timed(self._memories[0], inputs)
        self._memories += [self.machine.memory() for _ in range(count - len(self._memories))]
        parts = list(zip(self._memories, np.array_split(inputs, count)))
        return np.concatenate(in_threads(self._timed, parts, self.machine.stop))

    def _timed(self, memory: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        start, rows = time.thread_time(), self.machine.run(memory, inputs)
        self._seconds = (time.thread_time() - start) / len(inputs)
        return rows


class CompiledDensity(Compiled):
    """Its outputs are the gradient of `smooth` if there is one, the values, a fault, and doubts."""

    def __init__(
        self,
        trace: Trace,
        inputs: list[int],
        order: np.ndarray,
        values: list[int],
        fault: int,
        smooth: int | None,
    ) -> None:
        graph: Any = trace.graph
        outputs, doubts = list(values), {}
        if smooth is not None:
            try:
                slopes = gradient(graph, [(smooth, graph.one)], inputs)
            except NoDerivative as missing:
                trace.refuse(f"it needs the derivative of {missing}")
            sizes = list(map(graph.size, inputs))
            if (order != np.arange(len(order))).any():
                joined = graph.join(slopes, [size or 1 for size in sizes])
                slopes, sizes = [graph.gather(joined, graph.data(order.argsort()))], [len(order)]
            outputs[:0] = [graph.full(x, n) if n else x for x, n in zip(slopes, sizes)]
            doubts = _doubts(graph, outputs) if trace.has_solves else {}
        self.doubts, self._results = list(doubts), sum(graph.size(x) or 1 for x in outputs)
        super().__init__(trace, inputs, [*outputs, fault, *doubts.values()], order, smooth is None)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point the gradient and the values, and whether the program would have failed."""
        rows = self.rows(points)
        if self.doubts:
            self.hear(rows[:, self._results + 1 :].max(0))
        return rows[:, : self._results], rows[:, self._results] != 0

    def hear(self, flags: np.ndarray) -> None:
        for doubts, flag in zip(self.doubts, flags):
            if flag:
                doubts.of_a_missed_jump()


def _doubled(graph: Graph, inputs: list[int], outputs: list[int]) -> tuple[list[int], list[int]]:
    """The same again, for further inputs."""
    copies = {}
    for number in inputs:
        label = "copy", len(graph.nodes)
        copies[number] = graph.add(graph.nodes[number][0], detail=(label, graph.size(number)))
    for number in graph.needed(outputs, inputs):
        op, operands, detail = graph.nodes[number]
        if not copies.keys().isdisjoint(operands):
            copies[number] = graph.add(op, *[copies.get(x, x) for x in operands], detail=detail)
    return inputs + [copies[x] for x in inputs], outputs + [copies.get(x, x) for x in outputs]


def _doubts(graph: ArrayGraph, outputs: list[int]) -> dict[Doubts, int]:
    """For each line that solves with switches, whether a derivative has left one out."""
    by_line: dict[str, Doubts] = {}
    flags: dict[Doubts, set[int]] = {}
    for number in graph.needed(outputs):
        op, operands, detail = graph.nodes[number]
        if op not in ("solve", "sensitivity", "pull"):
            continue
        kernel = detail if op == "solve" else graph.nodes[operands[0]][2]
        if kernel.doubts.has_switches:
            if op == "sensitivity":
                flag = graph.add(op, operands[0], detail=(kernel.results + _MISSES, detail[1]))
            else:
                first = kernel.results if op == "solve" else len(detail[1])
                flag = graph.add("part", number, detail=first + _MISSES)
            flag = graph.summed(flag, graph.size(flag))
            flags.setdefault(by_line.setdefault(kernel.doubts.line, kernel.doubts), set()).add(flag)
    return {doubts: graph.total(sorted(found)) for doubts, found in flags.items()}
