"""Recurrences over rows: the part of a fold that has to run in order, and its adjoint.

`scan(offsets, *starts, *xs)` has a part for each number of the state: an array with the state
*before* each row. Rows from one offset up to the next are one fold, which begins at its entry of
`starts`. A step is a `Function` from the state and a row of `xs` to the next state. It holds only
what depends on the state and leads to the next; all else is computed for all rows at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dppl_runtime.graphs.arrays import ARRAY_OPS, ArrayGraph
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.symbols import Untraceable

_NO_NUMBERS = ("factor", "solve")  # so a step that needs one has to compute it


class ThroughAnArray(Untraceable):
    """A step can only compute on the numbers of one row."""


class Scan(NamedTuple):
    step: Function
    is_reversed: bool
    size: int


def dependents(graph: ArrayGraph, sources: Sequence[int], outputs: Sequence[int]) -> set[int]:
    """The sources, and the nodes on a way from one of them to an output."""
    first, found = min(sources), set(sources)
    pending, seen = list(outputs), set[int]()
    while pending:
        if (number := pending.pop()) > first and number not in seen:
            seen.add(number)
            pending += graph.nodes[number][1]
    for number in sorted(seen):
        if not found.isdisjoint(graph.nodes[number][1]):
            found.add(number)
    return found


def placeholders(graph: ArrayGraph, count: int, size: int) -> list[int]:
    """Arrays that stand for the state before each row, while a step is worked out."""
    return [graph.array(("state", len(graph.nodes)), size) for _ in range(count)]


def step_of(
    graph: ArrayGraph, state: Sequence[int], following: Sequence[int]
) -> tuple[Function, list[int]]:
    """The function from the state and some other nodes to the next state, and those nodes."""
    inside = dependents(graph, state, following)
    pending, xs = [*following, *sorted(inside)], dict[int, None]()
    for number in pending:
        op, operands, _ = graph.nodes[number]
        if number in inside and number not in state and (op in ARRAY_OPS or op == "gather"):
            raise ThroughAnArray("its state passes through a loop or a table")
        if op in _NO_NUMBERS and number not in inside:
            pending += operands
        elif number in inside:
            pending += [operand for operand in operands if operand not in inside]
        elif op != "constant":
            xs[number] = None
    return graph.function([*state, *xs], following), list(xs)


def scan(
    graph: ArrayGraph,
    offsets: int,
    starts: Sequence[int],
    state: Sequence[int],
    following: Sequence[int],
    is_reversed: bool = False,
) -> list[int]:
    """What the placeholders `state` stand for, if `following` is the state after each row."""
    step, xs = step_of(graph, state, following)
    detail = Scan(step, is_reversed, graph.sizes[state[0]])
    return graph.parts(graph.add("scan", offsets, *starts, *xs, detail=detail), len(state))


def increment(graph: ArrayGraph, before: int, after: int) -> int | None:
    """`after - before`, if `after` is `before` plus terms that do not depend on it."""
    inside = dependents(graph, [before], [after])

    def of(number: int) -> int | None:
        op, operands, _ = graph.nodes[number]
        moves = [operand in inside for operand in operands]
        if number == before:
            return graph.zero
        if op == "add" and moves == [False, True]:
            operands, moves = operands[::-1], moves[::-1]
        if op in ("add", "sub") and moves == [True, False]:
            return None if (rest := of(operands[0])) is None else graph.add(op, rest, operands[1])
        if op == "select" and moves == [False, True, True]:
            a, b = of(operands[1]), of(operands[2])
            return None if a is None or b is None else graph.add(op, operands[0], a, b)
        return None

    return of(after)


def firsts(graph: ArrayGraph, offsets: int, values: int) -> tuple[int, int]:
    """The entry in the first row of each fold, or 0 if it has none; and the number of folds."""
    data = graph.constants(offsets)
    assert data
    starts, is_used = data.values[:-1], np.diff(data.values) > 0
    found = graph.gather(values, graph.data(starts * is_used))
    if not is_used.all():
        found = graph.add("select", graph.data(is_used), found, graph.zero)
    return found, len(starts)
