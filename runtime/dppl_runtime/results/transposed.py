"""Between columns of numbers and JSON's values, without a call for each number."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dppl_runtime.results.samples import Samples
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import Record, flatten, unflatten

_NUMBERS = {"float": float, "int": int, "bool": bool}


def to_rows(samples: Samples) -> list[Value] | None:
    """None unless the samples are finite numbers in nests of one form."""
    if not samples.columns or not all(np.isfinite(column).all() for column in samples.columns):
        return None
    return _rows(unflatten(samples.outline, samples.columns), samples.count)


def _rows(part: Any, count: int) -> list[Value]:
    if isinstance(part, np.ndarray):
        return part.tolist()
    inside = vars(part).values() if isinstance(part, Record) else part
    rows = list(zip(*[_rows(inner, count) for inner in inside])) or [()] * count
    return [dict(zip(vars(part), row)) for row in rows] if isinstance(part, Record) else rows


def from_rows(rows: Sequence[Value], kind: Any) -> Samples | None:
    """The inverse, for values of the saved type `kind`; None for any others."""
    try:
        columns, outline = flatten(_columns(rows, kind))
    except (ValueError, OverflowError):
        return None
    return Samples(len(rows), outline, columns)


def _columns(rows: Sequence[Value], kind: Any) -> Any:
    match kind, list(set(map(type, rows))):
        case str(), [found] if found is _NUMBERS.get(kind):
            return np.array(rows, found)
        case {"sequence": inner}, [found] if found is list:
            return [_columns(column, inner) for column in zip(*rows, strict=True)]
        case {"tuple": inner}, [found] if found is list:
            pairs = zip(zip(*rows, strict=True), inner, strict=True)
            return tuple(_columns(column, part) for column, part in pairs)
        case {"record": inner}, [found] if found is dict:
            return Record(**{k: _columns([row[k] for row in rows], v) for k, v in inner.items()})
    raise ValueError
