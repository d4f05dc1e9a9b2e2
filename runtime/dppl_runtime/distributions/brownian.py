"""A Brownian path as a pure function of a seed and a time.

Time is cut into octaves [0, 1], [1, 2], [2, 4], …, each with an independent increment. Inside an
octave the path is a Lévy-Ciesielski sum: at each of `LEVELS` scales, a tent with a normal height.
Every normal is a hash of the seed and its place, so nothing is stored and order cannot matter.

Normals come from a table, and tents are summed as integers. With only exact or correctly rounded
operations left, NumPy and the fused engine, which compiles this same text, agree to the last bit.
"""

import math
from typing import Any

import numpy as np

LEVELS = 40
OCTAVES_OF_TAIL, CELLS = 44, 512  # the normal quantile is linear within a cell, to within 1e-6
UNIT = 2.0**48


def mixed(bits: Any) -> Any:
    """The finaliser of SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hashed(key: Any, counter: Any) -> Any:
    return mixed(key + counter * np.uint64(0x9E3779B97F4A7C15))


def normal(bits: Any, table: np.ndarray) -> Any:
    """The lowest bit is the sign. The highest ones, read as a float, find a cell of the table."""
    size = np.float64((bits >> np.uint64(64 - OCTAVES_OF_TAIL)) | np.uint64(1)).view(np.uint64)
    cell = (size >> np.uint64(43)) - np.uint64(1023 * CELLS)
    fraction = np.float64(size & np.uint64(2**43 - 1)) * 2.0**-43
    low = table[cell]
    sign = 1.0 - 2.0 * np.float64(bits & np.uint64(1))
    return sign * (low + fraction * (table[cell + np.uint64(1)] - low))


def tent(key: Any, level: Any, place: Any, table: np.ndarray) -> Any:
    """One scale's part of the bridge, at `place` in [0, 2^52] of the octave, in units of 1/UNIT."""
    shift = np.uint64(52) - level
    width = np.uint64(1) << shift
    offset = place & (width - np.uint64(1))
    height = np.float64(np.minimum(offset, width - offset))
    weight = table[np.uint64(OCTAVES_OF_TAIL * CELLS + 1) + level]
    bits = hashed(key, (np.uint64(1) << level) + (place >> shift))
    return np.int64(height * weight * normal(bits, table))


def path_at(seed: float, time: float, table: np.ndarray) -> float:
    """One value, in loops that suit a compiler. `wiener.py` has the same on arrays."""
    if not math.isfinite(time):
        return math.nan
    side = hashed(mixed(np.uint64(seed)), np.uint64(2 if time < 0 else 1))
    time = abs(time)
    total, start, length, octave = 0.0, 0.0, 1.0, 0
    while time >= start + length:
        increment = normal(mixed(hashed(side, np.uint64(octave))), table)
        total, start, octave = total + math.sqrt(length) * increment, start + length, octave + 1
        length = start
    key, fraction = hashed(side, np.uint64(octave)), (time - start) / length
    place, bridge = np.uint64(fraction * 2.0**52), np.int64(0)
    for level in range(LEVELS):
        bridge += tent(key, np.uint64(level), place, table)
    return total + math.sqrt(length) * (fraction * normal(mixed(key), table) + float(bridge) / UNIT)
