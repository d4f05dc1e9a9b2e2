"""A model's log density over real space, with its gradient: compiled if it can be traced."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.context import context, engine
from dppl_runtime.engines.choice import can_compile
from dppl_runtime.errors import DpplError, warn
from dppl_runtime.fused.density import CompiledDensity
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.inference.failures import Failures
from dppl_runtime.inference.gradient.batches import results_at
from dppl_runtime.inference.gradient.culprit import Blaming
from dppl_runtime.inference.gradient.graph_results import GraphResults
from dppl_runtime.inference.gradient.graph_sampling import Ancestral
from dppl_runtime.inference.gradient.layout import Layout, Refused
from dppl_runtime.inference.gradient.model_graph import ModelGraph
from dppl_runtime.inference.gradient.prior import MOST_TRIES, listed, nowhere_to_start, prior_points
from dppl_runtime.inference.gradient.rejections import Rejections
from dppl_runtime.inference.gradient.scoring import Scoring
from dppl_runtime.inference.gradient.traced import Tracing
from dppl_runtime.inference.methods import Start
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.runs import Model
from dppl_runtime.values.nests import flatten

_STARTS, _FEWEST_STARTS = 400, 40
_START_WORK = 20_000_000  # operations of all starts together
_HOPELESS = -1e8  # a log density
_NARROWER = 10.0 ** -np.arange(0.5, 8, 0.5)
_FAR_BELOW = 30  # in log density, besides one for each dimension
_MOST_NAMED = 3


def _short(draw: Any) -> str:
    return f"[{', '.join(map(_short, draw))}]" if type(draw) is list else f"{float(draw):.3g}"


def _alive(densities: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(densities), densities, -math.inf)


class Potential:
    """Calling it gives the log density and its gradient; -inf and 0 where the weight is 0.

    A slope that is not finite, at a finite density, is given as 0 and reported by `doubts`. A
    Hamiltonian sampler stays exact with any force that depends on the point alone.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        model: Model,
        method: str,
        has_jacobian: bool = True,
        has_gradient: bool = True,
    ) -> None:
        self.rng, self.model, self._has_gradient = rng, model, has_gradient
        self.scoring = Scoring(rng, Layout(method), has_jacobian)
        self.compiled: CompiledDensity | None = None
        self.highest = -math.inf
        self._without_slope: tuple[float, np.ndarray, np.ndarray] | None = None  # the highest one
        self.rejections = Rejections(model, self.densities)
        self._refusal: Untraceable | None = None
        self.graph: ModelGraph | None = None
        self._trace(Tracing(rng, method, has_jacobian, has_gradient))
        if not self.graph:
            self.scoring.layout = listed(rng, model, self.layout)
        self.dimension = self.layout.dimension

    @property
    def layout(self) -> Layout:
        return self.scoring.layout

    def _trace(self, run: Tracing) -> None:
        is_fused = engine() != "torchdiffeq" and can_compile()
        try:
            graph = ModelGraph(run, self.model)
            self.scoring.layout = graph.layout
            if graph.refusal:
                raise graph.refusal
            self.graph = graph
            if is_fused and graph.inputs:
                self.compiled = graph.compiled(self._has_gradient)
        except Untraceable as refusal:
            self.scoring.layout = replace(self.layout, unproved=refusal)
            self._refusal = refusal if is_fused else None
        except Refused:
            raise
        except DpplError:
            pass  # the runs on numbers find out whether there is anything to report

    @cached_property
    def _reader(self) -> GraphResults | None:
        with suppress(Untraceable):
            return (
                GraphResults(self.graph)
                if self.compiled and self.graph and self.graph.is_whole
                else None
            )
        return None

    def say_if_slow(self) -> None:
        if self._refusal and self.dimension and context.depth <= 1:
            warn(
                f"`{self.layout.method}` runs this model in Python, hundreds of times slower: it "
                f"cannot be compiled, because {self._refusal}",
                self._refusal.line,
            )

    def prior_points(self, count: int, given: Mapping[int, Any] | None = None) -> np.ndarray:
        """As the function of that name gives them. Loops that the graph has are not run again."""
        if self.compiled and self.graph and self.graph.trace.attempts and not given:
            with suppress(Untraceable):
                return Ancestral(self.graph, given is None).points(self.rng, count)
        return prior_points(self.rng, self.model, self.layout, count, given)

    def starts(self, start: Start | None = None) -> np.ndarray:
        """Live draws from the prior, best first."""
        given, size = (
            self.layout.placed(start or {}),
            self.compiled.machine.work if self.compiled else 1,
        )
        count = min(_STARTS, max(_FEWEST_STARTS, _START_WORK // size))
        further = min(MOST_TRIES // 10, max(count, 10 * _START_WORK // size))
        for tries in (count, *[further] * 10):
            points = self.prior_points(tries, given)
            self.rejections.note_prior(tries, points, densities := self.densities(points), given)
            points, densities = self._with_narrower(points, densities)
            if (live := np.count_nonzero(densities > -math.inf)) > 0:
                return points[np.argsort(-densities, kind="stable")[: min(live, _STARTS)]]
        if not len(points):
            listed(self.rng, self.model, self.layout)  # it knows the cause
        failures = results_at(self.rng, self.model, self.layout, points[:9], True)[0].failures
        raise nowhere_to_start(self.layout.method, failures)

    def _with_narrower(
        self, points: np.ndarray, densities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under vague priors, most draws overflow the likelihood. Some are then drawn together,
        towards their median and towards the origin, and kept if they are far better than all."""
        if not len(points) or np.median(densities) > _HOPELESS:
            return points, densities
        median, is_given = np.median(points, 0), (points == points[0]).all(0)
        centres = median, np.where(is_given, median, 0.0)
        spread = points[np.arange(len(_NARROWER)) % len(points)] - median
        others = np.concatenate([centre + _NARROWER[:, None] * spread for centre in centres])
        is_better = (
            found := self.densities(others)
        ) > densities.max() + _FAR_BELOW + self.dimension
        return np.concatenate([points, others[is_better]]), np.append(densities, found[is_better])

    def densities(self, points: np.ndarray) -> np.ndarray:
        if not (self.compiled and self._has_gradient and len(points)):
            return _alive(sum(self.parts(points), np.zeros(len(points))))
        return self._evaluated(points)[0]

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log priors and the log likelihoods."""
        if not len(points):
            return np.empty(0), np.empty(0)
        if self.compiled:
            rows, faults = self.compiled(points)
            if not faults.any():
                return _alive(rows[:, 0]), _alive(rows[:, 1])
        outcome, priors = results_at(self.rng, self.model, self.layout, points, True)
        weights = outcome.log_weights if outcome.samples.count else np.full(len(points), -math.inf)
        return _alive(priors), _alive(weights)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        densities, gradients = self.at(point[None])
        return float(densities[0]), gradients[0]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        densities, gradients = self._evaluated(points)
        self.highest = max(self.highest, densities.max())
        if math.isfinite(densities.sum() + gradients.sum()):
            return densities, gradients
        self.rejections.note(points, densities)
        is_bad = ~np.isfinite(gradients)
        blind = np.where(is_bad.any(1), densities, -math.inf)
        if blind.max() > (self._without_slope or [-math.inf])[0]:
            self._without_slope = blind.max(), points[blind.argmax()].copy(), is_bad[blind.argmax()]
        return densities, np.where(is_bad | (densities == -math.inf)[:, None], 0.0, gradients)

    def _evaluated(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, faults = np.empty((len(points), self.dimension + 1)), np.ones(len(points), bool)
        if self.compiled:
            rows, faults = self.compiled(points)
        for place in faults.nonzero()[0]:
            rows[place, -1], rows[place, :-1] = self._by_autograd(points[place])
        return _alive(rows[:, -1]), rows[:, :-1]

    def _by_autograd(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            inputs = torch.tensor(point, requires_grad=True)
            density = self.scoring.density(self.model, inputs.unbind())
            if not (isinstance(density, Tensor) and density.requires_grad):
                return float(density), np.zeros(self.dimension)
            return density.item(), torch.autograd.grad(density, inputs)[0].numpy()

    def doubts(self) -> list[Doubt]:
        """Far below the posterior, where a wild step ends, an overflow does no harm."""
        if not self._without_slope:
            return []
        density, point, is_bad = self._without_slope
        if density < self.highest - _FAR_BELOW - self.dimension:
            return []
        problem = (
            "the gradient is not finite although the density is, as at "
            f"{self.described(point, np.flatnonzero(is_bad))}, so `{self.layout.method}` was "
            "blind to the slope there"
        )
        remedy = "rewrite the expression so that no part of it overflows or has an infinite slope"
        return [Doubt(problem, remedy, Blaming(self.scoring).line(self.model, point))]

    def failures(self, samples: np.ndarray) -> Failures:
        return self.rejections.failures(self.layout, samples)

    def _draws_at(self, point: np.ndarray) -> list[Any]:
        if self._reader:
            return list(self._reader.draws(point[None])[0].values)
        run = Scoring(np.random.default_rng(0), self.layout)
        run.at(self.model, point.tolist(), is_whole=True)
        return run.moved

    def bounded(self, point: np.ndarray) -> np.ndarray:
        """Which axes stand for a draw whose support has an end."""
        is_bounded, start = np.ones(self.dimension, bool), 0
        for site, draw in zip(self.layout.sites, self._draws_at(point)):
            axes, start = slice(start, start + site.size), start + site.size
            is_bounded[axes] = flatten(draw)[0] != point[axes].tolist()
        return is_bounded

    def described(self, point: np.ndarray, axes: np.ndarray) -> str:
        """The draws that the first few of some axes belong to, with their values at a point."""
        sites, names, values = self.layout.sites, self.layout.names(), self._draws_at(point)
        owners = np.repeat(np.arange(len(sites)), [site.size for site in sites])
        named = [at for at in dict.fromkeys(owners[axes].tolist()) if at < len(values)]
        return ", ".join(f"{names[at]} = {_short(values[at])}" for at in named[:_MOST_NAMED])

    def results(
        self, points: np.ndarray, rng: np.random.Generator, has_dead: bool = False
    ) -> Outcome:
        """The model's result at each point, in order, with weight 1, or 0 if the run fails."""
        if self._reader and not has_dead:
            outcome = self._reader.outcome(points)
        else:
            scores = has_dead or not self.dimension
            outcome = results_at(rng, self.model, self.layout, points, scores)[0]
        log_weights = np.where(outcome.log_weights > -math.inf, 0, -math.inf)
        if not (self.compiled and outcome.samples.count):
            return replace(outcome, log_weights=log_weights)
        return replace(outcome, log_weights=log_weights, points=points, graph=self.graph)
