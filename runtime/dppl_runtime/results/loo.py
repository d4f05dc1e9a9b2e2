"""Leave-one-out cross-validation by Pareto smoothed importance sampling.

The method is that of Vehtari, Gelman and Gabry (2017), which ArviZ follows too.
"""

import math

import numpy as np
import torch
from pyro.ops.stats import fit_generalized_pareto

from dppl_runtime.results.statistics import log_sum

_SHORTEST_TAIL = 5
_EVEN = 0.1  # such weights need no smoothing, as for a value that is surely below its limit


def left_out(log_likelihood: np.ndarray) -> tuple[float, float]:
    """From a point's log likelihood in each sample: its log density given the others; Pareto k."""
    log_weights, k = log_likelihood.min() - log_likelihood, 0.0
    if np.ptp(log_weights) > _EVEN:
        log_weights, k = _smoothed(log_weights)
    return log_sum(log_weights + log_likelihood) - log_sum(log_weights), k


def highest_reliable_k(samples: int) -> float:
    return min(1 - 1 / math.log10(samples), 0.7)


def tail_length(samples: int) -> int:
    return math.ceil(min(samples / 5, 3 * math.sqrt(samples)))


def _smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """The highest ratios, of at most 1, become the quantiles of a distribution fitted to them."""
    order = np.argsort(log_ratios)
    length = tail_length(len(order))
    cutoff = max(log_ratios[order[-length - 1]], -700.0)
    tail = order[log_ratios[order] > cutoff + 1e-12]
    if len(tail) < _SHORTEST_TAIL:
        # Many samples share the highest ratio. Whether that hides anything is for `ties.py`.
        is_bounded = not len(tail) and length >= _SHORTEST_TAIL
        return log_ratios, 0.0 if is_bounded else math.inf
    excess = np.exp(log_ratios[tail]) - math.exp(cutoff)
    k, scale = fit_generalized_pareto(torch.from_numpy(excess))
    if not (math.isfinite(k) and scale > 0):
        return log_ratios, math.inf
    levels = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
    with np.errstate(over="ignore"):
        quantiles = scale * (np.expm1(k * levels) / k if k else levels)
    smoothed = log_ratios.copy()
    smoothed[tail] = np.minimum(np.log(quantiles + math.exp(cutoff)), 0)
    return smoothed, k
