"""What earlier fits give a run: a posterior as the value of a parameter, and starting values."""

import math
from pathlib import Path
from typing import Any, TypeAlias

from dppl_runtime.data.objects import _parse_json
from dppl_runtime.data.tables import read_text
from dppl_runtime.errors import DpplError
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.nests import Record, Variant, flatten
from dppl_runtime.values.text import show

# A simple type's name, "number" or "variant"; `[form]` for a sequence; `{label: form}` for a record
# or a tuple, which with the key `...` may have more; None for anything.
Form: TypeAlias = "str | list[Form] | dict[Any, Form] | None"
_SIMPLE = {"Float": float, "Int": int, "Bool": bool, "Char": str}


def load_fit(name: str, path: str, samples: tuple[str, Form]) -> Posterior:
    """`samples` is the type that the program takes them to have, as text and as a form."""
    try:
        posterior = Posterior.load(path)
    except DpplError as error:
        raise DpplError(f"--set {name}: {error}") from None
    for value in posterior.samples:
        if not _fits(value, samples[1]):
            raise DpplError(
                f"--set {name}: the program draws {samples[0]} from `{name}`, but {path} holds "
                f"values such as {show(value)[:80]}"
            )
    return posterior


def read_starts(path: str) -> dict[str, Any]:
    try:
        text, _ = read_text(Path(path).read_bytes(), Path(path), None, [])
    except OSError as error:
        raise DpplError(f"cannot read {path}: {error.strerror}") from None
    values = _parse_json(text, path)
    if not isinstance(values, dict):
        raise DpplError(f"{path} has to hold one object, with a key for each draw to start")
    for name, value in values.items():
        if not all(type(x) in (int, float) and abs(x) < math.inf for x in flatten(value)[0]):
            raise DpplError(f"{path}: `{name}` has to be a finite number, or a list of them")
        if value is None:
            raise DpplError(f"{path}: `{name}` has no value")
    return values


def _fits(value: Any, form: Form) -> bool:
    if isinstance(form, list):
        return isinstance(value, list | str) and all(_fits(item, form[0]) for item in value)
    if isinstance(form, dict):
        if not isinstance(value, Record | tuple):
            return False
        fields = (
            vars(value) if isinstance(value, Record) else {str(i): v for i, v in enumerate(value)}
        )
        wanted = form.keys() - {...}
        has_labels = wanted <= fields.keys() if ... in form else wanted == fields.keys()
        return has_labels and all(_fits(fields[label], form[label]) for label in wanted)
    if form == "variant":
        return isinstance(value, Variant)
    if form == "number":
        return type(value) in (int, float)
    return form is None or type(value) is _SIMPLE.get(form)
