"""Ranks fits of the same data by how well they predict a point that is left out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.errors import DpplError, warn
from dppl_runtime.results.loo import highest_reliable_k, left_out
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.sites import Sites
from dppl_runtime.results.statistics import log_sum
from dppl_runtime.results.summary import aligned
from dppl_runtime.results.ties import tied, with_a_fixed_label

_FEWEST_SAMPLES, _ENOUGH = 25, 100
_Point = tuple[float, ...]  # the numbers that were observed; none for a weight


class Ranked(NamedTuple):
    name: str
    elpd: float  # the sum of each point's log density, given all other points
    se: float
    difference: float  # from the best
    difference_se: float
    p_loo: float  # the effective number of parameters
    pareto_k: float  # the highest of any point


class Comparison(tuple[Ranked, ...]):
    """A row for each fit, the best first."""

    def __str__(self) -> str:
        rows = [[name, *(f"{x:.1f}" for x in rest), f"{k:.2f}"] for name, *rest, k in self]
        header = ["", "elpd", "se", "difference", "se", "p_loo", "highest k"]
        return "\n".join(aligned([header, *rows]))

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))


def compare(fits: Mapping[str, Posterior] | Sequence[Posterior]) -> Comparison:
    """Leave-one-out cross-validation of fits by name, or of a list of them."""
    if isinstance(fits, list | tuple):
        fits = {f"fit {place}": fit for place, fit in enumerate(fits)}
    if not (isinstance(fits, Mapping) and {type(fit) for fit in fits.values()} == {Posterior}):
        raise DpplError('`compare` takes posteriors by name: `compare({"a": a, "b": b})`')
    tables = {name: _likelihood(name, fit) for name, fit in fits.items()}
    first = next(iter(fits))
    points = _points(fits[first])
    orders = {name: _paired(first, points, name, _points(fit)) for name, fit in fits.items()}
    if len(fits) > 1 and not any(points):
        warn("these fits have only weights, so nothing shows whether they are of the same data")
    scores = {name: _scores(name, fits[name], table) for name, table in tables.items()}
    elpds = {name: scores[name][0][orders[name]] for name in fits}
    best = max(elpds.values(), key=np.sum)
    rows = [
        Ranked(name, *_total(elpd), *_total(elpd - best), *scores[name][1:])
        for name, elpd in elpds.items()
    ]
    return Comparison(sorted(rows, key=lambda row: -row.elpd))


def _total(terms: np.ndarray) -> tuple[float, float]:
    return float(terms.sum()), math.sqrt(len(terms) * terms.var())


def _likelihood(name: str, fit: Posterior) -> np.ndarray:
    """By run and point."""
    sites = fit._sites
    tables = [s.log_likelihood for s in sites.observed.values() if s.log_likelihood is not None]
    if fit._facts.predictive == "prior":
        raise DpplError(f"{name} cannot be compared: it is simulated from the prior")
    if not tables:
        raise DpplError(f"{name} cannot be compared: {sites.lack()}")
    if len(sites.picked) < _FEWEST_SAMPLES:
        raise DpplError(
            f"{name} cannot be compared: that takes many samples, and `{fit.method}` has given "
            f"{len(sites.picked)}"
        )
    return np.concatenate(tables, 1)


def _points(fit: Posterior) -> list[_Point]:
    points: list[_Point] = []
    for site in fit._sites.observed.values():
        count = np.shape(site.log_likelihood)[1]  # type: ignore[arg-type]
        values = np.empty(0) if site.values is None else site.values
        points += [tuple(part.ravel().tolist()) for part in np.array_split(values, count)]
    return points


def _paired(first: str, expected: list[_Point], name: str, points: list[_Point]) -> np.ndarray:
    """For each of the first fit's points, its place in this one. Equal ones keep their order."""
    if sorted(points) != sorted(expected):
        raise DpplError(
            f"{first} and {name} are not fits of the same data: {_difference(expected, points)}"
        )
    order = np.empty(len(points), int)
    order[sorted(range(len(points)), key=expected.__getitem__)] = sorted(
        range(len(points)), key=points.__getitem__
    )
    return order


def _difference(first: list[_Point], second: list[_Point]) -> str:
    counts = [(len(points) - points.count(()), points.count(())) for points in (first, second)]
    if counts[0] == counts[1]:
        ours, theirs = next((a, b) for a, b in zip(first, second) if a != b)
        shown = [", ".join(map(repr, point)) or "a weight" for point in (ours, theirs)]
        return f"one observes {shown[0]} where the other observes {shown[1]}"
    told = [f"{seen} observations{f' and {n} weights' if n else ''}" for seen, n in counts]
    return f"one has {told[0]}, and the other {told[1]}"


def _described(sites: Sites, point: int) -> str:
    for name, site in sites.observed.items():
        if point < (count := np.shape(site.log_likelihood)[1]):  # type: ignore[arg-type]
            break
        point -= count
    columns = [
        f"{label} {column[point]}".removesuffix(".0") for label, column in site.covariates.items()
    ]
    return f"`{name}[{point}]`" + (f" ({', '.join(columns[:3])})" if columns else "")


def _scores(name: str, fit: Posterior, table: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Each point's elpd, the effective number of parameters, and the highest k."""
    sites = fit._sites
    columns = sites.by_pick(table).T
    elpds, ks = np.array([left_out(column) for column in columns]).T
    within = sum(map(log_sum, columns)) - len(columns) * math.log(len(sites.picked))
    is_blind = np.concatenate(
        [tied(sites, site) | with_a_fixed_label(sites, site) for site in sites.observed.values()]
    )
    if is_blind.any():
        warn(
            f"{name}: Pareto k cannot be estimated for {is_blind.sum()} of {len(ks)} points, such "
            f"as {_described(sites, int(is_blind.argmax()))}, so its elpd may be far too high; "
            "the samples agree on a label or a branch that such a point may have decided, "
            "so sum that out, as `Mixture` does"
        )
    ks[is_blind] = 0
    if len(bad := np.flatnonzero(ks > (limit := highest_reliable_k(len(sites.picked))))):
        warn(
            f"{name}: Pareto k is above {limit:.2g} for {len(bad)} of {len(ks)} points, most of "
            f"all for {_described(sites, int(ks.argmax()))}, so its elpd may be too high; "
            "such a point has much influence, so check it, or try a noise with heavier tails"
        )
    if (size := fit.effective_sample_size) is not None and size < _ENOUGH:
        warn(f"{name}: the effective sample size is only {size:.0f}, so its elpd is unreliable")
    return elpds, float(within - elpds.sum()), math.inf if is_blind.any() else float(ks.max())
