"""Graphs of scalar operations. Every value is a float; truth is 0 or 1."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

# An operation, the numbers of its operands, and what else identifies it (a constant, a label).
Node = tuple[str, tuple[int, ...], Any]


class Graph:
    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = list(nodes)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}

    def add(self, op: str, *operands: int, detail: Any = None) -> int:
        node = (op, operands, detail)
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def constant(self, value: float) -> int:
        return self.add("constant", detail=float(value))

    def input(self, label: Any) -> int:
        return self.add("input", detail=label)

    def times(self, a: int, b: int) -> int:
        one = self.constant(1)
        return b if a == one else a if b == one else self.add("mul", a, b)

    def total(self, terms: list[int]) -> int:
        result = terms[0] if terms else self.constant(0)
        for term in terms[1:]:
            result = self.add("add", result, term)
        return result

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs depend on, operands first."""
        live = set(outputs)
        for number in range(max(live, default=-1), -1, -1):
            if number in live:
                live.update(self.nodes[number][1])
        return sorted(live)

    def inlined(self, other: Graph, outputs: list[int], inputs: dict[Any, int]) -> list[int]:
        """Copy another graph's outputs into this one. Inputs not given stay inputs."""
        copies: dict[int, int] = {}
        for number in other.needed(outputs):
            op, operands, detail = other.nodes[number]
            if op == "input" and detail in inputs:
                copies[number] = inputs[detail]
            elif op == "fresh":
                copies[number] = copies[operands[0]]
            else:
                copies[number] = self.add(op, *[copies[x] for x in operands], detail=detail)
        return [copies[output] for output in outputs]
