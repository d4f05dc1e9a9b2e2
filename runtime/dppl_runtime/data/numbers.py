"""Numbers as people write them in tables, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(
    r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?inf(inity)?", re.IGNORECASE
)
_SPACES = " \u00a0\u202f\u2009'’"
_TYPESET = str.maketrans("−０１２３４５６７８９．＋－", "-0123456789.+-")
_NAMES = {".": "point", ",": "comma"}


def read_number(text: str, decimal: str) -> str | None:
    """The number in Python's notation, or None. Thousands may be grouped, but only in threes."""
    text = text.translate(_TYPESET)
    separators = re.escape(_SPACES + ("," if decimal == "." else "."))
    grouped = re.match(
        rf"[-+]?[1-9][0-9]{{0,2}}([{separators}])[0-9]{{3}}(\1[0-9]{{3}})*(?![0-9])", text
    )
    if grouped:
        text = grouped.group().replace(grouped.group(1), "") + text[grouped.end() :]
    if decimal == ",":
        text = "" if "." in text else text.replace(",", ".")
    return text if _PLAIN.fullmatch(text) else None


def decimal_marks(cells: Iterable[str], delimiter: str) -> list[str]:
    """The marks that the cells leave possible. Where they do not say, the delimiter may."""
    votes = dict.fromkeys(_NAMES, 0)
    has_comma = False
    for cell in cells:
        fits = (
            [mark for mark in votes if read_number(cell, mark)]
            if "." in cell or "," in cell
            else []
        )
        has_comma |= bool(fits) and "," in cell
        if len(fits) == 1:
            votes[fits[0]] += 1
    if any(votes.values()):
        return [max(votes, key=votes.__getitem__)]  # a cell with the other mark is then an error
    if has_comma:
        return [","] if delimiter == ";" else [".", ","]
    return [".", ","] if delimiter in (";", "") else ["."]  # a sheet has no delimiter
