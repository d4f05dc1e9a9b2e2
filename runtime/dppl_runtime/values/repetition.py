"""A loop that each kind of number can run, for as long as the numbers themselves say."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth

Round = Callable[[list[Any]], tuple[Any, list[Any]]]  # whether another follows, and its numbers


def repeat(one_round: Round, numbers: Sequence[Number]) -> list[Number]:
    """Run at least one round. An entry of a batch that is done keeps its numbers."""
    if context.trace:
        return context.trace.loop(one_round, numbers)
    goes_on, current = True, list(numbers)
    while _anywhere(goes_on):
        again, following = one_round(current)
        current = [ops.select(goes_on, new, old) for new, old in zip(following, current)]
        goes_on = goes_on & again
    return current


_ANY = ops.Op("anywhere", bool, lambda flags: ops.anywhere(Tensor.detach(flags)))


def _anywhere(condition: Truth) -> bool:
    """Without making the particles of a batch part ways."""
    return ops.apply(_ANY, (condition,))
