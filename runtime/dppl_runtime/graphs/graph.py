"""Graphs of scalar operations. Every value is a float; truth is 0 or 1.

Most operations are those of `values/ops.py`. These have several results, each read by a `part`:

- `loop(go, *carried, *fixed)` repeats its `Function` while `go` holds. That takes the carried and
  the fixed values, and returns the next `go` and the next carried values.
- `implicit(*root, *fixed)` is the root, with the derivatives of a zero of its `Function`.
- `linear(factor, *b)` solves with the matrix `factor(*entries)`, or with its transpose.
- `call(*arguments)` runs Python, and `solve(*slots)` a kernel. Each brings its own tangent.
- `apply(*arguments)` has a `Function` and places. It gives a value, and its slopes in those places.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

# An operation, the numbers of its operands, and what else identifies it (a constant, a label).
Node = tuple[str, tuple[int, ...], Any]

# Comparisons and roundings that a solver stops at, and the plain operation that each one is.
SWITCHES = {"jump_lt": "lt", "jump_le": "le", "kink": "lt", "stair": "floor", "search": "search"}


class Graph:
    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes: list[Node] = list(nodes)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}
        self.zero, self.one = self.constant(0), self.constant(1)

    def add(self, op: str, *operands: int, detail: Any = None) -> int:
        if op in _SIMPLER and (simpler := _SIMPLER[op](self, *operands)) is not None:
            return simpler
        node = (op, operands, detail)
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def constant(self, value: float) -> int:
        return self.add("constant", detail=float(value))

    def input(self, label: Any) -> int:
        return self.add("input", detail=label)

    def size(self, number: int) -> int:
        """0 for a scalar. Only an `ArrayGraph` has other nodes."""
        return 0

    def parts(self, number: int, count: int) -> list[int]:
        return [self.add("part", number, detail=index) for index in range(count)]

    def total(self, terms: Sequence[int]) -> int:
        result = self.zero
        for term in terms:
            result = self.add("add", result, term)
        return result

    def needed(self, outputs: Iterable[int], known: Iterable[int] = ()) -> list[int]:
        """The nodes that the outputs depend on, operands first, back to those that are known."""
        pending, seen, nodes = list(outputs), set(known), self.nodes
        found = []
        while pending:
            if (number := pending.pop()) not in seen:
                seen.add(number)
                found.append(number)
                pending += nodes[number][1]
        return sorted(found)

    def function(self, inputs: Sequence[int], outputs: Sequence[int]) -> Function:
        """The part of the graph that leads from these nodes to those."""
        graph = Graph()
        copies = {number: graph.input(place) for place, number in enumerate(inputs)}
        for number in self.needed(outputs, inputs):
            op, operands, detail = self.nodes[number]
            assert op != "input", detail
            copied = [copies[operand] for operand in operands]
            copies[number] = copied[0] if op == "fresh" else graph.add(op, *copied, detail=detail)
        return Function(tuple(graph.nodes), len(inputs), tuple([copies[x] for x in outputs]))

    def inlined(self, function: Function, arguments: Sequence[int]) -> list[int]:
        copies: list[int] = []
        for op, operands, detail in function.nodes:
            if op == "input":
                copies.append(arguments[detail])
            else:
                copies.append(self.add(op, *[copies[x] for x in operands], detail=detail))
        return [copies[output] for output in function.outputs]


@dataclass(frozen=True)
class Function:
    """A closed graph, whose inputs are labelled by their places. Equal ones share their kernels."""

    nodes: tuple[Node, ...]
    arity: int
    outputs: tuple[int, ...]

    @cached_property
    def _hash(self) -> int:
        return hash((self.nodes, self.outputs))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def ops(self) -> frozenset[str]:
        """Its operations, and those of the functions inside it."""
        inner = [detail.ops for _, _, detail in self.nodes if isinstance(detail, Function)]
        return frozenset(op for op, _, _ in self.nodes).union(*inner)

    @cached_property
    def size(self) -> int:
        return sum(d.size if isinstance(d, Function) else 1 for _, _, d in self.nodes)

    def opened(self) -> tuple[Graph, list[int], list[int]]:
        """A graph to build on, with the function's inputs and outputs."""
        graph = Graph(self.nodes)
        return graph, [graph.input(place) for place in range(self.arity)], list(self.outputs)


def _without(neutral: int, absorbing: int | None, a: int, b: int) -> int | None:
    return b if a == neutral else a if b == neutral else absorbing if absorbing in (a, b) else None


def _select(graph: Graph, condition: int, a: int, b: int) -> int | None:
    return a if a == b or condition == graph.one else b if condition == graph.zero else None


def _madd(graph: Graph, a: int, b: int, c: int) -> int | None:
    if graph.one in (a, b) or c == graph.zero:
        return graph.add("add", graph.add("mul", a, b), c)
    return None


# What constants make of an operation, or None. Only derivatives and solvers write constants.
_SIMPLER: dict[str, Callable[..., int | None]] = {
    "add": lambda g, a, b: _without(g.zero, None, a, b),
    "sub": lambda g, a, b: a if b == g.zero else None,
    "mul": lambda g, a, b: _without(g.one, g.zero, a, b),
    "scale": lambda g, a, b: _without(g.one, g.zero, a, b),
    "madd": _madd,
    "and": lambda g, a, b: _without(g.one, g.zero, a, b),
    "or": lambda g, a, b: _without(g.zero, g.one, a, b),
    "not": lambda g, a: {g.zero: g.one, g.one: g.zero}.get(a),
    "detach": lambda g, a: a if g.nodes[a][0] in ("constant", "detach") else None,
    "select": _select,
}
