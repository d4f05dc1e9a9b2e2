"""Takes `pyro.sample` and `pyro.factor` straight to the run, where no other handler could see them.

A run stops each message, so if it is the innermost handler, building the message and walking the
stack change nothing. On floats they take longer than the draw, and a factor's `Unit` ten times as
long. Pyro has no hook before them, so the two names are rebound for the time of an inference. Any
other call goes on to Pyro's own function.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import pyro
from pyro import primitives

from dppl_runtime.context import context
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values.kinds import SomeNumber, Value


@wraps(primitives.sample)
def _sample(name: str, fn: Any, *args: Value, obs: Value = None, **kwargs: Any) -> Value:
    run, stack = context.run, _PYRO_STACK.data
    is_direct = stack and stack[-1] is run and hasattr(fn, "_draw")
    if run is None or not (is_direct and context.inside) or args or kwargs:
        return primitives.sample(name, fn, *args, obs=obs, **kwargs)
    if obs is not None:
        run.observed(name, fn, obs)
        return obs
    value = run.draw(name, fn)
    return () if value is None else value


@wraps(primitives.factor)
def _factor(name: str, log_factor: SomeNumber, **kwargs: Any) -> None:
    run, stack = context.run, _PYRO_STACK.data
    is_direct = stack and stack[-1] is run and hasattr(log_factor, "number")
    if run is None or not (is_direct and context.inside):
        primitives.factor(name, log_factor, **kwargs)
    else:
        run.weighed(name, log_factor.number)  # see `log_weight`


_SHORTCUTS = {"sample": _sample, "factor": _factor}
_lock = threading.Lock()
_users: list[None] = []  # one for each inference under way, in any thread


@contextmanager
def shortcuts() -> Iterator[None]:
    """A name that someone else has rebound is left as it is."""
    with _lock:
        _users.append(None)
        for name, shortcut in _SHORTCUTS.items():
            if getattr(pyro, name) is getattr(primitives, name):
                setattr(pyro, name, shortcut)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            for name, shortcut in _SHORTCUTS.items():
                if not _users and getattr(pyro, name) is shortcut:
                    setattr(pyro, name, getattr(primitives, name))
