"""A right-hand side with its switches locked, so that it is smooth throughout a step.

Each switch has a *mode*, the outcome that it is held at, and *margins*, which are negative once
that outcome is out of date. A loop that holds switches is one switch: its mode is what it started
from, and it takes its decisions from a second run on that.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from dppl_runtime.graphs.derivatives import Tangents, moved_by, moving_in_loop
from dppl_runtime.graphs.graph import SWITCHES, Function, Graph
from dppl_runtime.solvers.problem import Equations

# Modes that hold nothing: the switch is not set yet or is in a branch not taken, or it slides.
UNSET, _SLIDING = math.nan, math.inf
NONE, ALL = -1.0, -2.0  # in place of a margin's number

_Sides = tuple[int, int]  # the margins to the next outcome below, and above


class Margin(NamedTuple):
    is_kink: bool  # the slope has no jump there
    is_of_the_state: bool  # alone, so that it is no more exact than the state is


@dataclass(frozen=True, eq=False)
class Switches:
    """The functions take the time, the state, what is captured, and the modes."""

    modes: int
    kinds: tuple[Margin, ...]  # an event function has the last margin
    slope: Function  # to a fault and the slopes
    margins: Function
    both: Function  # to the slopes and the margins
    rates: Function  # of the margins, along the solution
    # Also takes the margin that was crossed, whether its switch slides from now on, whether those
    # that slid are locked again, and whether the event function takes its present sign.
    turn: Function
    feeds_a_path: bool  # the state is a Wiener path's time, so that no derivative may enter it


class _Switch:
    def __init__(self, function: Function, number: int, moving: set[int], first_fixed: int) -> None:
        self.number, (self.op, operands, self.body) = number, function.nodes[number]
        self.seeded = frozenset(p for p, operand in enumerate(operands[1:]) if operand in moving)
        self.kept = [  # of a loop's operands; a table, for one, is the same all along
            place
            for place, (op, _, label) in enumerate(function.nodes[x] for x in operands)
            if self.op == "loop" and not (op == "input" and label >= first_fixed)
        ]
        self.is_comparison = self.op in ("jump_lt", "jump_le", "kink")

    def mode(self, graph: Graph, operands: Sequence[int]) -> list[int]:
        """As the operands are now."""
        if self.op == "loop":
            return [graph.zero, *[operands[place] for place in self.kept]]
        return [graph.add(SWITCHES[self.op], *operands)]

    def locked(self, graph: Graph, operands: list[int], mode: list[int]) -> tuple[int, _Sides]:
        add, far, x = graph.add, graph.constant(math.inf), operands[-1]
        is_held = add("lt", mode[0], far)
        held, *kept = [add("select", is_held, *p) for p in zip(mode, self.mode(graph, operands))]
        result, following = held, add("add", held, graph.one)
        if self.op == "loop":
            result, sides = self._locked_loop(graph, operands, dict(zip(self.kept, kept)))
        elif self.is_comparison:
            rise, fall = add("sub", x, operands[0]), add("sub", operands[0], x)
            sides = add("select", held, rise, far), add("select", held, far, fall)
        elif self.op == "stair":
            sides = add("sub", x, held), add("sub", following, x)
        else:
            below, above = (add("load", *operands[:2], index) for index in (held, following))
            sides = (
                add("select", add("le", graph.zero, held), add("sub", x, below), far),
                add("select", add("lt", following, operands[1]), add("sub", above, x), far),
            )
        return result, (
            add("select", is_held, sides[0], far),
            add("select", is_held, sides[1], far),
        )

    def _locked_loop(
        self, graph: Graph, operands: list[int], kept: dict[int, int]
    ) -> tuple[int, _Sides]:
        count, far = len(self.body.outputs) - 1, graph.constant(math.inf)
        go, *held = [kept.get(place, operand) for place, operand in enumerate(operands)]
        carried = [*operands[1 : 1 + count], *held[:count], far, far]
        body = _locked_body(self.body, moving_in_loop(self.body, self.seeded))
        loop = graph.add("loop", go, *carried, *operands[1 + count :], *held[count:], detail=body)
        below, above = graph.parts(loop, len(carried))[-2:]
        return loop, (below, above)


def _find(
    function: Function, places: Sequence[int], outputs: Sequence[int], first_fixed: int
) -> list[_Switch]:
    """The switches that the outputs depend on, if these inputs move."""
    graph, inputs, _ = function.opened()
    moving, found = moved_by(graph, [inputs[place] for place in places]), []
    for number in graph.needed(outputs):
        op, operands, body = function.nodes[number]
        if (op in SWITCHES or op == "loop") and not moving.isdisjoint(operands):
            switch = _Switch(function, number, moving, first_fixed)
            if op != "loop" or _in_body(body, moving_in_loop(body, switch.seeded)):
                found.append(switch)
    return found


def _in_body(body: Function, moving: Sequence[int]) -> list[_Switch]:
    return _find(body, moving, body.outputs, len(body.outputs) - 1)


class Copy:
    """A function written into a graph, with modes for its switches."""

    def __init__(
        self,
        graph: Graph,
        function: Function,
        arguments: Sequence[int],
        switches: Sequence[_Switch] = (),
        mode_of: Callable[[_Switch, list[int]], list[int]] | None = None,
    ) -> None:
        self.graph, self.function = graph, function
        self.nodes: list[int] = []
        self.modes: dict[_Switch, list[int]] = {}
        self.sides: dict[_Switch, _Sides] = {}
        by_number = {switch.number: switch for switch in switches}
        for number, (op, operands, detail) in enumerate(function.nodes):
            given = [self.nodes[operand] for operand in operands]
            if mode_of and (switch := by_number.get(number)):
                self.modes[switch] = mode_of(switch, given)
                node, self.sides[switch] = switch.locked(graph, given, self.modes[switch])
            elif op == "input":
                node = arguments[detail]
            else:
                node = graph.add(SWITCHES.get(op, op), *given, detail=detail)
            self.nodes.append(node)
        self.outputs = [self.nodes[output] for output in function.outputs]

    def operands(self, switch: _Switch) -> list[int]:
        return [self.nodes[operand] for operand in self.function.nodes[switch.number][1]]

    def in_use(self, outputs: Sequence[int]) -> dict[int, int]:
        """For each node of the function, when the branches taken lead from it to these outputs."""
        graph, found = self.graph, {}
        reasons: dict[int, dict[int, None]] = defaultdict(dict)
        for output in outputs:
            reasons[output][graph.one] = None
        for number in reversed(range(len(self.nodes))):
            op, operands, _ = self.function.nodes[number]
            is_used = graph.zero
            for reason in reasons.pop(number, ()):
                is_used = graph.add("or", is_used, reason)
            found[number], conditions = is_used, [graph.one] * len(operands)
            if op == "select":
                conditions[1:] = self.nodes[operands[0]], graph.add("not", self.nodes[operands[0]])
            for operand, condition in zip(operands, conditions):
                reasons[operand][graph.add("and", is_used, condition)] = None
        return found


@lru_cache(maxsize=64)
def _locked_body(body: Function, moving: tuple[int, ...]) -> Function:
    """Carries its own values, those that decide, and the least margin on each side."""
    graph, count, switches = Graph(), len(body.outputs) - 1, _in_body(body, moving)
    own, held = ([graph.input((name, p)) for p in range(body.arity)] for name in ("own", "held"))
    least = [graph.input("below"), graph.input("above")]
    inputs = [*own[:count], *held[:count], *least, *own[count:], *held[count:]]
    deciding = Copy(graph, body, held)
    copy = Copy(graph, body, own, switches, lambda s, _: s.mode(graph, deciding.operands(s)))
    in_use = copy.in_use(body.outputs)
    for switch in switches:
        for side, margin in enumerate(copy.sides[switch]):
            is_less = graph.add("and", in_use[switch.number], graph.add("lt", margin, least[side]))
            least[side] = graph.add("select", is_less, margin, least[side])
    go, *following = deciding.outputs
    return graph.function(inputs, [go, *copy.outputs[1:], *following, *least])


def switches_of(equations: Equations) -> Switches | None:
    ops = equations.function.ops
    if not equations.has_event and ops.isdisjoint(SWITCHES):
        return None
    return (_built.__wrapped__ if "call" in ops else _built)(equations)


@lru_cache(maxsize=64)
def _built(equations: Equations) -> Switches | None:
    function, size = _with_event_as_switch(equations), equations.size
    switches = _find(function, range(1 + size), function.outputs[1:], 1 + size)
    event = None
    if equations.has_event:  # a switch even if it is constant
        event = _Switch(function, function.outputs[-1], set(), 1 + size)
        switches = [*(switch for switch in switches if switch.number != event.number), event]
    if not switches:
        return None
    graph = Graph()
    arguments = [graph.input(place) for place in range(function.arity)]
    modes = {
        switch: [graph.input((switch.number, index)) for index in range(1 + len(switch.kept))]
        for switch in switches
    }
    inputs = arguments + [mode for own in modes.values() for mode in own]
    copy = Copy(graph, function, arguments, switches, lambda switch, _: modes[switch])
    owners, margins = list[_Switch](), list[int]()
    for switch in switches:
        below, above = copy.sides[switch]
        one = [graph.add("select", modes[switch][0], below, above)]
        margins += one if switch.is_comparison else [below, above]
        owners += [switch] * (len(margins) - len(owners))
    slopes = copy.outputs[1 : 1 + size]
    rates = Tangents(graph, dict(zip(arguments, [graph.one, *slopes]))).of(margins)
    timed = moved_by(graph, arguments[:1])
    kinds = [Margin(s.op in ("kink", "search"), m not in timed) for s, m in zip(owners, margins)]
    orders = [graph.input(name) for name in ("crossed", "slides", "locks", "resets")]
    turned = _turned(copy, arguments, owners, event, orders)
    return Switches(
        len(inputs) - len(arguments),
        tuple(kinds),
        graph.function(inputs, copy.outputs[: 1 + size]),
        graph.function(inputs, margins),
        graph.function(inputs, slopes + margins),
        graph.function(inputs, rates),
        graph.function(inputs + orders, turned),
        _feeds_a_path(function, size),
    )


def _feeds_a_path(function: Function, size: int) -> bool:
    graph, inputs, _ = function.opened()
    moving = moved_by(graph, inputs[1 : 1 + size]) if "wiener" in function.ops else set()
    return any(op == "wiener" and operands[1] in moving for op, operands, _ in function.nodes)


def _with_event_as_switch(equations: Equations) -> Function:
    graph, inputs, outputs = equations.function.opened()
    if equations.has_event:
        outputs[-1] = graph.add("jump_lt", graph.zero, outputs[-1])
    return graph.function(inputs, outputs)


def _turned(
    old: Copy,
    arguments: list[int],
    owners: list[_Switch],
    event: _Switch | None,
    orders: list[int],
) -> list[int]:
    """The modes after a crossing.

    Only the crossed switch turns, with what follows from it. Another one that flips at the same
    time may move differently, and gets a crossing of its own. Kinks need none.
    """
    graph, (crossed, slides, locks, resets) = old.graph, orders
    add, sliding = graph.add, graph.constant(_SLIDING)
    numbers: dict[_Switch, list[int]] = defaultdict(list)
    for number, owner in enumerate(owners):
        numbers[owner].append(graph.constant(number))

    def any_of(conditions: Sequence[int]) -> int:
        return add("or", conditions[0], any_of(conditions[1:])) if conditions else graph.zero

    def mode_of(switch: _Switch, operands: list[int]) -> list[int]:
        before, now = old.modes[switch], switch.mode(graph, operands)
        if switch is event:
            return [add("select", resets, now[0], before[0])]
        is_crossed = any_of(
            [add("eq", crossed, n) for n in [*numbers[switch], graph.constant(ALL)]]
        )
        reasons = [is_crossed, add("not", add("lt", before[0], sliding))]
        reasons += [add("ne", a, b) for a, b in zip(operands, old.operands(switch)) if a != b]
        if switch.op in ("kink", "search"):
            reasons += [add("lt", margin, graph.zero) for margin in old.sides[switch]]
        first, *rest = [add("select", any_of(reasons), *pair) for pair in zip(now, before)]
        slides_on = add("and", add("eq", before[0], sliding), add("not", locks))
        return [
            add("select", add("or", slides_on, add("and", slides, is_crossed)), sliding, first),
            *rest,
        ]

    new = Copy(graph, old.function, arguments, list(old.modes), mode_of)
    in_use, modes = new.in_use(old.function.outputs[1:]), []
    for switch in numbers:
        first, *rest = new.modes[switch]
        modes += [add("select", in_use[switch.number], first, graph.constant(UNSET)), *rest]
    return modes
