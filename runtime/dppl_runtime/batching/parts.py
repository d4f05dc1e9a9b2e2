"""Some lanes with their weights, and how such parts are taken apart and put together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from dppl_runtime.batching.frames import Frame, joined
from dppl_runtime.batching.merging import Merger
from dppl_runtime.values.kinds import LaneWeights, Value

# Where lanes are in a record of draws: one number for all, or one each. A range costs no memory.
Trail: TypeAlias = int | range | np.ndarray
NO_DRAW = -1


@dataclass(slots=True)
class Part:
    """Some lanes, with all that belongs to them besides their values."""

    frame: Frame
    weight: LaneWeights = 0.0
    store: dict[object, Value] = field(default_factory=dict)  # references; never changed in place
    trail: Trail = NO_DRAW

    def picked(self, index: np.ndarray) -> Part:
        weight, trail = _picked(self.weight, index), picked_trail(self.trail, index)
        return Part(self.frame.child(index), weight, self.store, trail)

    def weights(self) -> np.ndarray:
        return _for_each(self.weight, self.frame.width)

    def trails(self) -> np.ndarray:
        return _for_each(_unrolled(self.trail), self.frame.width)

    def by_lane(self) -> Iterable[tuple[float, int]]:
        """Each lane's weight and trail."""
        return zip(_listed(self.weight, self.frame.width), _listed(self.trail, self.frame.width))


def _listed(values: Value, width: int) -> Sequence[Value]:
    if type(values) is np.ndarray:
        return values.tolist()
    return values if type(values) is range else [values] * width


def picked_trail(trail: Trail, index: np.ndarray) -> Trail:
    if type(trail) is range:
        return trail[index[0]] if len(index) == 1 else index + trail.start
    return _picked(trail, index)


def _unrolled(trail: Trail) -> int | np.ndarray:
    return np.arange(trail.start, trail.stop) if isinstance(trail, range) else trail


def _picked(values: Value, index: np.ndarray) -> Value:
    if type(values) is not np.ndarray:
        return values
    return values[index].item() if len(index) == 1 else values[index]


def _for_each(values: float | np.ndarray, width: int) -> np.ndarray:
    return values if type(values) is np.ndarray and values.ndim else np.full(width, values)


def merge(parts: Sequence[Part]) -> tuple[Part, Merger]:
    """One part with the lanes of all, and what merges their values in the same way."""
    frames = [part.frame for part in parts]
    merger = Merger(frames, *joined(frames))
    weight = _merged([part.weight for part in parts], float, merger)
    trails = [p.trail if type(p.trail) is int else _unrolled(p.trail) for p in parts]
    trail = _merged(trails, int, merger)
    store = parts[0].store
    if any(part.store is not store for part in parts):
        store = {}
        for key in {key: None for part in parts for key in part.store}:
            store[key] = merger.merged([part.store.get(key, ()) for part in parts])
    return Part(merger.target, weight, store, trail), merger


def _merged(values: list[Value], kind: type, merger: Merger) -> Value:
    if set(map(type, values)) == {kind} and len(set(values)) == 1:
        return values[0]
    return merger.side_by_side(values, kind)
