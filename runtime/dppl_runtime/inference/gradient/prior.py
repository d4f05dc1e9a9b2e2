"""Points from the prior. A run ends with its last draw, and looks at no observation."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dppl_runtime.batching.lanes import Abandon
from dppl_runtime.calling.naming import base_name
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.failures import Failures, main_cause
from dppl_runtime.inference.gradient.batches import InLayout
from dppl_runtime.inference.gradient.graph_sampling import REACH
from dppl_runtime.inference.gradient.layout import Complete, Layout, Slot
from dppl_runtime.inference.gradient.scoring import Scoring, untraced_randomness
from dppl_runtime.inference.gradient.unconstrained import (
    constrain,
    dimension,
    drawn_point,
    unconstrain,
)
from dppl_runtime.inference.runs import Model, SingleRun, draw_one
from dppl_runtime.values.nests import flatten, unflatten

MOST_TRIES = 20_000  # at a start


def draw_to_start(distribution: Distribution, rng: np.random.Generator) -> Any:
    if distribution._is_improper:
        point = rng.uniform(-REACH, REACH, dimension(distribution))
        return constrain(distribution, point.tolist())[0]
    return draw_one(distribution, rng)


def _checked(name: str, distribution: Distribution, value: Any) -> Any:
    example = constrain(distribution, [0.0] * dimension(distribution))[0]
    numbers, outline = flatten(value)
    if outline not in (flatten(example)[1], flatten(distribution._from_draw(example))[1]):
        raise DpplError(f"the value of `{name}` in `init` has not the shape of that draw")
    return unflatten(flatten(example)[1], numbers)


def _outside(name: str) -> str:
    return f"the value of `{name}` in `init` is outside its distribution"


class _Batch(InLayout):
    def __init__(
        self, rng: np.random.Generator, layout: Layout, width: int, given: Mapping[int, Any] | None
    ) -> None:
        super().__init__(rng, layout, width)
        self.given, self.points = given, np.full((width, layout.dimension), math.nan)

    def choose_at(self, place: int, axes: slice, distribution: Distribution) -> Any:
        point = None
        if self.given is None:
            point = drawn_point(distribution, super(InLayout, self).choose)
            draw = constrain(distribution, point)[0]
        elif place in self.given:
            draw = _checked(self._name, distribution, self.given[place])
            self.reject(distribution._log_density(draw) == -math.inf, _outside(self._name))
        elif distribution._is_improper:
            shape = self.lanes.frame.width, axes.stop - axes.start
            draw = constrain(distribution, self.spread(self.rng.uniform(-REACH, REACH, shape)))[0]
        else:
            draw = super(InLayout, self).choose(distribution)
        for axis, x in enumerate(point or unconstrain(distribution, draw), axes.start):
            self.points[self.here(), axis] = self._values(x)
        if place + 1 == len(self.layout.sites):
            raise Abandon
        return draw

    def observe(self, distribution: Distribution, value: Any) -> None:
        pass

    def factor(self, log_weight: Any) -> None:
        pass


class _Single(Scoring):
    def __init__(
        self, rng: np.random.Generator, layout: Layout, given: Mapping[int, Any] | None
    ) -> None:
        super().__init__(rng, layout)
        self.given, self.drawn_point = given, list[float]()

    def coordinates(self, distribution: Distribution, size: int) -> list[Any]:
        found = None
        if self.given is None:
            found = drawn_point(distribution, lambda source: draw_one(source, self.rng))
        elif self._place in self.given:
            name = self.layout.sites[self._place].name
            draw = _checked(name, distribution, self.given[self._place])
            self.reject(distribution._log_density(draw) == -math.inf, _outside(name))
        else:
            draw = draw_to_start(distribution, self.rng)
        found = list(map(float, unconstrain(distribution, draw) if found is None else found))
        self.drawn_point += found
        if self._place + 1 == len(self.layout.sites):
            raise Complete
        return found

    def add(self, log_weight: Any) -> None:
        pass

    def one(self, model: Model) -> list[float]:
        self.drawn_point, self.moved = [], []
        self._place = self._used = 0
        with suppress(Complete):
            if self.run(model) is not None:
                self.layout.check(self._place, None)
        return self.drawn_point + [math.nan] * (self.layout.dimension - len(self.drawn_point))


def prior_points(
    rng: np.random.Generator,
    model: Model,
    layout: Layout,
    count: int,
    given: Mapping[int, Any] | None = None,
    failures: Failures | None = None,
) -> np.ndarray:
    """Those of so many runs that reach their last draw.

    With `given`, the values of some draws by their places, the points are only to start from.
    What ended the other runs is added to `failures`.
    """
    run: _Batch | _Single
    try:
        run = _Batch(rng, layout, count, given)
        run.run(model)
        points = run.points
    except Unbatchable:
        run = _Single(rng, layout, given)
        points = np.array([run.one(model) for _ in range(count)])
    points = points[~np.isnan(points).any(1)]
    if failures is not None:
        failures.update(run.failures)
    for cause in run.failures if not len(points) else ():
        if "`init`" in cause.reason:
            raise DpplError(cause.reason)
    return points


def nowhere_to_start(method: str, failures: Failures) -> DpplError:
    return DpplError(
        f"`{method}` found no place to start: all {MOST_TRIES:,} draws from the prior have "
        f"weight 0{main_cause(failures)}"
    )


class _Listing(SingleRun):
    def __init__(self, rng: np.random.Generator, layout: Layout) -> None:
        super().__init__(rng)
        self.layout, self.slots = layout, list[Slot]()

    def choose(self, name: str, distribution: Distribution) -> Any:
        if (name := base_name(name)) not in self.layout.later:
            if distribution._not_smooth:
                raise self.layout.refusal(name, distribution._not_smooth)
            self.slots.append(Slot(name, dimension(distribution)))
        return draw_to_start(distribution, self.rng)

    def add(self, log_weight: Any) -> None:
        pass

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self.layout.method, what)


def listed(rng: np.random.Generator, model: Model, layout: Layout) -> Layout:
    """For a model without a graph: the draws of one run. A run that makes others is refused."""
    run = _Listing(rng, layout)
    for _ in range(MOST_TRIES):
        run.slots = []
        if run.run(model) is not None:
            return replace(layout, sites=run.slots)
    raise nowhere_to_start(layout.method, run.failures)
