"""One value from its text, be that a table's cell, a scalar of JSON, or a flag."""

import math
from typing import Any, get_args

from dppl_runtime.calling.hints import (
    Float,
    Number,
    describe,
    if_missing,
    is_option,
    optional,
)
from dppl_runtime.data.dates import ISO, read_moment
from dppl_runtime.data.numbers import read_number
from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import Hint, Value

_TRUTH = {"true": True, "false": False, "yes": True, "no": False, "1": True, "0": False}
_MISSING = ("", "na", "n/a", "nan", ".", "null", "none", "#n/a", "-", "?")
_MISSING_TEXT = ("", "NA", "NaN", ".")  # "none" or "Na" may well be the name of a treatment


def read_cell(text: str, hint: Hint, marks: list[str], where: str) -> Value:
    """This alone decides what a missing value is. `marks` are the possible decimal marks."""
    if is_option(hint):
        (held,) = get_args(hint)
        is_missing = text in _MISSING_TEXT if held is str else text.lower() in _MISSING
        return optional(hint, None if is_missing else read_cell(text, held, marks, where))
    if hint is str:
        return text
    if text.lower() in _MISSING:
        shown = f" (`{text}`)" if text else ""
        raise DpplError(f"{where}: the value is missing{shown}; {if_missing(hint)}")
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
        if text.startswith("="):
            raise DpplError(
                f"{where}: `{text[:40]}` is a formula whose value was not saved; "
                "open the file in a spreadsheet, and save it again"
            )
        if hint is not int and (moment := read_moment(text, where)):
            return moment
        advice = "; a date needs the type Float" if ISO.fullmatch(text) else ""
        if len(marks) == 1 and read_number(text, "," if marks == ["."] else "."):
            advice = f", since the decimal mark here is `{marks[0]}`"
        raise DpplError(f"{where}: `{text[:40]}` is not a number{advice}")
    number = readings.pop()
    if math.isinf(float(number)) and "inf" not in number.lower():
        raise DpplError(f"{where}: `{text[:40]}` is too large")
    if hint is not int:
        return float(number)
    if not float(number).is_integer():
        raise DpplError(f"{where}: `{text}` is not a whole number")
    return int(number) if number.lstrip("+-").isdigit() else int(float(number))
