"""A model's log density over real space, with its gradient: compiled if it can be traced."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.batch import wrap
from dppl_runtime.calling.sites import SiteNames
from dppl_runtime.context import apart, changed, engine
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.fused.density import CompiledDensity
from dppl_runtime.fused.kernel import Faulted
from dppl_runtime.graphs.tracing import Trace, Untraceable
from dppl_runtime.inference.failures import main_cause
from dppl_runtime.inference.gradient.culprit import Culprit
from dppl_runtime.inference.gradient.unconstrained import constrain, dimension, unconstrain
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.record import Record
from dppl_runtime.inference.runs import BatchRun, Model, Run, SingleRun, draw_one
from dppl_runtime.results.samples import Samples
from dppl_runtime.solvers.choice import has_numba
from dppl_runtime.values import ops
from dppl_runtime.values.tensors import plain

_PRIOR_DRAWS, _MOST_PRIOR_DRAWS = 400, 20_000
_FAR_BELOW = 30  # in log density, besides one for each dimension
_MOST_NAMED = 3
_INSTEAD = "use `LightweightMCMC`, `BPF` or `Importance`"
_Layout = list[tuple[str, int]]  # each draw's name and dimension, in order


class _Scoring(SingleRun):
    """A run at a given point or, without one, at a draw from the prior, which it records."""

    def __init__(self, rng: np.random.Generator, method: str) -> None:
        super().__init__(rng)
        self.method = method
        self.layout: _Layout | None = None

    def at(self, model: Model, point: list[Any] | None) -> Any:
        self.start(point)
        value = self.run(model)
        if value is not None:
            self.check_complete()
        return value

    def start(self, point: list[Any] | None) -> None:
        self.weight, self.is_drawing, self.point = 0.0, point is None, point or []
        self._names, self._used = SiteNames(), 0
        self._met: _Layout = []

    def _refuse(self, name: str, why: str) -> DpplError:
        return DpplError(
            f"`{self.method}` cannot run this model: the draw `{name}` {why}; {_INSTEAD}"
        )

    def check_complete(self) -> None:
        if self.layout is None:
            self.layout = self._met
        elif len(self._met) < len(self.layout):
            raise self._refuse(self.layout[len(self._met)][0], "happens in some runs only")

    def choose(self, name: str, distribution: Distribution) -> Any:
        if distribution._not_smooth:
            raise self._refuse(name, distribution._not_smooth)
        site, place = (self._names.next(name), dimension(distribution)), len(self._met)
        if self.layout is not None and self.layout[place : place + 1] != [site]:
            is_new = site not in self.layout[place:]
            raise self._refuse(
                (site if is_new else self.layout[place])[0], "happens in some runs only"
            )
        self._met.append(site)
        if self.is_drawing:
            self.point += unconstrain(distribution, draw_one(distribution, self.rng))
        self._used += site[1]
        draw, log_jacobian = constrain(distribution, self.point[self._used - site[1] : self._used])
        self.add(log_jacobian + distribution._log_density(draw))
        return draw

    def add(self, log_weight: Any) -> None:
        self._require_finite(float(plain(log_weight)))
        self.weight = self.weight + log_weight

    def uses_untraced_randomness(self, what: str) -> None:
        raise DpplError(f"`{self.method}` cannot run a model that uses {what}; {_INSTEAD}")


class _Tracing(_Scoring):
    def __init__(self, scoring: _Scoring, trace: Trace) -> None:
        super().__init__(scoring.rng, scoring.method)
        self.layout, self.trace = scoring.layout, trace
        self.rejected: Any = False
        self._sites, self._drawn = [], []

    def add(self, log_weight: Any) -> None:
        self.trace.effects += 1
        self.weight = self.weight + log_weight

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
        self.rejected = self.rejected | (self.trace.here() & failed)


class _Blaming(_Scoring):
    def __init__(self, scoring: _Scoring, culprit: Culprit) -> None:
        super().__init__(scoring.rng, scoring.method)
        self.layout, self.culprit = scoring.layout, culprit

    def add(self, log_weight: Any) -> None:
        super().add(log_weight)
        self.culprit.note_total(self.weight)


class _AtPoints(BatchRun):
    """Runs the model at many points at once, for its results."""

    def __init__(self, rng: np.random.Generator, points: np.ndarray) -> None:
        super().__init__(rng, len(points))
        self.columns = [wrap(column, self.lanes.frame) for column in points.T.copy()]

    def choose(self, distribution: Distribution) -> Any:
        start = self.lanes.part.store.get(self, 0)
        self.lanes.write(self, end := start + dimension(distribution))
        return constrain(distribution, self.columns[start:end])[0]


def _short(draw: Any) -> str:
    return f"[{', '.join(map(_short, draw))}]" if type(draw) is list else f"{float(draw):.3g}"


class Potential:
    """Calling it gives the log density and its gradient; -inf and 0 where the weight is 0.

    A slope that is not finite, at a finite density, is given as 0 and reported by `doubts`. A
    Hamiltonian sampler stays exact with any force that depends on the point alone.
    """

    def __init__(self, rng: np.random.Generator, model: Model, method: str) -> None:
        self.model, self.scoring = model, _Scoring(rng, method)
        self._highest = -math.inf
        self._without_slope: tuple[float, np.ndarray, np.ndarray] | None = None  # the highest one
        self.prior_points = self._explore()
        self.dimension = self.prior_points.shape[1]
        self.compiled = self._compile() if self.dimension else None

    def _explore(self) -> np.ndarray:
        """Live draws from the prior, best first."""
        scoring, found = self.scoring, []
        for tried in range(_MOST_PRIOR_DRAWS):
            if scoring.at(self.model, None) is not None:
                found.append((float(scoring.weight), scoring.point))
            if found and tried >= _PRIOR_DRAWS:
                break
        else:
            raise DpplError(
                f"`{scoring.method}` found no place to start: all {_MOST_PRIOR_DRAWS:,} draws from "
                f"the prior have weight 0{main_cause(scoring.failures)}"
            )
        scoring.failures.clear()  # nobody asked for these runs
        found.sort(key=lambda pair: -pair[0])
        return np.array([point for _, point in found], float)

    def _compile(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]] | None:
        if engine() == "torchdiffeq" or not has_numba():
            return None
        trace = Trace(is_density=True)
        run = _Tracing(self.scoring, trace)
        point = [trace.input(("point", index)) for index in range(self.dimension)]
        run.start(point)
        try:
            with apart(run=run, trace=trace, scopes=trace, audit=run.audit), run:
                trace.scope(self.model, ())
            return CompiledDensity(trace, point, ops.select(run.rejected, -math.inf, run.weight))
        except (Untraceable, DpplError):
            return None  # the runs on tensors find out whether there is anything to report

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            density, gradient = (self.compiled or self._by_autograd)(point)
        except Faulted:
            density, gradient = self._by_autograd(point)
        if not math.isfinite(density):
            return -math.inf, np.zeros(self.dimension)
        self._highest = max(self._highest, density)
        if math.isfinite(gradient.sum()):
            return density, gradient
        is_finite = np.isfinite(gradient)
        if not (is_finite.all() or self._without_slope and self._without_slope[0] >= density):
            self._without_slope = density, point.copy(), ~is_finite
        return density, np.where(is_finite, gradient, 0.0)

    def doubts(self) -> list[Doubt]:
        """Far below the posterior, where a wild step ends, an overflow does no harm."""
        if not self._without_slope:
            return []
        density, point, is_bad = self._without_slope
        if density < self._highest - _FAR_BELOW - self.dimension:
            return []
        with torch.enable_grad():
            inputs, culprit = torch.tensor(point, requires_grad=True), Culprit()
            with culprit:
                _Blaming(self.scoring, culprit).at(self.model, list(inputs.unbind()))
            line = culprit.line(inputs)
        problem = (
            "the gradient is not finite although the density is, as at "
            f"{self.described(point, np.flatnonzero(is_bad))}, so `{self.scoring.method}` was "
            "blind to the slope there"
        )
        remedy = "rewrite the expression so that no part of it overflows or has an infinite slope"
        return [Doubt(problem, remedy, line)]

    def described(self, point: np.ndarray, axes: np.ndarray) -> str:
        """The draws that the first few of some axes belong to, with their values at a point."""
        layout = self.scoring.layout or []
        owners = np.repeat(np.arange(len(layout)), [size for _, size in layout])
        run = _Blaming(self.scoring, Culprit())
        run.at(self.model, point.tolist())
        values = run.drawn().values
        named = [at for at in dict.fromkeys(owners[axes].tolist()) if at < len(values)]
        return ", ".join(f"{layout[at][0]} = {_short(values[at])}" for at in named[:_MOST_NAMED])

    def _by_autograd(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            inputs = torch.tensor(point, requires_grad=True)
            self.scoring.at(self.model, list(inputs.unbind()))
            density = self.scoring.weight
            if not (isinstance(density, Tensor) and density.requires_grad):
                return float(density), np.zeros(self.dimension)
            return density.item(), torch.autograd.grad(density, inputs)[0].numpy()

    def results(self, points: np.ndarray) -> Outcome:
        """The model's result at each point, in order, with weight 1, or 0 if the run fails."""
        run: Run
        try:
            run = _AtPoints(self.scoring.rng, points)
            with changed(repeats=1):
                outcome = Outcome.of_batch(run, run.run(self.model))
            places = run.lanes.frame.index_in(run.lanes.root)[: outcome.samples.count]
        except Unbatchable:
            run, live, drawn = self.scoring, {}, []
            for place, point in enumerate(points.tolist()):
                if (value := run.at(self.model, point)) is not None:
                    live[place] = value
                    drawn.append(run.drawn())
            samples, record = Samples.of(list(live.values())), Record.of(drawn, range(len(live)))
            outcome = Outcome(samples, np.zeros(len(live)), record, run.failures)
            places = np.array(list(live), int)
        if not len(places):
            return outcome
        index, log_weights = np.zeros(len(points), int), np.full(len(points), -math.inf)
        index[places] = np.arange(len(places))
        log_weights[places] = np.where(outcome.log_weights > -math.inf, 0.0, -math.inf)
        return outcome.picked(index, log_weights)
