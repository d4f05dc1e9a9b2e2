"""The data that go with each observation, such as its time and its subject.

An `observe` names only a value. The rest is in the variables of the generated code around it: the
numbers and strings in scope, and the entries of sequences that lie beside the one that holds the
observed values. The run has to be a batch, so that what depends on a draw is no plain number.
"""

import re
import sys
from collections.abc import Sequence
from itertools import islice
from traceback import walk_stack
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.errors import LINE_TABLE
from dppl_runtime.values.nests import Record, Variant

_Row = dict[str, Any]
_FRAMES = 120  # of Python's stack that are looked at
_SHORT = 50  # a sequence that only one observation sees is searched if it is no longer


class Scope(NamedTuple):
    scalars: _Row
    sequences: dict[str, list[Any]]


def current_scope() -> Scope:
    scope = Scope({}, {})
    stack = islice(walk_stack(sys._getframe()), _FRAMES)
    for frame in reversed([frame for frame, _ in stack if LINE_TABLE in frame.f_globals]):
        shared = frame.f_globals
        for name in frame.f_code.co_names:
            if type(shared.get(name)) is list:
                _collect(name, shared[name], scope)
        for name, value in frame.f_locals.items():
            _collect(re.sub(r"_\d*$", "", name), value, scope)  # the compiler's suffixes
    return scope


def _collect(label: str, value: Any, scope: Scope, depth: int = 0) -> None:
    kind = type(value)
    if kind in (float, int, bool, str):
        scope.scalars[label] = value
    elif kind is list and value:
        if type(value[0]) is str and all(type(c) is str and len(c) == 1 for c in value):
            scope.scalars[label] = "".join(value)
        else:
            scope.sequences[label] = value
    elif depth < 3:
        if kind is Record:
            inside = vars(value)
        elif kind is tuple:
            inside = {f"{label}.{at}": part for at, part in enumerate(value)}
        else:
            inside = {label: value.value} if isinstance(value, Variant) else {}
        for name, part in inside.items():
            _collect(name, part, scope, depth + 1)


def covariates(
    site: str, values: np.ndarray, scopes: Sequence[Scope]
) -> tuple[str, dict[str, np.ndarray]]:
    """The data's own name for the values, and each other column that all of them have."""
    own = _columns([scope.scalars for scope in scopes])
    # The program may observe a function of the data, such as its logarithm.
    for key in [values, *(column for column in own.values() if column.dtype.kind == "f")]:
        if any(beside := _beside(key.tolist(), scopes)):
            break
    found = _columns([{**row, **scope.scalars} for row, scope in zip(beside, scopes)])
    same = [name for name, column in found.items() if np.array_equal(column, values)]
    distinct = {column.tobytes(): name for name, column in reversed(found.items())}
    kept = set(distinct.values()) - set(same)
    label = next((name for name in same if "." not in name), site)
    return label, {name: column for name, column in found.items() if name in kept}


def _columns(rows: Sequence[_Row]) -> dict[str, np.ndarray]:
    """Those that vary."""
    columns = {name: [row.get(name) for row in rows] for name in rows[0]}
    return {
        name: np.array(column)
        for name, column in columns.items()
        if len(set(map(type, column))) == 1 < len(set(column))
        and np.array(column).dtype.kind in "fibU"
    }


def _beside(values: list[Any], scopes: Sequence[Scope]) -> list[_Row]:
    """For each value that is found in a sequence, that place of all sequences of its length."""
    seen: dict[int, tuple[list[Any], dict[int, None]]] = {}
    for point, scope in enumerate(scopes):
        for sequence in scope.sequences.values():
            seen.setdefault(id(sequence), (sequence, {}))[1][point] = None
    rows: list[_Row] = [{} for _ in scopes]
    for sequence, points in sorted(seen.values(), key=lambda pair: -len(pair[0])):
        if len(points) > len(sequence) or len(points) == 1 and len(sequence) > _SHORT:
            continue
        entries = [_scalars("", item) for item in sequence]
        for name in dict.fromkeys(name for entry in entries for name in entry):
            column = [entry.get(name) for entry in entries]
            if places := _places([values[point] for point in points], column):
                for point, place in zip(points, places):
                    for label, other in scopes[point].sequences.items():
                        if len(other) == len(sequence):
                            rows[point] |= _scalars(label, other[place])
                break
    return rows


def _scalars(label: str, item: Any) -> _Row:
    _collect(label, item, scope := Scope({}, {}))
    return scope.scalars


def _places(values: list[Any], column: list[Any]) -> list[int]:
    """Where the values are in the column, in their order; nothing if they are not all there."""
    places = [-1]
    try:
        for value in values:
            places.append(column.index(value, places[-1] + 1))
    except ValueError:
        return []
    return places[1:]
