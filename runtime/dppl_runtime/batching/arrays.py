"""The commonest operations on NumPy's arrays, which cost a third of torch's on a narrow batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dppl_runtime.values.kinds import LaneData

FLOAT = np.dtype(float)
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_BY_NAME: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    "neg": np.negative,
    "lt": np.less,
    "kink": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.logical_not,
}


def computed(name: str, values: Sequence[LaneData]) -> np.ndarray | None:
    """The operation on arrays and Python numbers; None if it is left to torch."""
    if name in _ARITHMETIC:  # that of integers has to be checked for overflow
        a, b = values
        if not (_is_float(a) or _is_float(b)):
            return None
    elif name == "select":
        return _selected(*values)
    function = _BY_NAME.get(name)
    return function(*values) if function else None


def _selected(condition: Any, then: Any, otherwise: Any) -> np.ndarray | None:
    if type(condition) is not np.ndarray:
        return None
    is_float_array = type(otherwise) is np.ndarray and otherwise.dtype is FLOAT
    if is_float_array and not np.count_nonzero(condition):  # as with a guard against 0
        return otherwise
    return np.where(condition, then, otherwise)


def _is_float(value: object) -> bool:
    return type(value) is float or type(value) is np.ndarray and value.dtype is FLOAT
