"""Loop fusion: which array nodes of a graph are computed together, and in which order.

The nodes are put in *stages*. A node that needs a whole array (a sum, a look-up, a matrix product)
is one stage later than that array. Connected nodes of one stage that work entry by entry are one
loop, inside which they live in registers. A node is computed as late as its readers allow, so that
few values pass through memory from one loop to the next.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from dppl_runtime.graphs.arrays import ARRAY_OPS
from dppl_runtime.graphs.graph import Graph

REDUCTIONS = ("total", "scatter")


@dataclass
class Fused:
    """One loop over rows. Its `results` are reductions, or are read by something outside it."""

    size: int
    nodes: set[int] = field(default_factory=set)
    results: list[int] = field(default_factory=list)


@dataclass
class Schedule:
    """A step is a loop, or a node that takes whole arrays. Scalars of a stage come before those."""

    steps: list[tuple[int, Fused | int]] = field(default_factory=list)  # each with its stage
    ready: dict[int, int] = field(default_factory=dict)  # the first stage that may read a result


def operands_of(graph: Graph, number: int) -> list[int]:
    """A factored matrix is no number, so whatever solves with it reads its entries."""
    op, operands, _ = graph.nodes[number]
    return [*graph.nodes[operands[0]][1], *operands[1:]] if op == "linear" else list(operands)


def scheduled(graph: Graph, needed: Sequence[int], outputs: Sequence[int]) -> Schedule:
    schedule, ready = Schedule(), dict[int, int]()
    if not any(map(graph.size, needed)):
        return schedule
    stages: dict[int, int] = {}  # of the nodes in loops
    in_registers: dict[int, list[int]] = {}  # the operands that such a node may take from its loop
    latest = dict.fromkeys(outputs, -1)  # the last stage for a node that is read from memory
    for number in needed:
        op, operands = graph.nodes[number][0], operands_of(graph, number)
        is_array = bool(graph.size(number)) or op == "total"
        is_part = op in ("part", "sensitivity") and operands[0] not in stages
        is_whole = op in ("solve", "pull") or op in ARRAY_OPS and op not in REDUCTIONS
        is_fused = is_array and not (is_part or is_whole or op == "factor")
        close = operands[: {"gather": 0, "scatter": 1}.get(op)] if is_fused else []
        close = [x for x in close if x in stages and graph.nodes[x][0] not in REDUCTIONS]
        stage = max([stages[x] if x in close else ready[x] for x in operands], default=0)
        if op == "scatter":  # whose index may also be its value
            stage = max(stage, ready[operands[1]])
        for operand in operands[1:] if op == "scatter" and close else operands:
            if (op == "scatter" or operand not in close) and op != "factor":
                latest[operand] = min(latest.get(operand, stage), stage - 1)
        ready[number] = stage + (is_fused or is_array and is_whole and bool(operands))
        if is_fused:
            stages[number], in_registers[number] = stage, close
        elif ready[number] > stage:
            schedule.steps.append((stage, number))
        if is_array:
            schedule.ready[number] = ready[number]
    stored = set(latest)
    for number in reversed(stages):
        op = graph.nodes[number][0]
        if op not in (*REDUCTIONS, "part"):
            stages[number] = max(stages[number], latest[number])
        for operand in in_registers[number]:
            latest[operand] = min(latest.get(operand, stages[number]), stages[number])
    schedule.steps += _loops(graph, stages, in_registers, stored)
    schedule.ready.update({number: stage + 1 for number, stage in stages.items()})
    return schedule


def _loops(
    graph: Graph, stages: dict[int, int], in_registers: dict[int, list[int]], stored: set[int]
) -> list[tuple[int, Fused]]:
    """The connected components of each stage."""
    neighbours: dict[int, list[int]] = defaultdict(list)
    for number, operands in in_registers.items():
        for operand in operands:
            if stages[operand] == stages[number]:
                neighbours[operand].append(number)
                neighbours[number].append(operand)
            else:
                stored.add(operand)
    loops, seen = [], set[int]()
    for first, stage in stages.items():
        if first in seen:
            continue
        op, read, _ = graph.nodes[first]
        loop = Fused(graph.size(read[-1] if op in REDUCTIONS else first))
        pending = [first]
        while pending:
            if (number := pending.pop()) not in loop.nodes:
                loop.nodes.add(number)
                pending += neighbours[number]
        seen |= loop.nodes
        is_reduced = {n for n in loop.nodes if graph.nodes[n][0] in REDUCTIONS}
        loop.results = sorted(loop.nodes & stored | is_reduced)
        loops.append((stage, loop))
    return loops
