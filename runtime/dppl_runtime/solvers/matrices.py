"""`cholesky`, `linearSolve` and `matrixExp`. A matrix that has no such result is a failed solve."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.linear import factored
from dppl_runtime.solvers.hazards import required
from dppl_runtime.values import matrices, ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.matrices import Matrix, in_rows
from dppl_runtime.values.ops import select
from dppl_runtime.values.repetition import repeat

_SMALL_NORM = 0.25  # up to which Taylor's series of degree 12 is exact to rounding
_TAYLOR = [1 / math.factorial(degree) for degree in range(13)]
_WORTH_A_TENSOR = 5  # rows of plain floats
NO_FACTOR = "`cholesky` needs a matrix that is symmetric and positive definite"
SINGULAR = "`linearSolve` got a matrix that is singular or not finite"


def _square(name: str, rows: Matrix) -> list[Number]:
    if not matrices.is_square(rows):
        width = next(len(row) for row in rows if len(row) != len(rows))
        raise DpplError(
            f"`{name}` needs a square matrix, but got {len(rows)} rows, one of length {width}"
        )
    return matrices.entries(rows)


def cholesky(rows: Matrix) -> list[list[SomeNumber]]:
    _square("cholesky", rows)
    lower, is_valid = matrices.lower_factor(rows)
    return in_rows(required(is_valid, NO_FACTOR, matrices.entries(lower)), len(rows))


def linear_solve(rows: Matrix, right: Sequence[Number]) -> list[SomeNumber]:
    size, flat = len(rows), _square("linearSolve", rows)
    if len(right) != size:
        raise DpplError(f"`linearSolve` got {size} rows, but {len(right)} numbers on the right")
    if not size:
        return []
    if context.trace:
        flat = list(map(context.trace.symbol, flat))
    pattern = tuple(product(range(size), range(size)))
    solution = factored(size, pattern, flat)(right)
    is_regular = ops.is_finite(sum(solution))
    return required(is_regular, SINGULAR, solution)


def matrix_exp(rows: Matrix) -> list[list[SomeNumber]]:
    """By scaling and squaring, which needs no eigenvectors, so a defective matrix is no problem."""
    size, flat = len(rows), _square("matrixExp", rows)
    if not size:
        return []
    is_plain = ops.PLAIN.issuperset(map(type, flat))
    if (size < _WORTH_A_TENSOR) if is_plain else context.trace:
        return in_rows(_exp_of_numbers(flat, size), size)
    result = _exp_of_tensor(matrices.stacked(list(map(unwrap, flat)), size))
    return in_rows([rewrap(entry) for entry in matrices.unstacked(result)], size)


_Array: TypeAlias = Any  # a square tensor, or an array of objects that are numbers


def _halvings(squares: Number) -> SomeNumber:
    """How often to halve a matrix, given the sum of the squares of its entries."""
    excess = ops.detach(squares) / _SMALL_NORM**2
    is_large = (excess > 1) & (excess < math.inf)
    return select(is_large, ops.floor(ops.log(excess) / math.log(4)) + 1, 0.0)


def _taylor(a: _Array, identity: _Array) -> _Array:
    """In five products, by Paterson and Stockmeyer's grouping."""
    powers = [identity, a, square := a @ a, square @ a]
    fourth = square @ square
    low, middle, high = (
        sum(power * share for power, share in zip(powers, _TAYLOR[first:])) for first in (0, 4, 8)
    )
    return low + fourth @ (middle + fourth @ (high + fourth * _TAYLOR[12]))


def _exp_of_tensor(matrix: Tensor) -> Tensor:
    halvings = _halvings(matrix.square().sum((-2, -1), keepdim=True))
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    result = _taylor(matrix * 0.5**halvings, identity)
    while ops.anywhere(halvings > 0):
        result, halvings = (result @ result).where(halvings > 0, result), halvings - 1
    return result


def _exp_of_numbers(flat: list[Number], size: int) -> list[Number]:
    def as_array(numbers: list[Number]) -> np.ndarray:
        return np.fromiter(numbers, object).reshape(size, size)

    def squared(numbers: list[Number]) -> tuple[Truth, list[Number]]:
        left, matrix = numbers[0], as_array(numbers[1:])
        return left > 1, [left - 1, *(matrix @ matrix).flat]

    halvings = _halvings(sum(entry * entry for entry in flat))
    halvings = select(halvings < 1, 1.0, halvings)  # a loop has at least one round
    scale = ops.power(0.5, halvings)
    with np.errstate(all="ignore"):
        small = _taylor(as_array([entry * scale for entry in flat]), np.eye(size).astype(object))
        return repeat(squared, [halvings, *small.flat])[1:]
