"""Polymorphism in modifiers and effects.

A `let`-bound function is checked once, with nothing flowing in. Its `Summary` then says how each
output, each outer mark and each need depends on the inputs, with everything in between left out.
A use copies only that, so a chain of functions that each call the last one twice stays linear.
"""

import heapq
from dataclasses import dataclass
from itertools import product

from dppl2pyro.check.flows import A, Graph, Mark, N, Need, Rule, Trail
from dppl2pyro.check.marked import IN, OUT, Marked, positions, rebuilt

_MOST_STEPS = 16  # of a trail; a longer one keeps its two ends
_MOST_CONJUNCTIONS = 24  # per mark; beyond it they are weakened, which can only reject more
_MOST_PREMISES = 6


@dataclass(frozen=True, slots=True)
class Clause:
    """`… ≤ max(floor, premises…)`. The story follows `main`, along `steps`."""

    premises: frozenset[Mark]
    floor: int
    main: Mark
    steps: Trail


class _Clauses:
    """The minimum of some clauses. One that another implies is not added."""

    def __init__(self) -> None:
        self.all: list[Clause] = []
        self._singles: dict[Mark, Clause] = {}
        self._conjunctions: list[Clause] = []

    def implying(self, clause: Clause) -> Clause | None:
        singles = [self._singles[mark] for mark in clause.premises if mark in self._singles]
        for known in [*sorted(singles, key=lambda c: c.main.number), *self._conjunctions]:
            if known.floor <= clause.floor and known.premises <= clause.premises:
                return known
        return None

    def add(self, clause: Clause) -> bool:
        if self.implying(clause):
            return False
        crowded = len(self._conjunctions) >= _MOST_CONJUNCTIONS
        if len(clause.premises) > (1 if crowded else _MOST_PREMISES):
            clause = Clause(frozenset([clause.main]), clause.floor, clause.main, clause.steps)
        if len(clause.premises) == 1:
            self._singles[clause.main] = clause
        else:
            self._conjunctions.append(clause)
        self.all.append(clause)
        return True


@dataclass(frozen=True)
class Summary:
    type: Marked
    inputs: frozenset[Mark]
    outputs: tuple[Mark, ...]
    rules: tuple[tuple[Mark | Need, Clause], ...]

    def instantiate(self, graph: Graph) -> Marked:
        if not self.inputs:
            return self.type
        fresh: dict[Mark | Need, Mark] = {}

        def renew(mark: Mark) -> Mark:
            fresh[mark] = graph.mark()
            return fresh[mark]

        type = rebuilt(self.type, renew, True)
        for mark in self.outputs:  # what holds whatever the inputs are
            graph.edge(mark, fresh[mark])
        for target, clause in self.rules:
            others = sorted(clause.premises - {clause.main}, key=lambda mark: mark.number)
            premises = tuple(fresh.get(mark, mark) for mark in [*others, clause.main])
            graph.rule(premises, clause.floor, fresh.get(target, target), clause.steps)
        return type


@dataclass(frozen=True)
class Extent:
    """Where in the graph a definition starts."""

    first_mark: int
    first_rule: int

    @classmethod
    def from_here(cls, graph: Graph) -> "Extent":
        return cls(len(graph.marks), len(graph.rules))


def summarise(graph: Graph, extent: Extent, interfaces: list[Marked]) -> list[Summary]:
    """Summarise definitions that were checked together. No rule may yet lower their inputs."""
    _finalise(graph, extent)
    return [_summary(extent, interface) for interface in interfaces]


def _finalise(graph: Graph, extent: Extent) -> None:
    """Settle the definition's marks, except those that an outer mark may still lower."""
    still_open: set[Mark] = set()
    pending = [
        rule
        for rule in graph.rules[extent.first_rule :]
        if any(p.number < extent.first_mark and not p.is_final for p in rule.premises)
    ]
    for rule in pending:
        target = rule.target
        if isinstance(target, Need) or target.number < extent.first_mark:
            continue
        if target not in still_open:
            still_open.add(target)
            pending += target.uses
    for mark in graph.marks[extent.first_mark :]:
        mark.is_final = mark not in still_open


def _summary(extent: Extent, interface: Marked) -> Summary:
    places = list(positions(interface))
    inputs = list(dict.fromkeys(mark for mark, way in places if way != OUT))
    outputs = tuple(dict.fromkeys(mark for mark, way in places if way != IN))
    clauses: dict[Mark, _Clauses] = {mark: _Clauses() for mark in inputs}
    for mark in inputs:
        clauses[mark].add(Clause(frozenset([mark]), A, mark, ()))
    leaving: dict[Mark | int, _Clauses] = {}
    rules: list[tuple[Mark | Need, Clause]] = []
    waiting = {rule.number: rule for mark in inputs for rule in mark.uses}
    queue = sorted(waiting)
    while queue:
        rule = waiting.pop(heapq.heappop(queue))
        target = rule.target
        found = [clause for clause in _conclusions(rule, clauses) if clause.floor < target.level]
        if isinstance(target, Need) or target.number < extent.first_mark:
            # One need of each level is enough to reject a use.
            key = target.level if isinstance(target, Need) else target
            known = leaving.setdefault(key, _Clauses())
            rules += [(target, known.all[-1]) for clause in found if known.add(clause)]
        else:
            known = clauses.setdefault(target, _Clauses())
            if sum(known.add(clause) for clause in found):
                for use in target.uses:
                    if use.number not in waiting:
                        waiting[use.number] = use
                        heapq.heappush(queue, use.number)
    rules += [(m, c) for m in outputs if m in clauses for c in clauses[m].all if c.main is not m]
    return Summary(interface, frozenset(inputs), outputs, tuple(rules))


def _conclusions(rule: Rule, clauses: dict[Mark, _Clauses]) -> list[Clause]:
    """What the rule makes of its premises' clauses."""
    known = [clauses.get(premise) or _Clauses() for premise in rule.premises]
    found = []
    options: list[list[Clause | Mark]] = []
    for index, premise in enumerate(rule.premises):
        options.append([premise] if premise.level < N or not premise.is_final else [])
        for clause in known[index].all:
            # Usually one premise's clause implies the other's, and there is no product to take.
            if all(other.implying(clause) for other in known if other is not known[index]):
                by_context = rule.promotes and index > 0
                steps = rule.steps if by_context or not rule.promotes else ()
                found.append(_joined([clause], rule.floor, steps))
            else:
                options[-1].append(clause)
    for choice in product(*options):
        if any(isinstance(option, Clause) for option in choice):
            found.append(_joined(list(choice), rule.floor, rule.steps))
    return found


def _joined(choice: list[Clause | Mark], floor: int, steps: Trail) -> Clause:
    """The conjunction of clauses and of marks, which stand for what holds without any input."""
    premises: set[Mark] = set()
    for option in choice:
        if isinstance(option, Clause):
            premises |= option.premises
            floor, last = max(floor, option.floor), option
        elif option.is_final:
            floor = max(floor, option.level)
        else:
            premises.add(option)
    trail = last.steps + steps
    if len(trail) > _MOST_STEPS:
        trail = trail[: _MOST_STEPS // 2] + trail[-_MOST_STEPS // 2 :]
    return Clause(frozenset(premises), floor, last.main, trail)
