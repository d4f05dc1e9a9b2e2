"""Saving and loading posteriors, by the file's ending."""

import csv
import io
import os
from pathlib import Path
from typing import Any

from dppl_runtime.errors import DpplError, warn
from dppl_runtime.files import check_writable, write_atomically
from dppl_runtime.results import document, netcdf
from dppl_runtime.results.groups import import_arviz
from dppl_runtime.results.layout import named_leaves
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.nests import Variant
from dppl_runtime.values.text import show

_Path = str | os.PathLike[str]


def check_destination(path: _Path) -> str:
    """The format that the path asks for, if it can be written."""
    ending = Path(path).suffix.lower()
    if ending not in (".json", ".csv", ".nc"):
        raise DpplError(f"cannot write {path}: the name has to end in .json, .csv or .nc")
    if ending == ".nc":
        import_arviz()
    check_writable(path)
    return ending


def save(posterior: Posterior, path: _Path) -> None:
    ending = check_destination(path)
    with write_atomically(path) as temporary:
        if ending == ".nc":
            netcdf.write(posterior, temporary)
        else:
            text = document.dumps(posterior) if ending == ".json" else _as_csv(posterior)
            # Spreadsheets take a file without a byte-order mark for the local code page.
            temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    for note in posterior._sites.notes if ending == ".nc" else ():
        warn(note)


def load(path: _Path) -> Posterior:
    ending = Path(path).suffix.lower()
    if ending == ".csv":
        raise DpplError(f"cannot load {path}: a CSV file is for other tools; save as .json to load")
    try:
        text = netcdf.read(path) if ending == ".nc" else Path(path).read_bytes()
    except OSError as error:
        raise DpplError(f"cannot read {path}: {error.strerror or error}") from None
    return document.loads(text, str(path))


def _as_csv(posterior: Posterior) -> str:
    """A column for each part of the result, which is empty where a sample lacks that part."""
    rows = [dict(named_leaves(value, posterior._facts.names)) for value in posterior.samples]
    header = list(dict.fromkeys(name for row in rows for name in row))
    chains, last = posterior._facts.chains or 1, ["log_weight"]
    last += ["chain"] * (chains > 1)
    output = io.StringIO()
    writer = csv.writer(output)
    writer.writerow([_cell(f"value.{name}" if name in last else name) for name in header] + last)
    for index, (row, weight) in enumerate(zip(rows, posterior._log_weights.tolist())):
        cells = [_cell(row.get(name, "")) for name in header]
        writer.writerow([*cells, weight, index * chains // len(rows)][: len(header) + len(last)])
    return output.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, bool | Variant):
        return show(value)
    if isinstance(value, int | float):
        return value
    if not isinstance(value, str):
        raise DpplError("samples that hold functions, distributions or references cannot be saved")
    # An apostrophe stops a spreadsheet from reading text as a formula, a number or a date.
    return value if not value or value[0].isalpha() else f"'{value}"
