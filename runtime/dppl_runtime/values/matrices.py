"""Square matrices, as sequences of rows, on every kind of number."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dppl_runtime.values import ops
from dppl_runtime.values.axes import as_number
from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.ops import div, select
from dppl_runtime.values.tensors import as_float

Matrix = Sequence[Sequence[Any]]
ASYMMETRY = 1e-8  # relative to the diagonal: more than rounding would leave
_WORTH_A_TENSOR = 5  # rows


def is_square(rows: Matrix) -> bool:
    return all(len(row) == len(rows) for row in rows)


def entries(rows: Matrix) -> list[Number]:
    return [entry for row in rows for entry in row]


def in_rows(flat: Sequence[Number], size: int) -> list[list[Number]]:
    return [list(flat[row * size : (row + 1) * size]) for row in range(size)]


def stacked(flat: Sequence[Number], size: int) -> Tensor:
    """Floats and tensors as one tensor, with the matrix in its last two dimensions."""
    if ops.PLAIN.issuperset(map(type, flat)):
        return torch.tensor(flat, dtype=torch.float64).reshape(size, size)
    joined = torch.stack(torch.broadcast_tensors(*map(as_float, flat)), -1)
    return joined.unflatten(-1, (size, size))


def unstacked(matrix: Tensor) -> list[Number]:
    return [as_number(entry) for entry in matrix.flatten(-2).unbind(-1)]


def lower_factor(rows: Matrix) -> tuple[list[list[Number]], Truth]:
    """Cholesky's factor, and whether the matrix has one. If not, the factor is merely finite."""
    size, flat = len(rows), entries(rows)
    if size >= _WORTH_A_TENSOR and not any(isinstance(entry, ops.Lifted) for entry in flat):
        factor, is_valid = _factor_of_tensor(stacked(flat, size))
        return in_rows(unstacked(factor), size), as_number(is_valid)
    lower, is_valid = in_rows([0.0] * size**2, size), True
    for i in range(size):
        for j in range(i + 1):
            rest = rows[i][j]
            for k in range(j):
                rest = rest - lower[i][k] * lower[j][k]
            if j < i:
                gap = rows[i][j] - rows[j][i]
                is_valid = is_valid & (gap * gap <= ASYMMETRY**2 * rows[i][i] * rows[j][j])
                lower[i][j] = div(rest, lower[j][j])
            else:
                is_valid = is_valid & (rest > 0) & ops.is_finite(rest)
                lower[i][i] = ops.sqrt(select(is_valid, rest, 1.0))
    return lower, is_valid


def _factor_of_tensor(matrix: Tensor) -> tuple[Tensor, SomeNumber]:
    bare = matrix.detach()
    diagonal = bare.diagonal(dim1=-2, dim2=-1)
    allowed = ASYMMETRY**2 * diagonal[..., None] * diagonal[..., None, :]
    is_symmetric = ((bare - bare.mT).square() <= allowed).flatten(-2).all(-1)
    is_valid = is_symmetric & (torch.linalg.cholesky_ex(bare).info == 0)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    mirrored = matrix.tril() + matrix.tril(-1).mT  # so derivatives, too, come from the lower half
    return torch.linalg.cholesky(mirrored.where(is_valid[..., None, None], identity)), is_valid


def forward_substitution(lower: Matrix, right: Sequence[Number]) -> list[Number]:
    solution: list[Number] = []
    for row, rest in zip(lower, right):
        for entry, known in zip(row, solution):
            rest = rest - entry * known
        solution.append(div(rest, row[len(solution)]))
    return solution
