"""A traced log density with its gradient, as one native call."""

from typing import Any

import numpy as np

from dppl_runtime.fused.kernel import Faulted
from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.tracing import Symbol, Trace
from dppl_runtime.solvers.doubts import Doubts
from dppl_runtime.solvers.problem import Report
from dppl_runtime.values.tables import Table
from dppl_runtime.values.tensors import plain

_MISSES = Report._fields.index("misses_a_jump")


class CompiledDensity:
    """The machine's memory holds the point, the gradient, the density, a fault, and the doubts."""

    def __init__(self, trace: Trace, point: list[Symbol], log_density: Any) -> None:
        from dppl_runtime.fused.machine import Machine

        graph, inputs, output = trace.graph, trace.nodes(point), trace.symbol(log_density).node
        try:
            slopes = gradient(graph, [(output, graph.one)], inputs)
        except NoDerivative as missing:
            trace.refuse(f"it needs the derivative of {missing}")
        doubts = _doubts(graph, [output, *slopes])
        given = {
            graph.input(("captured", index)): float(x if type(x) in (float, Table) else plain(x))
            for index, x in enumerate(trace.captured)
        }
        self._tables = [x for x in trace.captured if type(x) is Table]  # the machine points to them
        self.dimension, self._doubts = len(inputs), list(doubts)
        self.machine = Machine(
            graph, inputs, [*slopes, output, trace.fault, *doubts.values()], given
        )
        self._memory = self.machine.memory()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Raises `Faulted` where the program would stop with an error."""
        memory, size = self._memory, self.dimension
        memory[:size] = point
        self.machine.run(memory)
        density, fault, *doubts = memory[2 * size : 2 * size + 2 + len(self._doubts)].tolist()
        if fault:
            raise Faulted
        self.hear(doubts)
        return density, memory[size : 2 * size].copy()

    def hear(self, flags: list[float]) -> None:
        for doubts, flag in zip(self._doubts, flags):
            if flag:
                doubts.of_a_missed_jump()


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
