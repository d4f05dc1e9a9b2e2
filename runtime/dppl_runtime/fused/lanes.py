"""The solves of a machine. Those of one system that do not depend on each other are the lanes of
one kernel, and so are the rows of a loop and the directions of their sensitivities.

A kernel wants each slot as a vector over its lanes, so the operands are first copied to this form:

    slot 0: [lane 0, lane 1, …]   slot 1: [the same for all lanes of a block]   …

Lanes go by solve, then by row, then by direction. The results come back as `[result, lane]`.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dppl_runtime.fused import checkpoints
from dppl_runtime.fused.drivers import Blocks
from dppl_runtime.fused.kernel import REPORT, Kernel

if TYPE_CHECKING:
    from dppl_runtime.fused.machine import Machine


def assemble_solves(
    machine: Machine, numbers: Sequence[int], directions: dict[int, dict[int, None]]
) -> None:
    """`directions` has, for a solve, the slots by which its sensitivities are asked for."""
    nodes = machine.graph.nodes
    base = kernel = max((nodes[number][2] for number in numbers), key=lambda own: own.ends)
    lanes, moving = [], set[int]()
    for number in numbers:
        slots, places = _padded(machine, number, base.ends)
        operands, seeds = nodes[number][1], []
        for slot in directions.get(number) or [None]:
            seeded = {
                p for p, x in zip(places, operands) if slot is not None and x == operands[slot]
            }
            moving |= (seeded := _with_repeats(seeded, places, base.slots))
            seeds.append([machine.constant(float(p in seeded)) for p in range(base.slots)])
        lanes.append(np.hstack([slots.repeat(len(seeds), 0), np.tile(seeds, (len(slots), 1))]))
    if moving:  # an error in a gradient costs a sampler efficiency only, so values choose steps
        kernel = base.tangent(frozenset(moving), controlled=False)
    code = kernel.compiled(sum(map(len, lanes)))
    work = code.work(kernel.slots)
    run = _laid_out(machine, kernel, np.vstack(lanes), code.width, kernel.results, work)
    machine.emit(code.functions["run"], [*run, sys.maxsize])
    first = run.results
    for number, own_lanes in zip(numbers, lanes):
        own: Kernel = nodes[number][2]
        found: dict[object, int] = {}
        asked = list(directions.get(number) or [None])
        for lane, slot in enumerate(asked, first):
            for place in range(own.results):
                row = place // base.width * kernel.width + place % base.width
                found.setdefault(place, lane + row * run.lanes)
                found[place, slot] = lane + (row + base.width) * run.lanes
            for index in range(REPORT):
                found[own.results + index, slot] = lane + (kernel.results + index) * run.lanes
                found.setdefault(own.results + index, found[own.results + index, slot])
        machine.results[number] = found, len(asked)
        first += len(own_lanes)


def assemble_pulls(machine: Machine, numbers: Sequence[int]) -> None:
    """Reverse mode: the adjoints of all slots of a solve at once."""
    nodes = machine.graph.nodes
    solves = [nodes[number][1][0] for number in numbers]
    base: Kernel = max((nodes[number][2] for number in solves), key=lambda own: own.ends)
    zero, padded = machine.constant(0.0), [_padded(machine, solve, base.ends) for solve in solves]
    moving = {
        places[slot] for number, (_, places) in zip(numbers, padded) for slot in nodes[number][2][1]
    }
    kernel = base.tangent(frozenset(moving), controlled=False)
    slots = np.vstack([own for own, _ in padded])
    code = kernel.compiled(len(slots), is_reversed=True)
    probe = [machine.constant(float(slot in moving)) for slot in range(base.slots)]
    lanes = np.hstack([slots, np.tile(probe, (len(slots), 1))])
    sizes = checkpoints.sizes(code, kernel.results)
    pull = _laid_out(machine, kernel, lanes, code.width, kernel.slots, sizes.work(kernel.slots))
    adjoints, first = np.full((base.results, pull.lanes), zero), 0
    rows = np.argsort(kernel.order).tolist()
    for number, (own, places) in zip(numbers, padded):
        _, (_, *given), (results, wanted) = nodes[number]
        adjoints[list(results), first : first + len(own)] = machine.places(given, len(own)).T
        found = [rows[places[slot]] for slot in wanted] + [
            *range(kernel.slots, kernel.slots + REPORT)
        ]
        offsets = [pull.results + row * pull.lanes + first for row in found]
        machine.results[number], first = (offsets, 1), first + len(own)
    machine.emit(checkpoints.pull(), [*pull, machine.copy(adjoints.ravel()), *sizes])


def _padded(machine: Machine, number: int, ends: int) -> tuple[np.ndarray, list[int]]:
    """By row, a solve's slots with its last time repeated up to so many ends; where each went."""
    _, operands, kernel = machine.graph.nodes[number]
    own, slots, places = kernel.slots // kernel.plan.copies, list[int](), list[int]()
    for first in range(0, kernel.slots, own):
        places += range(len(slots), len(slots) + own)
        slots += operands[first : first + own]
        slots += slots[-1:] * (ends - kernel.ends)
    return machine.places(slots, machine.graph.size(number) or 1), places


def _laid_out(
    machine: Machine, kernel: Kernel, lanes: np.ndarray, width: int, results: int, work: int
) -> Blocks:
    """Copy the slots of each lane, and give the integers that `run` and `pull` share."""
    lanes = np.vstack([lanes, lanes[-1:].repeat(-len(lanes) % width, 0)])
    rows = lanes.T[kernel.order]
    varies = (rows != rows[:, :1]).any(1)
    moved = [row if differs else row[:width] for row, differs in zip(rows, varies)]
    starts = machine.copy(np.concatenate(moved)) + np.cumsum([0, *map(len, moved[:-1])])
    machine.kept.append(table := np.stack([starts, varies], 1).astype(np.int64))
    sizes = kernel.slots, kernel.ends, machine.reserve((results + REPORT) * len(lanes))
    rest = machine.reserve(work), machine.stop.ctypes.data
    return Blocks(table.ctypes.data, *sizes, len(lanes), 0, len(lanes), *rest)


def _with_repeats(seeded: set[int], places: list[int], count: int) -> set[int]:
    """The slots that repeat a moving last time move with it."""
    for place, following in zip(places, [*places[1:], count]):
        if place in seeded:
            seeded.update(range(place, following))
    return seeded
