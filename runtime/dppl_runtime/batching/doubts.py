"""Follows the lanes in which an operation was undefined, until their value is dropped or used.

A cheap `if` becomes a select, which computes both sides, so `if x > 0. then log x else 0.` meets an
undefined `log`. Seeing the select drop it spares the audit its reruns. Anything but an operation on
batches counts as a use: a branch, a draw, a weight, a solve, a merge, a result.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.values.kinds import LaneData, Value
from dppl_runtime.values.ops import Op


class Doubt(NamedTuple):
    """What a batch holds in place of its data."""

    value: Value  # a batch without doubt
    lanes: Any  # a batch of truth values: where the value depends on an undefined operation
    on_use: Callable[[], None]


def spread(op: Op, first: LaneData, masks: Sequence[np.ndarray | None]) -> np.ndarray:
    """A result's lanes in doubt, from those of the arguments and the first one's values."""
    if op.name == "select":
        condition, then, otherwise = masks
        masks = [
            condition,
            None if then is None else np.logical_and(then, first),
            None if otherwise is None else np.greater(otherwise, first),
        ]
    return reduce(or_, [mask for mask in masks if mask is not None])
