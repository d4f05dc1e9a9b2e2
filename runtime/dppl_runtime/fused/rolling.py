"""Code for the scalar nodes of a graph, of which a program that was unrolled has very many.

They are cut into *units*, mostly trees whose inner nodes nothing else reads. Units of one form
at one depth do not depend on each other, so they are one loop, with a row of operands for each.
So the code stays small where the program has walked over its rows by a recursion.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from dppl_runtime.fused.fusion import Fused, Schedule
from dppl_runtime.graphs.graph import Function, Graph

_LARGEST_TREE = 48  # nodes; a long recurrence is cut into pieces that repeat
_LONG_SUM = 8  # terms
_WORTH_HOISTING = 16  # rows
_WHOLE = {"loop", "linear", "apply", "solve", "pull"}  # units by themselves
_READS = {"part", "sensitivity", "factor", "implicit", "entry", "log_det"}  # compute nothing
_STAGE = 2**32  # depths; the steps of a schedule come between those of two stages

SUM = "sum"


@dataclass
class Loop:
    """`form` is a `Function`, `SUM`, or the operation and structure of a solve or its gradient."""

    form: Hashable
    nodes: list[int] = field(default_factory=list)
    operands: list[list[int]] = field(default_factory=list)

    @cached_property
    def shared(self) -> tuple[int, ...]:
        """The places at which all rows have the same operand."""
        columns = zip(*self.operands) if len(self.nodes) >= _WORTH_HOISTING else ()
        return tuple(p for p, column in enumerate(columns) if len(set(column)) == 1)


def rolled(
    graph: Graph, needed: Sequence[int], outputs: Sequence[int], schedule: Schedule
) -> list[Loop | Fused | int]:
    """The loops for the scalar nodes and the steps for the others, in an order that can run."""
    readers = [0] * len(graph.nodes)  # a node that is read once may vanish into its reader
    for number in outputs:
        readers[number] = 2
    for number in needed:
        op, operands, _ = graph.nodes[number]
        is_apart = op in _WHOLE or op in _READS or number in schedule.ready
        for operand in operands:
            readers[operand] += 2 if is_apart else 1
    cutter = _Cutter(graph, readers)
    for number in needed:
        if number in schedule.ready:
            cutter.depths[number] = _STAGE * schedule.ready[number]
        else:
            cutter.visit(number)
    steps: list[tuple[int, Loop | Fused | int]] = [
        (depth, loop) for depth, loops in cutter.loops.items() for loop in loops.values()
    ]
    steps += [(_STAGE * (stage + 1), step) for stage, step in schedule.steps]
    return [step for _, step in sorted(steps, key=lambda pair: pair[0])]


# A tree is an operation with its trees, a constant as a float, or a node to read as an integer.
_Tree = Any


class _Cutter:
    def __init__(self, graph: Graph, readers: list[int]) -> None:
        self.nodes, self.readers = graph.nodes, readers
        self.depths = [0] * len(graph.nodes)
        self.loops: dict[int, dict[Hashable, Loop]] = defaultdict(dict)
        self._open: dict[int, tuple[_Tree, int]] = {}  # trees that may still grow, with their sizes
        self._sums: dict[int, list[int]] = {}  # chains of additions that may still grow

    def visit(self, number: int) -> None:
        op, operands, detail = self.nodes[number]
        if op in ("input", "constant"):
            return
        if op == "add":
            self._add(number, *operands)
        elif op in _READS:
            self.depths[number] = max([self.depths[operand] for operand in operands], default=0)
        elif op in _WHOLE:
            self._whole(number, op, list(operands), detail)
        else:
            self._grow(number, op, operands)
        if self.readers[number] != 1:
            self._close(number)

    def _add(self, number: int, a: int, b: int) -> None:
        if len(self._sums.get(b, ())) > len(self._sums.get(a, ())):
            a, b = b, a
        terms = self._sums.pop(a, None) or [a]
        terms += self._sums.pop(b, []) or [b]
        self._sums[number] = terms

    def _tree(self, number: int) -> tuple[_Tree, int]:
        if len(terms := self._sums.get(number, ())) >= _LONG_SUM:
            self._close(number)
        elif terms:
            self._short_sum(number)
        op, _, detail = self.nodes[number]
        return self._open.pop(number, None) or (detail if op == "constant" else number, 0)

    def _short_sum(self, number: int) -> None:
        first, *others = self._sums.pop(number)
        tree, size = self._tree(first)
        for other, more in map(self._tree, others):
            tree, size = ("add", tree, other), size + more + 1
        self._open[number] = tree, size

    def _grow(self, number: int, op: str, operands: Sequence[int]) -> None:
        trees, sizes = zip(*map(self._tree, operands))
        self._open[number] = (op, *trees), 1 + sum(sizes)
        if sum(sizes) >= _LARGEST_TREE:
            self._close(number)

    def _close(self, number: int) -> None:
        if len(terms := self._sums.get(number, ())) >= _LONG_SUM:
            for term in self._sums.pop(number):
                self._close(term)
            return self._place(number, SUM, list(terms))
        if terms:
            self._short_sum(number)
        if number in self._open:
            leaves: dict[int, int] = {}
            form = _numbered(self._open.pop(number)[0], leaves)
            self._place(number, _function(form, len(leaves)), list(leaves))

    def _whole(self, number: int, op: str, operands: list[int], detail: Any) -> None:
        form: Hashable
        if op == "linear":
            _, entries, matrix = self.nodes[operands[0]]
            operands[:1] = entries
            form = _linear(matrix, detail)
        elif op == "solve":
            form = op, detail.plan
        elif op == "pull":
            form = op, self.nodes[operands[0]][2].plan
        else:
            form = detail[0] if op == "apply" else _loop(detail)
        self._place(number, form, operands)

    def _place(self, number: int, form: Hashable, operands: list[int]) -> None:
        depth = self.depths[number] = 1 + max([self.depths[x] for x in operands], default=0)
        loops = self.loops[depth]
        loop = loops.get(form) or loops.setdefault(form, Loop(form))
        loop.nodes.append(number)
        loop.operands.append(operands)


def _numbered(tree: _Tree, leaves: dict[int, int]) -> _Tree:
    """The tree with its leaves numbered as they come, so that equal forms are equal."""
    if type(tree) is int:
        return leaves.setdefault(tree, len(leaves))
    if type(tree) is float:
        return repr(tree)
    return (tree[0], *[_numbered(branch, leaves) for branch in tree[1:]])


@lru_cache(maxsize=4096)
def _function(form: _Tree, arity: int) -> Function:
    graph = Graph()

    def node(tree: _Tree) -> int:
        if type(tree) is tuple:
            return graph.add(tree[0], *map(node, tree[1:]))
        return graph.input(tree) if type(tree) is int else graph.constant(float(tree))

    return graph.function([graph.input(place) for place in range(arity)], [node(form)])


@lru_cache(maxsize=256)
def _loop(body: Function) -> Function:
    graph = Graph()
    inputs = [graph.input(place) for place in range(1 + body.arity)]
    loop = graph.add("loop", *inputs, detail=body)
    return graph.function(inputs, graph.parts(loop, len(body.outputs) - 1))


@lru_cache(maxsize=256)
def _linear(matrix: tuple[int, Any], is_transposed: bool) -> Function:
    graph, (size, pattern) = Graph(), matrix
    inputs = [graph.input(place) for place in range(len(pattern) + size)]
    factor = graph.add("factor", *inputs[: len(pattern)], detail=matrix)
    linear = graph.add("linear", factor, *inputs[len(pattern) :], detail=is_transposed)
    return graph.function(inputs, graph.parts(linear, size))
