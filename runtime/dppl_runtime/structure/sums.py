"""Sums over the rounds of a loop. One over products may be a matrix product, and is then one node.

That is how `dot`, `matVec` and `matMul` of the prelude, and a program's own, come to use BLAS.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dppl_runtime.graphs import algebra
from dppl_runtime.graphs.arrays import ArrayGraph
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.structure.domains import Domain, known
from dppl_runtime.structure.numbers import RowTrace, cast
from dppl_runtime.values.kinds import SomeNumber


def sum_over(trace: RowTrace, term: int, domain: Domain, kind: type) -> SomeNumber:
    """For each row of the loop around the domain."""
    graph, parent = trace.graph, domain.parent
    with trace.within(domain):
        fixed = trace.fixed(term)
    if fixed is not None:
        sums = np.bincount(domain.owners(), domain.flat(fixed), parent.size).reshape(parent.shape)
        return cast(known(sums, parent), kind)
    if not parent.depth:
        return Symbol(trace, graph.summed(term, domain.size), kind)
    if (node := _product(graph, term, domain)) is None:
        index = graph.data(domain.lifted(parent.rows), domain.shape)
        node = graph.scatter(term, index, parent.size)
    return Symbol(trace, node, kind)


class _Factor(NamedTuple):
    """A node in a nest of loops, without the axes along which it repeats."""

    source: int | None  # `entries` are places in this array, or else the numbers themselves
    entries: np.ndarray

    @property
    def axes(self) -> list[int]:
        return [axis for axis, size in enumerate(self.entries.shape[:-1]) if size > 1]

    def matrix(self, graph: ArrayGraph, inner: int) -> tuple[int, int, bool]:
        """Its node, its number of rows, and whether it is stored as its transpose."""
        entries = np.broadcast_to(self.entries, (*self.entries.shape[:-1], inner)).reshape(
            -1, inner
        )
        if self.source is not None:
            return graph.gather(self.source, graph.data(entries.ravel())), len(entries), False
        is_tall = len(entries) > inner  # BLAS is quickest along the long side
        return graph.data(entries.T if is_tall else entries), len(entries), is_tall


def _factor(graph: ArrayGraph, node: int, shape: tuple[int, ...]) -> _Factor | None:
    op, operands, _ = graph.nodes[node]
    data = graph.constants(operands[1] if op == "gather" else node)
    if data and data.shape == shape:
        return _Factor(operands[0] if op == "gather" else None, data.values)
    return _Factor(node, np.arange(graph.size(node)).reshape(shape)) if graph.size(node) else None


def _product(graph: ArrayGraph, term: int, domain: Domain) -> int | None:
    """If one factor varies with the outer loops and the other with the inner ones, or with none."""
    op, operands, _ = graph.nodes[term]
    if op != "mul" or type(inner := domain.length) is not int:
        return None
    a, b = (_factor(graph, operand, domain.shape) for operand in operands)
    if not all(factor and np.isfinite(factor.entries).all() for factor in (a, b)):
        return None  # a row that a branch skips may hold anything, and BLAS would spread a NaN
    axes = [axis for axis, size in enumerate(domain.shape[:-1]) if size > 1]
    for left, right in ((a, b), (b, a)):
        if left and right and left.axes and left.axes + right.axes == axes:
            (x, n, flips), (y, m, is_upright) = (f.matrix(graph, inner) for f in (left, right))
            return algebra.matmul(graph, x, y, (n, inner, m), (flips, not is_upright))
    return None
