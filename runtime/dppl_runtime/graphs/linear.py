"""Linear systems, on every kind of number."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.graphs.derivatives import Pattern, solved
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.tensors import as_float, derivative_order, settled

Solver = Callable[[Sequence[Any]], list[Any]]


def factored(size: int, pattern: Pattern, entries: Sequence[Number]) -> Solver:
    """What solves with the matrix of these entries. A singular one gives no finite result."""
    symbols = [entry for entry in entries if type(entry) is Symbol]
    if symbols:
        record = max(symbols, key=lambda symbol: symbol.priority).record
        factor = record.graph.add("factor", *record.nodes(entries), detail=(size, pattern))
        return lambda right: record.symbols(solved(record.graph, factor, record.nodes(right)))
    inverse = inverted(size, pattern, list(map(unwrap, entries)))
    return lambda right: list(map(rewrap, applied(inverse, list(map(unwrap, right)))))


def inverted(size: int, pattern: Pattern, entries: Sequence[Number]) -> Tensor:
    """torch's `solve` loses second derivatives in forward mode, and its `inv` does not."""
    values = _stacked([*entries, 0.0])
    order = [len(entries)] * size**2
    for index, (row, column) in enumerate(pattern):
        order[row * size + column] = index
    matrix = values[..., torch.tensor(order, device=values.device)].unflatten(-1, (size, size))
    inverse, failure = torch.linalg.inv_ex(matrix)
    return inverse.masked_fill((failure != 0)[..., None, None], math.nan)


def applied(matrix: Tensor, vector: Sequence[Number]) -> list[Number]:
    product = (matrix * _stacked(vector).unsqueeze(-2)).sum(-1)
    return [settled(entry) for entry in product.unbind(-1)]


def _stacked(numbers: Sequence[Number]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*map(as_float, numbers)), -1)


def attached(
    residual: Callable[[list[Number]], list[Number]],
    root: list[Number],
    solver: Callable[[], Solver],
) -> list[Number]:
    """A bare root with the derivatives of the implicit function.

    Newton steps on what the residual carries besides its value move only the derivatives, and
    each makes one more order right. `solver()` solves with the Jacobian at the root.
    """
    values = residual(root)
    tensors = [x for x in map(unwrap, values) if isinstance(x, Tensor)]
    if order := max(map(derivative_order, tensors), default=0):
        solve = solver()
    for count in range(order):
        values = residual(root) if count else values
        steps = solve([value - ops.detach(value) for value in values])
        root = [x - step for x, step in zip(root, steps)]
    return root
