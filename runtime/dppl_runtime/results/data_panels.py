"""The observed data, set out for pictures: along which column, and in which groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.results.panels import Panel
from dppl_runtime.results.sites import LEVELS, Observed, Sites
from dppl_runtime.results.statistics import quantiles

MEDIAN = LEVELS.index(0.5)
_TIMES = ("time", "t", "ts", "hour", "day", "week", "month", "year", "date", "minute", "age")
_GROUPS = ("subject", "id", "patient", "individual", "group", "unit", "name")
_Columns = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class DataPanel:
    """Its points are in the order of the horizontal axis."""

    title: str
    x_label: str
    y_label: str
    x: np.ndarray
    values: np.ndarray
    fitted: np.ndarray  # by level and point
    band: np.ndarray

    @property
    def is_curve(self) -> bool:
        """Whether a line through the points means anything: the axis explains the fit."""
        steps, slopes = np.diff(self.x), np.diff(self.fitted[MEDIAN])
        if len(np.unique(self.x)) < 3:
            return False
        if (np.abs(slopes[steps == 0]) > 0.02 * np.ptp(self.fitted[MEDIAN])).any():
            return False
        turns = np.count_nonzero(np.diff(np.sign(slopes[steps > 0])))
        most = len(steps) // 5 if self.x_label == "index" else max(4, len(steps) // 5)
        return bool(_named(self.x_label, _TIMES) or turns <= most)


def data_panels(sites: Sites, x: str | None, by: str | None) -> list[DataPanel]:
    data = [site for site in sites.observed.values() if site.values is not None]
    known = dict.fromkeys(name for site in data for name in site.covariates)
    for name in {x, by} - {None, *known}:
        offered = ", ".join(f"`{name}`" for name in known) or "none"
        raise DpplError(f"the observations have no column `{name}` to plot by; they have {offered}")
    return [panel for site in data for panel in _of_site(site, x, by)]


def _of_site(site: Observed, x: str | None, by: str | None) -> list[DataPanel]:
    assert site.values is not None and site.fitted is not None and site.band is not None
    count, columns = len(site.values), dict(site.covariates)
    if x not in columns:
        x = _axis({name: c for name, c in columns.items() if name != by}, site.values)
    axis = columns.pop(x) if x else np.arange(count)
    if axis.dtype.kind == "U":
        raise DpplError(f"`{x}` is text, so it can part the panels but not be their axis")
    is_time = bool(x and _named(x, _TIMES))
    by, keys = (by, columns[by]) if by in columns else _grouping(columns, axis, is_time)
    values = site.values.reshape(count, -1)
    fitted, band = (table.reshape(len(LEVELS), count, -1) for table in (site.fitted, site.band))
    fitted = np.where(np.isfinite(fitted), fitted, band[MEDIAN])  # where there is no mean
    panels = []
    for part in range(values.shape[1]):
        label = site.label + f"[{part}]" * (values.shape[1] > 1)
        for key in dict.fromkeys(keys.tolist()):
            at = np.flatnonzero(keys == key)
            at = at[np.argsort(axis[at], kind="stable")]
            title = f"{by} {key:g}" if type(key) is float else f"{by} {key}" if by else label
            tables = values[at, part], fitted[:, at, part], band[:, at, part]
            panels.append(DataPanel(title, x or "index", label, axis[at] * 1.0, *tables))
    return panels


def _named(name: str, words: tuple[str, ...]) -> int:
    """0 if the name is none of the words; the higher, the earlier the word."""
    name = name.lower()
    found = (w for w in words if name in (w, f"{w}s") or len(w) > 3 and name.startswith(w))
    return len(words) - words.index(word) if (word := next(found, None)) else 0


def _axis(columns: _Columns, values: np.ndarray) -> str | None:
    """A time, or else the column of floats with the most distinct values."""

    def merit(name: str) -> tuple[Any, ...]:
        # The program may observe a function of a column, such as its logarithm.
        is_other = not np.array_equal(columns[name].argsort(), values.argsort())
        return _named(name, _TIMES), is_other, "." not in name, len(np.unique(columns[name]))

    numeric = [
        name
        for name, column in columns.items()
        if column.dtype.kind == "f" or column.dtype.kind == "i" and _named(name, _TIMES)
    ]
    return max([name for name in numeric if not _named(name, _GROUPS)], key=merit, default=None)


def _grouping(columns: _Columns, times: np.ndarray, is_time: bool) -> tuple[str | None, np.ndarray]:
    """A column that is named like a subject; or else each series, where the times start again."""
    count = len(times)
    coarse = {name: c for name, c in columns.items() if 2 * len(np.unique(c)) <= count}
    ranked = sorted(coarse, key=lambda n: (-_named(n, _GROUPS), "Uibf".index(coarse[n].dtype.kind)))
    if ranked and _named(ranked[0], _GROUPS):
        return ranked[0], coarse[ranked[0]]
    if is_time:
        for name in ranked:
            if len(set(zip(coarse[name].tolist(), times.tolist()))) == count > len(set(times)):
                return name, coarse[name]  # it tells apart all that share a time
        series = np.append(1, 1 + (np.diff(times) < 0).cumsum())
        if 1 < series[-1] <= count // 3:
            fitting = (n for n in ranked if _same_parts(coarse[n], series))
            return (name, coarse[name]) if (name := next(fitting, "")) else ("series", series)
    return None, np.zeros(count, int)


def _same_parts(a: np.ndarray, b: np.ndarray) -> bool:
    return len(set(zip(a.tolist(), b.tolist()))) == len(np.unique(a)) == len(np.unique(b))


def curves_of(
    data: list[DataPanel], panels: list[Panel], weights: np.ndarray
) -> dict[DataPanel, Panel]:
    """The trace of the result that goes through a panel's fitted values, if there is one."""
    medians = {
        panel: np.array([quantiles(point, weights, np.array(0.5)) for point in panel.values])
        for panel in (panels if data else ())
        if panel.axis and panel.axis[0] != "index"
    }
    found = {}
    for own in data:
        misses = {panel: _miss(own, panel, median) for panel, median in medians.items()}
        if misses and misses[best := min(misses, key=misses.__getitem__)] < 0.02:
            found[own] = best
    return found


def _miss(data: DataPanel, trace: Panel, median: np.ndarray) -> float:
    """As a share of the fit's range. The mean of a skewed noise may lie above the curve."""
    assert trace.axis
    times, fitted = trace.axis[1], data.fitted[MEDIAN]
    is_covered = (times[0] <= data.x) & (data.x <= times[-1])
    if data.x_label == "index" or is_covered.mean() < 0.75 or not np.ptp(fitted) > 0:
        return np.inf
    curve, fitted = np.interp(data.x, times, median)[is_covered], fitted[is_covered]
    factor = np.clip(curve @ fitted / (curve @ curve or 1), 1, 1.2)
    return float(np.nan_to_num(np.abs(factor * curve - fitted).mean() / np.ptp(fitted), nan=np.inf))
