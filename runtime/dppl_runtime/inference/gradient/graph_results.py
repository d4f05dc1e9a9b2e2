"""The samples at some points, read from the model's graph, so that no Python runs over the rows."""

from __future__ import annotations

from collections import Counter

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.inference.gradient.model_graph import ModelGraph
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.record import DrawTable, Record
from dppl_runtime.results.samples import Samples
from dppl_runtime.structure.arrays import Array
from dppl_runtime.structure.events import Site
from dppl_runtime.values import nests
from dppl_runtime.values.nests import Outline


class GraphResults:
    """It refuses a result that is no nest of numbers, and draws that a run has to tell apart."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph, self._readout = graph, graph.readout()
        readout, root = self._readout, graph.trace.root
        self._result = readout.add(graph.result, root)
        if not _is_nest(self._result.outline):
            raise Untraceable("the result holds more than numbers")
        if any(len(set(map(_kind, sites))) > 1 for sites in graph.draws):
            raise Untraceable("a draw's distribution depends on a branch")
        self._undefined = readout.node(graph.flagged("undefined"), root)
        self._draws = [
            [
                (readout.add(s.value, s.domain), readout.node(s.taken, s.domain) if at else None)
                for at, s in enumerate(sites)
            ]
            for sites in graph.draws
        ]
        firsts = [sites[0][0] for sites in self._draws]
        self._places = graph.places([len(reader.kinds) for reader in firsts])
        self._sites = graph.in_run_order(
            [(sites[0].name, _kind(sites[0])) for sites in graph.draws]
        )
        self._widths = graph.in_run_order(
            [reader.outline and len(reader.kinds) for reader in firsts]
        )

    def draws(self, points: np.ndarray) -> DrawTable:
        return self._table(self._readout.rows(points))

    def _table(self, rows: np.ndarray) -> DrawTable:
        columns = []
        for (site, *_), ((first, _), *others) in zip(self._graph.draws, self._draws):
            values = first.read(rows)
            for reader, taken in others:
                values = np.where(taken.read(rows) != 0, reader.read(rows), values)  # type: ignore[union-attr]
            columns.append(values[:, site.rows].reshape(len(rows), -1))
        table = np.empty((len(rows), len(self._places)))
        table[:, self._places] = np.hstack(columns)
        return DrawTable(self._sites, self._widths, table)

    def outcome(self, points: np.ndarray) -> Outcome:
        rows, count = self._readout.rows(points), len(points)
        if context.audit and self._undefined.read(rows).any():
            context.audit.replaces("an operation", True)  # which asks for reruns, to find out more
        numbers = np.ascontiguousarray(self._result.read(rows)[:, 0].T)
        columns = [x.astype(kind, copy=False) for x, kind in zip(numbers, self._result.kinds)]
        samples, record = (
            Samples(count, self._result.outline, columns),
            Record.of(self._table(rows), np.arange(count)),
        )
        return Outcome(samples, np.zeros(count), record, names=self._names())

    def _names(self) -> list[str]:
        """For a result such as `(θ, σ)`, the names of the draws that its parts are."""
        result, uses = self._graph.result, Counter(name for name, _ in self._sites)
        names = {
            site.value.node: site.name
            for site, *others in self._graph.draws
            if type(site.value) is Symbol and uses[site.name] == 1 and not others
        }
        parts = result if type(result) in (tuple, list) else [result]
        if isinstance(result, Array):
            return [""] * len(result)
        return [names.get(part.node, "") if type(part) is Symbol else "" for part in parts]


def _kind(site: Site) -> type:
    return getattr(site.distribution, "_plain", type(site.distribution))


def _is_nest(outline: Outline) -> bool:
    if outline is None:
        return True
    inside = {id(part): part for part in outline[1]}.values()
    return outline[0][0] in (tuple, list, nests.Record) and all(map(_is_nest, inside))
