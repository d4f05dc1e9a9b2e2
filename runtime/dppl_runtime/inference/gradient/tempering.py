"""Sequential Monte Carlo from the prior to the posterior (Del Moral, Doucet and Jasra, 2006).

The likelihood's power rises as far as leaves a set share of effective particles. After resampling,
Metropolis moves go on until the particles have forgotten where they were. The moves need no
gradient, so a lane of a kernel is one particle. Each half of the population proposes from the
other, which stands still meanwhile; that keeps the moves exact.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.methods import TemperedSMC
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.statistics import log_sum, systematic, weight_ess

_KEPT_SHARE = 0.7  # of the live particles, as the effective sample size of one step
_FEWEST_PARTICLES = 8
_FEWEST_SWEEPS, _MOST_SWEEPS, _SWEEPS_PER_AXIS = 3, 60, 6
_FORGOTTEN, _STUCK = 0.25, 0.75  # correlations with the start of the moves
_MOST_TEMPERATURES = 2000
_ACCEPTED = 0.3
_JUMPS = 0.15  # of the differential moves go the whole way, and so can land in another mode
_TAILS = 8.0  # degrees of freedom


@dataclass
class _Population:
    points: np.ndarray
    priors: np.ndarray
    likelihoods: np.ndarray

    def picked(self, index: np.ndarray) -> "_Population":
        return _Population(self.points[index], self.priors[index], self.likelihoods[index])


class _Moves:
    def __init__(self, rng: np.random.Generator, potential: Potential) -> None:
        self.rng, self.potential, self.rates = rng, potential, list[float]()
        self.sizes = {self._differential: 1.7 / math.sqrt(potential.dimension), self._drifting: 0.5}

    def _differential(self, points: np.ndarray, others: np.ndarray, size: float) -> tuple:
        """Along the difference of two others (ter Braak, 2006), which fits any mode's shape."""
        rng, count = self.rng, len(points)
        a, b = others[rng.integers(len(others), size=(2, count))]
        lengths = np.where(rng.random(count) < _JUMPS, 1.0, size * rng.lognormal(0, 0.5, count))
        blur = 1e-4 * size * others.std(0) * rng.standard_normal(points.shape)
        return points + lengths[:, None] * (a - b) + blur, 0.0

    def _drifting(self, points: np.ndarray, others: np.ndarray, size: float) -> tuple:
        """Crank-Nicolson around a fitted t distribution, which does not slow with the dimension."""
        rng, (count, axes) = self.rng, points.shape
        mean, widths = others.mean(0), others.std(0) + 1e-150
        scaled = (others - mean) / widths
        ridge = (1e-9 + (len(others) <= 2 * axes)) * np.eye(axes)
        root = np.linalg.cholesky(scaled.T @ scaled / len(others) + ridge)
        old = np.linalg.solve(root, ((points - mean) / widths).T).T
        spreads = (_TAILS + np.square(old).sum(1)) / rng.chisquare(_TAILS + axes, count)
        noise = np.sqrt(spreads)[:, None] * rng.standard_normal(points.shape)
        new = math.sqrt(1 - size**2) * old + size * noise
        before, after = (np.log(_TAILS + np.square(u).sum(1)) for u in (old, new))
        return mean + new @ root.T * widths, (_TAILS + axes) / 2 * (after - before)

    def sweep(self, population: _Population, power: float) -> None:
        halves = np.array_split(self.rng.permutation(len(population.points)), 2)
        for propose, size in self.sizes.items():
            accepted = 0
            for own, others in (halves, halves[::-1]):
                points, correction = propose(
                    population.points[own], population.points[others], size
                )
                priors, likelihoods = self.potential.parts(points)
                self.potential.rejections.note(points, priors + likelihoods)
                gain = priors - population.priors[own] + correction
                gain += power * (likelihoods - population.likelihoods[own])
                is_taken = np.log(self.rng.random(len(own))) < gain
                taken = own[is_taken]
                population.points[taken] = points[is_taken]
                population.priors[taken] = priors[is_taken]
                population.likelihoods[taken] = likelihoods[is_taken]
                accepted += len(taken)
            self.rates.append(accepted / len(population.points))
            self.sizes[propose] = min(1.0, size * math.exp(2 * (self.rates[-1] - _ACCEPTED)))

    def mix(self, population: _Population, power: float) -> float:
        """Sweep until the particles have forgotten their start; gives how much they remember."""
        start, memory = _features(population), [1.0]
        for sweeps in range(1, _MOST_SWEEPS + _SWEEPS_PER_AXIS * self.potential.dimension):
            self.sweep(population, power)
            correlations = (start * _features(population)).mean(0)
            # Between modes they may never forget; the likelihood tells whether they do within one.
            memory.append(max(correlations[-1], np.quantile(correlations, 0.9)))
            has_settled = correlations[-1] < _FORGOTTEN and sweeps >= 20
            is_level = has_settled and memory[-1] > 0.95 * memory[sweeps // 2]
            if sweeps >= _FEWEST_SWEEPS and memory[-1] < _FORGOTTEN or is_level:
                break
        return correlations[-1]


def _features(population: _Population) -> np.ndarray:
    """The standardised ranks of the coordinates and, last, of the likelihood."""
    columns = np.column_stack([population.points, population.likelihoods]).T.copy()
    ranks = np.array([np.sort(column).searchsorted(column) for column in columns], float).T
    return (ranks - ranks.mean(0)) / (ranks.std(0) + 1e-9)


def _rise(likelihoods: np.ndarray, most: float) -> float:
    """Of the power, by bisection of its logarithm."""
    live = likelihoods[likelihoods > -math.inf]
    wanted, low, high = _KEPT_SHARE * len(live), -700.0, math.log(most)
    if weight_ess(most * live) >= wanted:
        return most
    while high - low > 0.01:
        middle = (low + high) / 2
        is_safe = weight_ess(math.exp(middle) * live) >= wanted
        low, high = (middle, high) if is_safe else (low, middle)
    return math.exp(low)


def tempering(rng: np.random.Generator, model: Model, method: TemperedSMC) -> Outcome:
    count = method.particles
    if count < _FEWEST_PARTICLES:
        raise DpplError(f"`TemperedSMC` needs at least {_FEWEST_PARTICLES} particles")
    potential = Potential(rng, model, "TemperedSMC", has_gradient=False)
    if not potential.dimension:
        evidence = potential.parts(np.empty((1, 0)))[1].item()
        return replace(potential.results(np.empty((count, 0)), rng), log_evidence=evidence)
    points = potential.prior_points(count)
    population = _Population(points, *potential.parts(points))
    population.likelihoods[population.priors == -math.inf] = -math.inf
    potential.rejections.note_prior(count, points, population.likelihoods)
    if not (live := np.count_nonzero(population.likelihoods > -math.inf)):
        points = points if len(points) else np.zeros((count, potential.dimension))
        return replace(potential.results(points, rng, has_dead=True), log_evidence=-math.inf)
    moves, power, log_evidence, memory = _Moves(rng, potential), 0.0, 0.0, 0.0
    for _ in range(_MOST_TEMPERATURES):
        rise = _rise(population.likelihoods, 1 - power)
        log_weights, power = (
            rise * population.likelihoods,
            1.0 if rise == 1 - power else power + rise,
        )
        log_evidence += log_sum(log_weights) - math.log(count)
        population = population.picked(systematic(log_weights, count, rng))
        memory = max(memory, moves.mix(population, power))
        context.progress(1)
        if power == 1:
            break
    else:
        raise DpplError(f"`TemperedSMC` has not arrived after {_MOST_TEMPERATURES:,} temperatures")
    remedy, doubts = "try more particles, priors closer to the data, or `NUTS`", []
    if live < min(count / 10, 10 * potential.dimension + 20):
        doubts.append(Doubt(f"only {live} of {count} draws from the prior have any weight", remedy))
    if memory > _STUCK or count < 10 * potential.dimension:
        problem = "the particles have not mixed" if memory > _STUCK else "the particles are too few"
        doubts.append(Doubt(f"{problem}, so the evidence and the spread may be wrong", remedy))
    outcome = potential.results(population.points, rng)
    return replace(
        outcome,
        log_evidence=log_evidence,
        accept_rate=float(np.mean(moves.rates[-2:])),
        ess_bound=float(len(np.unique(population.points, axis=0))),
        doubts=doubts,
        failures=potential.failures(population.points) | outcome.failures,
    )
