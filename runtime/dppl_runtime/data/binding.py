"""Values for a function's parameters, from a data file and from `--set`, checked by their types."""

import difflib
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args, get_origin

from dppl_runtime.calling.hints import Float, Number, RecordHint, describe
from dppl_runtime.data.numbers import decimal_marks, read_number
from dppl_runtime.data.tables import Table, folded, read_table, read_text
from dppl_runtime.errors import DpplError, warn
from dppl_runtime.values.nests import Record

_TRUTH = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_MISSING = ("", "na", "n/a", "nan", "null", "none", "#n/a", "-", "?")
_ABSENT = object()


@dataclass(frozen=True)
class DataFile:
    path: Path
    encoding: str | None = None
    decimal: str | None = None


def bind(parameters: dict[str, Any], data: DataFile | None, given: dict[str, str]) -> list[Any]:
    """An argument for each parameter, which comes with its type hint."""
    for name in given.keys() - parameters.keys():
        known = ", ".join(f"`{parameter}`" for parameter in parameters) or "none"
        raise DpplError(f"--set {name}: there is no such parameter; the function has {known}")
    wanted = {name: hint for name, hint in parameters.items() if name not in given}
    lookup, offered = _open(data, wanted) if data else (lambda name, hint: _ABSENT, [])
    arguments = []
    for name, hint in parameters.items():
        value = _from_flag(name, given[name], hint) if name in given else lookup(name, hint)
        if value is _ABSENT:
            raise _not_found(name, hint, data, offered)
        arguments.append(value)
    return arguments


def _not_found(name: str, hint: Any, data: DataFile | None, offered: list[str]) -> DpplError:
    what = f"the parameter `{name} : {describe(hint)}`"
    if data is None:
        return DpplError(f"{what} has no value; give `--data FILE` or `--set {name}=VALUE`")
    near = difflib.get_close_matches(name, offered, 1)
    listed = ", ".join(f"`{word}`" for word in offered[:12] if word) or "nothing"
    advice = f"did you mean `{near[0]}`?" if near else f"add it, or give `--set {name}=VALUE`"
    return DpplError(f"{data.path} has nothing for {what}, only {listed}; {advice}")


def _open(data: DataFile, wanted: dict[str, Any]) -> tuple[Callable[[str, Any], Any], list[str]]:
    names = [*wanted, *(label for hint in wanted.values() for label in _labels(hint))]
    text, guessed = read_text(data.path, data.encoding, names)
    if data.path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        document = _parse_json(text, str(data.path))
        if not isinstance(document, dict):
            raise DpplError(f"{data.path} has to hold one object, with a key for each parameter")

        def lookup(name: str, hint: Any) -> Any:
            key = _key_for(name, document, list(wanted), str(data.path))
            if key is None and isinstance(hint, RecordHint):  # one record for the whole file
                return _from_json(document, hint, str(data.path))
            return (
                _ABSENT if key is None else _from_json(document[key], hint, f"{data.path}, `{key}`")
            )

        return lookup, list(document)
    table = read_table(text, str(data.path), names)
    return _Columns(table, names, data.decimal, guessed).value_for, table.header[1]


def _labels(hint: Any) -> list[str]:
    hint = get_args(hint)[0] if get_origin(hint) is list else hint
    return list(hint.fields) if isinstance(hint, RecordHint) else []


# JSON


def _parse_json(text: str, name: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if seen.setdefault(key, value) is not value:
                raise DpplError(f"{name}: the key `{key}` is given twice")
        return seen

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise DpplError(f"{name}, row {error.lineno}, column {error.colno}: {error.msg}") from None
    except (RecursionError, ValueError) as error:
        raise DpplError(f"{name}: {error}") from None


def _key_for(name: str, document: dict[str, Any], rivals: list[str], where: str) -> str | None:
    if name in document:
        return name
    found = [key for key in document if folded(key) == folded(name) and key not in rivals]
    if len(found) > 1:
        raise DpplError(f"{where}: `{name}` could be `{found[0]}` or `{found[1]}`")
    return found[0] if found else None


def _from_flag(name: str, text: str, hint: Any) -> Any:
    if hint is str:
        return text
    if get_origin(hint) not in (list, tuple) and not isinstance(hint, RecordHint):
        return _scalar(text.strip(), hint, ["."], f"--set {name}")
    text = text.strip().replace("(", "[").replace(")", "]") if '"' not in text else text.strip()
    text = re.sub(r"(?<=[0-9])\.(?![0-9])", ".0", text) if '"' not in text else text
    document = _parse_json(text if text.startswith(("[", "{")) else f"[{text}]", f"--set {name}")
    return _from_json(document, hint, f"--set {name}")


def _from_json(value: Any, hint: Any, where: str) -> Any:
    origin, inside = get_origin(hint), get_args(hint)
    if isinstance(value, dict) and origin is tuple:  # Stan writes a tuple with the keys 1, 2, …
        value = [value.get(str(index + 1)) for index in range(len(value))]
    if isinstance(value, list) and (hint is Any or origin is list or origin is tuple):
        hints = inside if origin is tuple else [inside[0] if inside else Any] * len(value)
        if len(hints) == len(value):
            items = [
                _from_json(v, h, f"{where}[{i}]") for i, (v, h) in enumerate(zip(value, hints))
            ]
            return tuple(items) if origin is tuple else items
    elif isinstance(value, list) and isinstance(hint, RecordHint):
        if all(label.isdigit() and int(label) < len(value) for label in hint.fields):
            hints = [hint.fields.get(str(index), Any) for index in range(len(value))]
            return _from_json(value, tuple[tuple(hints)], where)  # type: ignore[misc]
    elif isinstance(value, dict) and (hint is Any or isinstance(hint, RecordHint)):
        fields = hint.fields if isinstance(hint, RecordHint) else dict.fromkeys(value, Any)
        keys = {label: _key_for(label, value, list(fields), where) for label in fields}
        if None not in keys.values():
            return Record(
                **{
                    k: _from_json(value[key], fields[k], f"{where}.{key}")
                    for k, key in keys.items()
                }
            )
    elif isinstance(value, str) and hint in (str, Any):
        return value
    elif (
        value is None
        or isinstance(value, str | int | float)
        and hint in (Float, Number, int, bool, Any)
    ):
        text = "" if value is None else value if isinstance(value, str) else json.dumps(value)
        return _scalar(text.strip(), hint, [".", ","] if "," in text else ["."], where)
    raise DpplError(f"{where}: expected {describe(hint)}, but found {json.dumps(value)[:40]}")


# Tables


def _scalar(text: str, hint: Any, marks: list[str], where: str) -> Any:
    if hint is str:
        return text
    if text.lower() in _MISSING:
        raise DpplError(f"{where}: the value is missing" + (f" (`{text}`)" if text else ""))
    if hint is bool or hint is Any and text.lower() in ("true", "false"):
        if text.lower() not in _TRUTH:
            raise DpplError(f"{where}: `{text[:40]}` is neither true nor false")
        return _TRUTH[text.lower()]
    if hint not in (Float, Number, int, Any):
        raise DpplError(f"{where}: {describe(hint)} cannot be read from text")
    readings = {number for mark in marks if (number := read_number(text, mark))}
    if len(readings) > 1:
        raise DpplError(
            f"{where}: `{text}` could be {' or '.join(sorted(readings))}; "
            "say which with `--decimal .` or `--decimal ,`"
        )
    if not readings and hint is Any:
        return text
    if not readings:
        raise DpplError(f"{where}: `{text[:40]}` is not a number")
    number = readings.pop()
    if math.isinf(float(number)) and "inf" not in number.lower():
        raise DpplError(f"{where}: `{text[:40]}` is too large")
    if hint is not int:
        return float(number)
    if not float(number).is_integer():
        raise DpplError(f"{where}: `{text}` is not a whole number")
    return int(number) if number.lstrip("+-").isdigit() else int(float(number))


class _Columns:
    def __init__(self, table: Table, names: list[str], decimal: str | None, guessed: str) -> None:
        self.table, self.names, self.guessed = table, names, guessed
        cells = (cell for _, row in table.rows for cell in row)
        self.marks = [decimal] if decimal else decimal_marks(cells, table.delimiter)

    def value_for(self, name: str, hint: Any) -> Any:
        column, is_sequence = self.table.column_for(name, self.names), get_origin(hint) is list
        element = get_args(hint)[0] if is_sequence else hint
        if isinstance(element, RecordHint):  # a record for each row, or one record of columns
            hints = {k: list[v] if is_sequence else v for k, v in element.fields.items()}  # type: ignore[valid-type]
            fields = {label: self.value_for(label, part) for label, part in hints.items()}
            for label in (label for label, value in fields.items() if value is _ABSENT):
                raise DpplError(f"{self.table.name} has no column `{label}` for `{name}`")
            rows = (
                [Record(**dict(zip(fields, row))) for row in zip(*fields.values())]
                if is_sequence
                else []
            )
            return rows if is_sequence else Record(**fields)
        if get_origin(element) in (list, tuple):
            raise DpplError(
                f"`{name} : {describe(hint)}` cannot come from a table: take each column as a "
                "parameter of its own, use records, or give the data as JSON"
            )
        if column is None:
            return _ABSENT
        if not self.table.rows:
            raise DpplError(f"{self.table.name} has no rows below its header")
        cells = [(line, row[column] if column < len(row) else "") for line, row in self.table.rows]
        if is_sequence or hint is Any:
            return [self._cell(line, column, text, element) for line, text in cells]
        (line, text), *others = [cell for cell in cells if cell[1]] or cells[:1]
        value = self._cell(line, column, text, hint)
        for line, text in others:
            if self._cell(line, column, text, hint) != value:
                raise DpplError(
                    f"{self._where(line, column)}: `{name}` is one {describe(hint)}, but its "
                    "column holds several"
                )
        return value

    def _where(self, line: int, column: int) -> str:
        return (
            f"{self.table.name}, row {line}, column {column + 1} (`{self.table.header[1][column]}`)"
        )

    def _cell(self, line: int, column: int, text: str, hint: Any) -> Any:
        value = _scalar(text, hint, self.marks, self._where(line, column))
        if self.guessed and isinstance(value, str) and not value.isascii():
            warn(f"{self.table.name} is not UTF-8, and is read as {self.guessed}; see `--encoding`")
            self.guessed = ""
        return value
