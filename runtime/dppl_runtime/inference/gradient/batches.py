"""Runs of a model at many points at once, a lane for each."""

import math
from typing import Any

import numpy as np

from dppl_runtime.batching.batch import wrap
from dppl_runtime.calling.naming import base_name
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import Unbatchable
from dppl_runtime.inference.gradient.layout import Layout, Slot
from dppl_runtime.inference.gradient.scoring import Scoring, untraced_randomness
from dppl_runtime.inference.gradient.unconstrained import InRealSpace, constrain, dimension
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.record import Record
from dppl_runtime.inference.runs import BatchRun, Model
from dppl_runtime.results.samples import Samples


class InLayout(BatchRun):
    """A batch that knows where in a point each of its draws belongs."""

    def __init__(self, rng: np.random.Generator, layout: Layout, width: int) -> None:
        super().__init__(rng, width)
        self.layout = layout
        self._starts = np.cumsum([0, *(site.size for site in layout.sites)]).tolist()

    def here(self) -> np.ndarray:
        """Which of all lanes are running."""
        return self.lanes.frame.index_in(self.lanes.root)

    def take(self, name: str, distribution: Distribution) -> Any:
        self._name = base_name(name)
        return super().take(name, distribution)

    def choose(self, distribution: Distribution) -> Any:
        place = self.lanes.part.store.get(self, 0)
        if type(place) is not int:
            raise Unbatchable("its runs make different draws")
        if self._name in self.layout.later:
            return super().choose(distribution)
        if distribution._not_smooth:
            raise self.layout.refusal(self._name, distribution._not_smooth)
        self.layout.check(place, Slot(self._name, dimension(distribution)))
        self.lanes.write(self, place + 1)
        return self.choose_at(place, slice(*self._starts[place : place + 2]), distribution)

    def choose_at(self, place: int, axes: slice, distribution: Distribution) -> Any:
        raise NotImplementedError

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self.layout.method, what)


class _AtPoints(InLayout):
    """The lanes' weights are the likelihood; without `scores`, no observation is looked at."""

    def __init__(
        self, rng: np.random.Generator, layout: Layout, points: np.ndarray, scores: bool
    ) -> None:
        super().__init__(rng, layout, len(points))
        self.columns = [wrap(column, self.lanes.frame) for column in points.T.copy()]
        self.scores, self.priors = scores, np.zeros(len(points))

    def choose_at(self, place: int, axes: slice, distribution: Distribution) -> Any:
        draw, log_jacobian = constrain(distribution, self.columns[axes])
        if self.scores:
            if distribution._real_density:
                density = InRealSpace(distribution)._log_density(self.columns[axes])
            else:
                density = distribution._draw_density(draw) + log_jacobian
            self.priors[self.here()] += self._values(density)
        return draw

    def observe(self, distribution: Distribution, value: Any) -> None:
        if self.scores:
            super().observe(distribution, value)


def results_at(
    rng: np.random.Generator, model: Model, layout: Layout, points: np.ndarray, scores: bool
) -> tuple[Outcome, np.ndarray]:
    """The result at each point, with the log likelihood as its weight, and the log priors."""
    try:
        run = _AtPoints(rng, layout, points, scores)
        outcome = Outcome.of_batch(run, run.run(model))
        places, priors = run.here()[: outcome.samples.count], run.priors
    except Unbatchable:
        outcome, places, priors = _one_by_one(Scoring(rng, layout), model, points)
    if not len(places):
        return outcome, priors
    index, log_weights = np.zeros(len(points), int), np.full(len(points), -math.inf)
    index[places], log_weights[places] = np.arange(len(places)), outcome.log_weights
    return outcome.picked(index, log_weights), priors


def _one_by_one(
    run: Scoring, model: Model, points: np.ndarray
) -> tuple[Outcome, np.ndarray, np.ndarray]:
    live, drawn, weights, priors = {}, [], [], np.zeros(len(points))
    for place, point in enumerate(points.tolist()):
        if (value := run.at(model, point, is_whole=True)) is not None:
            live[place], priors[place] = value, float(run.prior)
            drawn.append(run.drawn())
            weights.append(float(run.weight) - priors[place])
    samples, record = Samples.of(list(live.values())), Record.of(drawn, range(len(live)))
    outcome = Outcome(samples, np.array(weights), record, run.failures)
    return outcome, np.array(list(live), int), priors
