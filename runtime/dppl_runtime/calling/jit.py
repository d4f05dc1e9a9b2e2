"""Generated code while `torch.jit` traces it, as it does for Pyro's `jit_compile`.

A trace keeps the way that Python went. That is right for a branch on data, and silently wrong for
one on a draw. So while tracing, each tensor that is computed from a draw is marked.
"""

import sys
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from dppl_runtime.errors import LINE_TABLE, DpplError, current_line, warn
from dppl_runtime.values.columns import tensors_in
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.logic import TraceableLogic

_MARK = "_depends_on_a_draw"
_REMEDY = "run without `jit_compile`"


def mark_drawn(value: Value) -> None:
    for tensor, _ in tensors_in(value):
        setattr(tensor, _MARK, True)


def _is_drawn(value: Value) -> bool:
    return any(hasattr(tensor, _MARK) for tensor, _ in tensors_in(value))


def check_branch(subject: Any) -> None:
    if torch.jit.is_tracing() and _is_drawn(subject):
        raise DpplError(
            "this branches on a draw, and `torch.jit` would keep for good the way that it went "
            f"this time; {_REMEDY}"
        )


def check_steps(arguments: tuple[Value, ...]) -> None:
    """For a solve, whose first argument may be an adaptive method, and whose last is its times."""
    if _is_drawn(arguments if hasattr(arguments[0], "rtol") else arguments[-1]):
        message = "`torch.jit` keeps the steps of this first solve, but they depend on a draw"
        warn(f"{message}; choose a fixed step and fixed times, or {_REMEDY}", current_line())


def _is_the_programs(frame: FrameType) -> bool:
    """Whether the code that asks is the program, and not a solver or one of Pyro's handlers."""
    return LINE_TABLE in frame.f_globals or frame.f_globals["__name__"].endswith(".sequences")


class Tracing(TraceableLogic):
    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in ("__bool__", "__index__") and _is_the_programs(sys._getframe(1)):
            check_branch(arguments[0])
        result = super().__torch_function__(function, types, arguments, keywords)
        if isinstance(result, Tensor | tuple | list) and _is_drawn(list(arguments)):
            mark_drawn(result if isinstance(result, Tensor) else list(result))
        return result
