"""Dates and times where a `Float` is wanted, as days since the first."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import pairwise

from dppl_runtime.errors import DpplError, warn
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import map_numbers, parts

_CLOCK = r"\d\d:\d\d(?::\d\d(?:[.,]\d+)?)?"
ISO = re.compile(
    rf"\d{{4}}-\d\d-\d\d(?:[T ]{_CLOCK}(?: ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?))?)?|(?P<clock>{_CLOCK})",
    re.ASCII,
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_OTHER_SPELLING = re.compile(
    rf"\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d{{2}}|\d{{4}}[-/年]W?\d|\d/\d{{4}}|\d:\d\d|\d{{8}}T\d"
    rf"|\d[-./ a-z]*({_MONTHS})|\b({_MONTHS})[a-z]*[-./ ]*\d|\d\.? [^\W\d]+\.? \d{{4}}",
    re.IGNORECASE,
)
_SERIAL_1980, _SERIAL_2060 = 29_221, 58_441


@dataclass(frozen=True)
class Moment:
    """Stands for its number until all the data are read, and the first is known."""

    time: datetime
    kind: str
    where: str = field(compare=False)


def read_moment(text: str, where: str) -> Moment | None:
    """None if the text looks like no date at all."""
    if not (match := ISO.fullmatch(text)):
        if _OTHER_SPELLING.search(text[:80]):
            raise DpplError(
                f"{where}: `{text[:40]}` looks like a date or a time, which are read only as ISO "
                "writes them: 2024-03-31, 2024-03-31 14:30, or 14:30:00"
            )
        return None
    whole = f"2000-01-01 {text}" if match["clock"] else text
    try:
        time = datetime.fromisoformat(re.sub(r" (?=[-+Z])", "", whole.replace("UTC", "Z")))
    except ValueError as error:
        raise DpplError(f"{where}: `{text}` is no date or time: {error}") from None
    zone = "with" if time.tzinfo else "without"
    return Moment(time, "a time of day" if match["clock"] else f"a date {zone} a time zone", where)


def are_serial_dates(heading: str, values: list[Value]) -> bool:
    """Whether a column seems to hold dates that have lost their format in a spreadsheet."""
    return bool(re.search("dat(e|um)|day", heading, re.IGNORECASE)) and all(
        type(value) is float and _SERIAL_1980 <= value < _SERIAL_2060 for value in values
    )


def in_days(arguments: list[Value]) -> list[Value]:
    """All dates count from the earliest, so that those of two columns or files can be compared."""
    series: dict[tuple[object, ...], list[Value]] = {}
    for path, leaf in _leaves(tuple(arguments), ()):
        series.setdefault(path, []).append(leaf)
    moments = [moment for leaves in series.values() for moment in _moments(leaves)]
    if not moments:
        return arguments
    dates = [moment for moment in moments if moment.kind != "a time of day"]
    _check_alike(dates)
    if len(moments) == 1 and moments[0].where.startswith("--set"):
        raise DpplError(f"{moments[0].where}: there is no other date to count days from")
    firsts: dict[str, datetime] = {}
    for moment in moments:
        firsts[moment.kind] = min(moment.time, firsts.get(moment.kind, moment.time))

    def days(leaf: Value) -> Value:
        is_moment = isinstance(leaf, Moment)
        return (leaf.time - firsts[leaf.kind]) / timedelta(days=1) if is_moment else leaf

    return map_numbers(days, arguments)


def _leaves(value: Value, path: tuple[object, ...]) -> Iterator[tuple[tuple[object, ...], Value]]:
    """The elements of a sequence have one path."""
    if (found := parts(value)) is None:
        yield path, value
        return
    for index, part in enumerate(found[1]):
        yield from _leaves(part, path if isinstance(value, list) else (*path, index))


def _moments(series: list[Value]) -> list[Moment]:
    moments = [leaf for leaf in series if isinstance(leaf, Moment)]
    if not moments:
        return []
    if any(type(leaf) is float for leaf in series):
        raise DpplError(f"{moments[0].where}: this is a date or a time, but others are numbers")
    _check_alike(moments)
    for before, moment in pairwise(moments if moments[0].kind == "a time of day" else ()):
        if moment.time < before.time:
            warn(f"{moment.where}: the time goes back; if a new day begins here, add the dates")
            break
    return moments


def _check_alike(moments: list[Moment]) -> None:
    for before, moment in pairwise(moments):
        if moment.kind != before.kind:
            raise DpplError(
                f"{moment.where}: this is {moment.kind}, but {before.where} is {before.kind}"
            )
