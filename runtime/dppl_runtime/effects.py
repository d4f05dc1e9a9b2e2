"""Effects other than draws and weights: failures that cost a run its weight, and output."""

import sys
from collections.abc import Sequence

import torch
from torch import Tensor

from dppl_runtime.calling.sites import zero_weight
from dppl_runtime.context import context, is_rerun
from dppl_runtime.errors import DpplError, current_line, warn
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Routine, Truth, Value
from dppl_runtime.values.tensors import outside_transforms, plain
from dppl_runtime.values.text import text


def reject_unless(condition: Truth, reason: str) -> None:
    """Where the condition fails, a run of a model gets weight 0; anything else is an error."""
    if condition is True:
        return
    if context.run:
        context.run.reject(ops.negation(condition), reason)
    elif not ops.holds(condition):
        if not context.in_pyro or context.lanes:
            raise DpplError(reason)
        warn(f"{reason}, so the run has weight 0", current_line())
        with outside_transforms():
            failed = torch.tensor(~plain(condition)) if isinstance(condition, Tensor) else True
            zero_weight(failed, "failed")


def once(effect: Routine, *arguments: Value) -> Value:
    """Perform an effect, unless the current lanes are replaying it."""
    return context.scopes.once(effect, *arguments) if context.scopes else effect(*arguments)


def in_order(what: str) -> None:
    """Ask that particles run one after the other, where the method allows it."""
    if context.trace:
        context.trace.refuse(f"it {what}")
    if context.run:
        context.run.keep_order(what)


def write(characters: Sequence[Value], end: str = "", stream: str = "stdout") -> None:
    in_order("prints")
    line = text(characters) + end
    if is_rerun():
        return
    copies = context.lanes.frame.width if context.lanes else 1
    once(lambda: getattr(sys, stream).write(line * copies) and None)


def write_line(characters: Sequence[Value]) -> None:
    write(characters, "\n")
