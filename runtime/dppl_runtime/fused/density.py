"""A traced log density, with its gradient if that is wanted, as one native call."""

import time
from collections.abc import Sequence

import numpy as np

from dppl_runtime.fused.threads import in_threads, thread_count
from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.solvers.doubts import Doubts
from dppl_runtime.solvers.problem import Report
from dppl_runtime.values.tables import Table
from dppl_runtime.values.tensors import plain

_MISSES = Report._fields.index("misses_a_jump")
_MOST_COPIES, _MOST_COPIED_NODES = 32, 50_000
_WORTH_THREADS, _WORTH_INTERRUPTING = 0.005, 0.1  # seconds


class CompiledDensity:
    """Its machine takes the point, and gives the gradient, the values, a fault, and the doubts.

    The gradient is that of the first value. Without one, the machine takes several points at once,
    so that their solves fill the lanes of a kernel.
    """

    def __init__(
        self, trace: Trace, point: list[Symbol], values: Sequence[object], has_gradient: bool
    ) -> None:
        from dppl_runtime.fused.machine import Machine

        graph, inputs, outputs = trace.graph, trace.nodes(point), trace.nodes(values)
        if has_gradient:
            try:
                outputs[:0] = gradient(graph, [(outputs[0], graph.one)], inputs)
            except NoDerivative as missing:
                trace.refuse(f"it needs the derivative of {missing}")
        doubts = _doubts(graph, outputs) if has_gradient and trace.has_solves else {}
        self.doubts, self._results = list(doubts), len(outputs)
        outputs += [trace.fault, *doubts.values()]
        self._copies = 1
        while trace.has_solves and not has_gradient and self._copies < _MOST_COPIES:
            if len(graph.nodes) > _MOST_COPIED_NODES:
                break
            inputs, outputs = _doubled(graph, inputs, outputs)
            self._copies *= 2
        given = {
            graph.input(("captured", index)): float(x if type(x) in (float, Table) else plain(x))
            for index, x in enumerate(trace.captured)
        }
        self._tables = [x for x in trace.captured if type(x) is Table]  # the machine points to them
        self.machine = Machine(graph, inputs, outputs, given)
        self._memories, self._seconds = [self.machine.memory()], _WORTH_INTERRUPTING

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point the gradient and the values, and whether the program would have failed."""
        count, padding = len(points), -len(points) % self._copies
        points = np.concatenate([points, points[-1:].repeat(padding, 0)]) if padding else points
        rows = self._run(points.reshape(-1, self._copies * points.shape[1]))
        rows = rows.reshape(len(points), -1)[:count]
        if self.doubts:
            self.hear(rows[:, self._results + 1 :].max(0))
        return rows[:, : self._results], rows[:, self._results] != 0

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

    def hear(self, flags: np.ndarray) -> None:
        for doubts, flag in zip(self.doubts, flags):
            if flag:
                doubts.of_a_missed_jump()


def _doubled(graph: Graph, inputs: list[int], outputs: list[int]) -> tuple[list[int], list[int]]:
    """The same again, for further inputs."""
    copies = {number: graph.input(("copy", len(inputs), number)) for number in inputs}
    for number in graph.needed(outputs, inputs):
        op, operands, detail = graph.nodes[number]
        if not copies.keys().isdisjoint(operands):
            copies[number] = graph.add(op, *[copies.get(x, x) for x in operands], detail=detail)
    return inputs + [copies[x] for x in inputs], outputs + [copies.get(x, x) for x in outputs]


def _doubts(graph: Graph, outputs: list[int]) -> dict[Doubts, int]:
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
            flags.setdefault(by_line.setdefault(kernel.doubts.line, kernel.doubts), set()).add(flag)
    return {doubts: graph.total(sorted(found)) for doubts, found in flags.items()}
