"""A caller's model as it is now, so that it can be run again after the caller has moved on.

In `for data in sets: fits.append(infer(lambda: model(data)))`, each lambda would later see the
last data. The copy has variables and containers of its own.
"""

import math
import sys
from functools import partial
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import LINE_TABLE
from dppl_runtime.values.nests import Record, Variant

_ATOMS = {float, int, bool, str, bytes, range, type(None), BuiltinFunctionType}
_LIBRARIES = {"dppl_runtime", "numpy", "pyro", "scipy", "torch", *sys.stdlib_module_names}
_DEEPEST = 30
_MOST_ITEMS, _ENTRIES_PER_ITEM = 10_000, 100  # what is larger is shared; an array copies faster


class Snapshot:
    def __init__(self, model: Any) -> None:
        self.is_whole = True  # whether nothing that it shares with the original can change
        self._copies: dict[int, Any] = {}
        self._room = _MOST_ITEMS
        self.model = self._of(model, 0)

    def _of(self, value: Any, depth: int) -> Any:
        if type(value) in _ATOMS or isinstance(value, type | np.generic | Variant | Distribution):
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = self._copy(value, depth + 1)
        return self._copies[id(value)]

    def _copy(self, value: Any, depth: int) -> Any:
        kind: Any = type(value)
        if depth > _DEEPEST or (size := _size(value)) > self._room:
            self.is_whole = False
            return value
        self._room -= size
        if kind is list or kind is tuple:
            return value.__class__(self._of(item, depth) for item in value)
        if kind is dict or kind is Record:
            fields = value if kind is dict else vars(value)
            items = {key: self._of(item, depth) for key, item in fields.items()}
            return items if kind is dict else Record(**items)
        if kind is partial:
            keywords = {key: self._of(item, depth) for key, item in value.keywords.items()}
            return partial(self._of(value.func, depth), *self._of(value.args, depth), **keywords)
        if kind is FunctionType:
            return value if _is_fixed(value.__globals__) else self._function(value, depth)
        if isinstance(value, Tensor):
            return value.detach().clone()
        if kind is np.ndarray or kind.__module__.partition(".")[0] == "pandas":
            return value.copy() if hasattr(value, "copy") else value
        if not (isinstance(value, ModuleType) and _is_fixed(vars(value))):
            self.is_whole = False
        return value

    def _function(self, function: FunctionType, depth: int) -> FunctionType:
        given, cells = function.__globals__, function.__closure__ or ()
        names: dict[str, Any] = {
            key: given[key] for key in ("__builtins__", "__name__") if key in given
        }
        copy = FunctionType(function.__code__, names, None, None, tuple(CellType() for _ in cells))
        self._copies[id(function)] = copy
        used = _names(function.__code__) & given.keys()
        names.update({name: self._of(given[name], depth) for name in used})
        for own, cell in zip(copy.__closure__ or (), cells):
            if cell != CellType():  # a variable that has no value yet
                own.cell_contents = self._of(cell.cell_contents, depth)
        copy.__defaults__ = self._of(function.__defaults__, depth)
        copy.__kwdefaults__ = self._of(function.__kwdefaults__, depth)
        vars(copy).update(vars(function))
        return copy


def _size(value: Any) -> int:
    if type(value) in (list, tuple, dict):
        return len(value)
    shape = value.shape if hasattr(type(value), "shape") else ()
    return math.prod(shape) // _ENTRIES_PER_ITEM if isinstance(shape, tuple) else 0


def _is_fixed(namespace: dict[str, Any]) -> bool:
    return LINE_TABLE in namespace or namespace.get("__name__", "").partition(".")[0] in _LIBRARIES


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
