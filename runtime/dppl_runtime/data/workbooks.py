"""The sheets of an Excel workbook, as rows of text."""

import io
import warnings
from collections.abc import Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from dppl_runtime.data.tables import Row, Stored, folded, trimmed
from dppl_runtime.errors import DpplError, missing_extra

_ZIP, _OLD_OR_ENCRYPTED = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_OR_ENCRYPTED))


def read_sheets(data: bytes, path: Path, chosen: Sequence[str]) -> dict[str, list[Row]]:
    """The chosen sheets by their titles, or else all that are not hidden."""
    advice = "save it as .xlsx, or export it as CSV"
    if data.startswith(_OLD_OR_ENCRYPTED):
        raise DpplError(f"{path} is in Excel's old format, or has a password; {advice}")
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra(f"reading {path}", "openpyxl", "excel") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (
                load_workbook(io.BytesIO(data), read_only=True, data_only=only_values)
                for only_values in (True, False)
            )
            titles = [sheet.title for sheet in values.worksheets]
            shown = [sheet.title for sheet in values.worksheets if sheet.sheet_state == "visible"]
            wanted = [_title(name, titles, path) for name in chosen] or shown
            return {title: _rows(values[title], formulas[title]) for title in wanted}
    except DpplError:
        raise
    except Exception:  # noqa: BLE001 - a damaged file fails in zipfile, XML or openpyxl, in any way
        raise DpplError(f"{path} is damaged, or is no Excel workbook; {advice}") from None


def _title(name: str, titles: list[str], path: Path) -> str:
    found = [name] if name in titles else [t for t in titles if folded(t) == folded(name)]
    if len(found) != 1:
        known = ", ".join(f"`{title}`" for title in titles)
        raise DpplError(f"{path} has no sheet `{name}`, only {known}")
    return found[0]


def _rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state a size that is too small
    rows = [
        [_text(cell, formula) for cell, formula in zip(cells, written)]
        for cells, written in zip(values.iter_rows(), formulas.iter_rows(values_only=True))
    ]
    # Unlike a blank line of a text file, an empty row of a sheet has cells.
    return [(number, cells if any(cells) else ["", ""]) for number, cells in enumerate(rows, 1)]


def _text(cell: Any, formula: object) -> str:
    match cell.value:
        case None if formula is not None and cell.data_type == "n":  # it was never calculated
            return formula if isinstance(formula, str) else "=…"
        case None:
            return ""
        case bool(truth):
            return str(truth).lower()
        case int(number) | float(number):
            return Stored(number)
        case timedelta() as duration:
            return Stored(duration / timedelta(days=1))
        case datetime() as moment if moment.time() == time():
            return moment.date().isoformat()
    return trimmed(str(cell.value))  # which for dates and times is ISO
