"""The derivative of each scalar operation.

`scale(a, b)` is a product in which a negligible `a` wins over an infinite or NaN `b`. It keeps out
the overflows that a function has flattened again, and the NaNs of a branch that was not taken.
"""

import math

from dppl_runtime.graphs.graph import SWITCHES, Graph

# Operations whose result has the derivative 0, or none that the types would let a program ask for.
FLAT = {"input", "constant", "floor", "trunc", "detach", "wiener", "load", *SWITCHES}
FLAT |= {"array", "data", "opaque"}
FLAT |= {"lt", "le", "eq", "ne", "and", "or", "not"}

_FLATTENING = {"exp", "expm1", "erf", "tanh", "atan", "pow", "scale", "log_ndtr"}


class NoDerivative(Exception):
    """The graph has an operation whose derivative is not among its operations."""


def partial(graph: Graph, number: int, position: int) -> int:
    """The derivative of a node by one of its operands."""
    op, operands, _ = graph.nodes[number]
    add, one, x, y = graph.add, graph.one, operands[0], operands[-1]
    match op, position:
        case ("add" | "fresh", _) | ("sub", 0) | ("madd", 2):
            return one
        case ("sub", 1) | ("neg", _):
            return graph.constant(-1)
        case "mul" | "scale" | "madd", _:
            return operands[1 - position]
        case ("div", 0) | ("log", _):
            return add("div", one, y)
        case "sin", _:
            return add("cos", x)
        case "cos", _:
            return add("neg", add("sin", x))
        case "tan", _:
            return add("add", one, add("mul", number, number))
        case "tanh", _:
            return add("sub", one, add("mul", number, number))
        case "atan", _:
            return add("div", one, add("add", one, add("mul", x, x)))
        case "exp", _:
            return number
        case "expm1", _:
            return add("exp", x)
        case "erf", _:
            bell = add("exp", add("neg", add("mul", x, x)))
            return add("mul", graph.constant(2 / math.sqrt(math.pi)), bell)
        case "log1p", _:
            return add("div", one, add("add", one, x))
        case "sqrt", _:
            return add("div", graph.constant(0.5), number)
        case "pow", 0:
            slope = add("mul", y, add("pow", x, add("sub", y, one)))
            return add("select", add("eq", y, graph.zero), graph.zero, slope)
        case "pow", 1:
            return add("scale", number, add("log", x))
        case "lgamma", _:
            return add("polygamma", graph.zero, x)
        case "polygamma", 1:
            return add(op, graph.constant(graph.nodes[x][2] + 1), y)
        case "log_ndtr", _:
            log_pdf = add("mul", graph.constant(-0.5), add("mul", x, x))
            ratio = add("exp", add("sub", log_pdf, number))
            return add("mul", graph.constant(1 / math.sqrt(2 * math.pi)), ratio)
    raise NoDerivative(op)


def pushed(graph: Graph, number: int, tangents: list[int]) -> int:
    """A node's tangent, from those of its operands."""
    op, operands, _ = graph.nodes[number]
    if op in ("select", "sub"):
        return graph.add(op, *operands[: op == "select"], *tangents[op == "select" :])
    total = graph.zero
    for position, tangent in enumerate(tangents):
        if tangent == graph.zero:
            continue
        if (op, position) == ("div", 1):  # in this order, nothing underflows that matters
            relative = graph.add("div", tangent, operands[1])
            total = graph.add("sub", total, graph.add("scale", number, relative))
        elif (op, position) == ("scale", 0):
            total = graph.add(op, tangent, operands[1])
        elif op in _FLATTENING:
            term = graph.add("scale", partial(graph, number, position), tangent)
            total = graph.add("add", total, term)
        else:
            total = graph.add("madd", partial(graph, number, position), tangent, total)
    return total


def pulled(graph: Graph, number: int, position: int, adjoint: int) -> int:
    """One operand's share of a node's adjoint."""
    op, operands, _ = graph.nodes[number]
    if op == "select":
        sides = (adjoint, graph.zero) if position == 1 else (graph.zero, adjoint)
        return graph.add(op, operands[0], *sides) if position else graph.zero
    if (op, position) in (("sub", 1), ("neg", 0)):
        return graph.add("neg", adjoint)
    if (op, position) == ("div", 1):
        product = graph.add("scale", adjoint, number)
        return graph.add("scale", product, graph.add("div", graph.constant(-1), operands[1]))
    return graph.add("scale", adjoint, partial(graph, number, position))
