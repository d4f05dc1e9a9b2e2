"""The parts of a result that get a picture each: numbers, and traces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dppl_runtime.results.layout import SHORTEST_TRACE, components, leaves_of
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.nests import Record, flatten, parts, unflatten


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    values: np.ndarray  # by sample; for a trace, by point and sample
    axis: tuple[str, np.ndarray] | None = None


def panels_of(posterior: Posterior) -> list[Panel]:
    """Of the samples with positive weight; none unless they are numbers in nests of one form."""
    samples = posterior._live[0]
    if not samples.columns:
        return []
    named = components(unflatten(samples.outline, samples.columns), posterior._facts.names)
    return [panel for name, part in named for panel in _panels(name, part)]


def _is_long(part: Any) -> bool:
    return isinstance(part, list) and len(part) >= SHORTEST_TRACE


def _holds_a_trace(part: Any) -> bool:
    """One whose points have several numbers, so that it is no mere vector of a state."""
    if _is_long(part) and not isinstance(part[0], np.ndarray):
        return True
    return any(map(_holds_a_trace, found[1])) if (found := parts(part)) else False


def _panels(name: str, part: Any) -> list[Panel]:
    if isinstance(part, np.ndarray):
        return [Panel(name, part)]
    is_trace = _is_long(part) and not _holds_a_trace(part[0])
    if is_trace and len({flatten(point)[1] for point in part}) == 1:
        return _traces(name, part)
    if isinstance(part, Record):
        inside = [(f"{name}.{label}", value) for label, value in sorted(vars(part).items())]
    else:
        form = "{}[{}]" if isinstance(part, list) else "{}.{}"
        inside = [(form.format(name, index), value) for index, value in enumerate(part)]
    return [panel for label, value in inside for panel in _panels(label, value)]


def _traces(name: str, points: list[Any]) -> list[Panel]:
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
        return [Panel(name, series[".1"], axis)]
    prefix = "" if name == "value" and all(label[1:2].isalpha() for label in series) else name
    return [Panel((prefix + label).lstrip("."), values, axis) for label, values in series.items()]
