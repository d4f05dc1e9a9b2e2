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
_FLAT, _FAR_OUT = 10.0, 25.0  # in real space: e^-25 of the way from an end of the support
_PLACES = 40  # that are tried on the way in from there
_HAIR, _ASIDE, _JOLT = 1e-9, 1e-6, 1e-2  # in the spread of the prior
_NARROW, _BENT = 1e-5, 5.0  # a width in that spread; ten times the drop of a normal at its width
_LEVEL, _STEEP = 1e-4, 1.0  # slopes, in the same units or in the posterior's
_TIE, _APART = 1e-3, 0.1  # of two peaks: in log density, and in the spread of the prior
_NO_MODE = "use `NUTS`, a non-centred form of a hierarchy, or priors that vanish at their ends"
_NO_WALL = "use `NUTS`, or draw the distance from that wall as a parameter of its own"
_NO_RIDGE = "compute one of those draws from the others, or widen what ties them together"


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
    peak, best, edges, is_settled = _polished(rng, scaled, peaks[densities.argmax()])
    point, doubts = scaled.points(peak), potential.doubts()
    if len(axes := _rising(potential, point)):
        problem = "the density has no highest point: it rises without end beyond "
        doubts = [Doubt(problem + potential.described(point, axes), _NO_MODE)]
    elif len(axes := _slanted(rng, scaled, peak, edges)):
        problem = (
            "the search for the mode may not have converged: it stopped at a wall or a kink of the "
            f"density that involves several draws, at {potential.described(point, axes)}"
        )
        doubts.append(Doubt(problem, _NO_WALL))
    elif len(axes := _on_a_ridge(scaled, peak, edges == 0)):
        problem = (
            "the search for the mode may not have converged: it stopped on a ridge that is too "
            f"narrow to follow, at {potential.described(point, axes)}"
        )
        doubts.append(Doubt(problem, _NO_RIDGE))
    elif not is_settled:
        doubts.append(Doubt("the search for the mode has not converged", _NO_MODE))
    elif others := [p for d, p in zip(densities, peaks) if _is_rival(scaled, peak, best, p, d)]:
        axes = np.argsort(-np.abs(others[0] - peak))
        problem = f"the density is as high at {potential.described(scaled.points(others[0]), axes)}"
        doubts.append(Doubt(problem, "tell the two apart in the priors, or choose one with `init`"))
    failures = potential.failures(point[None])
    return replace(potential.results(point[None], rng), doubts=doubts, failures=failures)


def _polished(
    rng: np.random.Generator, scaled: Coordinates, peak: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """The peak, its density, its `_edges`, and whether it is level and more climbing gains nothing.

    A climb also stalls where there is no peak: at an edge, whose axes are then held while the
    others go on; far out towards a bound, where real space is flat; and at a saddle, which a jolt
    leaves.
    """
    best, size, rounds = scaled.density(peak)[0], len(peak), 0
    edges, has_met = _edges_at(scaled, peak), np.zeros(size, bool)
    while rounds < _ROUNDS:
        space, is_whitened = _free_space(scaled, _drawn_in(scaled, peak), edges == 0)
        jolt = _JOLT * rng.standard_normal(space.basis.shape[-1])
        starts = np.outer([0] if is_whitened else [0, 1], jolt)
        densities, tops = climb(space, starts, _STEPS, _LEAST_GAIN)
        at = -1 if densities[-1] > densities[0] + _SETTLED else 0
        peak, gain, best = (
            space.points(tops[at]) / scaled.basis,
            densities[at] - best,
            densities[at],
        )
        held, edges = edges, _edges_at(scaled, peak)
        if gain < _SETTLED and np.array_equal(held != 0, edges != 0):
            slope = np.abs(space.density(tops[at])[1]).max()
            return peak, best, edges, slope < _STEEP or size > MOST_DIMENSIONS
        rounds += not edges[~has_met].any()  # each new edge may take a round of its own
        has_met |= edges != 0
    return peak, best, edges, False


def _free_space(
    scaled: Coordinates, peak: np.ndarray, is_free: np.ndarray
) -> tuple[Coordinates, bool]:
    """Coordinates that move only the free axes, and whether they come from the curvature."""
    space = Coordinates(scaled.potential, scaled.points(peak), scaled.basis * is_free)
    if not 0 < is_free.sum() <= len(peak) <= MOST_DIMENSIONS:
        return space, False
    free = replace(space, basis=np.diag(scaled.basis)[:, is_free])
    if (basis := whitening(free, np.zeros(is_free.sum()))) is None:
        return space, False
    return replace(free, basis=free.basis @ basis), True


def _drawn_in(scaled: Coordinates, peak: np.ndarray) -> np.ndarray:
    """Each axis that is far out towards a bound, at the best of some places further in."""
    point = scaled.points(peak)
    for axis in np.flatnonzero(_is_beyond(scaled.potential, point, _FLAT)):
        places = np.geomspace(point[axis], np.sign(point[axis]), _PLACES)
        tries = np.where(np.arange(len(point)) == axis, places[:, None], point)
        densities = scaled.potential.densities(tries)
        point = tries[densities.argmax()] if densities.max() > densities[0] + _SETTLED else point
    return point / scaled.basis


def _is_beyond(potential: Potential, point: np.ndarray, limit: float) -> np.ndarray:
    is_far = np.abs(point) > limit
    return is_far & potential.bounded(point) if is_far.any() else is_far


def _edges_at(space: Coordinates, peak: np.ndarray) -> np.ndarray:
    """For each axis the way uphill, 1 or -1, if an edge bars it at once, and otherwise 0."""
    slopes = space.density(peak)[1]
    ways = np.sign(slopes) * (np.abs(slopes) > _LEVEL)
    return ways * [way != 0 and _is_edge(space, peak, axis, way) for axis, way in enumerate(ways)]


def _is_edge(space: Coordinates, point: np.ndarray, axis: int, way: float) -> bool:
    """Whether a hair's breadth uphill there is a wall of weight 0, a drop, or a kink.

    At a smooth peak, however narrow, a second such step changes the slope as much as the first.
    """
    hair, points = _HAIR * (1 + abs(point[axis])), np.tile(point, (3, 1))
    points[:, axis] += way * hair * np.arange(3)
    (here, there, _), gradients = space.at(points)
    first, second, third = way * gradients[:, axis]
    is_drop = here - there > _TIE + hair * abs(second)
    is_kink = first > 0 > second and abs(third - second) < 0.1 * (first - second)
    return bool(is_drop or is_kink)


def _slanted(
    rng: np.random.Generator, space: Coordinates, peak: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The axes whose edge moves with other axes. Along such an edge there may be higher points."""
    aside, found = rng.uniform(0.5, 1, len(peak)) * _ASIDE * (1 + np.abs(peak)), []
    for axis in np.flatnonzero(edges).tolist():
        for side in (1, -1):
            shift = aside * np.where(edges, -edges, side) * (np.arange(len(peak)) != axis)
            found += [axis] * (not _is_edge(space, peak + shift, axis, edges[axis]))
    return np.unique(np.array(found, int))


def _on_a_ridge(scaled: Coordinates, peak: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The narrow axes, unless their curvature shows a peak and holds for a standard deviation.

    Across a ridge that is narrow enough, rounding hides the slope along it, and a climb stalls.
    """
    if len(peak) > MOST_DIMENSIONS:
        return np.empty(0, int)
    drops = _drops(Coordinates(scaled.potential, scaled.points(peak), _NARROW * scaled.basis))
    is_narrow = is_free & (drops > 0.5) & np.isfinite(drops)
    if is_narrow.any():
        space, is_whitened = _free_space(scaled, peak, is_narrow)
        if is_whitened and (drops := _drops(space))[np.isfinite(drops)].max(initial=0) < _BENT:
            return np.empty(0, int)
    return np.flatnonzero(is_narrow)


def _drops(space: Coordinates) -> np.ndarray:
    """Of the density, from the origin to a unit either way along each axis, on average."""
    steps = np.eye(space.basis.shape[-1])
    densities = space.potential.densities(space.points(np.vstack([0 * steps[0], steps, -steps])))
    return densities[0] - densities[1:].reshape(2, -1).mean(0)


def _rising(potential: Potential, point: np.ndarray) -> np.ndarray:
    """The axes that have run off to an end of their support, with the density still rising."""
    is_far = _is_beyond(potential, point, _FAR_OUT)
    slopes = potential(np.where(is_far, np.sign(point) * _FAR_OUT, point))[1]
    return np.flatnonzero(is_far & (slopes * np.sign(point) > 1e-2))


def _is_rival(
    space: Coordinates, peak: np.ndarray, best: float, other: np.ndarray, density: float
) -> bool:
    if density < best - _TIE or np.abs(other - peak).max() < _APART:
        return False
    between = space.density((peak + other) / 2)[0]
    return between < best - 10 * _TIE or not math.isfinite(between)
