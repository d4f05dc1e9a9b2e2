"""MAP: the highest point of the density as written."""

import math
from dataclasses import replace

import numpy as np

from dppl_runtime.inference.gradient.modes import MOST_DIMENSIONS, spread_starts
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.gradient.start import Coordinates, climb, scaled_like, whitening
from dppl_runtime.inference.methods import MAP
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.runs import Model

_STEPS, _ROUNDS, _LEAST_GAIN = 300, 8, 1e-13
_SETTLED = 1e-6  # in log density, the gain of a whole round
_FAR_OUT = 25.0  # in real space: e^-25 of the way from an end of the support
_TIE, _APART = 1e-3, 0.1  # of two peaks: in log density, and in the spread of the prior
_NO_MODE = "use `NUTS`, a non-centred form of a hierarchy, or priors that vanish at their ends"


def maximum(rng: np.random.Generator, model: Model, method: MAP) -> Outcome:
    potential = Potential(rng, model, "MAP", has_jacobian=False)
    if not potential.dimension:
        potential.layout.placed(method.init or {})
        return potential.results(np.empty((1, 0)), rng)
    potential.say_if_slow()
    draws = potential.starts(method.init)
    scaled, effort = scaled_like(potential, draws), 1 if potential.compiled else 4
    starts = spread_starts(draws / scaled.basis, effort)[: 1 if method.init else None]
    densities, peaks = climb(scaled, starts, _STEPS // effort)
    peak, best = peaks[densities.argmax()], densities.max()
    for _ in range(_ROUNDS):
        basis = whitening(scaled, peak) if len(peak) <= MOST_DIMENSIONS else None
        basis = scaled.basis if basis is None else scaled.basis[:, None] * basis
        space = Coordinates(potential, scaled.points(peak), basis)
        (density,), (top,) = climb(space, 0 * peak[None], _STEPS, _LEAST_GAIN)
        peak, gain, best = space.points(top) / scaled.basis, density - best, density
        if gain < _SETTLED:
            break
    point, doubts = scaled.points(peak), potential.doubts()
    if len(axes := _rising(potential, point)):
        problem = "the density has no highest point: it rises without end beyond "
        doubts = [Doubt(problem + potential.described(point, axes), _NO_MODE)]
    elif gain >= _SETTLED:
        doubts.append(Doubt("the search for the mode has not converged", _NO_MODE))
    elif others := [p for d, p in zip(densities, peaks) if _is_rival(scaled, peak, best, p, d)]:
        axes = np.argsort(-np.abs(others[0] - peak))
        problem = f"the density is as high at {potential.described(scaled.points(others[0]), axes)}"
        doubts.append(Doubt(problem, "tell the two apart in the priors, or choose one with `init`"))
    return replace(potential.results(point[None], rng), doubts=doubts)


def _rising(potential: Potential, point: np.ndarray) -> np.ndarray:
    """The axes that have run off to an end of their support, with the density still rising."""
    is_far = potential.bounded(point) & (np.abs(point) > _FAR_OUT)
    slopes = potential(np.where(is_far, np.sign(point) * _FAR_OUT, point))[1]
    return np.flatnonzero(is_far & (slopes * np.sign(point) > 1e-2))


def _is_rival(
    space: Coordinates, peak: np.ndarray, best: float, other: np.ndarray, density: float
) -> bool:
    if density < best - _TIE or np.abs(other - peak).max() < _APART:
        return False
    between = space.density((peak + other) / 2)[0]
    return between < best - 10 * _TIE or not math.isfinite(between)
