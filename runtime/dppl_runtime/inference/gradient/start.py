"""The coordinates in which the methods work, and the climb to a peak that gives them.

The curvature at a peak gives coordinates in which the posterior is close to a standard normal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.inference.gradient.potential import Potential

_MEMORY, _RETREATS = 10, 25
_NUDGE, _SMALL, _NUDGINGS = 1e-4, 0.03, 4  # of the prior's width; of the posterior's; tries
_WIDEST, _FLAT = 4.0, 1e3  # variances, beside the prior's: the most that is used, and no peak


@dataclass(frozen=True)
class Coordinates:
    """A point of the model's space is `origin + basis @ u`; a vector as basis is a diagonal."""

    potential: Potential
    origin: np.ndarray
    basis: np.ndarray

    def points(self, u: np.ndarray) -> np.ndarray:
        return self.origin + (u * self.basis if self.basis.ndim == 1 else u @ self.basis.T)

    def at(self, us: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A density and a gradient for each row."""
        densities, slopes = self.potential.at(self.points(us))
        return densities, slopes * self.basis if self.basis.ndim == 1 else slopes @ self.basis

    def density(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        densities, gradients = self.at(u[None])
        return float(densities[0]), gradients[0]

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


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)[:, None]


class _Pair(NamedTuple):
    """A step of each climb, and the change of its gradient."""

    move: np.ndarray
    change: np.ndarray
    weight: np.ndarray  # 0 for a step that says nothing about the curvature


def _directions(gradients: np.ndarray, pairs: list[_Pair], scale: np.ndarray) -> np.ndarray:
    """The two loops of L-BFGS (Nocedal, 1980)."""
    directions, shares = gradients.copy(), []
    for move, change, weight in reversed(pairs):
        shares.append(weight * _dots(move, directions))
        directions -= shares[-1] * change
    directions *= scale
    for (move, change, weight), share in zip(pairs, reversed(shares)):
        directions += (share - weight * _dots(change, directions)) * move
    return directions


def _rescaled(
    scale: np.ndarray, moves: np.ndarray, changes: np.ndarray, bends: np.ndarray
) -> np.ndarray:
    """The diagonal that L-BFGS starts from, after one more step (Gilbert and Lemaréchal, 1989).

    It learns each parameter's width, so that widths which differ by orders cost few steps.
    """
    stiffness = _dots(changes, scale * changes) / (bends * scale)
    shares = stiffness * moves**2
    left = np.maximum(1 - shares / shares.sum(1, keepdims=True), 1e-12)
    return 1 / (stiffness * left + changes**2 / bends)


def climb(
    space: Coordinates, starts: np.ndarray, steps: int, least_gain: float = 1e-7
) -> tuple[np.ndarray, np.ndarray]:
    """L-BFGS from each row at once, with backtracking: a weight of 0 is just a bad step."""
    points, scale, pairs = np.array(starts, float), np.ones(np.shape(starts)), list[_Pair]()
    densities, gradients = space.at(points)
    is_climbing = densities > -math.inf
    for _ in range(steps):
        moves = _directions(gradients, pairs, scale)
        reach = np.abs(moves).max(1) / (1 + np.abs(points).max(1) / 10)
        moves /= np.maximum(1.0, reach)[:, None]
        new_densities, new_gradients = densities.copy(), gradients.copy()
        trying, has_moved = is_climbing.nonzero()[0], np.zeros(len(points), bool)
        for _ in range(_RETREATS):
            if not len(trying):
                break
            found, slopes = space.at(points[trying] + moves[trying])
            promised = _dots(gradients[trying], moves[trying])[:, 0]
            is_good = found >= densities[trying] + 1e-4 * promised
            good, trying = trying[is_good], trying[~is_good]
            new_densities[good], new_gradients[good] = found[is_good], slopes[is_good]
            has_moved[good] = True
            moves[trying] /= 3
        moves[~has_moved] = 0
        changes = gradients - new_gradients
        bends = _dots(moves, changes)
        is_bent = bends > 1e-5 * least_gain
        pairs = [*pairs[1 - _MEMORY :], _Pair(moves, changes, np.where(is_bent, 1 / bends, 0))]
        scale = np.where(is_bent, _rescaled(scale, moves, changes, bends), 2 * scale)
        is_climbing = new_densities - densities > least_gain
        points, densities, gradients = points + moves, new_densities, new_gradients
        if not is_climbing.any():
            break
    return densities, points


def whitening(space: Coordinates, peak: np.ndarray) -> np.ndarray | None:
    """A square root of the inverse Hessian, if the density bends down in all directions."""
    if (hessian := _hessian(space, peak)) is None:
        return None
    # With 1 on its diagonal, the small eigenvalues are not lost beside the large ones.
    widths = 1 / np.sqrt(hessian.diagonal())
    curvatures, axes = np.linalg.eigh(widths[:, None] * (hessian + hessian.T) / 2 * widths)
    if not curvatures.min() > 0:
        return None
    basis = widths[:, None] * axes / np.sqrt(curvatures)
    variances, turn = np.linalg.eigh(basis.T @ basis)
    if variances.max() > _FLAT:
        return None
    return basis @ turn / np.sqrt(np.maximum(variances / _WIDEST, 1))


def _hessian(space: Coordinates, peak: np.ndarray) -> np.ndarray | None:
    """Of the negative log density, by central differences, if it bends down along each axis.

    A nudge has to be small beside the posterior's width, which is only known from the result. So
    an axis is nudged again, by less, until it is.
    """
    size = len(peak)
    hessian, nudges, axes = np.empty((size, size)), np.full(size, _NUDGE), np.arange(size)
    for _ in range(_NUDGINGS):
        moves = np.diag(nudges)[axes]
        densities, gradients = space.at(np.concatenate([peak + moves, peak - moves]))
        ahead, behind = np.split(gradients, 2)
        hessian[axes] = (behind - ahead) / (2 * nudges[axes, None])
        if not (np.isfinite(densities).all() and (hessian.diagonal() > 0).all()):
            return None
        widths = 1 / np.sqrt(hessian.diagonal())
        if not len(axes := np.flatnonzero(nudges > _SMALL * widths)):
            break
        nudges[axes] = _SMALL / 10 * widths[axes]
    return hessian


def scaled_like(potential: Potential, draws: np.ndarray) -> Coordinates:
    low, high = np.quantile(draws, [0.16, 0.84], axis=0)
    return Coordinates(potential, np.zeros(len(low)), np.where(high > low, (high - low) / 2, 1))
