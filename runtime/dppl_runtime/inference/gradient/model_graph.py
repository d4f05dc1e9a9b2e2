"""A model's graph as a function of a point: which draws are in the point, and the log density."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dppl_runtime.fused.density import CompiledDensity
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.inference.gradient.layout import Layout, Slot
from dppl_runtime.inference.gradient.traced import Tracing
from dppl_runtime.inference.runs import Model
from dppl_runtime.structure.dependence import Dependence, reachable
from dppl_runtime.structure.events import Flag, Opaque, Site, run_order
from dppl_runtime.structure.readout import Readout
from dppl_runtime.values import ops


class ModelGraph:
    """A point has the coordinates of the draws in the order of a run. The graph's inputs have them
    site after site, so `order` gives, for each of their entries, its place in the point.

    With a `refusal`, a weight depends on code that is not in the graph. All that it then tells is
    which draws can wait.
    """

    def __init__(self, run: Tracing, model: Model) -> None:
        self.result, self.trace = run.record(model), run.trace
        found = Dependence(run.trace.graph, run.trace.events)
        events = self._events = found.events
        self._unknown, self.refusal = found.unknown, found.refusal
        self.is_whole = not found.later and not any(type(event) is Opaque for event in events)
        sites = [event for event in events if type(event) is Site]
        self.weights = [site for site in sites if site.inputs is None]
        by_token: dict[int, list[Site]] = {}
        for site in sites:
            if site.inputs is not None and site.name not in found.later:
                by_token.setdefault(site.token, []).append(site)
        self.draws = list(by_token.values())  # each with its sites, one for each side of a branch
        self.layout = Layout(run.method, later=found.later, unproved=self.refusal)
        for obstacle in found.obstacles:
            if obstacle.weight is not None or not (self.draws or self.refusal):
                raise self.layout.refusal(*obstacle)
        if found.later and not (self.draws or self.refusal):  # all draws are in untraced code
            raise next(event.refusal for event in events if type(event) is Opaque)
        firsts = [sites[0] for sites in self.draws]
        self.inputs = [node for site in firsts for node in site.inputs or ()]
        self._counts, self._ranks = [len(site.rows) for site in firsts], run_order(firsts)
        self.order = self.places([site.dimension for site in firsts])
        slots = self.in_run_order([Slot(site.name, site.dimension) for site in firsts])
        self.layout = Layout(run.method, slots, found.later, self._terms(), self.refusal)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # machine code stays in its process

    def in_run_order(self, things: Sequence[Any]) -> list[Any]:
        """From a thing for each of the `draws`, to one for each draw of a run."""
        owners = np.repeat(np.arange(len(things)), self._counts)[self._ranks]
        return [things[owner] for owner in owners.tolist()]

    def places(self, widths: Sequence[int]) -> np.ndarray:
        """If each row of each of the `draws` has so many numbers, their places in a run's."""
        sizes = np.repeat(widths, self._counts).astype(int)
        starts = np.empty_like(sizes)
        starts[self._ranks] = sizes[self._ranks].cumsum() - sizes[self._ranks]
        return (starts - (sizes.cumsum() - sizes)).repeat(sizes) + np.arange(sizes.sum())

    def _terms(self) -> int | None:
        """Of a run, if some draws can wait and it is the same in all."""
        sites = [*self.weights, *(site for sites in self.draws for site in sites)]
        if self.is_whole or self.refusal:
            return None
        if reachable(self.trace.graph, self.inputs).intersection(site.taken for site in sites):
            return None
        return sum(len(site.rows) for site in sites)

    def flagged(self, kind: str) -> int:
        """The node for whether any such flag is raised, apart from those of later draws."""
        graph = self.trace.graph
        flags = [x for x in self._events if type(x) is Flag and x.kind == kind]
        known = [x for x in flags if self._unknown.isdisjoint((x.taken, x.condition))]
        raised = dict.fromkeys(graph.add("and", x.taken, x.condition) for x in known)
        return graph.total([graph.summed(node, graph.size(node)) for node in raised])

    def _sum(self, sites: list[Site], part: str) -> Symbol:
        """A term under a branch counts where that is taken."""
        graph = self.trace.graph
        terms = [graph.add("select", x.taken, getattr(x, part), graph.zero) for x in sites]
        sums = [graph.summed(term, site.domain.size) for term, site in zip(terms, sites)]
        return Symbol(self.trace, graph.total(sums))

    def compiled(self, has_gradient: bool) -> CompiledDensity:
        """The log density with its gradient, or else the log prior and the log likelihood."""
        trace, draws = self.trace, [site for sites in self.draws for site in sites]
        prior, likelihood = self._sum(draws, "density"), self._sum(self.weights, "density")
        smooth = trace.symbol(prior + likelihood).node if has_gradient else None
        unnormalised = self._sum(draws, "total")  # which tempering counts as a weight
        parts = (
            [prior + likelihood]
            if has_gradient
            else [prior - unnormalised, likelihood + unnormalised]
        )
        parts[-1] = ops.select(Symbol(trace, self.flagged("rejection")), -math.inf, parts[-1])
        return CompiledDensity(
            trace, self.inputs, self.order, trace.nodes(parts), self.flagged("fault"), smooth
        )

    def readout(self) -> Readout:
        return Readout(self.trace, self.inputs, self.order)
