"""From the record of an inference to the sites that its posterior remembers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.context import apart, context, engine, users_seed
from dppl_runtime.distributions.multivariate import LKJCholesky
from dppl_runtime.distributions.wiener import Wiener
from dppl_runtime.inference.audit.reruns import Rerun, _unnoticed
from dppl_runtime.inference.audit.watch import SOLVE
from dppl_runtime.inference.covariates import covariates
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.pointwise import Ledger, LeftOut, Point, base_name, noted
from dppl_runtime.inference.record import MOST_DRAWS, Draws
from dppl_runtime.inference.replay import replay
from dppl_runtime.inference.runs import Model
from dppl_runtime.inference.snapshot import Snapshot
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.sites import LEVELS, Observed, Sites
from dppl_runtime.results.statistics import equally_weighted

MOST_POINTS = 10**7  # runs times observed numbers
_MOST_RUNS = 100_000
_FEWEST_FOR_BANDS, _MOST_FOR_BANDS = 40, 1000  # runs, where there are too many points to keep
_REPEATS = 20  # for each solve of the inference, so that `auto` chooses the same engine
_CHANGED = "the model, or its data, has changed since the inference"


class Recall:
    """Keeps what it takes to work out the sites later. Making one costs next to nothing."""

    def __init__(self, model: Model, outcome: Outcome, seed: int) -> None:
        self._outcome, self._seed, self.inside = outcome, seed, context.inside
        self._state = {
            "settings": replace(context.settings, engine=engine(), tests=None, executor=None),
            "repeats": _REPEATS * max(outcome.suspects[SOLVE], 1),
            "seed": users_seed(),
        }
        snapshot = None if context.inside else Snapshot(model)
        self.model = snapshot.model if snapshot else model
        self._density = None if not snapshot or snapshot.is_whole else self._density_of_one()

    @contextmanager
    def _again(self) -> Iterator[None]:
        state = {"audit": Rerun(), "spent": {}, "progress": lambda count: None, **self._state}
        with guarded(self.inside), apart(**state), _unnoticed():
            yield

    def _density_of_one(self) -> float:
        """By which to tell a change in something that the snapshot could not copy."""
        run = self._outcome.record[int(self._outcome.log_weights.argmax())]
        with self._again():
            return float(replay(self.model, [run]).log_densities[0])

    def sites(self) -> Sites:
        record, picked = self._outcome.record, equally_weighted(self._outcome.log_weights)
        samples, notes = np.unique(picked), []
        draws: dict[str, np.ndarray] = {}
        is_whole = record.is_whole and len(samples) <= _MOST_RUNS
        runs = [record[at] for at in (samples if is_whole else _thinned(picked, _MOST_FOR_BANDS))]
        if is_whole:
            draws, varying = _named_draws(runs)
            if varying:
                notes.append(f"draws whose number varies are left out: {', '.join(varying)}")
        else:
            notes.append(
                f"draws and pointwise values are left out above {_MOST_RUNS:,} distinct samples, "
                f"or {MOST_DRAWS:,} draws in all"
            )
        try:
            observed = self._observed(runs, picked if is_whole else None, notes)
        except LeftOut as reason:
            observed = {}
            notes.append(f"the observations are left out: {reason}")
        return Sites(picked if is_whole else picked[:0], draws, observed, notes)

    def _observed(
        self, runs: Sequence[Draws], picked: np.ndarray | None, notes: list[str]
    ) -> dict[str, Observed]:
        """The runs are the distinct ones of `picked`, or without it have equal weights."""
        if self._density is not None and not math.isclose(
            self._density, self._density_of_one(), rel_tol=1e-5, abs_tol=1e-5
        ):
            raise LeftOut(_CHANGED)
        with self._again():
            # Two lanes with the same draws never part, so all that depends on a draw is a batch.
            survey, _ = noted(self.model, [runs[0]] * 2, self._seed)
            if not survey.size:  # a few more runs show whether that is chance
                noted(self.model, runs[:: 1 + len(runs) // _FEWEST_FOR_BANDS], self._seed, survey)
                return {}
        order = (
            np.arange(len(runs)) if picked is None else np.unique(picked, return_inverse=True)[1]
        )
        if len(runs) * survey.size > MOST_POINTS:
            notes.append(
                f"pointwise values are left out: {len(runs):,} samples of {survey.size:,} "
                f"observations are more than {MOST_POINTS:,}"
            )
            count = min(max(MOST_POINTS // 4 // survey.size, _FEWEST_FOR_BANDS), _MOST_FOR_BANDS)
            runs, picked = [runs[at] for at in _thinned(order, count)], None
            order = np.arange(len(runs))
        # A single sample, such as a mode, is simulated from many times for its band.
        is_single = len(runs) == 1 and survey.size * _MOST_FOR_BANDS <= MOST_POINTS
        lanes = [runs[0]] * _MOST_FOR_BANDS if is_single else runs
        with self._again():
            ledger, replayed = noted(self.model, lanes, self._seed, survey)
        if picked is not None and not _agree(
            self._outcome.samples.picked(np.unique(picked)),
            replayed.results.picked(np.arange(len(runs))),
        ):
            raise LeftOut("the model gives other results when it is run again on its own draws")
        order = np.arange(len(lanes)) if is_single else _thinned(order, 4 * _MOST_FOR_BANDS)
        kept = 0 if picked is None else len(runs)
        found = {name: _site(name, ledger, survey, order, kept) for name in survey.points}
        return {name: site for name, site in found.items() if site}


def _thinned(numbers: np.ndarray, count: int) -> np.ndarray:
    return numbers[:: math.ceil(len(numbers) / count)]


def _agree(recorded: Samples, again: Samples) -> bool:
    """Loosely, since an adaptive solver need not take the same steps in another batch."""
    for first, second in zip(recorded.columns or (), again.columns or ()):
        first, second = first.astype(float), second.astype(float)
        scale = float(np.abs(first[np.isfinite(first)]).max(initial=0))
        if np.isclose(first, second, 1e-3, 1e-3 * scale + 1e-6, equal_nan=True).mean() < 0.9:
            return False
    return True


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


def _site(
    name: str, ledger: Ledger, survey: Ledger, order: np.ndarray, kept: int
) -> Observed | None:
    """`order` picks runs with equal weights. The first `kept` runs keep their pointwise values."""
    points, surveyed = ledger.points[name], survey.points[name]
    densities = _joined(points, "log_likelihood", np.stack)
    has_values = all(point.value is not None for point in (*points, *surveyed))
    if not has_values or np.isnan(simulated := _joined(points, "simulated", np.concatenate)).any():
        if not densities.any():  # constraints that hold are no observations
            return None
        return Observed(name, densities[:kept] if kept else None)
    values = np.concatenate([point.value for point in points])
    scopes = [point.scope for point in surveyed if point.scope]
    label, columns = covariates(name, values, scopes) if len(scopes) == len(values) else (name, {})
    sizes = {np.size(point.value) for point in points}  # type: ignore[arg-type]
    shape = (len(points), *sizes) if len(sizes) == 1 and sizes != {1} else (len(values),)
    with np.errstate(all="ignore"):
        fitted, band = (
            np.quantile(table[order], LEVELS, axis=0, method="inverted_cdf").reshape(-1, *shape)
            for table in (_joined(points, "mean", np.concatenate), simulated)
        )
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


def _joined(points: Sequence[Point], part: str, join: Any) -> np.ndarray:
    return join([getattr(point, part) for point in points], 1)
