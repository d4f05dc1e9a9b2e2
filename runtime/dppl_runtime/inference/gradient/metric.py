"""The coordinates in which a posterior is closest to a standard normal, learnt during warm-up.

They come from the draws and their gradients together (Seyboldt, Carlson and Carpenter: the Fisher
divergence), which is exact for a normal posterior after as few draws as it has dimensions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_WORTH_AN_AXIS, _WORTH_IT_IF_SURE = 2.0, 1.3  # ratios of variances
_SURE = 8  # draws for each dimension
_FEWEST_DRAWS, _MOST_AXES = 20, 100
_RIDGE = 1e-5


@dataclass(frozen=True)
class Metric:
    """A point is `origin + scale * v`, where `v` is `u` made longer along some orthonormal axes.

    Without axes it is diagonal, and with all of them dense.
    """

    origin: np.ndarray
    scale: np.ndarray
    axes: np.ndarray  # one in each row
    stretch: np.ndarray  # for each axis: its factor, less 1

    @classmethod
    def diagonal(cls, origin: np.ndarray, scale: np.ndarray) -> Metric:
        return cls(origin, scale, np.empty((0, len(scale))), np.empty(0))

    @classmethod
    def of_basis(cls, origin: np.ndarray, basis: np.ndarray) -> Metric:
        if basis.ndim == 1:
            return cls.diagonal(origin, basis)
        scale = np.linalg.norm(basis, axis=1)
        axes, lengths, _ = np.linalg.svd(basis / scale[:, None])
        return cls.diagonal(origin, scale)._with(axes.T, lengths**2, _WORTH_IT_IF_SURE)

    def _with(self, axes: np.ndarray, variances: np.ndarray, worth: float) -> Metric:
        gains = np.abs(np.log(variances))
        kept = np.argsort(-gains)[: min(_MOST_AXES, np.count_nonzero(gains > np.log(worth)))]
        return Metric(self.origin, self.scale, axes[kept].copy(), np.sqrt(variances[kept]) - 1)

    def _stretched(self, u: np.ndarray, power: int) -> np.ndarray:
        return u + (u @ self.axes.T * ((1 + self.stretch) ** power - 1)) @ self.axes

    def points(self, u: np.ndarray) -> np.ndarray:
        return self.origin + self.scale * self._stretched(u, 1)

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return self._stretched((points - self.origin) / self.scale, -1)

    def learnt(self, us: np.ndarray, slopes: np.ndarray) -> Metric:
        """From draws and gradients in these coordinates."""
        count, size = us.shape
        misfit = (us + slopes).var(0).mean()  # 0 for a standard normal
        if not np.isfinite(misfit) or count < 2 * size + _FEWEST_DRAWS and misfit < 0.3:
            return self
        points, slopes = self.points(us), self._stretched(slopes, -1) / self.scale
        widths, steepness = points.std(0), slopes.std(0)
        has_moved = widths > 1e-14 * np.abs(points[0])
        # Where the density is flat, or a straight line, the gradient says nothing.
        scale = np.where(widths * steepness > 1e-3, np.sqrt(widths / steepness), widths)
        metric = Metric.diagonal(points.mean(0), np.where(has_moved, scale, self.scale / 4))
        if count < _FEWEST_DRAWS or not (has_moved & (widths * steepness > 1e-3)).all():
            return metric
        x, g = (points - metric.origin) / metric.scale, (slopes - slopes.mean(0)) * metric.scale
        span = np.linalg.qr(np.concatenate([x, g]).T)[0] if 2 * count < size else np.eye(size)
        variances, axes = np.linalg.eigh(_balanced(x @ span, g @ span))
        worth = _WORTH_IT_IF_SURE if count >= _SURE * size else _WORTH_AN_AXIS
        return metric._with((span @ axes).T, variances, worth) if variances.min() > 0 else metric


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, _RIDGE**2) ** exponent @ axes.T


def _balanced(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The geometric mean of the draws' covariance and the inverse of the gradients'."""
    spread, steepness = (a.T @ a / len(a) + _RIDGE * np.eye(a.shape[1]) for a in (x, g))
    root, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    return inverse @ _power(root @ spread @ root, 0.5) @ inverse
