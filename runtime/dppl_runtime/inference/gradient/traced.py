"""One run of a model on symbols, which gives its log density as a graph."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dppl_runtime.context import apart
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import Unbatchable
from dppl_runtime.graphs.models import ModelTrace
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.inference.gradient.layout import SOME_RUNS, Complete, Layout, Site, base_name
from dppl_runtime.inference.gradient.scoring import untraced_randomness
from dppl_runtime.inference.gradient.unconstrained import constrain, dimension
from dppl_runtime.inference.runs import Model, Run
from dppl_runtime.values import ops


def _log_density(distribution: Distribution, x: Any) -> Any:
    return ops.select(distribution._is_valid(), distribution._log_density(x), -math.inf)


class Tracing(Run):
    """It finds the layout's sites by itself. A term under a branch counts where that is taken."""

    def __init__(
        self, rng: np.random.Generator, layout: Layout, has_jacobian: bool, has_gradient: bool
    ) -> None:
        super().__init__(rng)
        self.trace, self.has_jacobian = ModelTrace(has_gradient), has_jacobian
        self._given, self._stood_in = layout, Counter[str]()
        self._sites: list[Site] = []
        self._inputs: list[list[Symbol]] = []
        self._priors: list[int] = []  # the nodes of the terms
        self._weights: list[int] = []
        self._unnormalised: Any = 0.0  # the part of the priors that tempering counts as a weight
        self._rejected: Any = False
        self._last_term = layout.terms

    def record(self, model: Model) -> None:
        trace = self.trace
        with apart(run=self, trace=trace, scopes=trace, audit=self.audit), self:
            try:
                with suppress(Complete):
                    trace.scope(model, ())
            except Unbatchable as error:
                trace.refuse(error.args[0])

    @property
    def layout(self) -> Layout:
        return replace(self._given, sites=self._sites)

    @property
    def point(self) -> list[Symbol]:
        return [x for inputs in self._inputs for x in inputs]

    def totals(self) -> tuple[Any, Any]:
        """The log prior, and the log likelihood."""
        graph = self.trace.graph
        prior, likelihood = self.trace.symbols(map(graph.total, (self._priors, self._weights)))
        if type(self._unnormalised) is Symbol:
            prior, likelihood = prior - self._unnormalised, likelihood + self._unnormalised
        return prior, ops.select(self._rejected, -math.inf, likelihood)

    def draw(self, name: str, distribution: Distribution) -> Any:
        return self.trace.effect(self._draw, base_name(name), distribution)

    def _draw(self, name: str, distribution: Distribution) -> Any:
        trace = self.trace
        if name in self._given.later:
            values = self._given.stand_ins[name]
            self._stood_in[name] += 1
            return distribution._from_draw(values[(self._stood_in[name] - 1) % len(values)])
        if distribution._not_smooth:
            trace.refuse(f"the draw `{name}` {distribution._not_smooth}")
        place, site = trace.next_draw(), Site(name, dimension(distribution))
        if place == len(self._sites):
            self._sites.append(site)
            self._inputs.append([trace.input((place, axis)) for axis in range(site.size)])
        if self._sites[place] != site:
            trace.refuse(f"the draw `{name}` {SOME_RUNS}")
        draw, log_jacobian = constrain(distribution, self._inputs[place])
        term = trace.term(_log_density, distribution, draw)
        if type(total := distribution._log_total()) is not float or total:
            self._unnormalised += ops.select(trace.here(), total, 0.0)
        self._add(self._priors, term + log_jacobian if self._counts(log_jacobian) else term)
        return distribution._from_draw(draw)

    def _counts(self, log_jacobian: Any) -> bool:
        return self.has_jacobian and (type(log_jacobian) is Symbol or log_jacobian != 0)

    def observe(self, distribution: Distribution, value: Any) -> None:
        self.trace.effect(self._observe, distribution, value)

    def _observe(self, distribution: Distribution, value: Any) -> None:
        self._add(self._weights, self.trace.term(_log_density, distribution, value))

    def add(self, log_weight: Any) -> None:
        self.trace.effect(self._add, self._weights, log_weight)

    def _add(self, terms: list[int], term: Any) -> None:
        if self.trace.is_in_a_branch:
            term, self._last_term = ops.select(self.trace.here(), term, 0.0), None
        terms.append(self.trace.symbol(term).node)
        if len(self._priors) + len(self._weights) == self._last_term:
            raise Complete

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
        self._rejected = self._rejected | (self.trace.here() & failed)

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self._given.method, what)
