"""Calls that are put off: until the last arguments come, or until the caller has returned."""

from typing import Any

from dppl_runtime.batching.calls import Function, TailCall, call


def partial(function: Function, *given: Any) -> Function:
    """The function with its first arguments given."""
    return lambda *rest: call(function, given + (rest or ((),)))


def tail_call(function: Any, *arguments: Any) -> Any:
    return TailCall(function.__wrapped__, arguments)
