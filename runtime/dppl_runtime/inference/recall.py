"""From the record of an inference to the sites that its posterior remembers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.calling.naming import base_name
from dppl_runtime.context import apart, context, engine, users_seed
from dppl_runtime.distributions.multivariate import LKJCholesky
from dppl_runtime.distributions.wiener import Wiener
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.inference.audit.reruns import Rerun, _unnoticed
from dppl_runtime.inference.audit.watch import SOLVE
from dppl_runtime.inference.covariates import covariates
from dppl_runtime.inference.gradient.graph_points import GraphPoints
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.ownership import Watched
from dppl_runtime.inference.pointwise import OWN_STREAM, LeftOut, Points, ReplayedPoints
from dppl_runtime.inference.record import MOST_DRAWS, Draws
from dppl_runtime.inference.replay import replay
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.runs.shortcuts import shortcuts
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.sites import LEVELS, Memory, Observed, Sites
from dppl_runtime.results.statistics import equally_weighted

MOST_POINTS = 10**7  # runs times observed numbers
_MOST_RUNS = 100_000
_FEWEST_FOR_BANDS, _MOST_FOR_BANDS = 40, 1000  # runs, where there are too many points to keep
_REPEATS = 20  # for each solve of the inference, so that `auto` chooses the same engine


class Recall:
    """Keeps what it takes to work out the sites later.

    That is the model's graph, or generated code with its arguments. Of any other model nothing is
    safe to keep, so `is_owned` is false, and the sites have to be asked for at once.
    """

    def __init__(self, model: Model, outcome: Outcome, seed: int) -> None:
        self._outcome, self._seed, self.inside = outcome, seed, context.inside
        self._state = {
            "settings": replace(context.settings, engine=engine(), tests=None, executor=None),
            "repeats": _REPEATS * max(outcome.suspects[SOLVE], 1),
            "seed": users_seed(),
        }
        self._model = model
        self._results: Samples | None = outcome.samples  # that it should give again
        self._density: float | None = None  # of one sample, if the model may change
        if isinstance(model, Watched):
            if not model.has_run:  # in this process
                self._density_of_one()
            if kept := model.kept():
                self._model, self.inside = kept, True
                self._results = outcome.samples if model.returns_its_result else None
            else:
                self._density = self._density_of_one()
        self.is_owned = self._density is None or bool(self._graph_points)

    @property
    def model(self) -> Model:
        if self._density is not None and not math.isclose(
            self._density, self._density_of_one(), rel_tol=1e-5, abs_tol=1e-5
        ):
            raise DpplError("the model of this fit, or its data, has changed since the inference")
        return self._model

    @contextmanager
    def _again(self) -> Iterator[None]:
        state = {"audit": Rerun(), "spent": {}, "progress": lambda count: None, **self._state}
        with guarded(self.inside), apart(**state), _unnoticed(), shortcuts():
            yield

    def _density_of_one(self) -> float:
        run = self._outcome.record[int(self._outcome.log_weights.argmax())]
        with self._again():
            return float(replay(self._model, [run]).log_densities[0])

    @cached_property
    def _graph_points(self) -> GraphPoints | None:
        graph, points = self._outcome.graph, self._outcome.points
        with suppress(Untraceable), self._again():
            if graph and points is not None:
                return GraphPoints(graph, points, np.random.default_rng([self._seed, OWN_STREAM]))
        return None

    def sites(self) -> Sites:
        record, picked = self._outcome.record, equally_weighted(self._outcome.log_weights)
        samples, notes = np.unique(picked), []
        draws: dict[str, np.ndarray] = {}
        if is_whole := record.is_whole and len(samples) <= _MOST_RUNS:
            draws, varying = _named_draws([record[at] for at in samples])
            if varying:
                notes.append(f"draws whose number varies are left out: {', '.join(varying)}")
        else:
            samples = _thinned(picked, _MOST_FOR_BANDS)
            notes.append(
                f"draws and pointwise values are left out above {_MOST_RUNS:,} distinct samples, "
                f"or {MOST_DRAWS:,} draws in all"
            )
        try:
            with self._again():
                observed = self._observed(samples, picked if is_whole else None, notes)
        except LeftOut as reason:
            observed = {}
            notes.append(f"the observations are left out: {reason}")
        return Sites(picked if is_whole else picked[:0], draws, observed, notes)

    def _observed(
        self, runs: np.ndarray, picked: np.ndarray | None, notes: list[str]
    ) -> dict[str, Observed]:
        """The runs are the distinct samples of `picked`, or without it have equal weights."""
        source = self._graph_points or ReplayedPoints(
            self._model, self._outcome.record, runs[0], self._seed, self._results
        )
        if not source.size:  # a few more runs show whether that is chance
            source.at(runs[:: 1 + len(runs) // _FEWEST_FOR_BANDS])
            return {}
        order = np.arange(len(runs)) if picked is None else np.searchsorted(runs, picked)
        if len(runs) * source.size > MOST_POINTS:
            notes.append(
                f"pointwise values are left out: {len(runs):,} samples of {source.size:,} "
                f"observations are more than {MOST_POINTS:,}"
            )
            count = min(max(MOST_POINTS // 4 // source.size, _FEWEST_FOR_BANDS), _MOST_FOR_BANDS)
            runs, picked = runs[_thinned(order, count)], None
            order = np.arange(len(runs))
        kept = 0 if picked is None else len(runs)
        if len(runs) == 1 and source.size * _MOST_FOR_BANDS <= MOST_POINTS:
            # A single sample, such as a mode, is simulated from many times for its band.
            runs, order = runs.repeat(_MOST_FOR_BANDS), np.arange(_MOST_FOR_BANDS)
        order = _thinned(order, 4 * _MOST_FOR_BANDS)
        found = {
            n: _site(n, points, order, kept) for n, points in source.at(runs, bool(kept)).items()
        }
        return {name: site for name, site in found.items() if site}


def remembered(model: Model, outcome: Outcome, seed: int) -> Memory:
    memory = Memory(recall := Recall(model, outcome, seed))
    if not recall.is_owned:
        memory.recall_now()
    return memory


def _thinned(numbers: np.ndarray, count: int) -> np.ndarray:
    return numbers[:: math.ceil(len(numbers) / count)]


def _named_draws(runs: Sequence[Draws]) -> tuple[dict[str, np.ndarray], list[str]]:
    """By run, with a further axis for a name that is drawn several times; and the other names."""
    layouts: dict[int, dict[str, list[int]]] = {}
    rows: dict[str, list[list[Any]]] = defaultdict(list)
    matrices = set()  # a draw holds their entries in one list
    previous: Sequence[Any] = ()
    for sites, values in runs:
        previous = previous if sites == previous else sites
        if (layout := layouts.get(id(previous))) is None:
            layout = layouts[id(previous)] = defaultdict(list)
            for place, (name, kind) in enumerate(sites):
                if _is_its_value(kind):
                    layout[base_name(name)].append(place)
                if kind is LKJCholesky:
                    matrices.add(base_name(name))
        for name, places in layout.items():
            rows[name].append([values[place] for place in places])
    draws = {}
    for name, table in rows.items():
        with suppress(ValueError):  # ragged
            if len(array := np.array(table)) == len(runs) and array.dtype.kind in "fib":
                if name in matrices:
                    array = array.reshape(*array.shape[:2], math.isqrt(array.shape[2]), -1)
                draws[name] = array[:, 0] if array.shape[1] == 1 else array
    return draws, [f"`{name}`" for name in rows if name not in draws]


def _is_its_value(kind: Any) -> bool:
    """The draw of a Wiener path is a seed, and that from a posterior a place among its samples."""
    return not issubclass(kind, Wiener | Posterior)


def _site(name: str, points: Points, order: np.ndarray, kept: int) -> Observed | None:
    """`order` picks runs with equal weights. The first `kept` runs keep their pointwise values."""
    densities, values, simulated, mean, sizes, columns = points
    if values is None or simulated is None or mean is None or np.isnan(simulated).any():
        if not densities.any():  # constraints that hold are no observations
            return None
        return Observed(name, densities[:kept] if kept else None)
    label, columns = covariates(name, values, columns)
    is_table = sizes and len(sizes) == 1 and sizes != {1}
    shape = (values.reshape(densities.shape[1], -1) if is_table else values).shape
    fitted, band = (_quantiles(table, order).reshape(-1, *shape) for table in (mean, simulated))
    kind = float if values.dtype.kind == "f" else int
    return Observed(
        label,
        densities[:kept] if kept else None,
        values.astype(kind).reshape(shape),
        simulated[:kept].astype(kind).reshape(-1, *shape) if kept else None,
        fitted,
        band,
        columns,
    )


def _quantiles(table: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of each column, at `LEVELS`; NaN if the column has any."""
    ranks = np.quantile(np.arange(len(order)), LEVELS, method="inverted_cdf").astype(int)
    columns = table.T[:, order].copy("C")
    columns.sort()
    return np.where(np.isnan(columns[:, -1]), math.nan, columns[:, ranks].T)
