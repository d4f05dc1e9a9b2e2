"""The picture of a posterior: the data over the fit, and a panel for each part of the result."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dppl_runtime.errors import DpplError, missing_extra, warn
from dppl_runtime.files import check_writable, write_atomically
from dppl_runtime.results import drawing
from dppl_runtime.results.chain_plots import chain_plot
from dppl_runtime.results.data_panels import curves_of, data_panels
from dppl_runtime.results.groups import import_arviz
from dppl_runtime.results.panels import panels_of
from dppl_runtime.results.posterior import Posterior

_KINDS = ("all", "data", "result", "trace", "pairs")
_MOST_PANELS, _MOST_OF_DATA = 16, 36
_ENDINGS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_Item = TypeVar("_Item")


def _figure_class() -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("a plot", "matplotlib", "plot") from None
    return Figure


def check_destination(path: str | os.PathLike[str], kind: str = "all") -> None:
    if Path(path).suffix.lower() not in _ENDINGS:
        raise DpplError(f"cannot write {path}: a plot's name has to end in {', '.join(_ENDINGS)}")
    _figure_class()
    if kind in ("trace", "pairs"):
        import_arviz()
    check_writable(path)


def plot(
    posterior: Posterior,
    path: str | os.PathLike[str] | None,
    kind: str,
    x: str | None,
    by: str | None,
) -> Any:
    if kind not in _KINDS:
        raise DpplError(f"the kind of a plot is one of {', '.join(_KINDS)}, not {kind!r}")
    if path is not None:
        check_destination(path, kind)
    is_own = kind not in ("trace", "pairs")
    figure = _figure(posterior, kind, x, by) if is_own else chain_plot(posterior, kind)
    if path is not None:
        with write_atomically(path) as temporary:
            figure.savefig(temporary, dpi=110, format=Path(path).suffix[1:].lower())
    return figure


def _figure(posterior: Posterior, kind: str, x: str | None, by: str | None) -> Any:
    weights, predictive = posterior._live[1], posterior._facts.predictive
    data = [] if kind == "result" else data_panels(posterior._sites, x, by)
    if kind == "data" and not data:
        raise DpplError(f"this fit has no data to plot: {posterior._sites.lack()}")
    panels = [] if predictive and data else panels_of(posterior)
    if not (data or panels):
        raise DpplError("only samples that are numbers, in nests of one form, can be plotted")
    curves = curves_of(data, panels, weights)
    panels = [p for p in panels if kind != "data" and p not in curves.values()]
    if data and len(weights) == 1:  # a mode has no histograms
        panels = [panel for panel in panels if panel.axis]
    if len(data) + len(panels) > _MOST_PANELS:  # such as the number of each subject
        panels = [p for p in panels if p.axis or np.ptp(p.values * 1.0) or "[" not in p.title]
    data = _first(data, _MOST_OF_DATA, "panels of data")
    panels = _first(panels, _MOST_PANELS, "parts of the result")
    figure, grid = _grid(len(data) + len(panels))
    first: dict[str, Any] = {}
    sparse = {d.y_label for d, curve in curves.items() if drawing.leaves_band(d, curve, weights)}
    for axes, own in zip(grid, data):
        axes.set_title(own.title, parse_math=False)
        if own.y_label in first:
            axes.sharey(first[own.y_label])
        first.setdefault(own.y_label, axes)
        drawing.data_over_fit(axes, own, curves.get(own), weights, own.y_label in sparse)
    for axes, panel in zip(grid[len(data) :], panels):
        axes.set_title(panel.title, parse_math=False)
        (drawing.fan if panel.axis else drawing.histogram)(axes, panel, weights)
    if data:
        drawing.add_legend(figure, predictive or "posterior")
    return figure


def _first(items: Sequence[_Item], most: int, what: str) -> list[_Item]:
    if len(items) > most:
        warn(f"the plot shows the first {most} of {len(items)} {what}")
    return list(items[:most])


def _grid(count: int) -> tuple[Any, list[Any]]:
    across = count if count <= 3 else 2 if count == 4 else 3 if count <= 6 else 4 + 2 * (count > 24)
    down = math.ceil(count / across)
    width, height = (6.4, 3.8) if count == 1 else (4.2, 2.9) if count <= 8 else (3.3, 2.4)
    figure = _figure_class()(figsize=(width * across, height * down), layout="constrained")
    grid = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid
