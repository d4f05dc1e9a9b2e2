"""Data files as people save them: finding the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import unicodedata
from dataclasses import dataclass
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
_LINES_ABOVE_HEADER = 50
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")

Row = tuple[int, list[str]]  # a line number, and the cells without surrounding space


@dataclass(frozen=True)
class Table:
    name: str
    delimiter: str
    header: Row
    rows: list[Row]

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


def read_text(path: Path, encoding: str | None, wanted: list[str]) -> tuple[str, str]:
    """The text and, if its encoding had to be guessed, the code page that was taken."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DpplError(f"cannot read {path}: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DpplError(f"{path} is a spreadsheet or an archive; export it as CSV")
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

    def names_found(page: str) -> int:
        text = folded(data[:20_000].decode(page, "replace"))
        return sum(folded(name) in text for name in wanted)

    page = max(_CODE_PAGES, key=names_found)
    return data.decode(page, "replace").removesuffix("\x1a"), page


def read_table(text: str, name: str, wanted: list[str]) -> Table:
    """The header is the first row with the most of the wanted names, under any delimiter."""
    names, best = {folded(word) for word in wanted}, None
    for delimiter in _DELIMITERS:
        for index, (_, cells) in enumerate(_rows(text, delimiter, name, _LINES_ABOVE_HEADER)):
            score = (len(names & set(map(folded, cells))), sum(map(bool, cells)), -index)
            if best is None or score > best[0]:
                best = score, delimiter, index
    if best is None:
        raise DpplError(f"{name} is empty")
    _, delimiter, index = best
    header, *rows = _rows(text, delimiter, name, None)[index:]
    width = max(at + 1 for at, cell in enumerate(header[1]) if cell)
    for line, cells in rows:
        if any(cells[len(header[1]) :]) or any(cells[width:]) and delimiter == ",":
            raise DpplError(
                f"{name}, row {line}, column {max(at + 1 for at, c in enumerate(cells) if c)}: the "
                f"header has only {width} columns; is `{delimiter}` also used inside a value?"
            )
    labels = [next(filter(None, cells)) for _, cells in rows]
    if len(rows) > 1 and folded(labels[-1]) in _TOTALS and labels[-1] not in labels[:-1]:
        raise DpplError(
            f"{name}, row {rows[-1][0]}: `{labels[-1]}` looks like a summary of the rows above; "
            "remove this row, or rename it if it is data"
        )
    return Table(name, delimiter, header, rows)


def _rows(text: str, delimiter: str, name: str, most: int | None) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    rows: list[Row] = []
    try:
        for cells in reader:
            stripped = [cell.strip().strip("\u200b\ufeff") for cell in cells]
            if any(stripped):
                rows.append((reader.line_num, stripped))
            if len(rows) == most:
                break
    except csv.Error as error:
        if most is None:
            raise DpplError(f"{name}, row {reader.line_num}: {error}") from None
    return rows
