"""Weights, resampling, and quantiles."""

import math

import numpy as np
import torch

from dppl_runtime.results.mixing import chain_diagnostics as chain_diagnostics  # noqa: PLC0414


def _exp(x: np.ndarray) -> np.ndarray:
    """`exp` of numbers up to 0. Underflow is slow, so what is close to it counts as 0."""
    result = np.maximum(x, -340.0)  # even the square of this weight is a normal float
    torch.from_numpy(result).exp_()  # several times as fast as NumPy's
    return np.multiply(result, x >= -340.0, out=result)


def log_sum(log_weights: np.ndarray) -> float:
    highest = log_weights.max(initial=-math.inf)
    return (
        float(highest + np.log(_exp(log_weights - highest).sum()))
        if highest > -math.inf
        else -math.inf
    )


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1. At least one has to be positive."""
    weights = _exp(log_weights - log_weights.max())
    return weights / weights.sum()


def weight_ess(log_weights: np.ndarray) -> float:
    if log_weights.max(initial=-math.inf) == -math.inf:
        return 0.0
    return float(1 / np.square(normalised(log_weights)).sum())


def merged_ess(labels: np.ndarray, weights: np.ndarray) -> float:
    """For weights that sum to 1, where the samples with one label count as one."""
    merged = np.bincount(np.unique(labels, return_inverse=True)[1], weights)
    return float(1 / np.square(merged).sum())


def cumulative(log_weights: np.ndarray) -> np.ndarray:
    sums = normalised(log_weights).cumsum()
    return sums / sums[-1]


def systematic(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    points = np.minimum((np.arange(count) + rng.random()) / count, 1 - 1e-16)
    return cumulative(log_weights).searchsorted(points, side="right")


def equally_weighted(log_weights: np.ndarray) -> np.ndarray:
    """As many samples, by their numbers. They are resampled if need be, each time the same."""
    count = len(log_weights)
    if log_weights.min() == log_weights.max():
        return np.arange(count)
    rng = np.random.default_rng(0)
    return rng.permutation(systematic(log_weights, count, rng))


def multinomial(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    return cumulative(log_weights).searchsorted(rng.random(count), side="right")


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, the least value at which the weight up to it reaches that level."""
    order = np.argsort(values, kind="stable")
    at = weights[order].cumsum().searchsorted(levels * (1 - 1e-12))
    return values[order][np.minimum(at, len(values) - 1)]
