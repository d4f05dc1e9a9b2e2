"""Draws as points of real space, for the methods that follow gradients."""

from typing import Any

import numpy as np

from dppl_runtime.distributions.base import Distribution, OverSequences
from dppl_runtime.values.ops import Lifted, div, exp, log, select
from dppl_runtime.values.tensors import plain


def dimension(distribution: Distribution) -> int:
    is_simplex = isinstance(distribution, OverSequences)
    return len(distribution._parameters[0]) - 1 if is_simplex else 1


def _ends(distribution: Distribution) -> list[Any]:
    """The support's ends, or None. An end may depend on earlier draws; then it counts as finite."""
    return [
        end if isinstance(end, Lifted) or end is not None and np.isfinite(plain(end)) else None
        for end in distribution._bounds(*distribution._parameters)
    ]


def constrain(distribution: Distribution, point: list[Any]) -> tuple[Any, Any]:
    """The draw at a point, and the log of the Jacobian of that map."""
    if isinstance(distribution, OverSequences):
        sizes = [*map(exp, point), 1.0]
        total = sum(sizes)
        return [div(size, total) for size in sizes], sum(point) - len(sizes) * log(total)
    (z,), (low, high) = point, _ends(distribution)
    if low is None and high is None:
        return z, 0.0
    if low is None or high is None:
        return (high - exp(z) if low is None else low + exp(z)), z
    share, rest = div(1.0, 1 + exp(-z)), div(1.0, 1 + exp(z))
    return low + (high - low) * share, log((high - low) * share * rest)


def unconstrain(distribution: Distribution, draw: Any) -> list[Any]:
    def log_of(x: Any) -> Any:
        return log(select(x > 1e-300, x, 1e-300))

    if isinstance(distribution, OverSequences):
        return [log_of(x) - log_of(draw[-1]) for x in draw[:-1]]
    low, high = _ends(distribution)
    if low is None or high is None:
        return [draw if high is low else log_of(high - draw if low is None else draw - low)]
    return [log_of(draw - low) - log_of(high - draw)]
