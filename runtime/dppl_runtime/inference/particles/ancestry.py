"""The effective sample size of each number of a filter's result.

Resampling copies particles, so the earlier a number was drawn, the fewer ancestors it rests on:
the path degeneracy of particle filters. The copies of one ancestor count as one sample, with the
sum of their weights.
"""

import math
from bisect import bisect_left

import numpy as np

from dppl_runtime.batching.batch import Batch, array_of
from dppl_runtime.batching.frames import Frame
from dppl_runtime.batching.origins import Discrete, ancestors
from dppl_runtime.results.statistics import merged_ess, normalised
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import flatten

_CERTAIN = 0.99  # of the weight, on one value of a discrete draw
_NO_ACCIDENT = 5  # ancestors, of which drift seldom leaves so many that all have one value


def effective_sizes(result: Value, frame: Frame, log_weights: np.ndarray) -> list[float]:
    """For a nest of numbers. A constant has no size, which is given as infinite."""
    weights, sizes = normalised(log_weights), list[float]()
    for number in flatten(result)[0]:
        is_batch = type(number) is Batch and number._home.lanes is frame.lanes
        sizes.append(_size(number, frame, weights) if is_batch else math.inf)
    return sizes


def _size(number: Batch, frame: Frame, weights: np.ndarray) -> float:
    is_live, origin = weights > 0, number.origin
    values, labels = array_of(number)[is_live], ancestors(origin, frame)[is_live]
    weights = weights[is_live]
    if not np.all(values == values[0]):
        is_certain = isinstance(origin, Discrete) and _highest_mass(values, weights) > _CERTAIN
    elif isinstance(origin, Discrete):
        is_certain = _ancestors_at_agreement(origin, frame) >= _NO_ACCIDENT
    else:  # a continuous number would differ between two ancestors
        is_certain = values.dtype.kind != "f" or np.ptp(labels) > 0
    return math.inf if is_certain else merged_ess(labels, weights)


def _highest_mass(values: np.ndarray, weights: np.ndarray) -> float:
    return np.bincount(np.unique(values, return_inverse=True)[1], weights).max()


def _ancestors_at_agreement(draw: Discrete, last: Frame) -> float:
    """How many were left when all came to have one value; infinite if they never differed or do."""

    def agree(frame: Frame) -> bool:
        values = draw.values[frame.index_in(draw.frame)]
        return bool(np.all(values == values[0]))

    if agree(draw.frame) or not agree(last):
        return math.inf
    history = [last]
    while history[-1] is not draw.frame:
        history.append(history[-1].parent)
    history.reverse()
    return len(np.unique(history[bisect_left(history, True, key=agree)].index_in(draw.frame)))
