"""A function of a generated module, with other values in the variables that it holds."""

from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType

from dppl_runtime.errors import LINE_TABLE
from dppl_runtime.values.kinds import Value

_WRAPPERS = ("dppl_runtime.calling.currying", "dppl_runtime.calling.decorators")
Copies = dict[int, FunctionType]  # by the original's identity, since a function may hold itself


def is_closure(value: Value) -> bool:
    """A caller's own function is none: what it holds are not values of the language."""
    if type(value) is not FunctionType or not value.__closure__:
        return False
    return LINE_TABLE in value.__globals__ or value.__globals__.get("__name__") in _WRAPPERS


def rebound(function: Value, change: Callable[[Value], Value], copies: Copies) -> FunctionType:
    if id(function) in copies:
        return copies[id(function)]
    cells = tuple([CellType() for _ in function.__closure__])
    copy = copies[id(function)] = FunctionType(
        function.__code__, function.__globals__, function.__name__, function.__defaults__, cells
    )
    for new, old in zip(cells, function.__closure__):
        for value in contents(old):
            new.cell_contents = change(value)
    if hasattr(function, "__wrapped__"):
        vars(copy)["__wrapped__"] = change(function.__wrapped__)
    return copy


def contents(cell: CellType) -> list[Value]:
    with suppress(ValueError):  # not assigned yet
        return [cell.cell_contents]
    return []
