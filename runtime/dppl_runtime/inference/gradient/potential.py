"""A model's log density over real space, with its gradient: compiled if it can be traced."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.context import context, engine
from dppl_runtime.engines.choice import has_numba
from dppl_runtime.errors import DpplError, warn
from dppl_runtime.fused.density import CompiledDensity
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.inference.gradient.batches import results_at
from dppl_runtime.inference.gradient.culprit import Blaming
from dppl_runtime.inference.gradient.layout import INSTEAD, Layout
from dppl_runtime.inference.gradient.prior import MOST_TRIES, prior_points
from dppl_runtime.inference.gradient.scoring import Scoring
from dppl_runtime.inference.gradient.survey import nowhere_to_start, survey
from dppl_runtime.inference.gradient.traced import Tracing
from dppl_runtime.inference.methods import Start
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.runs import Model
from dppl_runtime.values.nests import flatten

_STARTS, _FEWEST_STARTS = 400, 40
_START_NODES = 20_000_000  # of all starts together
_FAR_BELOW = 30  # in log density, besides one for each dimension
_MOST_NAMED = 3
_CHECKED = 50  # samples whose weights are compared, where the density is not compiled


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
        self._refusal: Untraceable | None = None
        self._size = 1  # of the graph
        is_fused = engine() != "torchdiffeq" and has_numba()
        if not (is_fused and self._compile()):
            self.scoring.layout = survey(rng, model, method)
            if is_fused and self.layout.later:
                self._compile()
        self.dimension = self.layout.dimension

    @property
    def layout(self) -> Layout:
        return self.scoring.layout

    def _compile(self) -> bool:
        run = Tracing(self.rng, self.layout, self.scoring.has_jacobian, self._has_gradient)
        try:
            run.record(self.model)
            self._size, (prior, likelihood) = len(run.trace.graph.nodes), run.totals()
            if self.layout.later and run.layout.sites != self.layout.sites:
                raise Untraceable("its draws depend on a branch")
            if run.point:
                values = [prior + likelihood] if self._has_gradient else [prior, likelihood]
                self.compiled = CompiledDensity(run.trace, run.point, values, self._has_gradient)
        except Untraceable as refusal:
            self._refusal = refusal
            return False
        except DpplError:
            return False  # the runs on numbers find out whether there is anything to report
        self.scoring.layout, self._refusal = run.layout, None
        return True

    def say_if_slow(self) -> None:
        if self._refusal and self.dimension and context.depth <= 1:
            warn(
                f"`{self.layout.method}` runs this model in Python, hundreds of times slower: it "
                f"cannot be compiled, because {self._refusal}",
                self._refusal.line,
            )

    def starts(self, start: Start | None = None) -> np.ndarray:
        """Live draws from the prior, best first."""
        given, count = self.layout.placed(start or {}), _STARTS
        if self.compiled:
            count = min(count, max(_FEWEST_STARTS, _START_NODES // self._size))
        for tries in (count, *[MOST_TRIES // 10] * 10):
            points = prior_points(self.rng, self.model, self.layout, tries, given)
            densities = self.densities(points)
            if (live := np.count_nonzero(densities > -math.inf)) > 0:
                return points[np.argsort(-densities, kind="stable")[: min(live, _STARTS)]]
        if not start:
            survey(self.rng, self.model, self.layout.method)  # it knows the cause
        failures = results_at(self.rng, self.model, self.layout, points[:9], True)[0].failures
        raise nowhere_to_start(self.layout.method, failures)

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

    def _draws_at(self, point: np.ndarray) -> list[Any]:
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
        scores = has_dead or bool(self.layout.later) or not self.dimension
        outcome, priors = results_at(rng, self.model, self.layout, points, scores)
        if self.layout.later and outcome.samples.count:
            self._check_later_draws(points, outcome.log_weights, priors)
        return replace(outcome, log_weights=np.where(outcome.log_weights > -math.inf, 0, -math.inf))

    def _check_later_draws(self, points: np.ndarray, weights: np.ndarray, priors: Any) -> None:
        """The survey has seen the prior. This is the same check where the posterior is."""
        places = np.flatnonzero(weights > -math.inf)
        if self.compiled and self.scoring.has_jacobian:
            expected = self.densities(points[places])
        else:
            places, run = places[:: len(places) // _CHECKED + 1], Scoring(self.rng, self.layout)
            expected = np.array(
                [float(run.density(self.model, x)) for x in points[places].tolist()]
            )
        if not np.allclose((weights + priors)[places], expected, rtol=1e-6, atol=1e-2):
            names = " or ".join(f"`{name}`" for name in sorted(self.layout.later)[:_MOST_NAMED])
            raise DpplError(
                f"`{self.layout.method}` cannot run this model: in some runs a weight depends on "
                f"{names}, which it cannot move; {INSTEAD}"
            )
