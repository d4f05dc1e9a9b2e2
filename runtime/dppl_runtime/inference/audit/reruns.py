"""Runs draws of a posterior again with one thing changed, and leaves no sign of it."""

import io
import math
import sys
import time
import warnings
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from dppl_runtime.context import apart, context, is_rerun
from dppl_runtime.errors import current_line
from dppl_runtime.inference.audit.watch import suspicion
from dppl_runtime.inference.record import Draws
from dppl_runtime.inference.replay import Replayed, Stop, replay
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.runs.shortcuts import shortcuts
from dppl_runtime.solvers.methods import OdeMethod
from dppl_runtime.threads import process_wide
from dppl_runtime.values.kinds import Truth, Value

Operation = tuple[str, str]  # its source line, and what is undefined about it
_FEWEST_SOLVES = 16  # of a rerun, however long they take


@dataclass
class Rerun:
    """An `Audit` that notes the solves and undefined operations, and changes the chosen ones."""

    refined: Collection[str] = ()  # the lines of solves
    replaced: Collection[Operation] = ()
    deadline: float = math.inf  # in this thread's CPU time
    most_solves: float = math.inf
    count: int = 0  # of solves so far
    solves: dict[str, OdeMethod] = field(default_factory=dict)
    operations: dict[Operation, None] = field(default_factory=dict)
    notes: dict[tuple[str, str, str], None] = field(default_factory=dict)
    shadows: dict[Hashable, Value] | None = field(default_factory=dict)

    def method_for(self, method: OdeMethod) -> OdeMethod:
        if self.count >= _FEWEST_SOLVES and time.thread_time() > self.deadline:
            self.most_solves = self.count
        if self.count >= self.most_solves:
            raise Stop
        self.count += 1
        self.solves[line := current_line()] = method
        return method._refined() if line in self.refined else method

    def replaces(self, operation: str, is_undefined: Truth) -> bool:
        if not suspicion(is_undefined):
            return False
        self.operations[met := (current_line(), operation)] = None
        return met in self.replaced

    def note(self, line: str, finding: str, remedy: str) -> None:
        self.notes[finding, remedy, line] = None


class Trial:
    """Some runs of a model with their shares of the posterior, and what they give as they are."""

    def __init__(
        self, model: Model, runs: Sequence[Draws], shares: np.ndarray, repeats: int, seconds: float
    ) -> None:
        """A long series of solves is cut off after about `seconds`, at the same solve each time."""
        self._model, self._runs, self._repeats = model, runs, repeats
        self.met = Rerun(deadline=time.thread_time() + seconds)
        self.usual = self._replay(self.met)
        shares = np.where(self.usual.log_densities > -math.inf, shares, 0.0)
        self.shares = shares / (shares.sum() or 1)

    def varied(
        self, refined: Collection[str] = (), replaced: Collection[Operation] = ()
    ) -> Replayed:
        return self._replay(Rerun(refined, replaced, most_solves=self.met.most_solves))

    def _replay(self, rerun: Rerun) -> Replayed:
        settings = replace(context.settings, tests=None, executor=None)
        state = {"settings": settings, "repeats": self._repeats, "progress": lambda count: None}
        with apart(audit=rerun, spent={}, **state), _unnoticed(), shortcuts():
            return replay(self._model, self._runs)


@contextmanager
def _unnoticed() -> Iterator[None]:
    """The program's own effects know of the rerun. This is for those of Python code around it."""
    with (
        process_wide,
        torch.random.fork_rng([]),
        torch.no_grad(),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
        redirect_stdout(_Muted(sys.stdout)),
        redirect_stderr(_Muted(sys.stderr)),
    ):
        warnings.simplefilter("ignore", _RerunWarning)
        yield


class _Muted:
    """A stream that drops what a rerun writes, and passes on what other threads do."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(io.StringIO() if is_rerun() else self._stream, name)


class _MatchesInARerun(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return is_rerun()


class _RerunWarning(Warning, metaclass=_MatchesInARerun):
    """As a filter's category, it matches all warnings of a rerun, and none of other threads."""
