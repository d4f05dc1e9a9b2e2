"""Built-ins on sequences. A sequence is a list that nobody changes, a view of one, or a `str`."""

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from dppl_runtime import limits
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError, current_line, warn
from dppl_runtime.values import ops
from dppl_runtime.values.absent import Absent
from dppl_runtime.values.axes import tensor_on
from dppl_runtime.values.columns import Rows, as_rows, is_ragged, pairs
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import Suffix, Undecided, assemble, decided, parts
from dppl_runtime.values.tensors import plain

_Function = Callable[..., Any]
_WORTH_A_VIEW = 32
_MOST_GATHERED = 64  # entries that differ by particle; a longer table is indexed part by part


def _check_index(sequence: Sequence[Value], index: SomeNumber, spare: int = 0) -> None:
    if not ops.holds((index >= 0) & (index < len(sequence) + spare)):
        if context.trace:  # no number is known yet; the reference engine will report it
            raise DpplError("an index is out of range")
        wrong = plain(index).ravel().tolist() if isinstance(index, Tensor) else [index]
        shown = operator.index(next(at for at in wrong if not 0 <= at < len(sequence) + spare))
        size = len(sequence)
        advice = f"; indices count from 0, so the last is {size - 1}" if shown == size > 0 else ""
        raise DpplError(f"index {shown} is out of range for a sequence of length {size}{advice}")


def get(sequence: Sequence[Value], index: SomeNumber) -> Value:
    if type(sequence) is list and type(index) is int and 0 <= index < len(sequence):
        return sequence[index]
    if type(sequence) is Absent:
        return sequence.element
    if isinstance(sequence, Rows) and not context.scopes and sequence.has_ragged(index):
        return sequence.at(tensor_on(sequence.lengths.device, index))  # type: ignore[union-attr]
    _check_index(sequence, index)
    if type(index) is int:
        return sequence[index]
    if isinstance(index, Tensor) and context.in_pyro and not context.scopes:
        return as_rows(sequence).at(index)
    try:
        return _gathered(index, list(sequence))
    except LookupError:
        return sequence[operator.index(index)]


def _gathered(index: SomeNumber, values: list[Value]) -> Value:
    """`values[index]` for an index that differs by particle, if the values have one form."""
    if all(type(value) in ops.PLAIN for value in values):
        return ops.pick(index, values)
    if any(isinstance(value, Undecided) for value in values):
        raise LookupError
    if all(map(ops.is_number, values)):
        if len(values) > _MOST_GATHERED and not (isinstance(index, Tensor) or context.trace):
            raise LookupError
        return ops.pick(index, values)
    found = [parts(value) for value in values]
    if None in found or len({part[0] for part in found if part}) > 1:
        raise LookupError
    columns = zip(*[part[1] for part in found if part])
    return assemble(found[0][0], [_gathered(index, list(column)) for column in columns])  # type: ignore[index]


def replaced(sequence: Sequence[Value], index: SomeNumber, value: Value) -> list[Value]:
    _check_index(sequence, index)
    items = list(sequence)
    if type(index) is not int and all(map(ops.is_number, [*items, value])):
        return [ops.select(index == at, value, item) for at, item in enumerate(items)]
    items[operator.index(index)] = value
    return items


def head(sequence: Sequence[Value]) -> Value:
    if type(sequence) is not list and isinstance(sequence, Rows) and sequence.has_ragged(0):
        return get(sequence, 0)
    if not len(sequence):
        raise DpplError("`head` of an empty sequence")
    return sequence[0]


def tail(sequence: Sequence[Value], count: int = 1) -> Value:
    sequence = decided(sequence)
    if len(sequence) < count:
        raise DpplError("`tail` of an empty sequence")
    if isinstance(sequence, Suffix):
        return Suffix(sequence.items, sequence.start + count)
    if len(sequence) < _WORTH_A_VIEW or isinstance(sequence, str):
        return sequence[count:]
    return Suffix(sequence, count)


def split_at(sequence: Sequence[Value], index: SomeNumber) -> tuple[Value, Value]:
    _check_index(sequence, index, spare=1)
    index = operator.index(index)
    return sequence[:index], sequence[index:]


def subsequence(sequence: Sequence[Value], start: SomeNumber, count: SomeNumber) -> Value:
    _check_index(sequence, start, spare=1)
    start = operator.index(start)
    return sequence[start : start + max(0, operator.index(count))]


def indices(count: SomeNumber) -> range:
    """`range(count)`, for the length of a new sequence."""
    count = operator.index(count)
    if not 0 <= count <= limits.SEQUENCE_LENGTH:
        limit = f"{limits.SEQUENCE_LENGTH:,}"
        raise DpplError(f"a sequence's length must be from 0 to the limit of {limit}, not {count}")
    return range(count)


def create(count: SomeNumber, function: _Function) -> list[Value]:
    return [function(index) for index in indices(count)]


def mapped(function: _Function, sequence: Sequence[Value]) -> list[Value]:
    return [function(item) for item in sequence]


def map_columns(function: _Function, sequence: Sequence[Value]) -> Value:
    """`map` of a function that cannot fail, which keeps a plate's unequal sequences together."""
    if not (isinstance(sequence, Rows) and sequence.has_ragged(0)) or context.scopes:
        return mapped(function, sequence)
    results = as_rows(mapped(function, sequence.padded()))
    return Rows(results.column, sequence.size, sequence.lengths)


def mapi(function: _Function, sequence: Sequence[Value]) -> list[Value]:
    return [function(index, item) for index, item in enumerate(sequence)]


def each(function: _Function, sequence: Sequence[Value]) -> None:
    for item in sequence:
        function(item)


def iteri(function: _Function, sequence: Sequence[Value]) -> None:
    for index, item in enumerate(sequence):
        function(index, item)


def foldl(function: _Function, result: Value, sequence: Sequence[Value]) -> Value:
    for item in sequence:
        result = function(result, item)
    return result


def foldr(function: _Function, result: Value, sequence: Sequence[Value]) -> Value:
    for item in reversed(sequence):
        result = function(item, result)
    return result


def zipped(left: Sequence[Value], right: Sequence[Value]) -> Value:
    if type(left) is Absent or type(right) is Absent:
        return pairs(left, right)
    lengths = [s.lengths if is_ragged(s) else len(s) for s in (left, right)]  # type: ignore[attr-defined]
    if not ops.holds(lengths[0] == lengths[1]):
        a, b = len(left), len(right)
        _warn_once(
            f"sequences of {a} and {b} elements are paired, which drops the last {abs(a - b)}; "
            "if that is meant, cut the longer with `subsequence`"
        )
    is_backed = isinstance(left, Rows) or isinstance(right, Rows)
    return pairs(left, right) if is_backed else list(zip(left, right))


def zip_with(
    function: _Function, left: Sequence[Value], right: Sequence[Value], warns: bool = False
) -> list[Value]:
    return [function(a, b) for a, b in (zipped if warns else zip)(left, right)]


def _warn_once(message: str) -> None:
    """Once for each line of a generated module, which keeps the record, as for `warnings`."""
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dppl_runtime"):
        frame = frame.f_back
    warned = frame.f_globals.setdefault("__warned_lines__", set())
    if frame.f_lineno not in warned:
        warned.add(frame.f_lineno)
        warn(message, current_line())
