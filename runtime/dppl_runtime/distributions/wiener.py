"""The Wiener process. A draw is a seed, and the path is computed wherever it is asked for."""

import math
from collections.abc import Sequence
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from pyro.ops.provenance import get_provenance, track_provenance

from dppl_runtime.distributions import brownian as b
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.axes import as_number
from dppl_runtime.values.kinds import Draw, DrawSize, Number, SomeNumber, Value
from dppl_runtime.values.nests import Composite, Form
from dppl_runtime.values.tensors import as_float, jets, plain

_SEEDS = 2**52  # a float64 holds each of them exactly
_BLOCK = 512  # times at once, so that all scales of a block stay in the cache


@cache
def table() -> np.ndarray:
    """Quantiles of |normal| on a grid that is finer towards the tail, then each scale's weight."""
    quantile = NormalDist().inv_cdf
    sizes = [2.0**e * (1 + c / b.CELLS) for e in range(b.OCTAVES_OF_TAIL) for c in range(b.CELLS)]
    quantiles = [-quantile(size / 2.0 ** (b.OCTAVES_OF_TAIL + 1)) for size in sizes]
    weights = [math.sqrt(2.0**level) * 2.0**-52 * b.UNIT for level in range(b.LEVELS)]
    return np.array([*quantiles, 0.0, *weights])


def _values(seed: np.ndarray, time: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(time)
    side = b.hashed(b.mixed(seed.astype(np.uint64)), np.where(time < 0, 2, 1).astype(np.uint64))
    time = np.where(is_finite, np.abs(time), 0.0)
    octave = np.maximum(np.frexp(time)[1], 0)
    total = np.zeros(len(time))
    for earlier in range(octave.max()):
        increment = b.normal(b.mixed(b.hashed(side, np.array([earlier], np.uint64))), table())
        total += np.where(earlier < octave, math.sqrt(2.0 ** max(earlier - 1, 0)) * increment, 0.0)
    length = np.ldexp(1.0, np.maximum(octave - 1, 0))
    key, fraction = (
        b.hashed(side, octave.astype(np.uint64)),
        (time - length * (octave > 0)) / length,
    )
    levels = np.arange(b.LEVELS, dtype=np.uint64).reshape(-1, 1)
    bridge = b.tent(key, levels, (fraction * 2.0**52).astype(np.uint64), table()).sum(0)
    inside = fraction * b.normal(b.mixed(key), table()) + bridge / b.UNIT
    return np.where(is_finite, total + np.sqrt(length) * inside, np.nan)


def _moves(time: torch.Tensor) -> bool:
    """The types rule that out, except through a comparison in a right-hand side."""
    return any(part is not None and plain(part).any() for part in jets(time)[1:])


def _path_tensor(seed: SomeNumber, time: SomeNumber) -> torch.Tensor:
    if isinstance(time, torch.Tensor) and time.requires_grad:
        raise DpplError("a Wiener path has no derivative, but its time requires a gradient")
    if isinstance(time, torch.Tensor) and _moves(time):
        raise DpplError("a Wiener path has no derivative, but its time moves with a switch")
    seeds, times = np.broadcast_arrays(plain(seed), plain(time).astype(float))
    values = np.empty(times.size)
    for start in range(0, times.size, _BLOCK):
        block = slice(start, start + _BLOCK)
        values[block] = _values(seeds.flat[block], times.flat[block])
    return track_provenance(
        torch.from_numpy(values.reshape(times.shape)), get_provenance([seed, time])
    )


def _path_scalar(seed: float, time: float) -> float:
    return _values(np.array([seed]), np.array([time], float)).item()


_PATH = ops.Op("wiener", _path_scalar, _path_tensor)


class Path(Composite):
    """A Wiener path: a function of time."""

    __slots__ = ("seed",)

    def __init__(self, seed: Number) -> None:
        self.seed = seed

    def __call__(self, time: Number) -> SomeNumber:
        return ops.apply(_PATH, (self.seed, time))

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return None, (self.seed,)

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return cls(parts[0])


class Wiener(Distribution):
    _not_smooth = "is a Wiener path"
    support = constraints.integer_interval(0, _SEEDS - 1)

    def __init__(self, _: Any = ()) -> None:
        super().__init__()

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize) -> Draw:
        seeds = rng.integers(_SEEDS, size=size)
        return float(seeds) if size is None else seeds.astype(float)

    def _draw_density(self, draw: Draw) -> Number:
        return 0.0

    def _from_draw(self, draw: Draw) -> Value:
        return Path(draw)

    def _log_density(self, x: Value) -> Number:
        raise DpplError("a Wiener path has no density, so it cannot be observed")

    def _mean(self) -> Value:
        raise DpplError("a Wiener process has no mean that is a number")

    def _encode(self, value: Value) -> Value:
        return as_float(value) if isinstance(value, torch.Tensor) else self._log_density(value)

    def _decode(self, value: Value) -> Value:
        return value if isinstance(value, Path) else Path(as_number(as_float(value)))

    def log_prob(self, value: Value) -> torch.Tensor:
        """All seeds are equally likely; the constant is left out."""
        return torch.zeros_like(as_float(getattr(value, "seed", value)))
