"""What outlined code calls; see `outlining.py`."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from types import FunctionType
from typing import Any

from dppl_runtime.calling import callbacks, currying, decorators, operators
from dppl_runtime.context import changed, context
from dppl_runtime.errors import LINE_TABLE
from dppl_runtime.structure import arranging, matrices
from dppl_runtime.structure.builtins import VERSIONS, as_call, backwards, concatenated
from dppl_runtime.structure.loops import scan
from dppl_runtime.structure.outlining import outlined
from dppl_runtime.structure.rows import Notes, Rows, current_rows
from dppl_runtime.structure.unknowns import Unknown
from dppl_runtime.values.kinds import Routine, Value

__all__ = ["arranging", "backwards", "concatenated"]

_HOOKS = sys.modules[__name__]
_VERSIONS = VERSIONS | matrices.VERSIONS
_Pattern = str | tuple["_Pattern", ...]


def following() -> AbstractContextManager[None]:
    """Inside it, a model runs as outlined code."""
    return changed(rows=Rows(version))


def version(function: Any) -> Any:
    """What to call in place of a function."""
    if type(function) is not FunctionType:
        return (
            _VERSIONS.get(function, function)
            if callable(function) and _has_hash(function)
            else function
        )
    if function.__code__.co_consts[-1:] == (_HOOKS,) or not (rows := context.rows):
        return function
    if found := _VERSIONS.get(function):
        return found
    versions = rows.versions  # type: ignore[attr-defined]
    if id(function) not in versions:
        if (found := _made(function)) is function:
            return function
        versions[id(function)] = function, found
    return versions[id(function)][1]


def _has_hash(function: Any) -> bool:
    return type(function).__module__ == "builtins" or isinstance(function, type)


def _made(function: FunctionType) -> Routine:
    home, inner = function.__globals__, getattr(function, "__wrapped__", None)
    if LINE_TABLE in home:
        return outlined(function, _HOOKS)
    if home is vars(decorators) and inner:
        return function if (body := version(inner)) is inner else decorators.model(body)
    if home is vars(operators):
        return _VERSIONS.get(inner, function)
    if home is vars(callbacks):
        return as_call(function)
    if home is vars(currying) and function.__closure__:
        inner, given = (cell.cell_contents for cell in function.__closure__)
        return function if (body := version(inner)) is inner else currying.partial(body, *given)
    return function


def passed(name: str, value: Value) -> Value:
    if type(value) is FunctionType:
        return version(value)
    if rows := context.rows:
        rows.name((name,), (value,))  # type: ignore[attr-defined]
    return value


def enter(names: Sequence[str], arguments: Sequence[Value]) -> Notes:
    before = (rows := current_rows()).latest
    rows.name(names, arguments)
    for name, argument in zip(names, arguments):
        rows.note(name, argument)
    return before


def leave(before: Notes) -> None:
    current_rows().latest = before


def bound(pattern: _Pattern, value: Value) -> list[Value]:
    """The values for the names of a pattern."""
    if isinstance(pattern, str):
        current_rows().note(pattern, value)
        return [value]
    parts = [value] * len(pattern) if type(value) is Unknown else value
    return [x for inner, part in zip(pattern, parts, strict=True) for x in bound(inner, part)]


def loop(body: Routine, pattern: _Pattern, state: tuple[Value, ...], sequence: Value) -> Value:
    def step(state: tuple[Value, ...], element: Value) -> Value:
        return currying.call(body, (*state, *bound(pattern, element)))

    last, results = scan(step, state, sequence, body.__code__)
    return [last] * len(state) if type(last) is Unknown else last, results


def comprehension(body: Routine, pattern: _Pattern, sequence: Value) -> Value:
    def step(_: Value, element: Value) -> Value:
        return (), currying.call(body, bound(pattern, element))

    return scan(step, (), sequence, body.__code__)[1]
