"""Which particle is in which lane.

Splitting a batch, dropping dead lanes and resampling all pick lanes of the current frame to make
the next one. Values are not touched then: each remembers its frame, and catches up when it is used.
"""

from __future__ import annotations

from itertools import count
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dppl_runtime.batching.lanes import Lanes

_ages = count()


class Frame:
    __slots__ = ("_jump", "age", "depth", "index", "lanes", "parent", "width")

    def __init__(self, lanes: Lanes, index: np.ndarray, parent: Frame | None = None) -> None:
        """Lane `i` continues lane `index[i]` of the parent."""
        self.lanes, self.index, self.width = lanes, index, len(index)
        self.parent: Frame = parent or self
        self.depth: int = parent.depth + 1 if parent else 0
        self.age = next(_ages)  # higher in each later frame
        self._jump: tuple[Frame, np.ndarray] | None = None

    def child(self, index: np.ndarray) -> Frame:
        return Frame(self.lanes, index, self)

    def _jumped(self) -> tuple[Frame, np.ndarray]:
        """The ancestor as far up as the lowest set bit of the depth, and the lanes there.

        Such jumps reach any ancestor in a few steps, so that a value from the start of a long
        filter costs little more than one from the last step.
        """
        if self._jump is None:
            frame, index, goal = self.parent, self.index, self.depth & (self.depth - 1)
            while frame.depth > goal:
                frame, step = frame._jumped()
                index = step[index]
            self._jump = frame, index
        return self._jump

    def index_in(self, ancestor: Frame) -> np.ndarray:
        """For each lane, the lane of `ancestor` that it descends from."""
        if self.parent is ancestor is not self:
            return self.index
        frame, index = self, None
        while frame.depth > ancestor.depth:
            if frame.depth & (frame.depth - 1) >= ancestor.depth:
                frame, step = frame._jumped()
            else:
                step, frame = frame.index, frame.parent
            index = step if index is None else step[index]
        assert frame is ancestor, "a batched value is used outside the lanes that computed it"
        return np.arange(self.width) if index is None else index


def joined(frames: list[Frame]) -> tuple[Frame, np.ndarray | None]:
    """One frame for the lanes of several, and the order to put their concatenated values in.

    Where the parts have only split, that is the frame they split from, and history does not grow.
    """
    common = frames[0]
    for frame in frames[1:]:
        while frame is not common and frame.parent is not common:
            if frame.depth >= common.depth:
                frame = frame.parent
            else:
                common = common.parent
    pieces = [f.index if f.parent is common is not f else f.index_in(common) for f in frames]
    index = np.concatenate(pieces)
    if len(index) == common.width:
        order = np.zeros(common.width, int)
        order[index] = np.arange(1, common.width + 1)
        if np.count_nonzero(order) == common.width:
            return common, order - 1
    return common.child(index), None
