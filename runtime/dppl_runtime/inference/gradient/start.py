"""The coordinates in which NUTS and SVI work, and the climb to a peak that gives them.

The curvature at a peak gives coordinates in which the posterior is close to a standard normal.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.inference.gradient.potential import Potential


@dataclass(frozen=True)
class Coordinates:
    """A point of the model's space is `origin + basis @ u`; a vector as basis is a diagonal."""

    potential: Potential
    origin: np.ndarray
    basis: np.ndarray

    def points(self, u: np.ndarray) -> np.ndarray:
        return self.origin + (u * self.basis if self.basis.ndim == 1 else u @ self.basis.T)

    def density(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        density, gradient = self.potential(self.points(u))
        return density, gradient * self.basis if self.basis.ndim == 1 else gradient @ self.basis

    def log_volume(self) -> float:
        is_diagonal = self.basis.ndim == 1
        return np.log(self.basis).sum() if is_diagonal else np.linalg.slogdet(self.basis)[1]

    def energy(self, u: Tensor) -> Tensor:
        """The negative log density, as torch can differentiate it once."""
        return _Energy.apply(u, self)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u: Tensor, coordinates: Coordinates) -> Tensor:  # type: ignore[no-untyped-def]
        density, ctx.gradient = coordinates.density(u.detach().numpy())
        return torch.scalar_tensor(-density, dtype=torch.float64)

    @staticmethod
    def backward(ctx, adjoint: Tensor) -> tuple[Tensor, None]:  # type: ignore[no-untyped-def]
        return torch.from_numpy(ctx.gradient * -adjoint.item()), None


def climb(space: Coordinates, point: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """L-BFGS with backtracking, for which a weight of 0 is just a bad step."""
    density, gradient = space.density(point)
    memory: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=12)
    for _ in range(steps):
        direction, shares = gradient.copy(), []
        for move, change in reversed(memory):
            shares.append(move @ direction / (move @ change))
            direction -= shares[-1] * change
        if memory:
            direction *= memory[-1][0] @ memory[-1][1] / (memory[-1][1] @ memory[-1][1])
        for (move, change), share in zip(memory, reversed(shares)):
            direction += (share - change @ direction / (move @ change)) * move
        direction /= max(1.0, np.abs(direction).max() / (1 + np.abs(point).max() / 10))
        for _ in range(40):
            new_density, new_gradient = space.density(point + direction)
            if new_density >= density + 1e-4 * (gradient @ direction):
                break
            direction /= 2
        else:
            break
        if direction @ (gradient - new_gradient) > 1e-12:
            memory.append((direction, gradient - new_gradient))
        gain = new_density - density
        point, density, gradient = point + direction, new_density, new_gradient
        if not gain > 1e-7:
            break
    return density, point


def whitening(space: Coordinates, peak: np.ndarray) -> np.ndarray | None:
    """A square root of the inverse Hessian, if the peak is a proper mode."""
    density, gradient = space.density(peak)
    rows = []
    for unit in 1e-4 * np.eye(len(peak)):
        (above, up), (below, down) = space.density(peak + unit), space.density(peak - unit)
        if not math.isfinite(density + above + below):
            return None
        rows.append((down - up) / 2e-4)
    hessian = np.array(rows)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    if curvatures.min() < 1e-3 or np.square(gradient @ axes) @ (1 / curvatures) > 1:
        return None
    return axes / np.sqrt(np.maximum(curvatures, 0.25))  # at most twice as wide as the prior
