"""Built-ins with kinks and steps. A derivative is that of the piece in use."""

from typing import Any

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.ops import select

_LARGEST_INTEGER = 2.0**63


def absolute(x: Any) -> Any:
    return select(x < 0, -x, x)


def minimum(a: Any, b: Any) -> Any:
    return select(a < b, a, b)


def maximum(a: Any, b: Any) -> Any:
    return select(a > b, a, b)


def _whole(x: Any) -> Any:
    if not ops.holds((x >= -_LARGEST_INTEGER) & (x < _LARGEST_INTEGER)):
        raise DpplError("a float that is infinite, NaN or beyond 2^63 cannot become an integer")
    return ops.to_int(x)


def floor(x: Any) -> Any:
    return _whole(ops.floor(x))


def ceil(x: Any) -> Any:
    return _whole(-ops.floor(-x))


def nearest(x: Any) -> Any:
    size = absolute(x)
    rounded = ops.floor(size) + select(size - ops.floor(size) >= 0.5, 1.0, 0.0)
    return _whole(select(x < 0, -rounded, rounded))
