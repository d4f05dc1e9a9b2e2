"""Large matrices in a model's trace: their factors, solves and normal densities are single nodes.

A small matrix, or one that differs between the rows of a loop, is taken entry by entry instead.
"""

from __future__ import annotations

import math
from typing import Any

from dppl_runtime.distributions.multivariate import (
    MultivariateGaussian,
    MultivariateGaussianCholesky,
)
from dppl_runtime.graphs import algebra
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.solvers import matrices as entrywise
from dppl_runtime.solvers.hazards import required
from dppl_runtime.structure.arrays import Array, Column, Window
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Domain, Known
from dppl_runtime.structure.loops import is_long, length_of, model_trace
from dppl_runtime.structure.sums import sum_over
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Routine, SomeNumber, Truth, Value
from dppl_runtime.values.matrices import ASYMMETRY
from dppl_runtime.values.nests import Form


class _Matrix:
    """`entries` belongs to `cells`, a domain with a row for each."""

    def __init__(self, trace: ModelTrace, entries: SomeNumber, cells: Domain) -> None:
        self.trace, self.graph, self.cells, self.size = trace, trace.graph, cells, cells.shape[0]
        self.entries, self.row, self.column = entries, cells.parent.counter, cells.counter
        self.node = self.graph.full(trace.node_in(entries, cells), cells.size)

    @classmethod
    def of(cls, rows: Value) -> _Matrix | None:
        """None unless it is large, square, and the same in all rows of the loops around."""
        if (
            not (is_long(rows) and (trace := model_trace()))
            or type(size := length_of(rows)) is not int
        ):
            return None
        cells, array = Domain(trace, Domain(trace, trace.root, size), size), as_array(trace, rows)
        try:
            with trace.within(cells):
                row = array.at(cells.parent.counter)
                if (length_of(row) == size) is not True:
                    return None
                return cls(trace, as_array(trace, row).at(cells.counter), cells)
        except Untraceable:
            return None

    def at(self, row: Known, column: Known) -> SomeNumber:
        return self.trace.taken(self.entries, self.cells, row * self.size + column)

    def everywhere(self, condition: Routine) -> Truth:
        with self.trace.within(self.cells):
            failed = ops.negation(condition(self.entries))
        return _nowhere(self.trace, failed, self.cells, self.trace.root)

    def factored(self) -> tuple[_Matrix, Truth]:
        """Cholesky's factor, and whether the matrix has one."""
        with self.trace.within(self.cells):
            node = algebra.cholesky(self.graph, self.node, self.size)
            lower = _Matrix(self.trace, Symbol(self.trace, node), self.cells)

        def is_symmetric(entry: Number) -> Truth:
            gap, i, j = entry - self.at(self.column, self.row), self.row, self.column
            return gap * gap <= ASYMMETRY**2 * self.at(i, i) * self.at(j, j)

        return lower, self.everywhere(is_symmetric) & lower.has_positive_diagonal()

    def diagonal(self) -> SomeNumber:
        """In the domain `cells.parent`."""
        return self.at(self.row, self.row)

    def has_positive_diagonal(self) -> Truth:
        with self.trace.within(self.cells.parent):
            failed = ops.negation((self.diagonal() > 0) & (self.diagonal() < math.inf))
        return _nowhere(self.trace, failed, self.cells.parent, self.trace.root)

    def rows(self) -> Array:
        row = Window(Column(self.entries, self.cells), self.cells.starts, 1, self.size)
        return Window(Column(row, self.cells.parent), 0, 1, self.size)


def _nowhere(trace: ModelTrace, condition: Truth, domain: Domain, outer: Domain) -> Truth:
    """For each row of `outer`, which is the root or the domain's parent."""
    if type(condition) is bool:
        return not condition
    node = trace.node_in(condition, domain)
    if outer.depth:
        return sum_over(trace, node, domain, float) == 0
    return Symbol(trace, trace.graph.summed(node, domain.size)) == 0


def _cholesky(rows: Value) -> Value:
    if (matrix := _Matrix.of(rows)) is None:
        return entrywise.cholesky(rows)
    lower, is_valid = matrix.factored()
    required(is_valid, entrywise.NO_FACTOR, [])
    return lower.rows()


def _linear_solve(rows: Value, right: Value) -> Value:
    matrix = _Matrix.of(rows)
    if matrix is None or matrix.trace.domain.depth or len(right) != matrix.size:
        return entrywise.linear_solve(rows, right)
    trace, domain = matrix.trace, matrix.cells.parent
    with trace.within(domain):
        given = trace.node_in(as_array(trace, right).at(domain.counter), domain)
        solution = Symbol(trace, algebra.general(trace.graph, matrix.node, given, matrix.size))
        failed = ops.negation(ops.is_finite(solution))
    required(_nowhere(trace, failed, domain, trace.root), entrywise.SINGULAR, [])
    return Window(Column(solution, domain), 0, 1, matrix.size)


class _Large:
    """Mixed into a multivariate normal. In a loop, all rows are right-hand sides of one solve."""

    _plain: Any  # the class that it stands for

    def __init__(self, mean: Value, rows: Value, matrix: _Matrix) -> None:
        self._parameters, self._matrix, self._fits = (mean, rows), matrix, True

    @classmethod
    def made(cls, mean: Value, rows: Value) -> Value:
        matrix = _Matrix.of(rows)
        if matrix is None or (length_of(mean) == matrix.size) is not True:
            return cls._plain(mean, rows)
        return cls(mean, rows, matrix)

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return cls.made(*parts)

    def _sum(self, term: Routine, *vectors: Value) -> SomeNumber:
        trace = self._matrix.trace
        with trace.looping(self._matrix.size) as domain:
            value = term(*[as_array(trace, vector).at(domain.counter) for vector in vectors])
        return (
            value
            if type(value) is bool
            else sum_over(trace, trace.node_in(value, domain), domain, float)
        )

    def _are_finite(self, vector: Value) -> Truth:
        return self._sum(lambda x: ops.negation(ops.is_finite(x)), vector) == 0

    def _is_valid(self) -> Truth:
        return self._is_factor() & self._are_finite(self._parameters[0])

    def _is_factor(self) -> Truth:
        raise NotImplementedError

    def _contains(self, xs: Value) -> Truth:
        if (length_of(xs) == self._matrix.size) is not True:
            return super()._contains(xs)  # type: ignore[misc]
        return self._are_finite(xs)

    def _log_density(self, xs: Value) -> SomeNumber:
        trace, size = self._matrix.trace, self._matrix.size

        def square(x: Number, mean: Number) -> Number:
            return Symbol(trace, self._square(trace.symbol(x - mean).node, trace.domain.size))

        is_inside, squares = self._contains(xs), self._sum(square, xs, self._parameters[0])
        density = -0.5 * (squares + self._log_det() + size * math.log(2 * math.pi))
        return ops.select(is_inside, density, -math.inf)

    def _square(self, residual: int, size: int) -> int:
        """The terms of the squared Mahalanobis distance."""
        raise NotImplementedError

    def _log_det(self) -> Number:
        raise NotImplementedError


class _WithCovariance(_Large, MultivariateGaussian):
    _plain = MultivariateGaussian

    def _is_factor(self) -> Truth:
        return self._matrix.factored()[1]

    def _square(self, residual: int, size: int) -> int:
        graph, matrix = self._matrix.graph, self._matrix
        return graph.add(
            "mul", residual, algebra.definite(graph, matrix.node, residual, matrix.size, size)
        )

    def _log_det(self) -> Number:
        matrix = self._matrix
        return Symbol(matrix.trace, algebra.log_det(matrix.graph, matrix.node, matrix.size))


class _WithFactor(_Large, MultivariateGaussianCholesky):
    _plain = MultivariateGaussianCholesky

    def _is_factor(self) -> Truth:
        matrix = self._matrix
        is_above = matrix.column > matrix.row
        is_lower = matrix.everywhere(lambda x: ops.select(is_above, x == 0, ops.is_finite(x)))
        return is_lower & matrix.has_positive_diagonal()

    def _square(self, residual: int, size: int) -> int:
        graph, matrix = self._matrix.graph, self._matrix
        z = algebra.triangular(graph, matrix.node, residual, matrix.size, size, False)
        return graph.add("mul", z, z)

    def _log_det(self) -> Number:
        trace, domain = self._matrix.trace, self._matrix.cells.parent
        with trace.within(domain):
            logs = trace.symbol(ops.log(self._matrix.diagonal())).node
        return 2 * Symbol(trace, trace.graph.summed(logs, domain.size))


VERSIONS: dict[Any, Routine] = {
    entrywise.cholesky: _cholesky,
    entrywise.linear_solve: _linear_solve,
    MultivariateGaussian: _WithCovariance.made,
    MultivariateGaussianCholesky: _WithFactor.made,
}
