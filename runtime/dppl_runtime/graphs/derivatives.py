"""Forward and reverse derivatives of a graph, as more nodes of the same graph."""

import math

from dppl_runtime.graphs.graph import Graph

_FLAT = {"input", "constant", "floor", "trunc", "detach", "wiener", "solve"}
_FLAT |= {"lt", "le", "eq", "ne", "and", "or", "not"}


class NoDerivative(Exception):
    """The graph has an operation whose derivative is not among its operations."""


def _partial(graph: Graph, number: int, position: int) -> int:
    """The derivative of a node by one of its operands."""
    op, operands, _ = graph.nodes[number]
    add, one, x = graph.add, graph.constant(1), operands[0]
    y = operands[-1]
    match op, position:
        case ("add" | "fresh", _) | ("sub", 0):
            return one
        case ("sub", 1) | ("neg", _):
            return graph.constant(-1)
        case "mul", _:
            return operands[1 - position]
        case ("div", 0) | ("log", _):
            return add("div", one, y)
        case "div", 1:
            return add("neg", add("div", number, y))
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
        case "log1p", _:
            return add("div", one, add("add", one, x))
        case "sqrt", _:
            return add("div", graph.constant(0.5), number)
        case "pow", 0:
            slope = add("mul", y, add("pow", x, add("sub", y, one)))
            return add("select", add("eq", y, graph.constant(0)), graph.constant(0), slope)
        case "pow", 1:
            return add("mul", number, add("log", x))
        case "lgamma", _:
            return add("digamma", x)
        case "log_ndtr", _:
            log_pdf = add("mul", graph.constant(-0.5), add("mul", x, x))
            ratio = add("exp", add("sub", log_pdf, number))
            return add("mul", graph.constant(1 / math.sqrt(2 * math.pi)), ratio)
    raise NoDerivative(op)


def forward(graph: Graph, tangents: dict[int, int], outputs: list[int]) -> list[int]:
    """The outputs' tangents, given those of some nodes. All others are held still."""
    tangents, zero = dict(tangents), graph.constant(0)
    for number in graph.needed(outputs):
        op, operands, detail = graph.nodes[number]
        moving = [at for at, operand in enumerate(operands) if operand in tangents]
        if number in tangents or not moving:
            continue
        if op == "solve":  # its derivative is another solve, whose results follow the first one's
            directions = [tangents.get(operand, zero) for operand in operands]
            kernel = detail.tangent(frozenset(moving))
            tangents[number] = graph.add("solve", *operands, *directions, detail=kernel)
        elif op == "state":
            time, component = detail
            width = graph.nodes[operands[0]][2].width
            tangents[number] = graph.add(
                op, tangents[operands[0]], detail=(time, width + component)
            )
        elif op == "select":
            branches = [tangents.get(operand, zero) for operand in operands[1:]]
            tangents[number] = graph.add(op, operands[0], *branches)
        elif op == "sub" and len(moving) == 2:
            tangents[number] = graph.add(op, *[tangents[operand] for operand in operands])
        elif op not in _FLAT and op != "stopped":
            terms = [
                graph.times(_partial(graph, number, at), tangents[operands[at]]) for at in moving
            ]
            tangents[number] = graph.total(terms)
    return [tangents.get(output, zero) for output in outputs]


def moved_by(graph: Graph, inputs: list[int]) -> set[int]:
    """The nodes that have a derivative in the inputs."""
    moving = set(inputs)
    for number, (op, operands, _) in enumerate(graph.nodes):
        is_flat = op in _FLAT and op != "solve" or op == "stopped"
        if not is_flat and not moving.isdisjoint(operands):
            moving.add(number)
    return moving


def gradient(graph: Graph, output: int, inputs: list[int]) -> list[int]:
    """Reverse mode. `scale` is a product in which 0 wins, so an untaken branch's NaN stays out."""
    moving, zero = moved_by(graph, inputs), graph.constant(0)
    shares: dict[int, list[int]] = {output: [graph.constant(1)]}
    for number in reversed(graph.needed([output])):
        op, operands, detail = graph.nodes[number]
        if number not in moving or number not in shares or op == "input":
            continue
        adjoint, source = graph.total(shares[number]), operands[0]
        if op == "state":
            operands = graph.nodes[source][1]
        for at, operand in enumerate(operands):
            if operand not in moving or op == "select" and at == 0:
                continue
            if op == "select":
                share = graph.add(op, source, *((adjoint, zero) if at == 1 else (zero, adjoint)))
            elif op == "state":
                partial = graph.add("sensitivity", source, detail=(*detail, at))
                share = graph.add("scale", adjoint, partial)
            elif op in ("add", "fresh"):
                share = adjoint
            else:
                share = graph.add("scale", adjoint, _partial(graph, number, at))
            shares.setdefault(operand, []).append(share)
    return [graph.total(shares.get(number, [])) for number in inputs]
