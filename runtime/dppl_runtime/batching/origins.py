"""Which lanes hold copies of one value, because resampling has copied them since it was drawn.

Each batch has an *origin*: that of the latest draw that it was computed from. Lanes that descend
from one lane there have the same value, and count as one sample of it. An origin is mostly just a
frame. Where it is not known, it is the batch's own frame, which counts too many samples.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np

from dppl_runtime.batching.frames import Frame


class Discrete(NamedTuple):
    """A discrete draw. That all lanes agree on it may be the data's doing, and no loss."""

    frame: Frame
    values: np.ndarray
    age: float  # just below the frame's, so that a continuous draw beside it is the later one


class Merged(NamedTuple):
    """Values from branches that were resampled apart. Equal labels stand for copies."""

    frame: Frame
    labels: np.ndarray
    age: float


Origin: TypeAlias = Frame | Discrete | Merged


def later(a: Origin | None, b: Origin) -> Origin:
    return b if a is None or b.age > a.age else a


def ancestors(origin: Origin, frame: Frame) -> np.ndarray:
    """A number for each lane of the frame, which is the same for copies."""
    if isinstance(origin, Frame):
        return frame.index_in(origin)
    lanes = frame.index_in(origin.frame)
    return origin.labels[lanes] if isinstance(origin, Merged) else lanes


class Reading:
    """The latest origin of all that an operator, such as a solve, has read: that of its results."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self.origin: Origin | None = None

    def note(self, origin: Origin) -> None:
        """An operator draws nothing, so nothing in it is later than the frame that it began in."""
        home = origin if isinstance(origin, Frame) else origin.frame
        self.origin = later(self.origin, origin if home.age <= self._frame.age else self._frame)
