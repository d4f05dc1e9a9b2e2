"""Values from JSON, in a file or after `--set`."""

import json
import re
from typing import Any, get_args, get_origin

from dppl_runtime.calling.hints import (
    Float,
    Number,
    RecordHint,
    describe,
    is_option,
    optional,
)
from dppl_runtime.data.cells import read_cell
from dppl_runtime.data.dates import ISO
from dppl_runtime.data.tables import folded
from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import Hint, Value
from dppl_runtime.values.nests import Record

_GAP = re.compile(r"\bNA\b|(?<![\w.])\.(?![\w.])")  # in a flag, where JSON would have `null`


class Keys:
    """A JSON file, as a source of parameters."""

    def __init__(self, text: str, name: str, parameters: list[str]) -> None:
        self.name, self._parameters = name, parameters
        self._document = _parse_json(text, name)
        if not isinstance(self._document, dict):
            raise DpplError(f"{name} has to hold one object, with a key for each parameter")
        self.offered = list(self._document)

    def _key(self, name: str, rivals: list[str]) -> str | None:
        return _key_for(name, self._document, rivals, self.name)

    def lacks(self, name: str, hint: Hint) -> list[str]:
        if self._key(name, self._parameters) is not None:
            return []
        if not isinstance(hint, RecordHint):
            return [name]
        return [label for label in hint.fields if self._key(label, list(hint.fields)) is None]

    def value_for(self, name: str, hint: Hint) -> Value:
        key = self._key(name, self._parameters)
        if key is None:  # one record for the whole file
            return _from_json(self._document, hint, self.name)
        return _from_json(self._document[key], hint, f"{self.name}, `{key}`")

    def finish(self) -> None:
        pass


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
        raise DpplError(
            f"{name}, row {error.lineno}, column {error.colno}: {_cause(error)}"
        ) from None
    except (RecursionError, ValueError) as error:
        raise DpplError(f"{name}: {error}") from None


def _cause(error: json.JSONDecodeError) -> str:
    before, rest = error.doc[: error.pos].rstrip(), error.doc[error.pos :].partition("\n")[0]
    if not error.doc.strip():
        return "the file is empty"
    if rest.startswith(("//", "/*", "#")):
        return "JSON allows no comments"
    if before.endswith(",") and rest.startswith(("]", "}")):
        return f"JSON allows no comma before `{rest[0]}`"
    return (
        f"{error.msg}, but found `{rest[:20]}`" if rest and "Expecting" in error.msg else error.msg
    )


def _key_for(name: str, document: dict[str, Any], rivals: list[str], where: str) -> str | None:
    if name in document:
        return name
    found = [key for key in document if folded(key) == folded(name) and key not in rivals]
    if len(found) > 1:
        raise DpplError(f"{where}: `{name}` could be `{found[0]}` or `{found[1]}`")
    return found[0] if found else None


def from_flag(name: str, text: str, hint: Hint) -> Value:
    if hint is str:
        return text
    if get_origin(hint) not in (list, tuple) and not isinstance(hint, RecordHint):
        return read_cell(text.strip(), hint, ["."], f"--set {name}")
    text = text.strip().replace("(", "[").replace(")", "]") if '"' not in text else text.strip()
    text = re.sub(r"(?<=[0-9])\.(?![0-9])", ".0", text) if '"' not in text else text
    text = _GAP.sub("null", text) if '"' not in text else text
    text = ISO.sub(r'"\g<0>"', text) if '"' not in text else text
    document = _parse_json(text if text.startswith(("[", "{")) else f"[{text}]", f"--set {name}")
    return _from_json(document, hint, f"--set {name}")


def _from_json(value: Value, hint: Hint, where: str) -> Value:
    origin, inside = get_origin(hint), get_args(hint)
    if is_option(hint):
        if isinstance(value, str) and inside[0] is not str or value != value:  # noqa: PLR0124
            return _from_scalar(value, hint, where)
        return optional(hint, None if value is None else _from_json(value, inside[0], where))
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
        return _from_scalar(value, hint, where)
    raise DpplError(f"{where}: expected {describe(hint)}, but found {json.dumps(value)[:40]}")


def _from_scalar(value: Value, hint: Hint, where: str) -> Value:
    text = "" if value is None else value if isinstance(value, str) else json.dumps(value)
    return read_cell(text.strip(), hint, [".", ","] if "," in text else ["."], where)
