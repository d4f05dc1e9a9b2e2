"""Which draws the weights depend on. That is reachability in the model's graph, so it is a proof.

An edge leads from each operand to its node, and from a draw's density and branch to the draw. A
draw that no gradient can move is made after sampling, with all that depends on it. If a weight is
among that, the model is refused. Runs in Python tell draws by name, so this goes by names too.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from dppl_runtime.graphs.arrays import ArrayGraph
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.structure.events import SOME_RUNS, Event, Flag, Irregular, Opaque, Site

_Literals = frozenset[tuple[int, bool]]  # conditions, each with whether it holds


class Obstacle(NamedTuple):
    """A draw that cannot be moved."""

    name: str
    why: str
    line: str
    weight: str | None = None  # the line of one that depends on it


def reachable(graph: Graph, sources: Iterable[int]) -> set[int]:
    """The sources, and all nodes that depend on one."""
    found = set(sources)
    for number in range(min(found, default=len(graph.nodes)), len(graph.nodes)):
        if not found.isdisjoint(graph.nodes[number][1]):
            found.add(number)
    return found


class Dependence:
    def __init__(self, graph: ArrayGraph, events: list[Event]) -> None:
        self._graph, self.events = graph, events
        self.later = frozenset[str]()  # the names of the draws to make after sampling
        self.unknown = set[int]()  # the nodes that have no value until then
        self.refusal: Untraceable | None = None  # of code that a weight depends on
        irregular = {event.name for event in events if type(event) is Irregular}
        found = {
            site.name: Obstacle(site.name, why, site.line)
            for site in self._draws()
            if (why := site.distribution._not_smooth or SOME_RUNS * (site.name in irregular))
        }
        self.obstacles = list(found.values())  # only the guilty one, if there is one
        self._opaque = [event for event in events if type(event) is Opaque]
        if found or self._opaque:
            self._analyse(set(found))

    def _draws(self) -> list[Site]:
        return [x for x in self.events if type(x) is Site and x.inputs is not None]

    def _analyse(self, names: set[str]) -> None:
        opaque = self._opaque
        self._spread(names, opaque, rejoins=True)
        if self._weight_after(names) is not None:
            lines = ((x, self._weight_after({x.name})) for x in self.obstacles)
            self.obstacles = [
                next(x._replace(weight=line) for x, line in lines if line is not None)
            ]
            return
        needed = [x for x in opaque if self._weight_after(set(), [x]) is not None]
        later, self.unknown = self._spread(names, [x for x in opaque if x not in needed])
        self.later = frozenset(later).difference(*(x.names for x in needed))
        self.refusal = needed[0].refusal if needed else None

    def _spread(
        self, names: set[str], opaque: Iterable[Opaque] = (), rejoins: bool = False
    ) -> tuple[set[str], set[int]]:
        """The draws and the nodes that depend on some draws and untraced code."""
        names, nodes = names.union(*(x.names for x in opaque)), [x.node for x in opaque]
        while True:
            inputs = [x for site in self._draws() if site.name in names for x in site.inputs or ()]
            found = reachable(self._graph, [*nodes, *inputs])
            if rejoins:
                self.events = _rejoined(self._graph, self.events, found)
                found = reachable(self._graph, found)
            more = {x.name for x in self._draws() if x.density in found or x.taken in found}
            if more <= names:
                return names, found
            names |= more

    def _weight_after(self, names: set[str], opaque: Iterable[Opaque] = ()) -> str | None:
        found = self._spread(names, opaque)[1]
        for x in self.events:
            if type(x) is Site and x.inputs is None and (x.density in found or x.taken in found):
                return x.line
            if type(x) is Opaque and x.weighs and x.node in found:
                return x.refusal.line
        return None


def _rejoined(graph: ArrayGraph, events: list[Event], conditions: set[int]) -> list[Event]:
    """All that follows an `if` in its function is traced on both sides. What is the same on both
    sides of one of these conditions does not depend on it, and is made one event again."""
    result: list[Event | None] = list(events)
    waiting: dict[tuple[Hashable, _Literals], list[int]] = {}
    for place, event in enumerate(events):
        if not isinstance(event, Site | Flag) or event.taken not in conditions:
            continue
        literals = _literals(graph, event.taken)
        for _ in range(len(literals)):
            twins = (
                (x, literals ^ {(x, True), (x, False)}) for x, _ in literals if x in conditions
            )
            node, twin = next(((x, t) for x, t in twins if waiting.get((event.key, t))), (0, None))
            if twin is None:
                break
            result[place], place = None, waiting[event.key, twin].pop(0)
            literals -= {(node, True), (node, False)}
            parts = [x if holds else graph.add("not", x) for x, holds in sorted(literals)]
            taken = reduce(lambda a, b: graph.add("and", a, b), parts, graph.one)
            result[place] = replace(events[place], taken=taken)  # type: ignore[type-var]
        waiting.setdefault((event.key, literals), []).append(place)
    return [event for event in result if event]


def _literals(graph: ArrayGraph, node: int) -> _Literals:
    op, operands, _ = graph.nodes[node]
    if op == "and":
        return _literals(graph, operands[0]) | _literals(graph, operands[1])
    if op == "gather":
        inside = _literals(graph, operands[0])
        return frozenset((graph.gather(x, operands[1]), holds) for x, holds in inside)
    if op == "not":
        return frozenset([(operands[0], False)])
    return frozenset([(node, True)])
