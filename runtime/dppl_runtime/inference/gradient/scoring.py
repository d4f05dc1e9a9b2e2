"""One run of a model at a point, on floats or on tensors that carry a gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dppl_runtime.calling.naming import base_name
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError
from dppl_runtime.inference.gradient.layout import INSTEAD, Complete, Layout, Slot
from dppl_runtime.inference.gradient.unconstrained import InRealSpace, constrain, dimension
from dppl_runtime.inference.runs import Model, SingleRun, draw_one
from dppl_runtime.values.tensors import plain


def untraced_randomness(method: str, what: str) -> DpplError:
    return DpplError(f"`{method}` cannot run a model that uses {what}; {INSTEAD}")


class Scoring(SingleRun):
    """Its `weight` is the log density of the point, of which `prior` comes from the draws."""

    def __init__(self, rng: np.random.Generator, layout: Layout, has_jacobian: bool = True) -> None:
        super().__init__(rng)
        self.layout, self.has_jacobian = layout, has_jacobian
        self.prior: Any = 0.0
        self.moved: list[Any] = []  # the draws that the point stands for

    def at(self, model: Model, point: Sequence[Any], is_whole: bool = False) -> Any:
        """The result, or None at weight 0. Unless `is_whole`, the run may end early with `()`."""
        self.point, self.prior, self.moved = point, 0.0, []
        self._place = self._used = self._terms = 0
        self._last_term = None if is_whole else self.layout.terms
        try:
            value = self.run(model)
        except Complete:
            value = ()
        if value is not None:
            self.layout.check(self._place, None)
        return value

    def density(self, model: Model, point: Sequence[Any]) -> Any:
        """Later draws are the same each time, so that this is a function."""
        self.rng = np.random.default_rng(0)
        return -math.inf if self.at(model, point) is None else self.weight

    def choose(self, name: str, distribution: Distribution) -> Any:
        if (name := base_name(name)) in self.layout.later:
            return draw_one(distribution, self.rng)
        if distribution._not_smooth:
            raise self.layout.refusal(name, distribution._not_smooth)
        size = dimension(distribution)
        self.layout.check(self._place, Slot(name, size))
        draw, log_jacobian = constrain(distribution, point := self.coordinates(distribution, size))
        self._place, self._used = self._place + 1, self._used + size
        if self.has_jacobian and distribution._real_density:
            term = InRealSpace(distribution)._log_density(point)
        else:
            term = distribution._log_density(draw) + (log_jacobian if self.has_jacobian else 0.0)
        self.prior = self.prior + term - distribution._log_total()
        self.moved.append(draw)
        self.add(term)
        return draw

    def coordinates(self, distribution: Distribution, size: int) -> list[Any]:
        return list(self.point[self._used : self._used + size])

    def add(self, log_weight: Any) -> None:
        self._require_finite(float(plain(log_weight)))
        self.weight = self.weight + log_weight
        self._terms += 1
        if self._terms == self._last_term:
            raise Complete

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self.layout.method, what)
