"""The constraint graph of the second pass.

A `Mark` is one modifier (A < P < N) or one effect (RANDOM < IMPURE < PURE). It starts at the top
and only falls. A `Rule` reads `target ≤ max(floor, premises…)`, so there is a best solution, and
it is kept up to date as rules arrive. A rule whose target is a `Need` is a check. Every fall
records its `Story`, which becomes the error message when a need is missed.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from dppl2pyro import limits
from dppl2pyro.check.unify import TooLarge
from dppl2pyro.diagnostics import Note
from dppl2pyro.syntax.source import Span

A, P, N = 0, 1, 2
RANDOM, IMPURE, PURE = A, P, N
LEVELS = {"A": A, "P": P, "N": N}

Trail = tuple[Note, ...]


@dataclass(frozen=True, slots=True)
class Origin:
    """Why something is differentiable, random or impure."""

    kind: str  # "diff", "annotation", "random", "infer" or "state"
    span: Span
    name: str


@dataclass(frozen=True, eq=False, slots=True)
class Need:
    """A place that takes nothing below `level`."""

    level: int
    kind: str  # a key of the tables in `stories.py`
    span: Span
    name: str
    subject: Span | None = None
    owner: str = ""


@dataclass(frozen=True, slots=True)
class Story:
    origin: Origin
    steps: Trail = ()
    before: Story | None = None


@dataclass(eq=False, slots=True)
class Mark:
    number: int
    level: int = N
    story: Story | None = None
    uses: list[Rule] = field(default_factory=list)
    is_final: bool = False  # it can fall no further


@dataclass(eq=False, slots=True)
class Rule:
    number: int
    premises: tuple[Mark, ...]  # the story follows the last one
    floor: int
    target: Mark | Need
    steps: Trail
    promotes: bool = False


# A constant. All constants share this mark, and no rule may lower it.
TOP = Mark(-1, is_final=True)


class Graph:
    def __init__(self) -> None:
        self.marks: list[Mark] = []
        self.rules: list[Rule] = []
        self.missed: list[tuple[Story, Need]] = []

    def mark(self) -> Mark:
        if len(self.marks) > limits.FLOW_NODES:
            raise TooLarge
        self.marks.append(Mark(len(self.marks)))
        return self.marks[-1]

    def source(self, target: Mark, level: int, origin: Origin) -> None:
        self._spread([(target, level, Story(origin))])

    def edge(self, premise: Mark, target: Mark | Need, steps: Trail = ()) -> None:
        self.rule((premise,), A, target, steps)

    def lowest(self, marks: list[Mark]) -> Mark:
        """A mark that is the minimum of the given ones."""
        marks = [mark for mark in dict.fromkeys(marks) if not is_constant(mark)]
        if len(marks) < 2:
            return marks[0] if marks else TOP
        result = self.mark()
        for mark in marks:
            self.edge(mark, result)
        return result

    def promoted(self, mark: Mark, context: Mark, steps: Trail) -> Mark:
        """T-Promote: a result is no lower than everything that it was made from."""
        if is_constant(mark) or is_constant(context):
            return TOP
        result = self.mark()
        self.rule((mark, context), A, result, steps, promotes=True)
        return result

    def rule(
        self,
        premises: tuple[Mark, ...],
        floor: int,
        target: Mark | Need,
        steps: Trail,
        promotes: bool = False,
    ) -> None:
        if target is TOP or any(map(is_constant, premises)):
            return
        rule = Rule(len(self.rules), premises, floor, target, steps, promotes)
        self.rules.append(rule)
        for premise in premises:
            if not premise.is_final:
                premise.uses.append(rule)
        self._spread(_fire(rule))

    def _spread(self, falls: list[tuple[Mark | Need, int, Story]]) -> None:
        for target, level, story in falls:  # grows as it is read: breadth first, short stories
            if level >= target.level or target is TOP:
                continue
            if isinstance(target, Need):
                self.missed.append((story, target))
                continue
            target.level, target.story = level, story
            for rule in target.uses:
                falls += _fire(rule)


def is_constant(mark: Mark) -> bool:
    return mark.is_final and mark.level == N


def _fire(rule: Rule) -> list[tuple[Mark | Need, int, Story]]:
    level = max(rule.floor, *[premise.level for premise in rule.premises])
    if level >= rule.target.level:
        return []
    first, last = rule.premises[0].story, rule.premises[-1].story
    assert first and last
    if rule.promotes and first.origin == last.origin:
        return [(rule.target, level, first)]  # the way through the function says more
    return [(rule.target, level, Story(last.origin, rule.steps, last) if rule.steps else last)]
