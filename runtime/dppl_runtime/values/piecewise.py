"""Built-ins with kinks and steps. A derivative is that of the piece in use."""

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber
from dppl_runtime.values.ops import select

_LARGEST_INTEGER = 2.0**63


def absolute(x: Number) -> SomeNumber:
    return select(ops.kink(x, 0.0), -x, x)


def minimum(a: Number, b: Number) -> SomeNumber:
    return select(ops.kink(a, b), a, b)


def maximum(a: Number, b: Number) -> SomeNumber:
    return select(ops.kink(b, a), a, b)


def _whole(x: Number) -> Number:
    if not ops.holds((x >= -_LARGEST_INTEGER) & (x < _LARGEST_INTEGER)):
        raise DpplError("a float that is infinite, NaN or beyond 2^63 cannot become an integer")
    return ops.to_int(x)


def floor(x: Number) -> SomeNumber:
    return _whole(ops.stair(x))


def ceil(x: Number) -> SomeNumber:
    return _whole(-ops.stair(-x))


def nearest(x: Number) -> SomeNumber:
    size = absolute(x)
    rounded = ops.floor(0.5 * (ops.stair(2 * size) + 1))  # `size + 0.5` may be rounded up
    return _whole(select(x < 0, -rounded, rounded))
