"""Draws as points of real space, for the methods that follow gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dppl_runtime.distributions.base import Distribution
from dppl_runtime.inference.runs.base import arrays_of


def dimension(distribution: Distribution) -> int:
    return distribution._space().dimension


def constrain(distribution: Distribution, point: list[Any]) -> tuple[Any, Any]:
    """The draw at a point, and the log of the Jacobian of that map."""
    return distribution._space().constrain(point)


def unconstrain(distribution: Distribution, draw: Any) -> list[Any]:
    return distribution._space().unconstrain(draw)


class InRealSpace(Distribution):
    """The distribution of the point of one that has a `_real_density`.

    A third of the draws of `Beta 0.01 0.01` round to 1, where the density is infinite. Their points
    are all different, and each has a density.
    """

    def _is_valid(self) -> Any:
        return self._parameters[0]._is_valid()

    def _log_density(self, point: list[Any]) -> Any:
        (inner,) = self._parameters
        return inner._real_density(point[0] if len(point) == 1 else point, *inner._parameters)

    def _draw(self, rng: np.random.Generator, size: Any, inner: Distribution) -> np.ndarray:
        (inner,) = self._parameters
        return np.reshape(inner._real_draw(rng, size, *arrays_of(inner)), (*(size or ()), -1))


def drawn_point(distribution: Distribution, draw: Callable[[Distribution], Any]) -> list[Any]:
    """The point of a new draw, where `draw` draws from any distribution."""
    if distribution._real_density and dimension(distribution):
        return draw(InRealSpace(distribution))
    return unconstrain(distribution, draw(distribution))
