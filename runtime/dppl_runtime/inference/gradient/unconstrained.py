"""Draws as points of real space, for the methods that follow gradients."""

from typing import Any

from dppl_runtime.distributions.base import Distribution


def dimension(distribution: Distribution) -> int:
    return distribution._space().dimension


def constrain(distribution: Distribution, point: list[Any]) -> tuple[Any, Any]:
    """The draw at a point, and the log of the Jacobian of that map."""
    return distribution._space().constrain(point)


def unconstrain(distribution: Distribution, draw: Any) -> list[Any]:
    return distribution._space().unconstrain(draw)
