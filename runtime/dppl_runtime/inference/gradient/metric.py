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
_CLOSE, _CLOSE_SCALE = 0.3, 1.25  # a misfit and a ratio that too few draws cannot improve on
_HELD_BACK, _MOST_SEARCHED = 0.25, 200  # of the draws, where they are too few for all dimensions
_STANDARD_ERRORS = 2.0  # that are taken off an axis's stretch
_AXIS_COST, _HALF_COST_SIZE = 0.02, 100  # of a leapfrog step; it is less in few dimensions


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
        kept = _paying(variances, len(self.scale), worth)
        return Metric(self.origin, self.scale, axes[kept], np.sqrt(variances[kept]) - 1)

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
        are_few = count < 2 * size + _FEWEST_DRAWS
        is_close = are_few and misfit < _CLOSE
        if not np.isfinite(misfit) or is_close and len(self.axes):
            return self
        points, slopes = self.points(us), self._stretched(slopes, -1) / self.scale
        widths, steepness = points.std(0), slopes.std(0)
        has_moved = widths > 1e-14 * np.abs(points[0])
        # Where the density is flat, or a straight line, the gradient says nothing.
        scale = np.where(widths * steepness > 1e-3, np.sqrt(widths / steepness), widths)
        metric = Metric.diagonal(points.mean(0), np.where(has_moved, scale, self.scale / 4))
        if is_close:
            is_same = np.abs(np.log(metric.scale / self.scale)).max() < np.log(_CLOSE_SCALE)
            return self if is_same else metric
        if count < _FEWEST_DRAWS or not (has_moved & (widths * steepness > 1e-3)).all():
            return metric
        x, g = (points - metric.origin) / metric.scale, (slopes - slopes.mean(0)) * metric.scale
        axes, variances = _checked_axes(x, g) if are_few else _axes(x, g)
        worth = _WORTH_IT_IF_SURE if count >= _SURE * size else _WORTH_AN_AXIS
        return metric._with(axes, variances, worth) if variances.min() > 0 else metric


def _paying(variances: np.ndarray, size: int, worth: float) -> np.ndarray:
    """The widest and the narrowest axes that make a trajectory cheapest.

    Its length goes with the widest direction that is left, and its step size with the sum of the
    fourth powers of all frequencies (Langmore et al., 2019). Each axis adds to the cost of a step.
    """
    order = np.argsort(variances)
    wide, narrow = order[variances[order] > worth][::-1], order[variances[order] < 1 / worth]
    lengths = np.sqrt([*variances[wide], variances[variances <= worth].max(initial=1.0)])
    stiffness = size + np.cumsum([0.0, *variances[narrow[::-1]] ** -2.0 - 1])[::-1]
    counts = np.add.outer(np.arange(len(lengths)), np.arange(len(stiffness)))
    step = 1 + counts * _AXIS_COST * size / (size + _HALF_COST_SIZE)
    costs = np.where(counts <= _MOST_AXES, np.outer(lengths, stiffness**0.25) * step, np.inf)
    of_wide, of_narrow = np.unravel_index(costs.argmin(), costs.shape)
    return np.concatenate([wide[:of_wide], narrow[:of_narrow]])


def _axes(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the geometric mean of the draws' covariance and the inverse of the gradients'."""
    count, size = x.shape
    span = np.linalg.qr(np.concatenate([x, g]).T)[0] if 2 * count < size else np.eye(size)
    spread, steepness = (
        a.T @ a / count + _RIDGE * np.eye(a.shape[1]) for a in (x @ span, g @ span)
    )
    values, turn = _spectrum(steepness)
    root, inverse = turn * values**0.5, turn * values**-0.5
    values, turn = _spectrum(root.T @ spread @ root)
    half = inverse @ turn * values**0.25
    variances, axes = np.linalg.eigh(half @ half.T)
    return (span @ axes).T, variances


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, axes = np.linalg.eigh(matrix)
    return np.maximum(values, _RIDGE**2), axes


def _checked_axes(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few draws in many dimensions show axes that are noise. Later draws give those no stretch."""
    split = int((1 - _HELD_BACK) * len(x))
    searched = np.linspace(0, split - 1, min(split, _MOST_SEARCHED)).astype(int)
    axes, _ = _axes(x[searched], g[searched])
    x, g = x[split:] @ axes.T, g[split:] @ axes.T
    widths, steepness = np.linalg.norm(x, axis=0), np.linalg.norm(g, axis=0)
    correlations, logs = (x * g).sum(0) / (widths * steepness), np.log(widths / steepness)
    doubt = _STANDARD_ERRORS * np.sqrt(np.maximum(1 - correlations**2, 0) / len(x))
    return axes, np.exp(logs - np.clip(logs, -doubt, doubt))
