"""What one chunk of particles, or one chain, produces."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dppl_runtime.inference.runs import BatchRun, Failures
from dppl_runtime.results.samples import Samples


@dataclass(frozen=True)
class Outcome:
    samples: Samples
    log_weights: np.ndarray
    failures: Failures = field(default_factory=Counter)
    names: Sequence[str] = ()
    log_evidence: float | None = None
    accept_rate: float | None = None
    divergences: int | None = None
    ess_bound: float = math.inf  # what resampling, or a guide's misfit, hides from the weights
    doubt: str = ""  # a warning of the method's own

    @classmethod
    def of_batch(cls, run: BatchRun, result: Any) -> Outcome:
        if result is None:
            return cls(Samples.of([]), np.empty(0), run.failures)
        samples = Samples.of_lanes(result, run.lanes.frame)
        return cls(samples, np.array(run.lanes.part.weights()), run.failures, run.names_of(result))

    @classmethod
    def joined(cls, outcomes: Sequence[Outcome]) -> Outcome:
        """The samples of all. What sums up over them is for the method to add."""
        if len(outcomes) == 1:
            return cls(
                outcomes[0].samples,
                outcomes[0].log_weights,
                outcomes[0].failures,
                outcomes[0].names,
            )
        return cls(
            Samples.joined([outcome.samples for outcome in outcomes]),
            np.concatenate([outcome.log_weights for outcome in outcomes]),
            sum((outcome.failures for outcome in outcomes), Counter()),
            next((outcome.names for outcome in outcomes if outcome.samples.count), ()),
        )

    def padded(self, count: int) -> Outcome:
        """Stand in for the runs that were cut short: weight 0, and some other run's value."""
        have = self.samples.count
        if have in (0, count):
            return self
        index = np.concatenate([np.arange(have), np.zeros(count - have, int)])
        log_weights = np.concatenate([self.log_weights, np.full(count - have, -math.inf)])
        return replace(self, samples=self.samples.picked(index), log_weights=log_weights)
