"""Which particle is in which lane.

Splitting a batch, dropping dead lanes and resampling all pick lanes of the current frame to make
the next one. Values are not touched then: each remembers its frame, and catches up when it is used.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dppl_runtime.batching.lanes import Lanes


class Frame:
    __slots__ = ("_jump", "_jump_index", "depth", "index", "lanes", "parent", "width")

    def __init__(self, lanes: Lanes, index: np.ndarray, parent: Frame | None = None) -> None:
        """Lane `i` continues lane `index[i]` of the parent."""
        self.lanes, self.index, self.width = lanes, index, len(index)
        self.parent: Frame = parent or self
        self.depth: int = parent.depth + 1 if parent else 0
        # Skew-binary jumps reach any ancestor in logarithmically many steps, so that a value from
        # the start of a long filter costs little more than one from the last step.
        self._jump: Frame = self.parent
        self._jump_index: np.ndarray | None = index
        if parent and parent.depth:
            near, far = parent._jump, parent._jump._jump
            if parent.depth - near.depth == near.depth - far.depth:
                self._jump, self._jump_index = far, None

    def child(self, index: np.ndarray) -> Frame:
        return Frame(self.lanes, index, self)

    def _jumped(self) -> np.ndarray:
        if self._jump_index is None:
            self._jump_index = self.parent._jump._jumped()[self.parent._jumped()[self.index]]
        return self._jump_index

    def index_in(self, ancestor: Frame) -> np.ndarray:
        """For each lane, the lane of `ancestor` that it descends from."""
        frame, index = self, None
        while frame.depth > ancestor.depth:
            if frame._jump.depth >= ancestor.depth:
                step, frame = frame._jumped(), frame._jump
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
        while frame is not common:
            if frame.depth >= common.depth:
                frame = frame.parent
            else:
                common = common.parent
    index = np.concatenate([frame.index_in(common) for frame in frames])
    if len(index) == common.width:
        order = np.full(common.width, -1)
        order[index] = np.arange(common.width)
        if order.min() >= 0:
            return common, order
    return common.child(index), None
