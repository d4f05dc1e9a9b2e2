"""Switches in a right-hand side that cannot be traced. They cannot be located, only noticed."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from dppl_runtime.graphs.symbols import frame_in_the_program
from dppl_runtime.solvers.problem import Problem
from dppl_runtime.values.tensors import jets, needs_reverse, plain

_COMPARISONS = {"lt", "le", "gt", "ge", "__lt__", "__le__", "__gt__", "__ge__"}


class UnseenSwitches(TorchFunctionMode):
    """Warns when a comparison of the program's changes its outcome while its sides move."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._problem = problem
        self._outcomes: dict[tuple[object, int, tuple[int, ...]], bytes] = {}

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        is_moving = getattr(function, "__name__", "") in _COMPARISONS and any(map(_moves, args))
        if is_moving and (frame := frame_in_the_program(sys._getframe(1))):
            outcome = plain(result)
            place = (frame.f_code, frame.f_lasti, outcome.shape)
            if self._outcomes.setdefault(place, outcome.tobytes()) != outcome.tobytes():
                self._problem.doubts.of_a_missed_jump()
        return result


def _moves(x: Any) -> bool:
    if not isinstance(x, Tensor):
        return False
    return needs_reverse(x) or any(t is not None and plain(t).any() for t in jets(x)[1:])
