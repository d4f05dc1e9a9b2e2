"""Forward derivatives of a graph, as more nodes of the same graph."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from dppl_runtime.graphs import rules
from dppl_runtime.graphs.graph import Function, Graph

Pattern = tuple[tuple[int, int], ...]  # the row and column of each entry that is not always 0


class Tangents:
    """The tangents of a graph's nodes, given those of some. All other inputs are held still."""

    def __init__(self, graph: Graph, seeds: dict[int, int]) -> None:
        self.graph, self._known = graph, dict(seeds)
        self._parts: dict[int, dict[int, int]] = {}  # of the operations with several results

    def of(self, outputs: Sequence[int]) -> list[int]:
        graph, known, zero = self.graph, self._known, self.graph.zero
        for number in self._pending(outputs):
            op, operands, detail = graph.nodes[number]
            given = [known.get(operand, zero) for operand in operands]
            if op == "part":
                known[number] = self._parts.get(operands[0], {}).get(detail, zero)
            elif op in rules.FLAT or given.count(zero) == len(given):
                known[number] = zero
            elif op in _COMPOUND:
                self._parts[number] = _COMPOUND[op](self, number, given)
                known[number] = number  # anything but zero
            else:
                known[number] = rules.pushed(graph, number, given)
        return [known[output] for output in outputs]

    def _pending(self, outputs: Sequence[int]) -> list[int]:
        pending, found = list(outputs), set()
        while pending:
            if (number := pending.pop()) not in found and number not in self._known:
                found.add(number)
                op, operands, _ = self.graph.nodes[number]
                pending += () if op in rules.FLAT else operands
        return sorted(found)

    def _loop(self, number: int, given: list[int]) -> dict[int, int]:
        graph, (_, (go, *operands), body) = self.graph, self.graph.nodes[number]
        count = len(body.outputs) - 1
        seeded = [place for place, tangent in enumerate(given[1:]) if tangent != graph.zero]
        moving = moving_in_loop(body, frozenset(seeded))
        carried, fixed = [p for p in moving if p < count], [p for p in moving if p >= count]
        if not carried:
            return {}
        inner, inputs, outputs = body.opened()
        seeds = {place: inner.input(body.arity + place) for place in moving}
        following = Tangents(inner, {inputs[p]: seed for p, seed in seeds.items()}).of(
            [outputs[1 + place] for place in carried]
        )
        longer = inner.function(
            [*inputs[:count], *map(seeds.__getitem__, carried), *inputs[count:]]
            + [seeds[place] for place in fixed],
            outputs + following,
        )
        starts = [*operands[:count], *[given[1 + place] for place in carried]]
        rest = [*operands[count:], *[given[1 + place] for place in fixed]]
        loop = graph.add("loop", go, *starts, *rest, detail=longer)
        return dict(zip(carried, graph.parts(loop, len(starts))[count:]))

    def _implicit(self, number: int, given: list[int]) -> dict[int, int]:
        """`f(x, p) = 0` gives `x' = -(∂f/∂x)⁻¹ (∂f/∂p) p'`."""
        graph, (_, operands, function) = self.graph, self.graph.nodes[number]
        size = len(function.outputs)
        point = [*graph.parts(number, size), *operands[size:]]
        places = tuple(p for p in range(size, function.arity) if given[p] != graph.zero)
        change = graph.inlined(tangent_of(function, places), point + [given[p] for p in places])
        factor = factor_at(graph, function, point)
        return dict(enumerate(solved(graph, factor, [graph.add("neg", x) for x in change])))

    def _linear(self, number: int, given: list[int]) -> dict[int, int]:
        """`A x = b` gives `A x' = b' - A' x`."""
        graph, (_, (factor, *_), is_transposed) = self.graph, self.graph.nodes[number]
        _, entries, (size, pattern) = graph.nodes[factor]
        x, right = graph.parts(number, size), given[1:]
        for place, entry in zip(pattern, entries):
            row, column = place[::-1] if is_transposed else place
            if (change := self._known.get(entry, graph.zero)) != graph.zero:
                right[row] = graph.add("madd", graph.add("neg", change), x[column], right[row])
        return dict(enumerate(solved(graph, factor, right, is_transposed)))

    def _opaque(self, number: int, given: list[int]) -> dict[int, int]:
        """The tangent is the same kind of node, whose results follow the first one's."""
        graph, (op, operands, detail) = self.graph, self.graph.nodes[number]
        moving = frozenset(place for place, tangent in enumerate(given) if tangent != graph.zero)
        longer = detail.tangent(moving)
        node = graph.add(op, *operands, *given, detail=longer)
        return {
            place: graph.add("part", node, detail=other)
            for place, other in detail.tangent_places().items()
        }


_COMPOUND = {
    "loop": Tangents._loop,
    "implicit": Tangents._implicit,
    "factor": lambda *_: {},
    "linear": Tangents._linear,
    "call": Tangents._opaque,
    "solve": Tangents._opaque,
}


def moved_by(graph: Graph, inputs: Iterable[int]) -> set[int]:
    """The nodes that have a derivative in the inputs."""
    moving = set(inputs)
    for number, (op, operands, detail) in enumerate(graph.nodes):
        if op in rules.FLAT or moving.isdisjoint(operands):
            continue
        if op == "part" and (source := graph.nodes[operands[0]])[0] == "loop":
            seeded = frozenset(p for p, operand in enumerate(source[1][1:]) if operand in moving)
            if detail not in moving_in_loop(source[2], seeded):
                continue
        moving.add(number)
    return moving


@lru_cache(maxsize=256)
def moving_in_loop(body: Function, seeded: frozenset[int]) -> tuple[int, ...]:
    """The inputs of a loop's body that move in some round, if these do in the first."""
    graph, inputs, (_, *carried) = body.opened()
    moving = moved_by(graph, [inputs[place] for place in seeded])
    grown = seeded | {place for place, output in enumerate(carried) if output in moving}
    return tuple(sorted(seeded)) if grown == seeded else moving_in_loop(body, grown)


@lru_cache(maxsize=256)
def tangent_of(function: Function, places: tuple[int, ...]) -> Function:
    """From the function's inputs and the tangents of some, to the tangents of its outputs."""
    graph, inputs, outputs = function.opened()
    seeds = {inputs[place]: graph.input(function.arity + place) for place in places}
    return graph.function([*inputs, *seeds.values()], Tangents(graph, seeds).of(outputs))


@lru_cache(maxsize=256)
def jacobian_of(function: Function, columns: int) -> tuple[Function, Pattern]:
    """The derivatives by the first inputs. Those that are always 0 are left out."""
    graph, inputs, outputs = function.opened()
    entries = {
        (row, column): entry
        for column in range(columns)
        for row, entry in enumerate(Tangents(graph, {inputs[column]: graph.one}).of(outputs))
        if entry != graph.zero
    }
    return graph.function(inputs, list(entries.values())), tuple(entries)


def factor_at(graph: Graph, function: Function, point: Sequence[int]) -> int:
    """The square Jacobian of a function by its first inputs, ready to solve with."""
    size = len(function.outputs)
    jacobian, pattern = jacobian_of(function, size)
    return graph.add("factor", *graph.inlined(jacobian, point), detail=(size, pattern))


def solved(graph: Graph, factor: int, right: Sequence[int], transposed: bool = False) -> list[int]:
    _, entries, (size, _) = graph.nodes[factor]
    if size == 1:
        return [graph.add("div", right[0], graph.total(entries))]
    return graph.parts(graph.add("linear", factor, *right, detail=transposed), size)
