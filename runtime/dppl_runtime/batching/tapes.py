"""What a call has done so far, so that lanes can be brought back to any point of it.

Python cannot copy a running function. So each call of a generated function, a *scope*, keeps a
*tape* with the outcome of each draw, weight and inner call. Running the function again on that
tape repeats no effect, and arrives at the same point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dppl_runtime.batching.calls import TailCall
from dppl_runtime.batching.merging import Merger, Objects, kind_of
from dppl_runtime.batching.parts import Part
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.ops import is_number


@dataclass(frozen=True, slots=True)
class Recorded:
    """A tape entry whose lanes have come different ways, so that even its type may differ."""

    values: Objects


class Progress(NamedTuple):
    """How far a scope has come: its latest tail call, and that call's tape so far."""

    target: TailCall | Recorded | None  # unused in round 0, where the caller passes it again
    tape: list[Value]  # which may have grown since
    length: int
    round: int  # the number of tail calls


Suspension: TypeAlias = tuple[Progress, ...]  # of each open scope, the outermost first
# A place in a run: the round and the length of the tape, of each open scope. Along any run,
# addresses only grow.
Address: TypeAlias = tuple[tuple[float, int], ...]


def address_of(suspension: Suspension) -> Address:
    return tuple([(progress.round, progress.length) for progress in suspension])


class Waiting(NamedTuple):
    part: Part
    progress: Progress
    inner: Suspension  # of the scopes inside, if the part was on its way back to a suspension


Ended: TypeAlias = tuple[Part, Any]  # lanes, and what a function has returned for them


class Scope:
    __slots__ = ("jumped", "outer", "position", "returned", "round", "tape", "target", "waiting")

    def __init__(self, outer: Scope | None, target: Any = None) -> None:
        self.outer, self.target = outer, target
        self.tape: list[Value] = []
        self.position = self.round = 0
        self.waiting: list[Waiting] = []
        self.returned: list[Ended] = []
        self.jumped: list[Ended] = []  # with a tail call

    @property
    def is_parted(self) -> bool:
        return bool(self.waiting or self.returned or self.jumped)

    def progress(self) -> Progress:
        return Progress(self.target, self.tape, len(self.tape), self.round)

    def resume(self, progress: Progress) -> None:
        self.target, self.round = progress.target if progress.round else self.target, progress.round
        self.tape, self.position = progress.tape[: progress.length], 0


def merged_suspension(suspensions: Sequence[Suspension], merger: Merger) -> Suspension:
    """One for the lanes of several at the same address. A replay parts them where it has to."""
    merged = []
    for scopes in zip(*suspensions):
        first = scopes[0]
        columns = zip(*[scope.tape[: first.length] for scope in scopes])
        target = _entry([scope.target for scope in scopes], merger) if first.round else None
        tape = [_entry(column, merger) for column in columns]
        merged.append(Progress(target, tape, first.length, first.round))
    return tuple(merged)


def _entry(entries: Sequence[Value], merger: Merger) -> Value:
    if all(entry is entries[0] for entry in entries):
        return entries[0]
    if all(map(is_number, entries)) and len(set(map(kind_of, entries, merger.frames))) == 1:
        return merger.merged(list(entries))
    return Recorded(merger.objects([e.values if type(e) is Recorded else e for e in entries]))
