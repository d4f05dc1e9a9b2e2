"""Drawing from the distributions in a model's graph, for all rows and many points at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dppl_runtime.batching.batch import array_of, wrap
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.inference.gradient.model_graph import ModelGraph
from dppl_runtime.inference.gradient.unconstrained import drawn_point, unconstrain
from dppl_runtime.inference.runs import BatchRun
from dppl_runtime.structure.dependence import reachable
from dppl_runtime.structure.readout import Reader
from dppl_runtime.values.nests import unflatten

REACH = 2.0  # of the starts in real space, for a prior from which nothing can be drawn
_MOST_LEVELS = 12  # of a hierarchy
_LONG_CHAIN = 2000  # draws


@contextmanager
def in_lanes(
    rng: np.random.Generator, reader: Reader, leaves: np.ndarray
) -> Iterator[tuple[BatchRun, Any]]:
    """A run with a lane for each row of `leaves`, and the value that they are the numbers of."""
    run = BatchRun(rng, len(leaves))
    with run.active():
        columns = zip(np.ascontiguousarray(leaves.T), reader.kinds)
        numbers = [
            x[0].item() if (x == x[0]).all() else wrap(x, run.lanes.frame)
            for x in (c.astype(k) for c, k in columns)
        ]
        yield run, unflatten(reader.outline, numbers)


class Ancestral:
    """Ancestral sampling: first the draws that depend on no other, and so on down the hierarchy."""

    def __init__(self, graph: ModelGraph, is_exact: bool) -> None:
        """Unless `is_exact`, a long chain of draws, such as a random walk, is drawn step by step
        from the origin. That is no draw from the prior, but it is a point to start from."""
        if any(len(sites) > 1 for sites in graph.draws):
            raise Untraceable("a draw depends on a branch")
        self._sites, self._readout = [sites[0] for sites in graph.draws], graph.readout()
        self._readers = [self._readout.add(site.distribution, site.domain) for site in self._sites]
        sizes = [len(site.rows) * site.dimension for site in self._sites]
        self._axes, self._dimension = np.split(graph.order, np.cumsum(sizes)[:-1]), len(graph.order)
        self._levels, left = list[list[int]](), list(range(len(self._sites)))
        while left:
            waiting = reachable(
                graph.trace.graph, [x for at in left for x in self._sites[at].inputs or ()]
            )
            level = [at for at in left if waiting.isdisjoint(self._readers[at].nodes)]
            if not (level or is_exact) and sum(sizes[at] for at in left) > _LONG_CHAIN:
                level = left[:1]
            if not level or len(self._levels) == _MOST_LEVELS:
                raise Untraceable("its draws form a chain")
            self._levels.append(level)
            left = [at for at in left if at not in level]
        self._is_exact = is_exact

    def points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Those of so many runs in which every distribution is valid."""
        points = np.zeros((count, self._dimension))
        for level in self._levels:
            is_fixed = not any(self._readers[at].nodes for at in level)
            rows = np.empty((len(points), 0)) if is_fixed else self._readout.rows(points)
            for at in level:
                leaves = self._readers[at].read(rows)[:, self._sites[at].rows]
                found = self._drawn(rng, at, leaves.reshape(-1, leaves.shape[2]))
                points[:, self._axes[at]] = found.reshape(len(points), -1)
            if not len(points := points[~np.isnan(points).any(1)]):
                break
        return points

    def _drawn(self, rng: np.random.Generator, at: int, leaves: np.ndarray) -> np.ndarray:
        reader, found = (
            self._readers[at],
            np.full((len(leaves), self._sites[at].dimension), math.nan),
        )
        with in_lanes(rng, reader, leaves) as (_, distribution):
            is_valid = np.broadcast_to(array_of(distribution._is_valid()), len(leaves))
        if not (is_valid.any() and found.size):
            return found
        with in_lanes(rng, reader, leaves[is_valid]) as (run, distribution):
            if distribution._is_improper and not self._is_exact:
                found[is_valid] = rng.uniform(-REACH, REACH, found[is_valid].shape)
                return found
            if self._is_exact:
                point = drawn_point(distribution, run.choose)
            else:
                point = unconstrain(distribution, run.choose(distribution))
            for axis, x in enumerate(point):
                found[is_valid, axis] = array_of(x)
        return found
