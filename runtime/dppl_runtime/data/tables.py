"""Data files as people save them: finding the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from dppl_runtime.errors import DpplError

_DELIMITERS = "\t;,|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "mac_roman")
_STRAY = re.compile("[\udc80-\udcff]")  # a byte that is no part of a character of UTF-8
_LINES_ABOVE_HEADER = 50
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")

Row = tuple[int, list[str]]  # a line number, and the cells without surrounding space


class Stored(str):
    """A cell that a workbook holds as a number. Its decimal mark is a point, whatever text has."""


@dataclass(frozen=True)
class Table:
    name: str
    delimiter: str  # empty for a sheet
    header: Row
    rows: list[Row]  # with the empty ones that may stand for missing values

    def column_for(self, wanted: str, rivals: list[str]) -> int | None:
        """An exact match wins; otherwise case, spaces and underscores do not count."""
        line, cells = self.header
        found = [at for at, cell in enumerate(cells) if cell == wanted] or [
            at
            for at, cell in enumerate(cells)
            if folded(cell) == folded(wanted) and cell not in rivals
        ]
        if len(found) > 1:
            columns = " and ".join(f"{at + 1} (`{cells[at]}`)" for at in found)
            raise DpplError(f"{self.name}, row {line}: `{wanted}` could be column {columns}")
        return found[0] if found else None


def folded(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]", "", unicodedata.normalize("NFKC", name)).casefold()


def read_text(data: bytes, path: Path, encoding: str | None, wanted: list[str]) -> tuple[str, str]:
    """The text and, if its encoding had to be guessed, the code page that was taken."""
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if data.startswith(mark)), None
    )
    start = data[:200]
    if not encoding and 3 * start.count(0) > len(start):
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff").removesuffix("\x1a"), ""
    except LookupError:
        raise DpplError(f"unknown encoding `{encoding}`") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DpplError(f"{path} is not in {encoding}: {error.reason}") from None
    text = data.decode("utf-8", "surrogateescape")
    if 2 * len(_STRAY.findall(text)) < len(re.findall(r"[^\0-\x7f]", text)):  # it is mostly UTF-8
        mended = _STRAY.sub(
            lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"), text
        )
        return mended.lstrip("\ufeff").removesuffix("\x1a"), "UTF-8 with some bytes of cp1252"

    def names_found(page: str) -> int:
        text = folded(data[:20_000].decode(page, "replace"))
        return sum(folded(name) in text for name in wanted)

    page = max(_CODE_PAGES, key=names_found)
    return data.decode(page, "replace").removesuffix("\x1a"), page


def read_table(text: str, name: str, wanted: list[str]) -> Table:
    text = text.replace("\r\r\n", "\n")  # Python's `csv` on Windows, given a file in text mode
    delimiter = max(
        _DELIMITERS, key=lambda mark: _best_header(_rows(text, mark, name, False), wanted)
    )
    return table_of(list(_rows(text, delimiter, name, True)), name, delimiter, wanted)


def _best_header(rows: Iterable[Row], wanted: list[str]) -> tuple[int, int, int]:
    """The first row with the most wanted names: how many, its filled cells, and minus its index."""
    names = {folded(word) for word in wanted}
    filled = ((index, cells) for index, (_, cells) in enumerate(rows) if any(cells))
    scores = (
        (len(names & set(map(folded, cells))), sum(map(bool, cells)), -index)
        for index, cells in islice(filled, _LINES_ABOVE_HEADER)
    )
    return max(scores, default=(0, 0, 0))


def mentions(rows: list[Row], wanted: list[str]) -> bool:
    return _best_header(rows, wanted)[0] > 0


def table_of(rows: list[Row], name: str, delimiter: str, wanted: list[str]) -> Table:
    _, filled, position = _best_header(rows, wanted)
    if not filled:
        raise DpplError(f"{name} is empty")
    header, *rows = rows[-position:]
    width = max(at + 1 for at, cell in enumerate(header[1]) if cell)
    for line, cells in rows if delimiter else ():
        if any(cells[len(header[1]) :]) or any(cells[width:]) and delimiter == ",":
            raise DpplError(
                f"{name}, row {line}, column {max(at + 1 for at, c in enumerate(cells) if c)}: the "
                f"header has only {width} columns; is `{delimiter}` also used inside a value?"
            )
    labels = [(line, next(filter(None, cells))) for line, cells in rows if any(cells)]
    if len(labels) > 1:
        *above, (line, last) = labels
        if folded(last) in _TOTALS and all(last != label for _, label in above):
            raise DpplError(
                f"{name}, row {line}: `{last}` looks like a summary of the rows above; "
                "remove this row, or rename it if it is data"
            )
    return Table(name, delimiter, header, _without_padding(rows, len(header[1])))


def _without_padding(rows: list[Row], width: int) -> list[Row]:
    """A blank line is a row only where a row needs no delimiter, and only above other rows.

    Empty rows at the end are what spreadsheets leave behind, but for the `""` that pandas writes.
    """
    rows = [row for row in rows if row[1] or width == 1]
    while rows and not any(rows[-1][1]) and not len(rows[-1][1]) == width == 1:
        rows.pop()
    return rows


def trimmed(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")


def _rows(text: str, delimiter: str, name: str, is_strict: bool) -> Iterator[Row]:
    """A blank line has no cells."""
    lines = (line if line.strip(" \n") else "\n" for line in io.StringIO(text, newline=None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            yield reader.line_num, [trimmed(cell) for cell in cells]
    except csv.Error as error:
        if is_strict:
            raise DpplError(f"{name}, row {reader.line_num}: {error}") from None
