"""A traced log density with its gradient, ready to run without Python's help between solves."""

from typing import Any

import numpy as np

from dppl_runtime.fused.kernel import Faulted
from dppl_runtime.graphs.derivatives import NoDerivative, gradient, moved_by
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.graphs.tracing import Symbol, Trace
from dppl_runtime.values.tensors import plain

_RESULTS = ("state", "sensitivity", "stopped")


class CompiledDensity:
    def __init__(self, trace: Trace, point: list[Symbol], log_density: Any) -> None:
        from dppl_runtime.fused.machine import OPCODES, machine

        graph, self._inputs = trace.graph, [symbol.node for symbol in point]
        output = trace.symbol(log_density).node
        moving = moved_by(graph, self._inputs)
        try:
            self._outputs = np.array([trace.fault, output, *gradient(graph, output, self._inputs)])
        except NoDerivative as missing:
            trace.refuse(f"it needs the derivative of {missing}")
        self._machine, self._values = machine(), np.zeros(len(graph.nodes))
        self._stages: list[Any] = []
        needed = graph.needed(self._outputs.tolist())
        results: dict[int, list[int]] = {}
        for number in needed:
            if graph.nodes[number][0] in _RESULTS:
                results.setdefault(graph.nodes[number][1][0], []).append(number)
        code: list[tuple[int, ...]] = []
        for number in needed:
            op, operands, detail = graph.nodes[number]
            if op == "constant":
                self._values[number] = detail
            elif op == "input" and detail[0] == "captured":
                self._values[number] = plain(trace.captured[detail[1]])
            elif op == "solve":
                self._stages += [_code(code), _Solve(graph, number, results[number], moving)]
                code = []
            elif op in OPCODES:
                code.append((OPCODES[op], number, *operands, 0, 0)[:5])
            elif op not in ("input", *_RESULTS):
                trace.refuse(f"it uses {op}")
        self._stages.append(_code(code))

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Raises `Faulted` where the program would stop with an error."""
        values = self._values
        values[self._inputs] = point
        for stage in self._stages:
            if isinstance(stage, _Solve):
                stage.run(values)
            else:
                self._machine(stage, values)
        outputs = values[self._outputs]
        if outputs[0]:
            raise Faulted
        return outputs[1], outputs[2:]


def _code(rows: list[tuple[int, ...]]) -> np.ndarray:
    return np.array(rows, np.int64).reshape(-1, 5)


class _Solve:
    """A solve and its sensitivities, with one lane for each slot that depends on the point."""

    def __init__(self, graph: Graph, number: int, results: list[int], moving: set[int]) -> None:
        _, operands, kernel = graph.nodes[number]
        slots = [slot for slot, operand in enumerate(operands) if operand in moving]
        lanes = {node: lane for lane, node in enumerate(dict.fromkeys(operands[s] for s in slots))}
        self._operands = np.array(operands)
        # An error in the gradient costs a sampler efficiency only, so the values choose the steps.
        self._kernel = kernel.tangent(frozenset(slots), controlled=False)
        self._constants = np.zeros(2 * len(operands))
        self._rows = np.full(2 * len(operands), -1)
        self._rows[[len(operands) + slot for slot in slots]] = [lanes[operands[s]] for s in slots]
        self._directions = np.eye(len(lanes), max(len(lanes), 1))
        places: dict[int, tuple[int, ...]] = {}
        self._stopped = []
        for result in results:
            op, _, detail = graph.nodes[result]
            if op == "state":
                places[result] = (*detail, 0)
            elif op == "sensitivity":
                # A value in several slots has one lane for all of them, which counts once.
                end, component, slot = detail
                if slot == operands.index(operands[slot]):
                    places[result] = (end, kernel.width + component, lanes[operands[slot]])
            else:
                self._stopped.append(result)
        self._targets = np.array(list(places), int)
        self._places = tuple(np.array(list(places.values()), int).reshape(-1, 3).T)

    def run(self, values: np.ndarray) -> None:
        self._constants[: len(self._operands)] = values[self._operands]
        states, stopped = self._kernel.run(self._constants, self._rows, self._directions)
        values[self._targets] = states[self._places]
        if self._stopped:
            values[self._stopped] = stopped[0]
