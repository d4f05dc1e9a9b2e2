"""The type hints of generated functions, and the conversions that they direct."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias, get_args, get_origin

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.calling.callbacks import adapt
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.values.absent import Absent
from dppl_runtime.values.columns import Rows
from dppl_runtime.values.kinds import Hint, Value
from dppl_runtime.values.nests import Option, Record, Suffix, Undecided, Variant, assemble, parts
from dppl_runtime.values.ops import PLAIN, Lifted
from dppl_runtime.values.tensors import as_float, carries_derivative, plain
from dppl_runtime.values.text import text

if TYPE_CHECKING:
    from typing import Annotated

    # Which of its forms a value has depends on the caller, and a union would reject every use.
    Float: TypeAlias = Any
    Number: TypeAlias = Any
    String: TypeAlias = Any
else:
    Float = float | Tensor
    Number = int | float | Tensor
    String = str  # inside generated code, also a list of characters

    class Annotated:
        """Type checkers allow a call in a hint only as a remark. Here that remark is the hint."""

        def __class_getitem__(cls, parts):
            return parts[1]


@dataclass(frozen=True)
class RecordHint:
    fields: dict[str, Hint]

    def __hash__(self) -> int:
        return hash(tuple(self.fields))

    def __repr__(self) -> str:
        return f"record({', '.join(self.fields)})"


def record(**fields: Hint) -> RecordHint:
    """The hint for a record with at least these fields. A caller may pass a dict."""
    return RecordHint(fields)


def is_function(hint: Hint) -> bool:
    return get_origin(hint) is Callable


def is_option(hint: Hint) -> bool:
    return isinstance(origin := get_origin(hint), type) and issubclass(origin, Option)


def optional(hint: Hint, value: Value) -> Value:
    """A value of an `Option` type, by its module's own classes. None is the missing one."""
    option: Hint = get_origin(hint)
    some, none, *_ = option._constructors
    return none() if value is None else some(value)


def if_missing(hint: Hint) -> str:
    """What to say of a missing value, where the type allows none."""
    type = "Float" if hint is Any else describe(hint)
    return f"if that is meant, give it the type `Option {type}`, and use `observeSome`"


def describe(hint: Hint) -> str:
    """The hint as a type of the language."""
    origin, inside = get_origin(hint), get_args(hint)
    if isinstance(hint, RecordHint):
        return "{" + ", ".join(f"{k} : {describe(v)}" for k, v in hint.fields.items()) + "}"
    if is_option(hint):
        held = describe(inside[0])
        return f"Option ({held})" if is_option(inside[0]) else f"Option {held}"
    if origin is list:
        return f"[{describe(inside[0])}]"
    if origin is tuple:
        return f"({', '.join(map(describe, inside))})"
    names = {Float: "Float", Number: "Float", int: "Int", bool: "Bool", str: "String", Any: "_"}
    return "a function" if is_function(hint) else names.get(hint) or getattr(hint, "__name__", "()")


def accept(value: Value, hint: Hint, name: str) -> Value:
    """A caller's value as a value of the language."""
    if type(value) is float and hint == Float or isinstance(value, Undecided | Absent):
        return value
    if is_option(hint):
        return _accept_option(value, hint, name)
    if isinstance(value, Lifted):
        return value
    if hasattr(value, "columns") and hasattr(value, "isna"):
        value = _from_frame(value, hint, name)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None and hint is not Any and not is_function(hint):
        return _absent(hint, name)
    origin = get_origin(hint)
    if origin in (list, tuple):
        return _accept_sequence(value, hint, name)
    if isinstance(hint, RecordHint):
        return _accept_record(value, hint, name)
    if origin is Callable and callable(value):
        parameters, result = get_args(hint)
        return adapt(
            value, parameters, result, lambda v: accept(v, result, f"the result of {name}")
        )
    if hint in (Float, Number, int, bool):
        return _accept_number(value, hint, name)
    if origin is Callable or isinstance(hint, type) and hint is not Any and not _fits(value, hint):
        raise _wrong(value, hint, name)
    return _accept_anything(value, name)


def _is_missing(value: Value) -> bool:
    """None, NaN, or one of pandas' own marks."""
    if isinstance(value, Tensor | np.ndarray | np.floating | float):
        numbers = plain(value)
        return numbers.dtype.kind == "f" and numbers.size == 1 and bool(np.isnan(numbers))
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def _accept_option(value: Value, hint: Any, name: str) -> Value:
    if issubclass(type(value), Option):  # perhaps of another module
        if type(value) not in value._constructors[:2]:
            return _accept_anything(value, name)
        value = value.value if type(value) is value._constructors[0] else None
    elif isinstance(value, get_origin(hint)):  # from a file
        return value
    elif _is_missing(value):
        value = None
    return optional(hint, None if value is None else accept(value, get_args(hint)[0], name))


def _from_frame(frame: Any, hint: Hint, name: str) -> Value:
    """A data frame of pandas as a record for each row, or as one record of columns."""
    is_by_rows = get_origin(hint) is list
    wanted = get_args(hint)[0] if is_by_rows else hint
    if not isinstance(wanted, RecordHint) or any(map(str.isdigit, wanted.fields)):
        return frame
    columns = {}
    for label, part in wanted.fields.items():
        heading = _heading(list(frame.columns), label, name)
        is_missing = frame[heading].isna().tolist()
        cell = part if is_by_rows or get_origin(part) is not list else get_args(part)[0]
        if any(is_missing) and not is_option(cell):
            row = frame.index[is_missing.index(True)]
            raise DpplError(f"`{heading}` of {name} is missing in row {row}; {if_missing(cell)}")
        columns[label] = [
            None if gone else x for x, gone in zip(frame[heading].tolist(), is_missing)
        ]
    return [dict(zip(columns, row)) for row in zip(*columns.values())] if is_by_rows else columns


def _heading(headings: list[Any], label: str, name: str) -> Any:
    """As in a file, an exact match wins; otherwise case, spaces and underscores do not count."""

    def folded(word: Any) -> str:
        return re.sub(r"[\s_-]", "", str(word)).casefold()

    found = [h for h in headings if h == label] or [
        h for h in headings if folded(h) == folded(label)
    ]
    if len(found) != 1:
        listed = ", ".join(f"`{heading}`" for heading in (found or headings)[:12])
        raise DpplError(f"{name} needs one column for `{label}`, but has {listed}")
    return found[0]


def _absent(hint: Hint, name: str) -> Value:
    origin, inside = get_origin(hint), get_args(hint)
    if is_option(hint):
        return optional(hint, _absent(inside[0], name))
    if isinstance(hint, RecordHint):
        return Record(**{label: _absent(part, name) for label, part in hint.fields.items()})
    if origin is tuple:
        return tuple(_absent(part, name) for part in inside)
    if context.run or origin is not list and hint not in (Float, Number, int, bool, Any):
        raise _wrong(None, hint, name)
    return Absent(name, _absent(inside[0], name) if origin is list else None)


def _fits(value: Value, hint: type) -> bool:
    return isinstance(value, hint) or hint.__name__ == "Distribution" and hasattr(value, "log_prob")


def _wrong(value: Value, hint: Hint, name: str) -> DpplError:
    if isinstance(value, Tensor | np.ndarray):
        found = f"an array of shape {tuple(value.shape)}"
    elif isinstance(value, list | tuple):
        found = f"a {type(value).__name__} of {len(value)}"
    else:
        found = repr(value)[:60]
    is_a_gap = _is_missing(value) and hint in (Float, Number, int, bool, str)
    advice = f"; {if_missing(hint)}" if is_a_gap else ""
    return DpplError(f"{name} has to be {describe(hint)}, but is {found}{advice}")


def _accept_number(value: Value, hint: Hint, name: str) -> Value:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.tensor(value.copy()) if value.ndim else value.item()
    if isinstance(value, Tensor) and not value.is_complex():
        if hint == Float or hint == Number and (value.is_floating_point() or value.dim()):
            return as_float(value)
        numbers = plain(value)
        if (numbers == (numbers != 0 if hint is bool else np.round(numbers))).all():
            value = value.detach().to(torch.bool if hint is bool else torch.int64)
            return value if value.dim() else value.item()
    elif isinstance(value, int | float):
        if hint is bool and value in (0, 1):
            return bool(value)
        if hint is not bool and not isinstance(value, bool) and (hint is not int or value % 1 == 0):
            return float(value) if hint == Float else int(value) if hint is int else value
    raise _wrong(value, hint, name)


def _rank(hint: Hint) -> int | None:
    """How many dimensions an array needs to be a value of this type, if that is known."""
    if get_origin(hint) not in (list, tuple):
        return 0 if hint in (Float, Number, int, bool) else None
    ranks = {_rank(part) for part in get_args(hint)}
    rank = ranks.pop() if len(ranks) == 1 else None
    return None if rank is None else rank + 1


def _accept_sequence(value: Value, hint: Hint, name: str) -> Value:
    inside, given = get_args(hint), value
    if hasattr(value, "to_numpy"):  # a pandas column or table
        value = value.to_numpy()
    if isinstance(value, Tensor | np.ndarray):
        if not value.ndim or len(value) and _rank(hint) not in (None, value.ndim):
            raise _wrong(value, hint, name)
        if context.in_pyro and not context.depth:  # a plate may want it whole
            with suppress(_Unfit):
                return _as_rows(value, hint)
        keeps = isinstance(value, Tensor) and carries_derivative(value)
        value = list(value) if keeps else value.tolist()
    if not isinstance(value, list | tuple | range | Suffix | Rows | str):
        raise _wrong(given, hint, name)
    if get_origin(hint) is list:
        if set(map(type, value)) <= {float if inside[0] == Float else inside[0]} <= PLAIN:
            return list(value)
        return [accept(item, inside[0], f"element {i} of {name}") for i, item in enumerate(value)]
    if len(value) != len(inside):
        raise _wrong(given, hint, name)
    return tuple(
        accept(item, part, f"part {index} of {name}")
        for index, (item, part) in enumerate(zip(value, inside))
    )


class _Unfit(Exception):
    """An array has to be taken element by element, which will also say what is wrong with it."""


def _as_rows(array: Tensor | np.ndarray, hint: Hint) -> Value:
    if isinstance(array, np.ndarray):
        if array.dtype.kind not in "bif":
            raise _Unfit
        array = torch.from_numpy(array.copy())
    if array.is_complex() or 0 in array.shape or get_origin(hint) is not list:
        raise _Unfit
    return _as_column(array, hint, 0)


def _as_column(tensor: Tensor, hint: Hint, axes: int) -> Value:
    """The first `axes` are those of the sequences around, and the others those of the hint."""
    if tensor.dim() == axes:
        return _as_numbers(tensor, hint)
    origin, inside = get_origin(hint), get_args(hint)
    if origin is list or hint is Any:
        inner = _as_column(tensor.movedim(axes, 0) if axes else tensor, (*inside, Any)[0], axes + 1)
        return Rows(inner, int(tensor.shape[axes]))
    if origin is not tuple or tensor.shape[axes] != len(inside):
        raise _Unfit
    return tuple([_as_column(*part, axes) for part in zip(tensor.unbind(axes), inside)])


def _as_numbers(tensor: Tensor, hint: Hint) -> Tensor:
    is_bool, is_float = tensor.dtype is torch.bool, tensor.is_floating_point()
    if hint in (Any, bool) and is_bool:
        return tensor
    if hint is bool and np.isin(plain(tensor), (0, 1)).all():
        return tensor.detach().bool()
    if hint == Float and not is_bool or hint in (Any, Number) and is_float:
        return as_float(tensor)
    if hint in (Any, Number, int) and not is_bool and not (is_float and (plain(tensor) % 1).any()):
        return tensor.detach().long()
    raise _Unfit


def _accept_record(value: Value, hint: RecordHint, name: str) -> Value:
    if isinstance(value, tuple | list) and all(label.isdigit() for label in hint.fields):
        fields = {str(index): item for index, item in enumerate(value)}  # a tuple of any length
    elif isinstance(value, Record | Mapping):
        fields = dict(vars(value) if isinstance(value, Record) else value)
    else:
        raise _wrong(value, hint, name)
    if missing := [label for label in hint.fields if label not in fields]:
        raise DpplError(f"{name} has to be {describe(hint)}, but has no `{missing[0]}`")
    fields = {k: accept(v, hint.fields.get(k, Any), f"`{k}` of {name}") for k, v in fields.items()}
    return tuple(fields.values()) if isinstance(value, tuple | list) else Record(**fields)


def _accept_anything(value: Value, name: str) -> Value:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Tensor):
        return as_float(value) if value.is_floating_point() else value
    if isinstance(value, Mapping):
        value = Record(**value)
    if isinstance(value, list | tuple | Record | Variant) and (found := parts(value)):
        return assemble(found[0], [_accept_anything(part, name) for part in found[1]])
    return value


def export(value: Value, hint: Hint, as_tensor: bool) -> Value:
    """A value of the language for a Python caller. With `as_tensor`, each float is a tensor."""
    if type(value) is float and not as_tensor:
        return value
    origin, inside = get_origin(hint), get_args(hint)
    if isinstance(value, Absent):
        return None
    if isinstance(value, Rows) and value.is_result and isinstance(value.column, Tensor):
        return value.column
    if hint == Float or type(value) is float:
        return as_float(value) if as_tensor or isinstance(value, Tensor) else float(value)
    if hint is str:
        return text(value)
    if origin is Callable:
        from dppl_runtime.calling.boundary import enter  # a returned function is a way back in

        wanted = [(f"argument {index + 1}", part) for index, part in enumerate(inside[0])]
        return lambda *given: enter(value, wanted, inside[1], given or ((),), True)
    if not (isinstance(value, list | tuple | Suffix | Rows | Record) or value is None):
        return list(value) if origin is list else value
    key, items = parts(value)  # type: ignore[misc]
    if origin is list and inside[0] == tuple[()]:
        return [()] * len(items)
    if isinstance(hint, RecordHint) and key[0] is Record:
        hints = [hint.fields.get(label, Any) for label in key[1]]
    else:
        hints = list(inside) if origin is tuple else [inside[0] if origin else Any] * len(items)
    return assemble(key, [export(item, part, as_tensor) for item, part in zip(items, hints)])
