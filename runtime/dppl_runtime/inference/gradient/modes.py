"""The search for a posterior's modes, which tells a sampler where to start.

ODE posteriors have poor local modes, so several draws from the prior climb: the best, and some that
lie far from those. A mode's mass is that of the normal distribution with the curvature at its peak.
"""

import math
from dataclasses import dataclass

import numpy as np

from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.gradient.start import Coordinates, climb, scaled_like, whitening
from dppl_runtime.inference.methods import Start
from dppl_runtime.inference.outcome import Doubt
from dppl_runtime.results.statistics import normalised

_BEST, _SCOUTS, _STEPS = 12, 8, 150  # a quarter of each where gradients are not compiled
_CAUTIOUS_STEPS, _FRESH_CURVATURES = 10, 3
_CLOSE_ENOUGH = 1e-6  # a gain in log density that ends a climb
MOST_DIMENSIONS = 300  # for a Hessian
_REAL_SHARE = 0.01
_FAR_BELOW = 20  # in log density: a peak so far below the highest gets no second look
_VALLEY = 2.0  # in log density: a sampler crosses a shallower one often
_STOPS, _PLANES = 17, 3  # on the way between two peaks; the lowest are searched for a way round
_MOST_SHOWN = 4


@dataclass(frozen=True)
class Modes:
    """Those of real mass, in an order that does not depend on how they were found."""

    spaces: list[Coordinates]
    shares: np.ndarray
    apart: np.ndarray | None = None  # where no peak is known: the points at which chains start

    def for_chain(self, number: int, chains: int) -> Coordinates:
        """Each mode gets a chain, the heaviest first, and the other chains go by mass."""
        counts = np.zeros(len(self.spaces), int)
        for _ in range(chains):
            counts[np.argmax(self.shares / (counts + 0.5) + 3 * (counts == 0))] += 1
        return self.spaces[counts.cumsum().searchsorted(number, side="right")]

    def start(
        self, number: int, chains: int, rng: np.random.Generator
    ) -> tuple[Coordinates, np.ndarray]:
        """A chain's coordinates, and its first point in them: a draw, if the mode is normal."""
        space = self.for_chain(number, chains)
        if self.apart is not None:
            return space, (self.apart[number % len(self.apart)] - space.origin) / space.basis
        u = rng.standard_normal(len(space.origin))
        peak, there = space.at(np.array([0 * u, u]))[0]
        return space, u * (peak - there <= 5 * len(u) + 20)

    def doubts(self) -> list[Doubt]:
        if len(self.spaces) == 1:
            return []
        first = self.spaces[0]
        widths = np.linalg.norm(first.basis, axis=1)
        spread = np.ptp([space.origin for space in self.spaces], axis=0) / widths
        axes = np.argsort(-spread)[: max(1, np.count_nonzero(spread > 1))]
        places = [
            f"{share:.0%} near {first.potential.described(space.origin, axes)}"
            for space, share in zip(self.spaces[:_MOST_SHOWN], self.shares)
        ]
        problem = (
            f"the posterior has {len(self.spaces)} modes of real mass (about {'; '.join(places)}), "
            "and the samples do not weigh them against each other"
        )
        remedy = (
            "weigh them with `TemperedSMC`, or tell them apart in the priors, as by ordering "
            "parameters that can swap"
        )
        return [Doubt(problem, remedy)]


def find_modes(potential: Potential, start: Start | None = None) -> Modes:
    draws = potential.starts(start)
    scaled = scaled_like(potential, draws)
    scale = scaled.basis
    if start:
        return Modes([Coordinates(potential, draws[0], scale)], np.ones(1), draws)
    effort = 1 if potential.compiled else 4
    starts, steps = spread_starts(draws / scale, effort), _STEPS // effort
    highest = None
    if len(scale) <= MOST_DIMENSIONS:
        densities, peaks = climb(scaled, starts, steps, _CLOSE_ENOUGH)
        order = np.argsort(-densities, kind="stable")
        highest = _around(scaled, peaks[order[0]], steps)
    if highest is None:
        # No proper mode: the density may rise without end, as in the neck of a funnel. Stay out.
        apart = _apart(scaled, *climb(scaled, starts[: _BEST // effort], _CAUTIOUS_STEPS))
        return Modes([Coordinates(potential, apart[0], scale)], np.ones(1), apart)
    found, lowest = [highest], densities.max() - _FAR_BELOW
    others = scaled.points(peaks[[at for at in order[1:] if densities[at] > lowest]])
    others = np.array([point for point in others if not _is_near(point, highest)])
    if len(others):  # those that ran out of steps on the slopes of the highest get there quickly
        us = np.linalg.solve(highest.basis, (others - highest.origin).T).T
        others = highest.points(climb(highest, us, steps, _CLOSE_ENOUGH)[1])
    for point in others:
        if not any(_is_near(point, mode) for mode in found):
            # A climb that ran out of steps on a bent ridge looks like a mode of its own.
            rough = _around(scaled, point / scale, steps) or Coordinates(potential, point, scale)
            top = rough.points(climb(rough, 0 * point[None], steps, _CLOSE_ENOUGH)[1][0])
            space = _around(scaled, top / scale, steps)
            if space and all(_valley_between(mode, space.origin) for mode in found):
                found.append(space)
    return _of_real_mass(found)


def _apart(space: Coordinates, densities: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The highest point, and then the others by the depth of the valley on the way to them."""
    best = densities.argmax()
    depths = densities - space.at((points + points[best]) / 2)[0]
    depths[best] = math.inf
    return space.points(points[np.lexsort((-densities, -depths))])


def spread_starts(draws: np.ndarray, effort: int) -> np.ndarray:
    """The best draws; then, of the better half, each time the farthest from all taken so far."""
    best, scouts = _BEST // effort, _SCOUTS // effort
    starts, pool = list(draws[:best]), draws[best : len(draws) // 2]
    for _ in range(min(scouts, len(pool))):
        distances = np.min([np.square(pool - start).sum(1) for start in starts], axis=0)
        starts.append(pool[distances.argmax()])
    return np.array(starts)


def _around(scaled: Coordinates, point: np.ndarray, steps: int) -> Coordinates | None:
    """At the peak where a climb ended. If it ran out of steps, the curvature takes it further."""
    for _ in range(_FRESH_CURVATURES):
        if (basis := whitening(scaled, point)) is None:
            break
        space = Coordinates(scaled.potential, scaled.points(point), scaled.basis[:, None] * basis)
        if np.linalg.norm(space.density(0 * point)[1]) < 1:
            return space
        (top,) = climb(space, 0 * point[None], steps, _CLOSE_ENOUGH)[1]
        point = space.points(top) / scaled.basis
    return None


def _is_near(point: np.ndarray, mode: Coordinates) -> bool:
    """Within two standard deviations."""
    return bool(np.linalg.norm(np.linalg.solve(mode.basis, point - mode.origin)) < 2)


def _valley_between(mode: Coordinates, point: np.ndarray) -> bool:
    """Whether every way from the mode to the point dips, and not only the straight one.

    Each way crosses the planes between the two, so the highest point of a plane bounds it.
    """
    if _is_near(point, mode):
        return False
    potential, way = mode.potential, point - mode.origin
    direction = np.linalg.solve(mode.basis, way)
    stops = np.linspace(mode.origin, point, _STOPS)
    heights = potential.at(stops)[0]
    floor = min(heights[0], heights[-1]) - _VALLEY
    across = mode.basis - np.outer(way, direction) / (direction @ direction)
    return any(
        heights[at] < floor
        and climb(Coordinates(potential, stops[at], across), 0 * way[None], _STEPS)[0][0] < floor
        for at in heights.argsort()[:_PLANES]
    )


def _of_real_mass(found: list[Coordinates]) -> Modes:
    slant = np.sqrt(np.arange(len(found[0].origin)) + math.pi)  # tells swapped parameters apart
    found = sorted(found, key=lambda space: float(space.origin @ slant))
    shares = normalised(np.array([s.potential(s.origin)[0] + s.log_volume() for s in found]))
    real = np.flatnonzero(shares >= _REAL_SHARE)
    return Modes([found[at] for at in real], shares[real] / shares[real].sum())
