"""Draws one panel on matplotlib's axes."""

import math
from typing import Any

import numpy as np

from dppl_runtime.results.data_panels import MEDIAN, DataPanel
from dppl_runtime.results.panels import Panel
from dppl_runtime.results.statistics import quantiles, systematic

_BLUE, _DARK, _SAND = "#1f5fa8", "#0b2a52", "#f3d9a4"
_BANDS = (0.99, 0.95, 0.8, 0.65, 0.5, 0.3)
_LINES = 12


def histogram(axes: Any, panel: Panel, weights: np.ndarray) -> None:
    values = panel.values.astype(float)
    is_finite = np.isfinite(values)
    values, weights = values[is_finite], weights[is_finite]
    distinct, groups = np.unique(values, return_inverse=True)
    if len(distinct) <= 1 or panel.values.dtype.kind in "bi" and np.ptp(distinct) <= 60:
        axes.bar(distinct, np.bincount(groups, weights), color=_BLUE)
        axes.set_ylabel("probability")
        if panel.values.dtype.kind == "b":
            axes.set_xticks([0, 1], ["false", "true"])
        elif len(distinct) <= 12:
            axes.set_xticks(distinct)
        return
    low, high = quantiles(values, weights / weights.sum(), np.array([0.002, 0.998]))
    count = int(np.clip(math.sqrt(1 / np.square(weights).sum()) * 1.5, 10, 50))
    heights, edges = np.histogram(values, count, (low, high), weights=weights)
    axes.stairs(heights / np.diff(edges), edges, fill=True, color=_BLUE, alpha=0.85)
    axes.set_ylabel("density")


def fan(axes: Any, panel: Panel, weights: np.ndarray) -> None:
    """Central bands from 99% to 30%, darker where more probable; the median; some draws."""
    assert panel.axis
    label, times = panel.axis
    axes.set_xlabel(label, parse_math=False)
    axes.margins(x=0)
    levels = np.array([0.5, *(0.5 + side * band / 2 for band in _BANDS for side in (-1, 1))])
    median, *edges = np.array([quantiles(point, weights, levels) for point in panel.values]).T
    if len(weights) > 1:
        for low, high in zip(edges[::2], edges[1::2]):
            axes.fill_between(times, low, high, color=_BLUE, alpha=0.14, linewidth=0)
        drawn = np.unique(systematic(np.log(weights), _LINES, np.random.default_rng(0)))
        axes.plot(
            times, panel.values[:, drawn], color=_BLUE, alpha=0.3, linewidth=0.5, scaley=False
        )
    axes.plot(times, median, color=_DARK, linewidth=1.4)


def data_over_fit(
    axes: Any, panel: DataPanel, curve: Panel | None, weights: np.ndarray, as_bars: bool
) -> None:
    """The data, over the fan of their means or of a curve, over 95% of their simulations."""
    x, fitted, (low, high) = panel.x, panel.fitted, panel.band[[0, -1]]
    width = float(np.clip(120 / len(x), 0.6, 5))
    if as_bars or not panel.is_curve:
        axes.vlines(x, low, high, color=_SAND, linewidth=1.5 * width, zorder=0)
    else:
        axes.fill_between(x, low, high, color=_SAND, alpha=0.75, linewidth=0)
    if curve:
        fan(axes, curve, weights)
    elif panel.is_curve:
        for level in range(MEDIAN):
            axes.fill_between(x, *fitted[[level, -1 - level]], color=_BLUE, alpha=0.22, linewidth=0)
        axes.plot(x, fitted[MEDIAN], color=_DARK, linewidth=1.4)
    else:
        axes.vlines(x, fitted[0], fitted[-1], color=_BLUE, alpha=0.6, linewidth=width)
        axes.plot(x, fitted[MEDIAN], "_", color=_DARK, markersize=2 * width)
    size = 16 if len(x) <= 100 else 5
    axes.scatter(x, panel.values, size, "black", edgecolors="white", linewidths=size / 32, zorder=3)
    axes.margins(x=0.03)
    if panel.x_label == "index":
        axes.locator_params("x", integer=True)
    axes.set_xlabel(panel.x_label, parse_math=False)
    axes.set_ylabel(panel.y_label, parse_math=False)


def leaves_band(panel: DataPanel, curve: Panel, weights: np.ndarray) -> bool:
    """Whether the curve leaves a band that goes straight from one measurement to the next."""
    assert curve.axis
    times, mean = curve.axis[1], curve.values @ weights
    low, high = (np.interp(times, panel.x, edge, np.nan, np.nan) for edge in panel.band[[0, -1]])
    return bool(((mean < low) | (mean > high)).mean() > 0.1)


def add_legend(figure: Any, stage: str) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles = [
        Line2D([], [], marker="o", markersize=4, color="black", linestyle="", label="data"),
        Patch(color=_BLUE, alpha=0.55, label="fit" if stage == "posterior" else "prior mean"),
        Patch(color=_SAND, label=f"95% {stage} predictive"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
