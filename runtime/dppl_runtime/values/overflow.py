"""Operations on tensors that can turn an overflow back into a finite value.

In `1 / (1 + exp(800))` torch would multiply a slope of 0 by a derivative of ∞. Here an argument
loses its derivative where the result no longer depends on it. `graphs/rules.py` does the same.
"""

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.values.tensors import as_float, carries_derivative, on_the_way_back, plain

NEGLIGIBLE = 1e-200  # a slope that wins over an infinite derivative
_HUGE = 1e290  # from here on, a number's derivatives may have overflowed
_LARGE = 1e150  # and from here on, its square
_UNDERFLOW = -750.0  # of `exp`
_OPERATIONS_BEFORE = 16  # how far back an overflow may have happened


def _extremes(x: Tensor) -> tuple[float, float]:
    """The lowest and the highest of its numbers and 0, if a derivative is at stake."""
    if not carries_derivative(x) or torch.jit.is_tracing() or x.is_meta:
        return 0.0, 0.0
    values = plain(x)
    if not values.ndim:
        return min(0.0, float(values)), max(0.0, float(values))
    return np.fmin.reduce(values, None, initial=0), np.fmax.reduce(values, None, initial=0)


def _exceeds(x: Tensor, size: float) -> bool:
    lowest, highest = _extremes(x)
    return lowest < -size or highest > size


def _cut(x: Tensor, where: Tensor) -> Tensor:
    on_the_way_back(x, _zero_wins, _OPERATIONS_BEFORE)
    return torch.where(where, x.detach(), x)


def _zero_wins(
    results: tuple[Tensor | None, ...], adjoints: tuple[Tensor | None, ...]
) -> tuple[Tensor | None, ...]:
    if len(adjoints) != 1 or adjoints[0] is None:
        return results
    is_zero = adjoints[0] == 0
    return tuple(
        r
        if r is None
        else r.masked_fill(
            r.isnan() & (is_zero if r.shape == is_zero.shape else is_zero.all()), 0.0
        )
        for r in results
    )


def cut_if_huge(x: Tensor) -> Tensor:
    return _cut(x, x.abs() > _HUGE) if _exceeds(x, _HUGE) else x


def exponential(x: Tensor) -> Tensor:
    return (_cut(x, x < _UNDERFLOW) if _extremes(x)[0] < -_HUGE else x).exp()


def exponential_less_one(x: Tensor) -> Tensor:
    """torch takes the slope of `expm1` from its result, where a small one is rounded away."""
    if not carries_derivative(x):
        return x.expm1()
    return torch.where(x < -1, exponential(x.clamp(max=0)) - 1, x.clamp(min=-2).expm1())


def quotient(a: float | Tensor, b: float | Tensor) -> Tensor:
    if type(b) is float:
        return as_float(a) / b
    a, b = as_float(a), as_float(b)
    if not _exceeds(b, _LARGE):
        return a / b
    size = b.detach().abs()
    unit = torch.where((size > _LARGE) & size.isfinite(), size, 1.0)
    return (a / unit) / (_cut(b, (size > _HUGE) & (a.abs() < NEGLIGIBLE * size)) / unit)


def power(x: float | Tensor, y: float | Tensor) -> Tensor:
    x, y = as_float(x), as_float(y) if isinstance(y, Tensor) else float(y)
    if _exceeds(x, _HUGE):
        x = _cut(x, (x.abs() > _HUGE) & (x.detach().abs() ** y < NEGLIGIBLE))
    return x**y
