"""Bumps and poles that may lie between the stages of a step, where no error estimate sees them.

A polynomial is nowhere flat, so it cannot hide anything. Only a few operations can, and the graph
shows where they are:

- `exp`, `tanh` and their kin do all that they do while their argument is near 0. So a step may
  change that by a few units, or by a few times its distance from 0. Sines are never far from 0.
- A quotient peaks where its denominator dips. So that has to be nearly straight within a step.
- Where a denominator changes sign, there is a pole, unless the slopes stay bounded, as `sin x / x`
  does. No solution passes a pole.

The arguments are followed along the straight line from the state before a step to that after it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from dppl_runtime.graphs.graph import Function, Graph
from dppl_runtime.solvers.analysis import error_bounds, remembered, sources_of, unguarded
from dppl_runtime.solvers.control import any_of, greater, lesser, magnitude
from dppl_runtime.solvers.switches import Copy
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, negation, select

if TYPE_CHECKING:
    from dppl_runtime.solvers.system import Step, System

_INSIDE = 0.45  # where in a step the arguments are looked at, besides its ends
_NEAR, _FAR = 3.0, 3.0  # by how many units an argument may change, and by how many distances
_MOST_BEND = 0.5  # of a denominator
_ROUNDS, _APPROACH, _UNBOUNDED = 14.0, 0.999, 8.0  # of the way to a denominator's zero


class _Kind(Enum):
    SATURATING = auto()
    PERIODIC = auto()
    DENOMINATOR = auto()


_KINDS = {
    **dict.fromkeys(("exp", "expm1", "tanh", "erf", "atan", "log_ndtr"), _Kind.SATURATING),
    **dict.fromkeys(("sin", "cos", "tan"), _Kind.PERIODIC),
}


class Features(NamedTuple):
    kinds: list[_Kind]
    arguments: Function  # NaN in a branch that is not taken
    denominators: Function


@remembered
def features_of(function: Function, size: int) -> Features:
    """Of the slopes and the margins."""
    graph, sources = Graph(), sources_of(function, size)
    inputs = [graph.input(place) for place in range(function.arity)]
    copy, old = Copy(graph, function, inputs), Graph(function.nodes)
    in_use, add = copy.in_use(function.outputs), graph.add
    uses: dict[tuple[int, _Kind], int] = {}
    denominators: dict[int, None] = {}

    def follow(argument: int, kind: _Kind, condition: int) -> None:
        uses[argument, kind] = add("or", uses.get((argument, kind), graph.zero), condition)

    for number, (op, operands, _) in enumerate(function.nodes):
        if op not in (*_KINDS, "div", "pow"):
            continue
        x = unguarded(old, operands[op == "div"])
        moving = [old.nodes[y] for y in old.needed([x]) if sources[y]]
        ops, argument, is_used = {node[0] for node in moving}, copy.nodes[x], in_use[number]
        if "call" in ops:
            continue
        if op == "pow":  # `exp (p log |x|)`; near 1, where a sine turns, that is `p (x² - 1) / 2`
            power = copy.nodes[operands[1]]
            if sources[operands[1]]:
                follow(add("mul", power, add("log", argument)), _Kind.SATURATING, is_used)
            if ops & {"sin", "cos"}:
                below = add("sub", add("mul", argument, argument), graph.one)
                follow(add("mul", power, below), _Kind.SATURATING, is_used)
            is_negative = add("lt", power, graph.zero)
            argument = add("select", is_negative, argument, graph.one)
        if moving and op in _KINDS:
            follow(argument, _KINDS[op], is_used)
        elif moving:
            denominators[argument] = None
            is_curved = ops - {"input", "add", "sub", "neg", "mul"} or any(
                node[0] == "mul" and all(sources[y] for y in node[1]) for node in moving
            )
            if is_curved and "exp" not in ops:  # the argument of that is followed anyway
                follow(argument, _Kind.DENOMINATOR, is_used)
    unused = graph.constant(math.nan)
    arguments = [add("select", is_used, x, unused) for (x, _), is_used in uses.items()]
    return Features(
        [kind for _, kind in uses],
        graph.function(inputs, arguments),
        graph.function(inputs, list(denominators)),
    )


def _ends(system: System, step: Step) -> tuple[list[Number], list[Number]]:
    """Each is the time and the state."""
    now = system.bare(step.time)
    later = now + system.bare(step.length)
    return [now, *system.values(step.y)], [later, *system.values(step.trial.state)]


def _between(a: Sequence[Number], b: Sequence[Number], share: Number) -> list[Number]:
    return [x + share * (y - x) for x, y in zip(a, b)]


def coarseness(system: System, step: Step) -> Number:
    """At most 1 if the step is short enough to see each bump that it passes."""
    features, (start, end) = system.features, _ends(system, step)
    points = start, _between(start, end, _INSIDE), end
    worst: Number = 0.0
    samples = [system.at(features.arguments, time, y) for time, *y in points]
    for kind, a, inside, b in zip(features.kinds, *samples):
        bend = magnitude(inside - (a + _INSIDE * (b - a)))
        spread = magnitude(b - a) + 2.0 * bend
        if kind is _Kind.DENOMINATOR:
            least = lesser(magnitude(a), magnitude(b))
            ratio = select((a < 0.0) == (b < 0.0), div(bend, _MOST_BEND * least), 0.0)
        elif kind is _Kind.SATURATING:
            distance = greater(0.0, greater(lesser(a, b), -greater(a, b)) - 2.0 * bend)
            ratio = div(spread, _NEAR + _FAR * distance)
        else:
            ratio = spread * (1 / _NEAR)
        worst = greater(worst, ratio)  # which passes over a NaN
    return worst


def passes_a_pole(system: System, step: Step, is_wanted: Truth) -> Truth:
    """Closes in on a denominator's zero from both sides, and sees whether a slope grows on the way.

    A denominator that changes sign on the way and back again, as `1 + k / y` does, counts too.
    """
    features, (start, end) = system.features, _ends(system, step)
    size, count = len(start), len(features.denominators.outputs)
    before, after = (system.at(features.denominators, time, y) for time, *y in (start, end))
    flips = [(a < 0.0) != (b < 0.0) for a, b in zip(before, after)]
    if not system.may(is_due := is_wanted & any_of(flips)):
        return False
    slopes = system.values(system.slope(step.time, step.y))

    def closer(carried: list[Number]) -> tuple[Truth, list[Number]]:
        rounds, _, *rest = carried
        near, far = rest[: size + count], rest[size + count :]
        share: Number = 1.0
        for a, b in zip(near[size:], far[size:]):
            share = select((a < 0.0) != (b < 0.0), lesser(share, div(a, a - b)), share)
        time, *y = _between(near[:size], far[:size], _APPROACH * share)
        found = system.at(features.denominators, time, y)
        is_past = any_of([(a < 0.0) != (b < 0.0) for a, b in zip(near[size:], found)])
        values = system.at(system.slopes, time, y)
        noises = system.at(error_bounds(system.slopes, size - 1), time, y, *[0.0] * (size - 1))
        usual = [
            greater(magnitude(slope), magnitude(div(b - a, system.bare(step.length))))
            for slope, a, b in zip(slopes, start[1:], end[1:])
        ]
        is_pole = any_of(
            [magnitude(x) > _UNBOUNDED * (u + noise) for x, u, noise in zip(values, usual, noises)]
        )
        for flipped, a, b in zip(flips, before, found):
            is_pole = is_pole | negation(flipped) & ((a < 0.0) != (b < 0.0))
        point = [time, *y, *found]
        bracket = [*system.each(is_past, near, far), *point]
        goes_on = negation(is_pole) & (rounds + 1.0 < _ROUNDS)
        return goes_on, [rounds + 1.0, select(is_pole, 1.0, 0.0), *bracket]

    return system.repeat(is_due, closer, [0.0, 0.0, *start, *before, *end, *after])[1] != 0.0
