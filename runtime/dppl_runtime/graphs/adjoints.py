"""Reverse derivatives of a graph, as more nodes of the same graph."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from dppl_runtime.graphs import algebra, rules, scans
from dppl_runtime.graphs.arrays import ALGEBRA, ARRAY_OPS, ArrayGraph
from dppl_runtime.graphs.derivatives import Tangents, factor_at, moved_by, solved
from dppl_runtime.graphs.graph import Function, Graph

_Shares = Iterator[tuple[int, int]]  # nodes, each with a term of its adjoint


def gradient(graph: Graph, seeds: Iterable[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
    """The inputs' adjoints, given outputs with theirs. That of an array may be a scalar."""
    moving, ends = moved_by(graph, inputs), set(inputs)
    shares = _Terms(graph)
    of_parts: dict[int, dict[int, int]] = defaultdict(dict)
    for output, adjoint in seeds:
        shares.add(output, adjoint, graph.size(output))
    for number in reversed(graph.needed(list(shares.terms), inputs)):
        if number not in moving or number in ends:
            continue
        op, operands, detail = graph.nodes[number]
        adjoint, size = shares.pop(number), graph.size(number)
        if op == "scan":
            assert isinstance(graph, ArrayGraph)
            for found in _scan(graph, number, of_parts.pop(number, {}), moving):
                shares.add(*found)
        elif number in of_parts:
            for node, share in _COMPOUND[op](graph, number, of_parts.pop(number), moving):
                shares.add(node, share, size)
        elif adjoint == graph.zero:
            continue
        elif op == "part":
            of_parts[operands[0]][detail] = adjoint
        elif op == "entry":
            shares.of_entries[operands[0]][detail[0]] = adjoint
        elif op in ARRAY_OPS or op == "gather":
            assert isinstance(graph, ArrayGraph)
            rule = algebra.adjoints if op in ALGEBRA else _moved
            for found in rule(graph, number, adjoint, moving):
                shares.add(*found)
        else:
            for position, operand in enumerate(operands):
                if operand in moving:
                    shares.add(operand, rules.pulled(graph, number, position, adjoint), size)
    return list(map(shares.pop, inputs))


class _Terms:
    """The terms of each node's adjoint, each with the number of entries that it stands for."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.terms: dict[int, dict[int, list[int]]] = defaultdict(dict)
        self.of_entries: dict[int, dict[int, int]] = defaultdict(dict)

    def add(self, number: int, share: int, size: int) -> None:
        self.terms[number].setdefault(size, []).append(share)

    def pop(self, number: int) -> int:
        """A scalar that was used in every row gets the sum over the rows."""
        graph: Any = self.graph
        sums, own = [], graph.size(number)
        for size, shares in self.terms.pop(number, {}).items():
            total = graph.total(shares)
            sums.append(total if size == own else graph.summed(total, size))
        if entries := self.of_entries.pop(number, None):
            places = sorted(entries)
            values = graph.join([entries[place] for place in places], [1] * len(places))
            sums.append(graph.scatter(values, graph.data(np.array(places)), own))
        return graph.total(sums)


def _moved(graph: ArrayGraph, number: int, adjoint: int, moving: set[int]) -> algebra.Shares:
    """For the operations that only move entries, or add them up."""
    op, operands, detail = graph.nodes[number]
    first, sizes = operands[0], graph.sizes
    if op == "gather":
        yield first, graph.scatter(adjoint, operands[1], sizes[first]), sizes[first]
    elif op == "scatter":
        yield first, graph.gather(adjoint, operands[1]), sizes[operands[1]]
    elif op == "total":
        yield first, adjoint, sizes[first]
    else:
        for piece, size, start in zip(operands, detail[0], accumulate(detail[0], initial=0)):
            if piece in moving and size == 1:
                yield piece, graph.entry(adjoint, start), sizes[piece]
            elif piece in moving:
                yield piece, graph.gather(adjoint, graph.data(start + np.arange(size))), size


def _scan(
    graph: ArrayGraph, number: int, adjoints: dict[int, int], moving: set[int]
) -> algebra.Shares:
    """The adjoint of a recurrence is a linear one that runs the other way (backpropagation through
    time). Its coefficients come from the stored states, so they are computed for all rows at once.
    """
    _, (offsets, *operands), (step, _, size) = graph.nodes[number]
    count = len(step.outputs)
    point = [*graph.parts(number, count), *operands[count:]]
    places = (*range(count), *(p for p in range(count, step.arity) if operands[p] in moving))

    def pulled(of_following: list[int]) -> list[int]:
        found = graph.inlined(_adjoint_of(step, places), point + of_following)
        return [graph.add("add", adjoints.get(p, graph.zero), x) for p, x in zip(places, found)]

    if adjoints:
        state = scans.placeholders(graph, count, size)
        zeros = [graph.zero] * count
        of_following = scans.scan(graph, offsets, zeros, state, pulled(state)[:count], True)
        for place, share in zip(places, pulled(of_following)):
            share, rows = scans.firsts(graph, offsets, share) if place < count else (share, size)
            yield operands[place], share, rows


def _weighted(graph: Graph, adjoints: Iterable[int], slopes: Iterable[int]) -> int:
    return graph.total([graph.add("scale", *pair) for pair in zip(adjoints, slopes)])


def _loop(graph: Graph, number: int, adjoints: dict[int, int], moving: set[int]) -> _Shares:
    """A loop keeps no tape, so it is run forward once more for each input."""
    results = [graph.add("part", number, detail=place) for place in adjoints]
    operands = dict.fromkeys(graph.nodes[number][1])
    for operand in filter(moving.__contains__, operands):
        seeds = {**dict.fromkeys(operands, graph.zero), operand: graph.one}
        yield operand, _weighted(graph, adjoints.values(), Tangents(graph, seeds).of(results))


def _implicit(graph: Graph, number: int, adjoints: dict[int, int], moving: set[int]) -> _Shares:
    _, operands, function = graph.nodes[number]
    size = len(function.outputs)
    point = [*graph.parts(number, size), *operands[size:]]
    right = [graph.add("neg", adjoints.get(place, graph.zero)) for place in range(size)]
    weights = _solved_back(graph, factor_at(graph, function, point), right, True)
    places = tuple(p for p in range(size, function.arity) if operands[p] in moving)
    shares = graph.inlined(_adjoint_of(function, places), point + weights)
    yield from zip([operands[place] for place in places], shares)


def _linear(graph: Graph, number: int, adjoints: dict[int, int], moving: set[int]) -> _Shares:
    _, (factor, *right), is_transposed = graph.nodes[number]
    _, entries, (size, pattern) = graph.nodes[factor]
    given = [adjoints.get(place, graph.zero) for place in range(size)]
    x, weights = graph.parts(number, size), _solved_back(graph, factor, given, not is_transposed)
    yield from zip(right, weights)
    for place, entry in zip(pattern, entries):
        row, column = place[::-1] if is_transposed else place
        if entry in moving:
            yield entry, graph.add("neg", graph.add("scale", weights[row], x[column]))


def _solved_back(graph: Graph, factor: int, right: list[int], transposed: bool) -> list[int]:
    """Where no adjoint arrives, a matrix that is singular or NaN has no say."""
    matters = graph.zero
    for adjoint in right:
        if adjoint != graph.zero:
            matters = graph.add("or", matters, graph.add("ne", adjoint, graph.zero))
    solution = solved(graph, factor, right, transposed)
    return [graph.add("select", matters, x, graph.zero) for x in solution]


def _solve(graph: Graph, number: int, adjoints: dict[int, int], moving: set[int]) -> _Shares:
    """By one `sensitivity` for each result and input, or by a `pull` if the kernel prefers that."""
    _, operands, kernel = graph.nodes[number]
    slots = tuple(slot for slot, operand in enumerate(operands) if operand in moving)
    firsts = {operands[slot]: slot for slot in reversed(slots)}  # a value counts once
    results = {place: x for place, x in adjoints.items() if place < kernel.results}
    if kernel.is_better_reversed(len(firsts), 1):
        pull = graph.add("pull", number, *results.values(), detail=(tuple(results), slots))
        yield from zip([operands[slot] for slot in slots], graph.parts(pull, len(slots)))
        return
    for operand, slot in firsts.items():
        slopes = [graph.add("sensitivity", number, detail=(place, slot)) for place in results]
        yield operand, _weighted(graph, results.values(), slopes)


def _apply(graph: Graph, number: int, adjoints: dict[int, int], moving: set[int]) -> _Shares:
    _, operands, (_, places) = graph.nodes[number]
    for part, place in enumerate(places, 1):
        slope = graph.add("part", number, detail=part)
        yield operands[place], graph.add("scale", adjoints[0], slope)


_COMPOUND = {
    "loop": _loop,
    "implicit": _implicit,
    "linear": _linear,
    "solve": _solve,
    "apply": _apply,
}


@lru_cache(maxsize=256)
def _adjoint_of(function: Function, places: tuple[int, ...]) -> Function:
    graph, inputs, outputs = function.opened()
    adjoints = [graph.input(function.arity + place) for place in range(len(outputs))]
    found = gradient(graph, zip(outputs, adjoints), [inputs[place] for place in places])
    return graph.function(inputs + adjoints, found)
