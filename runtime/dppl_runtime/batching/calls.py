"""Calls that grow neither the C stack nor, in tail position, Python's."""

from collections.abc import Callable, Sequence
from typing import Any

from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import Composite, Form

Function = Callable[..., Any]


class _Callers(dict):
    """`f(*arguments)` uses the C stack in Python 3.11, which deep recursion would overflow."""

    def __missing__(self, count: int) -> Function:
        self[count] = eval(f"lambda f, a: f({', '.join(f'a[{i}]' for i in range(count))})")
        return self[count]


CALLERS = _Callers()


def call(function: Function, arguments: Sequence[Value]) -> Value:
    return CALLERS[len(arguments)](function, arguments)


class TailCall(Composite):
    """Returned in place of a result: the decorator makes the call, and the stack does not grow."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Function, arguments: Sequence[Value]) -> None:
        self.function, self.arguments = function, arguments

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return self.function, self.arguments

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return cls(form, parts)


def finished(result: Value) -> Value:
    while type(result) is TailCall:
        result = CALLERS[len(result.arguments)](result.function, result.arguments)
    return result
