"""Calls that are put off: until the last arguments come, or until the caller has returned."""

from dppl_runtime.batching.calls import Function, TailCall, call
from dppl_runtime.values.kinds import Value


def partial(function: Function, *given: Value) -> Function:
    """The function with its first arguments given."""
    return lambda *rest: call(function, given + (rest or ((),)))


def tail_call(function: Value, *arguments: Value) -> Value:
    return TailCall(function.__wrapped__, arguments)
