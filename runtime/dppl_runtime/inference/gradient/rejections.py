"""Which of the points that had no density are worth a warning, and why they had none.

A compiled density is just -inf there, so the program is run again at some of them. Wide priors
always have a few such points, far from the data. A cause matters if it takes a sizeable share of
the prior, or if it is a wall that the posterior leans on.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dppl_runtime.inference.failures import BAD_WEIGHT, IMPOSSIBLE, Cause, Failures
from dppl_runtime.inference.gradient.batches import results_at
from dppl_runtime.inference.gradient.layout import Layout
from dppl_runtime.inference.gradient.prior import prior_points
from dppl_runtime.inference.runs import Model

_SIZEABLE = 0.1
_RERUNS = 200  # that tell the shares of the causes
_WAYS, _HALVINGS = 8, 20  # towards a wall, from the prior's points and from the latest
_SAMPLES, _BELOW = (
    100,
    3.0,
)  # the posterior ends so far, in log density, below the lowest of so many
_EDGE = Cause(
    "",
    "a draw has rounded to an edge of its support, where its density is infinite",
    remedy="use a prior that does not pile up there, or `Importance`",
)


class Rejections:
    def __init__(self, model: Model, densities: Callable[[np.ndarray], np.ndarray]) -> None:
        self._model, self._densities, self._rng = model, densities, np.random.default_rng(0)
        self._tries, self._unfinished = 0, 0
        self._given: Mapping[int, Any] | None = None
        self._of_prior, self._latest = list[np.ndarray](), list[np.ndarray]()

    def note_prior(
        self,
        tries: int,
        points: np.ndarray,
        densities: np.ndarray,
        given: Mapping[int, Any] | None = None,
    ) -> None:
        """Of so many runs from the prior, those that reached their last draw."""
        self._tries, self._unfinished, self._given = tries, tries - len(points), given
        self._of_prior = list(points[densities == -math.inf])

    def note(self, points: np.ndarray, densities: np.ndarray) -> None:
        """Points that a method has tried."""
        tried = points[densities == -math.inf][-_WAYS:]
        self._latest = [*self._latest, *tried[np.isfinite(tried).all(1)]][-_WAYS:]

    def failures(self, layout: Layout, samples: np.ndarray) -> Failures:
        """Those that matter to the posterior of which these are the samples."""
        with np.errstate(all="ignore"):
            return self._sizeable(layout) | self._causes(layout, self._walls(samples))

    def _sizeable(self, layout: Layout) -> Failures:
        """Overflows are left out: they are how a vague prior meets a likelihood of next to 0."""
        least, counts = _SIZEABLE * self._tries, Counter[Cause]()
        if self._unfinished >= least > 0:
            found, runs = Counter[Cause](), min(self._tries, _RERUNS)
            prior_points(self._rng, self._model, layout, runs, self._given, found)
            counts += _scaled(found, self._tries / runs)
        if len(self._of_prior) >= least > 0:
            points = self._of_prior[:_RERUNS]
            counts += _scaled(self._causes(layout, points), len(self._of_prior) / len(points))
        for cause in list(counts):
            if cause.is_overflow or cause.reason in (BAD_WEIGHT, IMPOSSIBLE):
                del counts[cause]
        return counts if counts.total() >= least else Counter()

    def _walls(self, samples: np.ndarray) -> list[np.ndarray]:
        """Where the density ends before it has faded, on ways from samples to rejected points."""
        if not len(outside := np.array(self._of_prior[:_WAYS] + self._latest)):
            return []
        samples = self._rng.permutation(samples)[:_SAMPLES]
        is_live = (densities := self._densities(samples)) > -math.inf
        if not is_live.any():
            return []
        inside = self._rng.choice(samples[is_live], len(outside))
        floor = densities[is_live].min() - _BELOW
        for _ in range(_HALVINGS):
            densities = self._densities(middle := (inside + outside) / 2)
            is_dead, is_high = densities == -math.inf, densities >= floor
            inside[is_high], outside[is_dead] = middle[is_high], middle[is_dead]
            inside, outside = inside[is_dead | is_high], outside[is_dead | is_high]
            if not len(outside):
                break
        return list(outside)

    def _causes(self, layout: Layout, points: list[np.ndarray]) -> Failures:
        if not points:
            return Counter()
        outcome, priors = results_at(self._rng, self._model, layout, np.array(points), True)
        causes = {cause: n for cause, n in outcome.failures.items() if cause.reason != IMPOSSIBLE}
        return Counter(causes) + Counter({_EDGE: int(np.count_nonzero(priors == math.inf))})


def _scaled(failures: Failures, factor: float) -> Failures:
    return Counter({cause: round(runs * factor) for cause, runs in failures.items()})
