"""Follows the lanes in which an operation was undefined, until their value is dropped or used.

A cheap `if` becomes a select, which computes both sides, so `if x > 0. then log x else 0.` meets an
undefined `log`. Seeing the select drop it spares the audit its reruns. Anything but an operation on
batches counts as a use: a branch, a draw, a weight, a solve, a merge, a result.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from dppl_runtime.values import ops


class Doubt(NamedTuple):
    """What a batch holds in place of its data."""

    value: Any  # a batch without doubt
    lanes: Any  # a batch of truth values: where the value depends on an undefined operation
    on_use: Callable[[], None]


def spread(op: ops.Op, doubts: Sequence[Doubt]) -> Any:
    """The lanes of the result that are in doubt, from those of the arguments."""
    if op.name == "select":
        condition, then, otherwise = doubts
        return condition.lanes | ops.select(condition.value, then.lanes, otherwise.lanes)
    return reduce(or_, [doubt.lanes for doubt in doubts])
