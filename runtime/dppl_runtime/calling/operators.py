"""What solves, derivatives and rounding need besides under a caller's Pyro handlers."""

from functools import wraps
from typing import Any

import torch

from dppl_runtime.calling.jit import check_branch, check_steps
from dppl_runtime.calling.provenance import tracked
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.values.columns import Rows, as_rows
from dppl_runtime.values.kinds import Routine, Value

_ROUNDING = ("ceil", "floor", "round")
_OVER_TIMES = ("ode_trace", "ode_jumps")  # these give a state for each time in their last argument
_SOLVES = (*_OVER_TIMES, "solve", "solveode", "solveode_from", "solve_until")
_ROOTS = ("find_root", "solve_root")
_OTHERS = (*_ROOTS, "diff", "interpolate")


def adapt_operators(namespace: dict[str, Any]) -> None:
    """Replace those among a module's names."""
    for name in (*_ROUNDING, *_SOLVES, *_OTHERS):
        adapted = namespace[name] = _adapted(namespace[name], name)
        adapted.__module__, adapted.__qualname__ = namespace["__name__"], name  # for `pickle`


def _adapted(operator: Routine, name: str) -> Routine:
    tracking = tracked(operator)

    @wraps(operator)
    def adapted(*arguments: Value, **keywords: Value) -> Value:
        if not context.in_pyro or keywords:
            return operator(*arguments, **keywords)
        if torch.jit.is_tracing():
            _check_for_jit(name, arguments)
        *first, times = arguments
        if (
            name in _OVER_TIMES and isinstance(times, Rows) and times.has_ragged(0)
        ):  # one solve for all
            states = as_rows(tracking(*first, times.padded()))
            return Rows(states.column, times.size, times.lengths)
        return tracking(*arguments)

    return adapted


def _check_for_jit(name: str, arguments: tuple[Value, ...]) -> None:
    if name in (*_ROOTS, "solve_until"):  # a search takes as many rounds as the values need
        raise DpplError(f"`torch.jit` cannot trace the search of `{name}`; run without it")
    if name in _SOLVES:
        check_steps(arguments)
    elif name != "diff":
        check_branch(arguments[-1:])
