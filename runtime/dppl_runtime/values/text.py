"""Values as text, in the language's own notation."""

import math
import operator
from collections.abc import Callable, Sequence

from torch import Tensor

from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import Record, Variant, decided, parts
from dppl_runtime.values.tensors import plain

_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n", "\t": "\\t", "\r": "\\r"})


def text(characters: Sequence[Value]) -> str:
    if type(characters) is str:
        return characters
    return "".join([decided(character) for character in characters])


def join(*texts: Sequence[Value]) -> str:
    return "".join([text(part) for part in texts])


def eq(a: Value, b: Value) -> SomeNumber:
    """`==`, where the sides may be strings, which are each a `str` or a sequence of characters."""
    result = a == b
    if result is False and isinstance(decided(a), Sequence) and isinstance(decided(b), Sequence):
        return text(a) == text(b)
    return result


def float_to_string(x: SomeNumber) -> str:
    """As Miking prints a float: twelve digits, and a point after a whole number."""
    digits = f"{float(plain(x) if isinstance(x, Tensor) else x):.12g}"
    return f"{digits}." if digits.lstrip("-").isdigit() else digits


def int_to_string(n: SomeNumber) -> str:
    return str(operator.index(n))


def error(message: Sequence[Value]) -> Value:
    raise DpplError(text(message))


def never() -> Value:
    raise DpplError("reached `never`")


def no_match() -> Value:
    raise DpplError("the value does not match the pattern")


def _exact(x: float) -> str:
    return repr(x) if math.isfinite(x) else str(x)


def show(value: Value, show_float: Callable[[float], str] = _exact) -> str:
    value = decided(value)
    if isinstance(value, Tensor):
        value = plain(value).tolist()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return show_float(value) if isinstance(value, float) else str(value)
    if isinstance(value, str):
        return f'"{value.translate(_ESCAPES)}"'
    if (found := parts(value)) is None:
        return "<function>" if type(value).__name__ == "function" else repr(value)
    (kind, form), inside = found
    if getattr(kind, "_family", None):  # its parts also tell which of the family it is
        kind, inside = type(value), value._parameters
    shown = [show(part, show_float) for part in inside]
    if kind is tuple:
        return f"({', '.join(shown)})"
    if kind is list:
        return f"[{', '.join(shown)}]"
    if kind is Record:
        return "{" + ", ".join(f"{label} = {part}" for label, part in zip(form, shown)) + "}"
    nested = [f"({s})" if isinstance(p, Variant) else s for p, s in zip(inside, shown)]
    name = "None" if kind.__name__ == "None_" else kind.__name__  # which Python keeps for itself
    return " ".join([name, *nested])
