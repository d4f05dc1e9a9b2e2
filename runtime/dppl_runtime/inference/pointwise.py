"""Runs a model again on recorded draws, and notes what each observation gives."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.batching.batch import Batch, unwrap
from dppl_runtime.calling.naming import base_name
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.covariates import joined_columns
from dppl_runtime.inference.record import Draws, Record
from dppl_runtime.inference.replay import Alone, Replayed, Together, one_by_one
from dppl_runtime.inference.runs import BatchRun, Model, Run, SingleRun
from dppl_runtime.results.samples import Samples
from dppl_runtime.structure.hooks import following, version
from dppl_runtime.structure.rows import Notes, columns_of, current_rows
from dppl_runtime.values.kinds import LogWeight, Value
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.ops import is_number
from dppl_runtime.values.tensors import plain

OWN_STREAM = 2**32 - 1  # with that of a task, a simulation would repeat the noise of a draw
IRREGULAR = "the number of observations and weights differs between runs"


class LeftOut(BaseException):
    """The observations cannot be set side by side, for the reason in the message."""


class Points(NamedTuple):
    """All observations of one name. A weight, or a value that depends on a draw, has no value."""

    log_likelihood: np.ndarray  # by run and point
    values: np.ndarray | None = None  # the numbers of all points
    simulated: np.ndarray | None = None  # by run and number
    mean: np.ndarray | None = None
    sizes: set[int] | None = None  # how many numbers a point may have
    columns: Mapping[str, np.ndarray] = {}  # the other data in each point's row


@dataclass
class Point:
    """One observation or weight. Its arrays have a row for each run, and NaN for the unknown."""

    log_likelihood: np.ndarray
    value: np.ndarray | None = None  # its numbers, if they are the same in all runs
    simulated: np.ndarray | None = None
    mean: np.ndarray | None = None
    row: Notes = None


@dataclass
class Ledger:
    """The points of some runs, by name. A run's n-th use of a name is that name's n-th point."""

    runs: int
    rng: np.random.Generator
    expected: Ledger | None = None  # of a run that the others have to be like; None in that one
    points: dict[str, list[Point]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._uses: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.runs, int))

    def next_points(self, name: str, runs: np.ndarray) -> list[tuple[Point, Any]]:
        """Each with those of the lanes that have come to it."""
        uses, points = self._uses[name][runs], self.points.setdefault(name, [])
        self._uses[name][runs] += 1
        if (last := int(uses.max())) == len(points):
            if self.expected and last >= len(self.expected.points.get(name, ())):
                raise LeftOut(IRREGULAR)
            points.append(Point(np.full(self.runs, math.nan)))
        if uses.min() == last:
            return [(points[last], slice(None))]
        return [(points[use], uses == use) for use in np.unique(uses)]

    def check_complete(self) -> None:
        for name, points in (self.expected or self).points.items():
            if (self._uses[name] != len(points)).any():
                raise LeftOut(IRREGULAR)

    @property
    def size(self) -> int:
        """The numbers that are observed in one run. A weight counts as one."""
        points = [point for points in self.points.values() for point in points]
        return sum(1 if point.value is None else len(point.value) for point in points)


class ReplayedPoints:
    """For a model without a graph. `results` are those that it should give again, if known."""

    def __init__(
        self, model: Model, record: Record, first: int, seed: int, results: Samples | None
    ) -> None:
        self._model, self._record, self._seed, self._results = model, record, seed, results
        with following():
            # Two lanes with the same draws never part, so all that depends on a draw is a batch.
            self._first, _ = noted(version(model), [record[first]] * 2, seed)
        self.size = self._first.size

    def at(self, samples: np.ndarray, is_checked: bool = False) -> dict[str, Points]:
        runs = [self._record[at] for at in samples]
        ledger, replayed = noted(self._model, runs, self._seed, self._first)
        if (
            is_checked
            and self._results
            and not _agree(self._results.picked(samples), replayed.results)
        ):
            raise LeftOut("the model gives other results when it is run again on its own draws")
        return {name: _joined(ledger.points[name], own) for name, own in self._first.points.items()}


def _agree(recorded: Samples, again: Samples) -> bool:
    """Loosely, since an adaptive solver need not take the same steps in another batch."""
    for first, second in zip(recorded.columns or (), again.columns or ()):
        first, second = first.astype(float), second.astype(float)
        scale = float(np.abs(first[np.isfinite(first)]).max(initial=0))
        if np.isclose(first, second, 1e-3, 1e-3 * scale + 1e-6, equal_nan=True).mean() < 0.9:
            return False
    return True


def _joined(points: Sequence[Point], firsts: Sequence[Point]) -> Points:
    densities = np.stack([point.log_likelihood for point in points], 1)
    if any(point.value is None for point in (*points, *firsts)):
        return Points(densities)
    values, simulated, mean = (
        np.concatenate([getattr(point, part) for point in points], -1)
        for part in ("value", "simulated", "mean")
    )
    rows = [columns_of(point.row, getitem) for point in firsts]
    columns = joined_columns([{name: np.array([x]) for name, x in row.items()} for row in rows])
    return Points(densities, values, simulated, mean, {np.size(x.value) for x in points}, columns)  # type: ignore[arg-type]


def noted(
    model: Model, runs: Sequence[Draws], seed: int, expected: Ledger | None = None
) -> tuple[Ledger, Replayed]:
    try:
        ledger = Ledger(len(runs), np.random.default_rng([seed, OWN_STREAM]), expected)
        replayed = _AllNoted(runs, ledger).replay(model)
    except (Exception, SystemExit):  # noqa: BLE001  # as in `replay`
        ledger = Ledger(len(runs), np.random.default_rng([seed, OWN_STREAM]), expected)
        alone = (_OneNoted(draws, number, ledger) for number, draws in enumerate(runs))
        replayed = one_by_one(model, alone)
    if len(replayed.finished) < len(runs):
        raise LeftOut("the model fails when it is run again on its own draws")
    ledger.check_complete()
    return ledger, replayed


class _Noting(Run):
    """Notes each weight in place of applying it, so that no run ends of impossible data."""

    ledger: Ledger

    def _current_runs(self) -> np.ndarray:
        raise NotImplementedError

    def _simulate(self, distribution: Distribution) -> Any:
        raise NotImplementedError

    def observed(self, name: str, distribution: Distribution, value: Value) -> None:
        self._name = base_name(name or "")
        super().observed(name, distribution, value)

    def weighed(self, name: str, log_weight: LogWeight) -> None:
        self._name = base_name(name or "")
        super().weighed(name, log_weight)

    def uses_untraced_randomness(self, what: str) -> None:
        raise LeftOut(f"the model uses {what}, which cannot be run again")

    def _weighed(self, log_weight: LogWeight) -> list[tuple[Point, Any]]:
        runs = self._current_runs()
        density = np.broadcast_to(plain(unwrap(log_weight)), runs.shape)
        points = self.ledger.next_points(self._name, runs)
        for point, lanes in points:
            point.log_likelihood[runs[lanes]] = density[lanes]
        return points

    def _observed(self, distribution: Distribution, value: Value) -> None:
        self.require_valid(distribution)
        points = self._weighed(distribution._log_density(value))
        runs = self._current_runs()
        seen = as_table(value, len(runs))
        simulated = as_table(distribution._from_draw(self._simulate(distribution)), len(runs))
        is_drawn = any(type(leaf) is Batch for leaf in flatten(value)[0])
        if seen is None or simulated is None or seen.shape != simulated.shape:
            return
        if is_drawn and (not self.ledger.expected or (seen != seen[0]).any()):
            return
        for point, lanes in points:
            if point.simulated is None:
                point.value = seen[0].copy()
                point.simulated, point.mean = np.full((2, self.ledger.runs, len(seen[0])), math.nan)
                point.row = current_rows().latest if len(runs) > 1 else None
            if np.array_equal(point.value, seen[0]):  # type: ignore[arg-type]
                point.simulated[runs[lanes]] = simulated[lanes]
        with suppress(DpplError, AttributeError, ValueError):  # not every distribution has a mean
            mean = as_table(distribution._expectation(), len(runs))
            for point, lanes in points if mean is not None else ():
                point.mean[runs[lanes]] = mean[lanes]  # type: ignore[index]


def as_table(value: Value, width: int) -> np.ndarray | None:
    """A row of the value's numbers for each lane; None if it holds anything else."""
    leaves = flatten(value)[0]
    if not leaves or not all(map(is_number, leaves)):
        return None
    columns = [plain(unwrap(leaf)) for leaf in leaves]
    if width == 1:  # a model written by hand may observe a whole tensor
        return np.concatenate([column.ravel() for column in columns])[None]
    return np.stack([np.broadcast_to(column, (width,)) for column in columns], 1)


class _AllNoted(_Noting, Together):
    def __init__(self, runs: Sequence[Draws], ledger: Ledger) -> None:
        Together.__init__(self, runs)
        self.ledger, self.rng = ledger, ledger.rng

    def _current_runs(self) -> np.ndarray:
        return self.current_runs()

    def _simulate(self, distribution: Distribution) -> Any:
        return BatchRun.choose(self, distribution)

    def observe(self, distribution: Distribution, value: Value) -> None:
        self._once(self._observed, distribution, value)

    def factor(self, log_weight: LogWeight) -> None:
        self._once(lambda weight: self._weighed(weight) and None, log_weight)

    def keep_order(self, what: str) -> None:
        if "reference" in what:  # a rerun neither prints nor touches files
            raise Unbatchable(f"the model {what}")


class _OneNoted(_Noting, Alone):
    def __init__(self, draws: Draws, number: int, ledger: Ledger) -> None:
        Alone.__init__(self, draws, number)
        self.ledger, self.rng, self._runs = ledger, ledger.rng, np.array([number])

    def _current_runs(self) -> np.ndarray:
        return self._runs

    def _simulate(self, distribution: Distribution) -> Any:
        return SingleRun.choose(self, self._name, distribution)

    def observe(self, distribution: Distribution, value: Value) -> None:
        self._observed(distribution, value)

    def factor(self, log_weight: LogWeight) -> None:
        self._weighed(log_weight)
