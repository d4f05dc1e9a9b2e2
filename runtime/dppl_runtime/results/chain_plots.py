"""Trace plots and pairs, drawn by ArviZ."""

import math
import warnings
from typing import Any

from dppl_runtime.errors import DpplError, warn
from dppl_runtime.results.groups import groups_of, import_arviz, is_version_0
from dppl_runtime.results.posterior import Posterior

_LAYOUT = {"layout": "constrained"}
_MOST = {"trace": 12, "pairs": 7}  # variables, and numbers


def chain_plot(posterior: Posterior, kind: str) -> Any:
    arviz, groups = import_arviz(), groups_of(posterior)
    import xarray
    from matplotlib import pyplot

    draws = groups.get("posterior") or groups.get("prior") or xarray.Dataset()
    data = {"posterior": draws[_chosen(posterior, draws, kind)].astype(float)}
    if has_divergences := "diverging" in posterior._steps:
        data["sample_stats"] = groups["sample_stats"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own use of matplotlib
        if is_version_0(arviz):
            figure = _by_version_0(arviz, arviz.InferenceData(**data), kind, has_divergences)
        else:
            figure = _by_version_1(arviz, xarray.DataTree.from_dict(data), kind, has_divergences)
    pyplot.close(figure)  # or a notebook would show it twice
    return figure


def _chosen(posterior: Posterior, draws: Any, kind: str) -> list[str]:
    """Single numbers first; of the sequences only draws, and not the traces of the result."""
    sizes = {
        name: math.prod(variable.shape[2:])
        for name, variable in draws.items()
        if (variable.ndim == 2 or name in posterior._sites.draws)
        and (variable != variable[0, 0]).any()
    }
    # A draw that is also in the result, under another name, is shown once.
    names = {draws[name].values.tobytes(): name for name in sizes}.values()
    sizes = {name: sizes[name] for name in names}
    chosen: list[str] = []
    total = 0
    for name in sorted(sizes, key=sizes.__getitem__):
        total += sizes[name] if kind == "pairs" else 1
        chosen += [name] * (total <= _MOST[kind])
    if sum(sizes[name] for name in chosen) < (least := 2 if kind == "pairs" else 1):
        raise DpplError(f"a plot of the kind `{kind}` needs {least} or more numbers that vary")
    if rest := [f"`{name}`" for name in sizes if name not in chosen]:
        warn(f"the plot has no room for {', '.join(rest)}; `to_arviz()` lets you choose")
    return chosen


def _by_version_0(arviz: Any, data: Any, kind: str, has_divergences: bool) -> Any:
    if kind == "trace":
        marks = "bottom" if has_divergences else None
        axes = arviz.plot_trace(data, divergences=marks, backend_kwargs=dict(_LAYOUT), show=False)
        return axes[0, 0].figure
    side = 2.2 * max(sum(math.prod(v.shape[2:]) for v in data.posterior.values()) - 1, 2)
    axes = arviz.plot_pair(
        data,
        divergences=has_divergences,
        divergences_kwargs={"color": "#d62728", "markersize": 4},
        scatter_kwargs={"alpha": 0.3, "s": 8},
        figsize=(side, side),
        textsize=10,
        backend_kwargs=dict(_LAYOUT),
        show=False,
    )
    return (axes[0, 0] if hasattr(axes, "shape") else axes).figure


def _by_version_1(arviz: Any, data: Any, kind: str, has_divergences: bool) -> Any:
    draw = arviz.plot_trace_dist if kind == "trace" else arviz.plot_pair
    plots = draw(
        data,
        backend="matplotlib",
        visuals={"divergence": has_divergences},
        figure_kwargs=dict(_LAYOUT),
    )
    return plots.viz["figure"].item()
