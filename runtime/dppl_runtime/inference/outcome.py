"""What one chunk of particles, or one chain, produces."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.inference.failures import Failures
from dppl_runtime.inference.record import Record
from dppl_runtime.inference.runs import BatchRun
from dppl_runtime.results.samples import Samples
from dppl_runtime.values.kinds import Value


class Doubt(NamedTuple):
    problem: str
    remedy: str = ""  # none: what usually helps the method
    where: str = ""  # none: the line of the `infer`

    @property
    def kind(self) -> tuple[str, ...]:
        """The same for the doubts of several chains that differ only in their numbers."""
        return re.sub(r"[-+\d.,e]*\d", "", self.problem), self.remedy, self.where


class Transition(NamedTuple):
    """The statistics of one step of NUTS, by ArviZ's names."""

    lp: float
    energy: float
    diverging: bool
    tree_depth: int
    n_steps: int
    step_size: float
    acceptance_rate: float


@dataclass(frozen=True)
class Outcome:
    samples: Samples
    log_weights: np.ndarray
    record: Record
    failures: Failures = field(default_factory=Counter)
    names: Sequence[str] = ()
    log_evidence: float | None = None
    accept_rate: float | None = None
    divergences: int | None = None
    ess_bound: float = math.inf  # what resampling, or a draw that never moved, hides
    sizes: Sequence[float] = ()  # a filter's effective sample size, for each number of the result
    doubts: Sequence[Doubt] = ()  # the method's own
    suspects: Counter[str] = field(default_factory=Counter)  # for the audit to look into
    steps: Mapping[str, np.ndarray] = field(default_factory=dict)  # the fields of `Transition`
    graph: Any = None  # the `ModelGraph`, if it was compiled in this process
    points: np.ndarray | None = None  # then, where each sample is in its coordinates

    @classmethod
    def empty(cls, failures: Failures) -> Outcome:
        return cls(Samples.of([]), np.empty(0), Record.of([], []), failures)

    @classmethod
    def of_batch(cls, run: BatchRun, result: Value) -> Outcome:
        if result is None:
            return cls.empty(run.failures)
        part, samples = run.lanes.part, Samples.of_lanes(result, run.lanes.frame)
        record = Record.of(run.journal, part.trails())
        return cls(samples, np.array(part.weights()), record, run.failures, run.names_of(result))

    @classmethod
    def joined(cls, outcomes: Sequence[Outcome]) -> Outcome:
        """The samples of all. What sums up over them is for the method to add."""
        first = outcomes[0]
        if len(outcomes) == 1:
            return replace(
                first, log_evidence=None, accept_rate=None, divergences=None, ess_bound=math.inf
            )
        doubts = {doubt.kind: doubt for outcome in outcomes[::-1] for doubt in outcome.doubts}
        has_graph = all(outcome.graph for outcome in outcomes)
        return cls(
            Samples.joined([outcome.samples for outcome in outcomes]),
            np.concatenate([outcome.log_weights for outcome in outcomes]),
            Record.joined([outcome.record for outcome in outcomes]),
            sum((outcome.failures for outcome in outcomes), Counter()),
            next((outcome.names for outcome in outcomes if outcome.samples.count), ()),
            doubts=list(doubts.values()),
            graph=first.graph if has_graph else None,
            points=np.concatenate([x.points for x in outcomes]) if has_graph else None,
            suspects=sum((outcome.suspects for outcome in outcomes), Counter()),
            steps={
                name: np.concatenate([outcome.steps[name] for outcome in outcomes])
                for name in first.steps
                if all(name in outcome.steps for outcome in outcomes)
            },
        )

    def picked(self, index: np.ndarray, log_weights: np.ndarray | None = None) -> Outcome:
        """Some of the samples, with new weights; without any, with equal ones."""
        return replace(
            self,
            samples=self.samples.picked(index),
            log_weights=np.zeros(len(index)) if log_weights is None else log_weights,
            record=self.record.picked(index),
            points=None if self.points is None else self.points[index],
            steps={name: column[index] for name, column in self.steps.items()},
        )

    def padded(self, count: int) -> Outcome:
        """Stand in for the runs that were cut short: weight 0, and some other run's value."""
        have = self.samples.count
        if have in (0, count):
            return self
        index = np.concatenate([np.arange(have), np.zeros(count - have, int)])
        return self.picked(index, np.append(self.log_weights, np.full(count - have, -math.inf)))

    def recording(self, most: float) -> Outcome:
        """With a record of at most about so many draws."""
        return replace(self, record=self.record.within(most, self.log_weights))
