"""The language's arithmetic: an undefined result is 0.

An undefined argument is replaced before the operation as well as after it. Otherwise its NaN
would reach reverse-mode gradients through the side of the select that was not taken.
"""

import math
from typing import Any

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.nests import map_numbers
from dppl_runtime.values.ops import PLAIN, select


def div(a: Any, b: Any) -> Any:
    if type(b) in PLAIN:
        return a / b if b and type(a) is float else ops.div(a, b) if b else 0.0
    zero = b == 0
    return select(zero, 0.0, ops.div(a, select(zero, 1.0, b)))


def log(x: Any) -> Any:
    return ops.log(select(x <= 0, 1.0, x))


def sqrt(x: Any) -> Any:
    undefined = x <= 0
    return select(undefined, 0.0, ops.sqrt(select(undefined, 1.0, x)))


def power(x: Any, y: Any) -> Any:
    # At x = 0 and 0 < y < 1 the power is 0, and its slope is a division by zero.
    undefined = ((x < 0) & (ops.floor(y) != y)) | ((x == 0) & (y < 1) & (y != 0))
    return select(undefined, 0.0, ieee_power(select(undefined, 1.0, x), y))


def ieee_power(x: Any, y: Any) -> Any:
    """`x` to the `y`. Where `x ≤ 0` there is no derivative in `y`, and that part counts as 0."""
    if type(y) in PLAIN:
        return ops.power(x, y)
    positive = x > 0
    return select(
        positive,
        ops.power(select(positive, x, 1.0), y),
        ops.power(select(positive, 1.0, x), ops.detach(y)),
    )


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """`then if condition else otherwise`, for each particle or element on its own."""
    if type(condition) is bool:
        return then if condition else otherwise
    return map_numbers(lambda a, b: select(condition, a, b), then, otherwise)


def _truncated(a: int, b: int) -> int:
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def _truncated_tensors(a: Any, b: Any) -> Any:
    a, b = ops.as_tensors((a, b))
    return a.div(b, rounding_mode="trunc")


_QUOTIENT = ops.Op("quotient", _truncated, _truncated_tensors)


def quotient(a: Any, b: Any) -> Any:
    if not ops.holds(b != 0):
        raise DpplError("integer division by zero")
    return ops.apply(_QUOTIENT, (a, b))


def remainder(a: Any, b: Any) -> Any:
    return a - b * quotient(a, b)


def x_log_y(x: Any, y: Any) -> Any:
    """`x log y`, which is 0 where both are."""
    return x * ops.log(select((x == 0) & (y == 0), 1.0, y))


def log_beta(a: Any, b: Any) -> Any:
    return ops.lgamma(a) + ops.lgamma(b) - ops.lgamma(a + b)


def pdf_gaussian(mu: Any, sigma: Any, x: Any) -> Any:
    undefined = sigma <= 0
    sigma = select(undefined, 1.0, sigma)
    z = ops.div(x - mu, sigma)
    return select(undefined, 0.0, ops.div(ops.exp(-0.5 * z * z), sigma * math.sqrt(2 * math.pi)))


def pdf_beta(a: Any, b: Any, x: Any) -> Any:
    undefined = (a <= 0) | (b <= 0) | (x < 0) | (x > 1)
    a, b, x = (select(undefined, 0.5, value) for value in (a, b, x))
    inside = (x > 0) & (x < 1)
    middle = select(inside, x, 0.5)
    log_density = x_log_y(a - 1, middle) + x_log_y(b - 1, 1 - middle) - log_beta(a, b)
    at_an_end = power(x, a - 1) * power(1 - x, b - 1) * ops.exp(-log_beta(a, b))
    return select(undefined, 0.0, select(inside, ops.exp(log_density), at_an_end))
