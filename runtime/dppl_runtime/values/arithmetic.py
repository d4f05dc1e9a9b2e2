"""The language's arithmetic: an undefined result is 0.

An undefined argument is replaced before the operation as well as after it. Otherwise its NaN
would reach reverse-mode gradients through the side of the select that was not taken.
"""

import math

from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth, Value
from dppl_runtime.values.logarithms import everywhere
from dppl_runtime.values.nests import map_numbers
from dppl_runtime.values.ops import PLAIN, select
from dppl_runtime.values.stirling import LARGE, log_beta, refined_beta


def _is_replaced(operation: str, is_undefined: Truth) -> bool:
    """Whether the audit wants another number than 0, to see if that makes a difference.

    The other number leans towards the operation's limit. It only takes the place of a constant, so
    a traced function keeps its graph, and needs no new kernel. The caller has to select its
    result by this very `is_undefined`, which the audit follows to see whether a guard drops it.
    """
    if is_undefined is False or context.audit is None:
        return False
    return context.audit.replaces(operation, is_undefined)


def _zero(operation: str, is_undefined: Truth) -> Number:
    """For an operation that also gives 0 at some arguments where it is defined."""
    is_replaced = _is_replaced(operation, is_undefined)
    is_followed = isinstance(is_undefined, ops.Lifted) and is_undefined.is_doubted
    if is_replaced or is_followed or context.trace:
        return select(is_undefined, 0.37 if is_replaced else 0.0, 0.0)
    return 0.0


def div(a: Number, b: Number) -> SomeNumber:
    if type(b) in PLAIN and b:
        return a / b if type(a) is float else ops.div(a, b)
    if isinstance(b, ops.Lifted) and b.has_no_zero():
        return ops.div(a, b)
    zero = b == 0
    instead = 1000.37 if _is_replaced("a division by 0", zero) else 0.0
    return instead if zero is True else select(zero, instead, ops.div(a, select(zero, 1.0, b)))


def log(x: Number) -> SomeNumber:
    undefined = x <= 0
    instead = 1e-13 if _is_replaced("`log` of a number that is not positive", undefined) else 1.0
    return ops.log(select(undefined, instead, x))


def log1p(x: Number) -> SomeNumber:
    undefined = x <= -1
    is_replaced = _is_replaced("`log1p` of a number that is not above -1", undefined)
    return ops.log1p(select(undefined, 1e-13 - 1 if is_replaced else 0.0, x))


def logit(p: Number) -> SomeNumber:
    undefined = (p <= 0) | (p >= 1)
    is_replaced = _is_replaced("`logit` of a number that is not between 0 and 1", undefined)
    p = select(undefined, 1e-13 if is_replaced else 0.5, p)
    return ops.log(ops.div(p, 1 - p))


def log_gamma(x: Number) -> SomeNumber:
    undefined = (x <= 0) & (ops.floor(x) == x)
    instead = 1e-13 if _is_replaced("`logGamma` at a pole", undefined) else 1.0
    return ops.lgamma(select(undefined, instead, x))


def sqrt(x: Number) -> SomeNumber:
    if type(x) is float and x > 0:
        return math.sqrt(x)
    flat = x <= 0
    zero = _zero("`sqrt` of a negative number", x < 0)
    return select(flat, zero, ops.sqrt(select(flat, 1.0, x)))


def power(x: Number, y: Number) -> SomeNumber:
    # At x = 0 and 0 < y < 1 the power is 0, and its slope is a division by zero.
    is_complex, at_zero = (x < 0) & (ops.floor(y) != y), x == 0
    flat = is_complex | (at_zero & ((y < 1) & (y != 0)))
    if flat is False:
        return ieee_power(x, y)
    operation = "`pow` of a negative number to a fraction, or of 0 to a negative power,"
    zero = _zero(operation, is_complex | (at_zero & (y < 0)))
    return select(flat, zero, ieee_power(select(flat, 1.0, x), y))


def ieee_power(x: Number, y: Number) -> Number:
    """`x` to the `y`. Where `x ≤ 0` there is no derivative in `y`, and that part counts as 0."""
    if type(y) in PLAIN:
        return ops.power(x, y)
    positive = x > 0
    return select(
        positive,
        ops.power(select(positive, x, 1.0), y),
        ops.power(select(positive, 1.0, x), ops.detach(y)),
    )


def where(condition: Value, then: Value, otherwise: Value) -> Value:
    """`then if condition else otherwise`, for each particle or element on its own."""
    if type(condition) is bool:
        return then if condition else otherwise
    return map_numbers(lambda a, b: select(condition, a, b), then, otherwise)


def _truncated(a: int, b: int) -> int:
    return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)


def _truncated_tensors(a: Number, b: Number) -> Number:
    a, b = ops.as_tensors((a, b))
    return a.div(b, rounding_mode="trunc")


_QUOTIENT = ops.Op("quotient", _truncated, _truncated_tensors)


def quotient(a: Number, b: Number) -> SomeNumber:
    if not ops.holds(b != 0):
        raise DpplError("integer division by zero")
    return ops.apply(_QUOTIENT, (a, b))


def remainder(a: Number, b: Number) -> SomeNumber:
    return a - b * quotient(a, b)


def x_log_y(x: Number, y: Number) -> Number:
    """`x log y`, which is 0 where both are."""
    return x * ops.log(select((x == 0) & (y == 0), 1.0, y))


def log_beta_density(x: Number, a: Number, b: Number) -> Number:
    log_x = ops.log(select((a == 1) & (x == 0), 1.0, x))
    log_y = ops.log1p(-select((b == 1) & (x == 1), 0.0, x))
    direct = (a - 1) * log_x + (b - 1) * log_y - log_beta(a, b)
    if everywhere(a < LARGE):
        return direct
    return refined_beta(direct, a, b, b * x - a * (1 - x), log_x + log_y)


def pdf_gaussian(mu: Number, sigma: Number, x: Number) -> SomeNumber:
    undefined = sigma <= 0
    sigma = select(undefined, 1.0, sigma)
    z = ops.div(x - mu, sigma)
    zero = _zero("a Gaussian density with an invalid parameter", undefined)
    return select(undefined, zero, ops.div(ops.exp(-0.5 * z * z), sigma * math.sqrt(2 * math.pi)))


def pdf_beta(a: Number, b: Number, x: Number) -> SomeNumber:
    is_invalid = (a <= 0) | (b <= 0)
    zero = _zero("a Beta density with an invalid parameter", is_invalid)
    undefined = is_invalid | (x < 0) | (x > 1)
    a, b, x = (select(undefined, 0.5, value) for value in (a, b, x))
    inside = (x > 0) & (x < 1)
    middle = select(inside, x, 0.5)
    log_density = log_beta_density(middle, a, b)
    height = ops.exp(-select((a > 2) & (b > 2), 0.0, log_beta(a, b)))  # which may overflow there
    at_an_end = power(x, a - 1) * power(1 - x, b - 1) * height
    return select(undefined, zero, select(inside, ops.exp(log_density), at_an_end))
