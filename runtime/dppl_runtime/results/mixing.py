"""How well chains have mixed, from an array of chains by iterations.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), which ArviZ
follows too. Chains are split in half, so that one chain has an R-hat.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

_TAILS = (0.05, 0.95)


class Mixing(NamedTuple):
    bulk_ess: float
    r_hat: float  # the higher of the rank-normalised one and the folded one
    tail_ess: float


def chain_diagnostics(draws: np.ndarray) -> Mixing | None:
    """None if the number is constant up to rounding, or NaN, or the chains are too short."""
    if draws.shape[1] < 4 or np.isnan(draws).any():
        return None
    draws = np.clip(draws, -1e300, 1e300)  # an infinite draw still has a rank
    if np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return None
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    tails = [_ess(1.0 * (halves <= quantile)) for quantile in np.quantile(draws, _TAILS)]
    return Mixing(_ess(scores), max(_r_hat(scores), _r_hat(folded)), min(tails))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile at each draw's rank. Equal draws share the mean of their ranks."""
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    levels = (counts.cumsum() - (counts - 1) / 2 - 3 / 8) / (draws.size + 1 / 4)
    return torch.special.ndtri(torch.from_numpy(levels)).numpy()[places].reshape(draws.shape)


def _r_hat(chains: np.ndarray) -> float:
    if not np.ptp(chains, axis=1).any():
        return math.inf if np.ptp(chains) else 0.0
    within, length = chains.var(1, ddof=1).mean(), chains.shape[1]
    return math.sqrt((length - 1) / length + chains.mean(1).var(ddof=1) / within)


def _ess(chains: np.ndarray) -> float:
    """Autocorrelations are summed in pairs, while those are positive, and made to fall (Geyer)."""
    if not np.ptp(chains):
        return float(chains.size)
    length = chains.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    power = np.square(np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), padded)))
    covariance = np.fft.irfft(power.mean(0))[:length] / length
    within, total = (
        covariance[0] * length / (length - 1),
        covariance[0] + chains.mean(1).var(ddof=1),
    )
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    last = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    rest = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
