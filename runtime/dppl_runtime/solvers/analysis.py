"""What the graph of a right-hand side tells about it, without running it.

Each function here is of a `Function` whose first inputs are the time and the `size` states.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import TypeVar

from dppl_runtime.graphs import rules
from dppl_runtime.graphs.derivatives import Tangents
from dppl_runtime.graphs.graph import Function, Graph
from dppl_runtime.solvers.control import EPSILON

Result = TypeVar("Result")
SEVERAL_RESULTS = {"loop", "implicit", "factor", "linear", "call"}


def remembered(analyse: Callable[[Function, int], Result]) -> Callable[[Function, int], Result]:
    """A graph that calls Python is new in each solve, and would keep the caller's objects alive."""
    cached = lru_cache(maxsize=128)(analyse)

    @wraps(analyse)
    def recall(function: Function, size: int) -> Result:
        return (analyse if "call" in function.ops else cached)(function, size)

    return recall


@remembered
def slopes_of(function: Function, size: int) -> Function:
    """Without the fault before the slopes, and the event function after them."""
    graph, inputs, outputs = function.opened()
    return graph.function(inputs, outputs[1 : 1 + size])


@remembered
def sources_of(function: Function, size: int) -> list[int]:
    """For each node, what it depends on: bit `i` for the state `i`, and bit `size` for the time."""
    sources: list[int] = []
    for op, operands, detail in function.nodes:
        bits = 1 << (detail - 1) % (size + 1) if op == "input" and detail <= size else 0
        for operand in operands:
            bits |= sources[operand]
        sources.append(bits)
    return sources


@remembered
def is_linear(slopes: Function, size: int) -> bool:
    """With constant coefficients, and any inflow in the time. What decays there stays decayed."""
    sources, states = sources_of(slopes, size), (1 << size) - 1
    for bits, (op, operands, _) in zip(sources, slopes.nodes):
        if bits & states and op not in ("input", "add", "sub", "neg"):
            moves = [sources[operand] != 0 for operand in operands]
            is_curved = {"mul": all(moves), "div": moves[-1], "select": moves[0]}
            if is_curved.get(op, True):
                return False
    return True


@remembered
def own_rates(slopes: Function, size: int) -> Function:
    """The diagonal of the Jacobian."""
    graph, inputs, outputs = slopes.opened()
    pairs = zip(inputs[1:], outputs)
    return graph.function(inputs, [Tangents(graph, {y: graph.one}).of([f])[0] for y, f in pairs])


@remembered
def error_bounds(function: Function, size: int) -> Function:
    """How far rounding, and an error in each state, may move the outputs. It also takes those.

    This is running error analysis (Higham, 2002, section 3.3), to first order. What is the same
    throughout a solve counts as exact. Where there is no finite bound, the result is 0.
    """
    graph, inputs, outputs = function.opened()
    add, given = graph.add, [graph.input(("error", place)) for place in range(size)]

    def rounded(number: int, bound: int) -> int:
        return add("madd", graph.constant(EPSILON), add("abs", number), bound)

    bounds = dict(zip(inputs, map(rounded, inputs, [graph.zero, *given])))
    for number in graph.needed(outputs, bounds):
        op, operands, _ = graph.nodes[number]
        errors = [bounds[operand] for operand in operands]
        if op in rules.FLAT or errors.count(graph.zero) == len(errors):
            bounds[number] = graph.zero
        elif op == "select":
            bounds[number] = add(op, operands[0], *errors[1:])
        elif op in SEVERAL_RESULTS:
            bounds[number] = graph.one  # anything but zero; its parts only count their own rounding
        else:
            bounds[number] = rounded(number, graph.total(_passed_on(graph, number, errors)))
    far = graph.constant(math.inf)
    finite = [add("select", add("lt", bounds[x], far), bounds[x], graph.zero) for x in outputs]
    return graph.function(inputs + given, finite)


def _passed_on(graph: Graph, number: int, errors: list[int]) -> list[int]:
    """Each operand's error, as it reaches the result."""
    if graph.nodes[number][0] in ("add", "sub", "neg"):
        return errors
    terms = []
    for place, error in enumerate(errors):
        alone = [error if other == place else graph.zero for other in range(len(errors))]
        try:
            terms += [graph.add("abs", rules.pushed(graph, number, alone))] * (error != graph.zero)
        except rules.NoDerivative:
            continue
    return terms


def unguarded(graph: Graph, number: int) -> int:
    """What a node is, except at the one point where the language's division puts another value."""
    op, operands, _ = graph.nodes[number]
    return operands[2] if op == "select" and graph.nodes[operands[0]][0] == "eq" else number


def substituted(graph: Graph, outputs: Sequence[int], replaced: dict[int, int]) -> list[int]:
    copies = dict(replaced)
    for number in graph.needed(outputs, replaced):
        op, operands, detail = graph.nodes[number]
        copies[number] = graph.add(op, *[copies[x] for x in operands], detail=detail)
    return [copies[output] for output in outputs]
