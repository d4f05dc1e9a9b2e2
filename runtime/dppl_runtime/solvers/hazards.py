"""Failures of the built-ins that may stand inside a right-hand side."""

import math

from dppl_runtime.context import context
from dppl_runtime.effects import reject_unless
from dppl_runtime.errors import current_line
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth


def required(condition: Truth, reason: str, values: list[Number]) -> list[Number]:
    """The values, or a failed run.

    In a right-hand side they become NaN instead: a trial step may have gone where no solution
    does, and a shorter one is tried. If that is no help, the solve names this reason.
    """
    if context.trace and not context.trace.is_density and type(condition) is not bool:
        context.trace.hazards.append(f"{reason} at {current_line()}")
        return [ops.select(condition, value, math.nan) for value in values]
    reject_unless(condition, reason)
    return values
