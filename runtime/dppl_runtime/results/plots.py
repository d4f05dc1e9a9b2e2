"""Pictures of a posterior: a histogram for each number, and a fan for each trace."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError, missing_extra, warn
from dppl_runtime.files import check_writable, write_atomically
from dppl_runtime.results.layout import components, leaves_of
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.statistics import quantiles, systematic
from dppl_runtime.values.nests import Record, flatten, unflatten

_BLUE = "#1f5fa8"
_SHORTEST_TRACE = 5  # a shorter sequence is some numbers
_MOST_PANELS = 16
_BANDS = (0.99, 0.95, 0.8, 0.65, 0.5, 0.3)
_LINES = 12
_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@dataclass(frozen=True)
class _Panel:
    title: str
    values: np.ndarray  # by sample; for a trace, by point and sample
    axis: tuple[str, np.ndarray] | None = None


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("a plot", "matplotlib", "plot") from None
    return Figure


def check_destination(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _ENDINGS:
        raise DpplError(f"cannot write {path}: a plot's name has to end in {', '.join(_ENDINGS)}")
    _figure_class()
    check_writable(path)


def plot(posterior: Posterior, path: str | os.PathLike[str] | None) -> Any:
    if path is not None:
        check_destination(path)
    samples, weights = posterior._live
    if not samples.columns:
        raise DpplError("only samples that are numbers, in nests of one form, can be plotted")
    value = unflatten(samples.outline, samples.columns)
    panels = [
        p for name, part in components(value, posterior._facts.names) for p in _panels(name, part)
    ]
    if len(panels) > _MOST_PANELS:
        warn(f"the plot shows the first {_MOST_PANELS} of {len(panels)} parts of the result")
        panels = panels[:_MOST_PANELS]
    across = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3 + (len(panels) > 6)
    down = math.ceil(len(panels) / across)
    size = (6.4, 3.8) if len(panels) == 1 else (4.2 * across, 2.9 * down)
    figure = _figure_class()(figsize=size, layout="constrained")
    for index, panel in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, index)
        axes.set_title(panel.title, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        (_fan if panel.axis else _histogram)(axes, panel, weights)
    if path is not None:
        with write_atomically(path) as temporary:
            figure.savefig(temporary, dpi=110, format=Path(path).suffix[1:].lower())
    return figure


def _panels(name: str, part: Any) -> list[_Panel]:
    if isinstance(part, np.ndarray):
        return [_Panel(name, part)]
    is_long = isinstance(part, list) and len(part) >= _SHORTEST_TRACE
    if is_long and len({flatten(point)[1] for point in part}) == 1:
        return _traces(name, part)
    if isinstance(part, Record):
        inside = [(f"{name}.{label}", value) for label, value in sorted(vars(part).items())]
    else:
        form = "{}[{}]" if isinstance(part, list) else "{}.{}"
        inside = [(form.format(name, index), value) for index, value in enumerate(part)]
    return [panel for label, value in inside for panel in _panels(label, value)]


def _traces(name: str, points: list[Any]) -> list[_Panel]:
    """A part of the points that rises, and is the same in all samples, is the horizontal axis."""
    rows = [leaves_of("", point) for point in points]
    series = {cells[0][0]: np.array([x for _, x in cells], float) for cells in zip(*rows)}
    axis = ("index", np.arange(len(points)))
    labels = sorted(series, key=lambda label: label not in (".t", ".time", ".x"))
    for label in labels if len(series) > 1 else ():
        is_shared = np.allclose(series[label], series[label][:, :1], rtol=1e-9, atol=0)
        if is_shared and (np.diff(series[label][:, 0]) > 0).all():
            axis = (label[1:] if label[1:].isidentifier() else "time", series.pop(label)[:, 0])
            break
    if list(series) == [".1"]:  # pairs of a time and a value
        return [_Panel(name, series[".1"], axis)]
    prefix = "" if name == "value" and all(label[1:2].isalpha() for label in series) else name
    return [_Panel((prefix + label).lstrip("."), values, axis) for label, values in series.items()]


def _histogram(axes: Any, panel: _Panel, weights: np.ndarray) -> None:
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


def _fan(axes: Any, panel: _Panel, weights: np.ndarray) -> None:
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
    axes.plot(times, median, color="#0b2a52", linewidth=1.4)
