"""Runs a model again on recorded draws: as one batch if it can, and else one run at a time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dppl_runtime.batching.lanes import Part
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.inference.record import Draws, Site
from dppl_runtime.inference.runs import BatchRun, Model, SingleRun
from dppl_runtime.results.samples import Samples
from dppl_runtime.values.kinds import LogWeight, SomeNumber, Value

_STRAYED = "the run makes other draws than the recorded ones"


class Stop(BaseException):
    """Ends a replay early. Its runs keep the density that they have so far, and have no result."""


@dataclass(frozen=True)
class Replayed:
    """A run that fails, or strays from its record, has density 0 and no result."""

    log_densities: np.ndarray  # for each run, of its draws and its weights together
    finished: np.ndarray  # the numbers of the runs that have a result, rising
    results: Samples


def replay(model: Model, runs: Sequence[Draws]) -> Replayed:
    """Chance that is no draw, as in an inner `infer`, is the same in each replay."""
    try:
        return Together(runs).replay(model)
    except (Exception, SystemExit):  # noqa: BLE001  # whatever it was, the runs alone show whose
        return one_by_one(model, (Alone(draws, number) for number, draws in enumerate(runs)))


def one_by_one(model: Model, runs: Iterable["Alone"]) -> Replayed:
    pairs = [run.replay(model) for run in runs]
    results = {number: result for number, (_, result) in enumerate(pairs) if result is not None}
    log_densities = np.array([density for density, _ in pairs])
    return Replayed(log_densities, np.array(list(results), int), Samples.of([*results.values()]))


def _scored(density: SomeNumber) -> Any:
    """A draw that has rounded to the edge of its support has no density to go by."""
    return np.where(density < math.inf, density, 0.0)


class Together(BatchRun):
    """All runs' draws lie in one row, with a gap after each run. A lane's trail is its next."""

    def __init__(self, runs: Sequence[Draws]) -> None:
        super().__init__(np.random.default_rng(0), len(runs))
        self._numbers: dict[Site | None, int] = {}
        sites = [site for run in runs for site in (*run.sites, None)]
        self._sites = np.array([self._numbers.setdefault(s, len(self._numbers)) for s in sites])
        self._recorded = [value for run in runs for value in (*run.values, None)]
        lengths = np.array([len(run.sites) + 1 for run in runs])
        self._owners = np.repeat(np.arange(len(runs)), lengths)
        self._log_densities = np.zeros(len(runs))
        self.lanes.enter(Part(self.lanes.frame, trail=lengths.cumsum() - lengths))

    def replay(self, model: Model) -> Replayed:
        finished, results = np.empty(0, int), Samples.of([])
        try:
            result = self.run(model)
        except Stop:
            return Replayed(self._log_densities, finished, results)
        log_densities = np.full(len(self._log_densities), -math.inf)
        if result is not None:
            owners = self.current_runs()
            log_densities[owners] = self._log_densities[owners]
            lanes = np.argsort(owners)
            lanes = lanes[log_densities[owners[lanes]] > -math.inf]
            finished = owners[lanes]
            results = Samples.of_lanes(result, self.lanes.frame).picked(lanes)
        return Replayed(log_densities, finished, results)

    def current_runs(self) -> np.ndarray:
        """The number of each lane's run."""
        return self._owners[self.lanes.part.trails()]

    def take(self, name: str, distribution: Distribution) -> Value:
        lanes, site = self.lanes, self._numbers.get((name, type(distribution)), -1)
        self.reject(self._sites[lanes.part.trails()] != site, _STRAYED)
        trails = lanes.part.trails()
        values = [self._recorded[at] for at in trails.tolist()]
        draw = values[0] if len(values) == 1 else self.spread(np.array(values))
        lanes.follow(trails + 1)
        self._count(_scored(self._values(distribution._draw_density(draw))))
        return draw

    def add(self, log_weight: LogWeight) -> None:
        super().add(log_weight)
        self._count(self._values(log_weight))

    def _count(self, log_density: SomeNumber) -> None:
        self._log_densities[self.current_runs()] += log_density


class Alone(SingleRun):
    def __init__(self, draws: Draws, number: int) -> None:
        super().__init__(np.random.default_rng(number))
        self._remaining = zip(*draws)

    def replay(self, model: Model) -> tuple[float, Value]:
        try:
            result = self.run(model)
        except Stop:
            return self.weight, None
        except (Exception, SystemExit):  # noqa: BLE001
            return -math.inf, None
        return self.weight, result

    def choose(self, name: str, distribution: Distribution) -> Value:
        site, draw = next(self._remaining, (None, None))
        self.reject(site != (name, type(distribution)), _STRAYED)
        self.add(_scored(float(distribution._draw_density(draw))))
        return draw
