"""States that sink below their tolerance, and come back.

Down there a step may get a state wholly wrong. That does no harm if it stays there, or is lifted by
an inflow. But one that multiplies itself, as the infected do after a trough, multiplies its error.

A state is *faint* from a step whose error was a noticeable part of it. Its *group* is the states
that it feeds and is fed by. An inflow into any faint state of a group clears them all; a faint
state that grows large without one has lost its digits.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dppl_runtime.graphs.graph import Function, Graph
from dppl_runtime.solvers.analysis import (
    SEVERAL_RESULTS,
    own_rates,
    remembered,
    sources_of,
    substituted,
    unguarded,
)
from dppl_runtime.solvers.control import any_of, greater, lesser, magnitude
from dppl_runtime.solvers.system import Step, System
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, negation, select

_RETURNED = 100.0  # times both its floor, and its level
_LOW = 0.1  # of its floor
_AWAY = 2.0**-30  # takes a state out of a slope, without the trouble that 0 may cause
_INFLOW = 0.1  # of a slope
_STEEPEST = 2.0  # growth rate times step, beyond which an implicit method may damp the growth


class _Feedback(NamedTuple):
    groups: list[list[int]]
    inflows: Function  # also takes the state that each slope is to see of its own group


@remembered
def groups_of(slopes: Function, size: int) -> list[list[int]]:
    """The strongly connected components, from Warshall's transitive closure."""
    sources = sources_of(slopes, size)
    upstream = [sources[output] for output in slopes.outputs]
    for between in range(size):
        upstream = [bits | upstream[between] if bits >> between & 1 else bits for bits in upstream]
    groups: dict[int, list[int]] = {}
    for state, bits in enumerate(upstream):
        if bits >> state & 1:
            groups.setdefault(bits, []).append(state)
    return list(groups.values())


@remembered
def _steady(slopes: Function, size: int) -> list[int]:
    """The states that only feed themselves, at a constant rate. They cannot sink and come back."""
    alone = [group[0] for group in groups_of(slopes, size) if len(group) == 1]
    if not alone or SEVERAL_RESULTS.intersection(slopes.ops):
        return []
    rates = own_rates(slopes, size)
    return [state for state in alone if not sources_of(rates, size)[rates.outputs[state]]]


def grows_unseen(system: System, step: Step, noticeable: Number) -> Truth:
    """Whether such a state multiplies an error that is a part of it, as an `atol` may allow."""
    old, errors = map(system.values, (step.y, step.trial.error))
    if not (steady := _steady(system.slopes, len(old))):
        return False
    rates = system.at(own_rates(system.slopes, len(old)), system.bare(step.time), old)
    return any_of(
        [
            (system.bare(step.length) * rates[i] > 0.0)
            & (magnitude(errors[i]) > noticeable * magnitude(old[i]))
            & (old[i] != 0.0)
            for i in steady
        ]
    )


@remembered
def _feedback(slopes: Function, size: int) -> _Feedback:
    steady, (graph, inputs, outputs) = _steady(slopes, size), slopes.opened()
    groups = [group for group in groups_of(slopes, size) if group[0] not in steady]
    others, inflows = [graph.input(("own", state)) for state in range(size)], [graph.zero] * size
    for group in groups:
        own = {inputs[1 + state]: others[state] for state in group}
        for state, inflow in zip(group, substituted(graph, [outputs[i] for i in group], own)):
            inflows[state] = inflow
    return _Feedback(groups, graph.function(inputs + others, inflows))


@remembered
def may_turn(function: Function, size: int) -> list[bool]:
    """Whether the time or another state may turn round the sign of each state's output.

    A mere product, such as `-k * e * s`, is taken to keep its sign.
    """
    (graph, _, outputs), sources = function.opened(), sources_of(function, size)
    return [
        any(
            graph.nodes[x][0] not in ("input", "mul", "div", "neg") and sources[x] & ~(1 << state)
            for x in graph.needed([output])
        )
        for state, output in enumerate(outputs)
    ]


@remembered
def may_return(slopes: Function, size: int) -> list[bool]:
    """Whether each slope is its state times a rate that may turn round."""
    graph, inputs, outputs = slopes.opened()
    return [
        turns and output in _multiples(graph, graph.needed([output]), state)
        for turns, state, output in zip(may_turn(slopes, size), inputs[1:], outputs)
    ]


def _multiples(graph: Graph, nodes: list[int], factor: int) -> set[int]:
    """The nodes that are 0 whenever this one is."""
    found = {factor}
    for number in nodes:
        op, operands, _ = graph.nodes[number]
        if op == "select":
            operands = operands[1:] if unguarded(graph, number) == number else operands[2:]
        are = [operand in found for operand in operands[: 1 if op == "div" else None]]
        if op == "mul" and any(are) or op in ("add", "sub", "neg", "div", "select") and all(are):
            found.add(number)
    return found


def after_a_jump(levels: Sequence[Number], y: Sequence[Number]) -> list[Number]:
    """A jump that lifts a state is an inflow. Between solves, a state that is not faint has 0."""
    return [select(magnitude(x) > _RETURNED * level, 0.0, level) for level, x in zip(levels, y)]


class Troughs:
    """The faint states in one step.

    One that starts below its floor may come from the trough of an earlier solve, as in a fold over
    days. It is lost as soon as it grows by itself.

    A state's *level* is the least size at which it was faint, or its floor, and else infinite.
    """

    def __init__(
        self,
        system: System,
        step: Step,
        levels: Sequence[Number],
        floors: Sequence[Number],
        noticeable: Number,
        is_first: Truth,
    ) -> None:
        old, new, errors = map(system.values, (step.y, step.trial.state, step.trial.error))
        groups, inflows = _feedback(system.slopes, len(old))
        self.levels = list(levels)
        self.is_lost: Truth = False
        self.is_too_long: Truth = False  # for an implicit method
        if not groups:
            return
        length, slopes = system.bare(step.length), system.values(system.slope(step.time, step.y))
        is_faint: dict[int, Truth] = {}
        grows, starts_low = dict[int, Truth](), dict[int, Truth]()
        for i in sorted(state for group in groups for state in group):
            size = greater(magnitude(new[i]), magnitude(old[i]))
            starts_low[i] = is_first & (old[i] != 0.0) & (magnitude(old[i]) < _LOW * floors[i])
            is_rough = starts_low[i] | (magnitude(errors[i]) > noticeable * size)
            self.levels[i] = select(
                is_rough, lesser(levels[i], greater(size, floors[i])), levels[i]
            )
            is_faint[i] = self.levels[i] < math.inf
            grows[i] = is_faint[i] & (select(old[i] < 0.0, -length, length) * slopes[i] > 0.0)

        def look_closer(_: list[Number]) -> tuple[Truth, list[Number]]:
            without = [select(is_faint.get(i, False), _AWAY * x, x) for i, x in enumerate(old)]
            fed = system.at(inflows, system.bare(step.time), old, *without)
            levels, lost, outrun = list(self.levels), [], []
            for group in groups:
                is_fed = any_of(
                    [
                        is_faint[i] & (magnitude(fed[i]) > _INFLOW * magnitude(slopes[i]))
                        for i in group
                    ]
                )
                all_grow = negation(
                    is_fed | any_of([is_faint[i] & negation(grows[i]) for i in group])
                )
                for i in group:
                    is_back = magnitude(new[i]) > _RETURNED * greater(floors[i], levels[i])
                    lost += [grows[i] & (is_back & negation(is_fed) | starts_low[i] & all_grow)]
                    outrun += [grows[i] & all_grow & (div(length * slopes[i], old[i]) > _STEEPEST)]
                    levels[i] = select(is_fed, math.inf, levels[i])
            return False, [
                select(any_of(lost), 1.0, 0.0),
                select(any_of(outrun), 1.0, 0.0),
                *levels,
            ]

        is_due = system.is_active & any_of(list(grows.values()))
        lost, outrun, *self.levels = system.repeat(is_due, look_closer, [0.0, 0.0, *self.levels])
        self.is_lost, self.is_too_long = lost != 0.0, outrun != 0.0
