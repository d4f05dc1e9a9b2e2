"""Finds the layout of a model by running it: which draws can wait, as no weight depends on them.

A draw that is discrete, or not made equally often in all runs, has to wait. So has one whose
density changes when those are drawn anew. If a weight changes, the model is refused.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError
from dppl_runtime.inference.failures import IMPOSSIBLE, Failures, main_cause
from dppl_runtime.inference.gradient.layout import SOME_RUNS, Layout, Site, base_name
from dppl_runtime.inference.gradient.prior import MOST_TRIES, draw_to_start
from dppl_runtime.inference.gradient.scoring import untraced_randomness
from dppl_runtime.inference.gradient.unconstrained import dimension
from dppl_runtime.inference.runs import Model, SingleRun

_RUNS, _FEWEST_RUNS, _MOST_TERMS = 100, 12, 40_000  # terms of all runs together
_PROBED, _PROBES = 6, 4  # runs, and repeats of each
_WEIGHT = ""  # in place of a draw's name


@dataclass
class _Seen:
    """What a run did."""

    order: list[Site] = field(default_factory=list)  # draws and weights
    values: dict[str, list[Any]] = field(default_factory=lambda: defaultdict(list))
    densities: dict[str, float] = field(default_factory=lambda: defaultdict(float))


class _Surveying(SingleRun):
    def __init__(self, rng: np.random.Generator, model: Model, method: str) -> None:
        super().__init__(rng)
        self.model, self.method = model, method
        self.not_smooth: dict[str, str] = {}

    def visit(self, like: _Seen | None = None, anew: Collection[str] = ()) -> _Seen | None:
        """A run from the prior, or one like another but for some draws."""
        self.seen, self._like, self._anew = _Seen(), like, anew
        return None if self.run(self.model) is None else self.seen

    def choose(self, name: str, distribution: Distribution) -> Any:
        name, seen = base_name(name), self.seen
        known = self._like.values.get(name, ()) if self._like and name not in self._anew else ()
        place = len(seen.values[name])
        draw = known[place] if place < len(known) else draw_to_start(distribution, self.rng)
        if distribution._not_smooth:
            self.not_smooth[name] = distribution._not_smooth
            draw = self._unlikely(distribution, draw) if name in self._anew else draw
            seen.order.append(Site(name, 0))
        else:
            seen.densities[name] += float(distribution._log_density(draw))
            seen.order.append(Site(name, dimension(distribution)))
        seen.values[name].append(draw)
        return draw

    def _unlikely(self, distribution: Distribution, draw: Any) -> Any:
        """Often another possible value: a rare one may be just what a weight depends on."""
        if type(draw) not in (bool, int) or self.rng.random() < 0.4:
            return draw
        other = not draw if type(draw) is bool else int(self.rng.integers(2 * abs(draw) + 4))
        return other if distribution._log_density(other) > -math.inf else draw

    def add(self, log_weight: Any) -> None:
        self.seen.densities[_WEIGHT] += float(log_weight)
        self.seen.order.append(Site(_WEIGHT, 0))
        super().add(log_weight)

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self.method, what)

    def changed(self, run: _Seen, anew: Collection[str], later: Collection[str]) -> set[str]:
        """The other draws, and the weight, that turn out to depend on some draws."""
        for _ in range(_PROBES):
            self.failures.clear()
            if (other := self.visit(run, anew)) is None:
                if any(cause.reason == IMPOSSIBLE for cause in self.failures):
                    return {_WEIGHT}
                continue
            names = {*run.densities, *other.densities}.difference(later)
            if found := {
                name
                for name in names
                if not math.isclose(run.densities[name], other.densities[name], rel_tol=1e-7)
            }:
                return found
        return set()


def nowhere_to_start(method: str, failures: Failures) -> DpplError:
    return DpplError(
        f"`{method}` found no place to start: all {MOST_TRIES:,} draws from the prior have "
        f"weight 0{main_cause(failures)}"
    )


def survey(rng: np.random.Generator, model: Model, method: str) -> Layout:
    surveying = _Surveying(rng, model, method)
    runs = _live_runs(surveying)
    counts = [Counter(site.name for site in run.order) for run in runs]
    names = [name for name in dict.fromkeys(n for c in counts for n in c) if name != _WEIGHT]
    later = {  # each with the draw that is to blame, and why
        name: (name, surveying.not_smooth.get(name, SOME_RUNS))
        for name in names
        if name in surveying.not_smooth or len({count[name] for count in counts}) > 1
    }
    probed = runs[:_PROBED] + [max(runs, key=lambda r: len(r.values.get(n, ()))) for n in later]
    for run in probed if later else ():
        while found := surveying.changed(run, later, later):
            alone = (name for name in later if surveying.changed(run, [name], later))
            blame = later[next(alone, next(iter(later)))]
            if _WEIGHT in found:
                raise Layout(method).refusal(*blame)
            later |= dict.fromkeys(found, blame)
    kept = [[site for site in run.order if site.name not in later] for run in runs]
    if later and all(site.name == _WEIGHT for site in kept[0]):  # nothing is left to move
        raise Layout(method).refusal(*next(iter(later.values())))
    is_fixed = bool(later) and len(set(map(len, kept))) == 1
    return Layout(
        method,
        [site for site in kept[0] if site.name != _WEIGHT],
        frozenset(later),
        {name: max((run.values.get(name, []) for run in runs), key=len) for name in later},
        len(kept[0]) if is_fixed else None,
    )


def _live_runs(surveying: _Surveying) -> list[_Seen]:
    runs, terms = [], 0
    for tried in range(1, MOST_TRIES + 1):
        if run := surveying.visit():
            runs.append(run)
            terms += len(run.order)
        if runs and (tried >= _RUNS or terms > _MOST_TERMS and len(runs) >= _FEWEST_RUNS):
            return runs
    raise nowhere_to_start(surveying.method, surveying.failures)
