"""Reverse derivatives of a graph, as more nodes of the same graph."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from dppl_runtime.graphs import rules
from dppl_runtime.graphs.derivatives import Tangents, factor_at, moved_by, solved
from dppl_runtime.graphs.graph import Function, Graph

_Shares = Iterator[tuple[int, int]]  # nodes, each with a term of its adjoint


def gradient(graph: Graph, seeds: Iterable[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
    """The inputs' adjoints, given outputs with theirs."""
    moving, ends = moved_by(graph, inputs), set(inputs)
    shares: dict[int, list[int]] = defaultdict(list)
    of_parts: dict[int, dict[int, int]] = defaultdict(dict)
    for output, adjoint in seeds:
        shares[output].append(adjoint)
    for number in reversed(graph.needed(list(shares), inputs)):
        if number not in moving or number in ends:
            continue
        op, operands, detail = graph.nodes[number]
        adjoint = graph.total(shares.pop(number, ()))
        if number in of_parts:
            for node, share in _COMPOUND[op](graph, number, of_parts.pop(number), moving):
                shares[node].append(share)
        elif adjoint == graph.zero:
            continue
        elif op == "part":
            of_parts[operands[0]][detail] = adjoint
        else:
            for position, operand in enumerate(operands):
                if operand in moving:
                    shares[operand].append(rules.pulled(graph, number, position, adjoint))
    return [graph.total(shares[number]) for number in inputs]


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
