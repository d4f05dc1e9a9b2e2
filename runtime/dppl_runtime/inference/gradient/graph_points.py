"""Each observation's likelihood, mean and simulation at some samples, from the model's graph."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.inference.covariates import joined_columns
from dppl_runtime.inference.gradient.graph_sampling import in_lanes
from dppl_runtime.inference.gradient.model_graph import ModelGraph
from dppl_runtime.inference.pointwise import IRREGULAR, LeftOut, Points, as_table
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Known
from dppl_runtime.structure.events import NO_POINT, Site, run_order
from dppl_runtime.structure.readout import Readout
from dppl_runtime.structure.rows import columns_of

_MOST_NUMBERS = 2**22  # that are worked on at once


class _Weight:
    """The readers of one site. An observed value that depends on a draw counts as no value."""

    def __init__(self, readout: Readout, site: Site) -> None:
        self.site, domain = site, site.domain
        self.term, self.taken = readout.node(site.density, domain), readout.node(site.taken, domain)
        self.value = None if site.distribution is None else readout.add(site.value, domain)
        if self.value and not (self.value.nodes or not self.value.kinds):
            self.distribution = readout.add(site.distribution, domain)
        else:
            self.value = None
        self.width = len(self.value.kinds) if self.value else 1

    def simulated(
        self, rng: np.random.Generator, rows: np.ndarray, taken: np.ndarray
    ) -> np.ndarray:
        """The simulations and the means, by point, row and number."""
        found = np.full((2, *taken.shape, self.width), math.nan)
        if taken.any():
            leaves = self.distribution.read(rows)[:, self.site.rows][taken]
            with in_lanes(rng, self.distribution, leaves) as (run, distribution):
                found[0][taken] = as_table(
                    distribution._from_draw(run.choose(distribution)), len(leaves)
                )
                with suppress(DpplError, AttributeError, ValueError):  # not all have a mean
                    found[1][taken] = as_table(distribution._expectation(), len(leaves))
        return found

    def columns(self) -> dict[str, np.ndarray]:
        site, trace = self.site, self.site.domain.trace
        found = columns_of(site.row, lambda sequence, index: as_array(trace, sequence).at(index))
        own = {
            n: x
            for n, x in found.items()
            if type(x) is not Known or x.domain in site.domain.chain()
        }
        return {name: site.domain.flat(x)[site.rows] for name, x in own.items()}


class GraphPoints:
    """A run's n-th use of a name is that name's n-th point, whichever branch it is in."""

    def __init__(self, graph: ModelGraph, points: np.ndarray, rng: np.random.Generator) -> None:
        self._points, self._rng, self._readout = points, rng, graph.readout()
        self._names: dict[str, list[_Weight]] = {}
        sites = [site for site in graph.weights if site.name != NO_POINT]
        if len({site.name for site in sites}) > 1:  # in the order of a run
            owners = np.repeat(np.arange(len(sites)), [len(site.rows) for site in sites])
            met = dict.fromkeys(owners[run_order(sites)].tolist())
            self._names = {sites[at].name: [] for at in met}
        for site in sites:
            self._names.setdefault(site.name, []).append(_Weight(self._readout, site))
        rows = self._readout.rows(points[:1])
        weights = [weight for own in self._names.values() for weight in own]
        self.size = sum(int(_taken(weight, rows).sum()) * weight.width for weight in weights)

    def at(self, samples: np.ndarray, is_checked: bool = False) -> dict[str, Points]:
        step = max(1, _MOST_NUMBERS // (self._readout.width + self.size + 1))
        pieces: dict[str, list[Points]] = {name: [] for name in self._names}
        for start in range(0, len(samples), step):
            rows = self._readout.rows(self._points[samples[start : start + step]])
            for name, weights in self._names.items():
                pieces[name].append(self._of_name(weights, rows, not start))
        return {
            name: found
            for name, own in pieces.items()
            if (found := _stacked(own)).log_likelihood.size
        }

    def _of_name(self, weights: list[_Weight], rows: np.ndarray, has_columns: bool) -> Points:
        order, takens = run_order([x.site for x in weights]), [_taken(x, rows) for x in weights]
        taken = np.hstack(takens)[:, order]
        if len(set(taken.sum(1).tolist())) > 1:
            raise LeftOut(IRREGULAR)
        chosen = np.broadcast_to(order, taken.shape)[taken].reshape(len(rows), -1)
        terms = np.hstack([x.term.read(rows)[:, x.site.rows, 0] for x in weights])
        terms = np.take_along_axis(terms, chosen, 1)
        if not chosen.size or not all(weight.value for weight in weights):
            return Points(terms)
        widths = np.repeat([x.width for x in weights], [len(x.site.rows) for x in weights])
        if (widths[chosen] != widths[chosen[0]]).any():
            return Points(terms)
        sizes = widths[chosen[0]]
        places = (widths.cumsum() - widths)[chosen].repeat(sizes, 1)
        places += np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
        seen = np.concatenate([x.value.read(rows[:1])[0, x.site.rows].ravel() for x in weights])  # type: ignore[union-attr]
        if not np.array_equal(seen[places], np.broadcast_to(seen[places[0]], places.shape)):
            return Points(terms)
        both = [
            x.simulated(self._rng, rows, own).reshape(2, len(rows), -1)
            for x, own in zip(weights, takens)
        ]
        simulated, mean = np.take_along_axis(np.concatenate(both, 2), places[None], 2)
        is_whole = all(float not in x.value.kinds for x in weights)  # type: ignore[union-attr]
        columns = joined_columns([x.columns() for x in weights]) if has_columns else {}
        columns = {name: column[chosen[0]] for name, column in columns.items()}
        values = seen[places[0]].astype(int if is_whole else float)
        return Points(terms, values, simulated, mean, set(np.unique(sizes).tolist()), columns)


def _taken(weight: _Weight, rows: np.ndarray) -> np.ndarray:
    return weight.taken.read(rows)[:, weight.site.rows, 0] != 0


def _stacked(pieces: list[Points]) -> Points:
    first = pieces[0]
    if len({piece.log_likelihood.shape[1] for piece in pieces}) > 1:
        raise LeftOut(IRREGULAR)
    terms = np.vstack([piece.log_likelihood for piece in pieces])
    if first.values is None or not all(np.array_equal(x.values, first.values) for x in pieces):  # type: ignore[arg-type]
        return Points(terms)
    simulated, mean = (np.vstack([piece[part] for piece in pieces]) for part in (2, 3))  # type: ignore[misc]
    return first._replace(log_likelihood=terms, simulated=simulated, mean=mean)
