"""Values from the columns of a table."""

from typing import Any, get_args, get_origin

from dppl_runtime.calling.hints import RecordHint, describe, is_option
from dppl_runtime.data.cells import read_cell
from dppl_runtime.data.dates import are_serial_dates
from dppl_runtime.data.numbers import decimal_marks
from dppl_runtime.data.tables import Stored, Table
from dppl_runtime.errors import DpplError, warn
from dppl_runtime.values.kinds import Hint, Value
from dppl_runtime.values.nests import Record


def element_of(hint: Hint) -> Hint:
    return get_args(hint)[0] if get_origin(hint) is list else hint


def columns_of(name: str, hint: Hint) -> dict[str, Hint]:
    """The columns that a parameter takes, each with the type of the whole column."""
    element = element_of(hint)
    if not isinstance(element, RecordHint):
        return {name: hint}
    return {
        column: whole
        for label, part in element.fields.items()
        for column, whole in columns_of(label, part if element is hint else list[part]).items()  # type: ignore[valid-type]
    }


class Columns:
    """A table, as a source of parameters."""

    def __init__(
        self, table: Table, wanted: dict[str, Hint], decimal: str | None, guessed: str
    ) -> None:
        self.name, self.offered = table.name, table.header[1]
        self._table, self._guessed = table, guessed
        columns = [pair for item in wanted.items() for pair in columns_of(*item).items()]
        self._names = [*wanted, *(name for name, _ in columns)]
        texts = (cell for _, row in table.rows for cell in row if type(cell) is not Stored)
        self._marks = [decimal] if decimal else decimal_marks(texts, table.delimiter)
        # In a lone series an empty row is a missing value. Among several it often parts groups,
        # unless the program expects gaps in all of them.
        found = [(self._column(name), hint) for name, hint in columns if _is_series(hint)]
        series = {column: hint for column, hint in found if column is not None}
        keeps = len(series) < 2 or all(is_option(element_of(hint)) for hint in series.values())
        self._rows = [row for row in table.rows if keeps or any(row[1])]

    def _column(self, name: str) -> int | None:
        return self._table.column_for(name, self._names)

    def lacks(self, name: str, hint: Hint) -> list[str]:
        return [column for column in columns_of(name, hint) if self._column(column) is None]

    def value_for(self, name: str, hint: Hint) -> Value:
        element, is_sequence = element_of(hint), get_origin(hint) is list
        if isinstance(element, RecordHint):  # a record for each row, or one record of columns
            hints = {k: list[v] if is_sequence else v for k, v in element.fields.items()}  # type: ignore[valid-type]
            fields = {label: self.value_for(label, part) for label, part in hints.items()}
            if is_sequence:
                return [Record(**dict(zip(fields, row))) for row in zip(*fields.values())]
            return Record(**fields)
        check_fits_a_table(name, hint)
        column = self._column(name)
        assert column is not None
        if not self._rows:
            raise DpplError(f"{self.name} has no rows below its header")
        cells = [(line, row[column] if column < len(row) else "") for line, row in self._rows]
        if _is_series(hint):
            values = [self._cell(line, column, text, element) for line, text in cells]
            if are_serial_dates(self.offered[column], values):
                warn(
                    f"{self._where(cells[0][0], column)}: these look like a spreadsheet's numbers "
                    "for dates, and count from 1900; format them as dates to count from the first"
                )
            return values
        (line, text), *others = [cell for cell in cells if cell[1]] or cells[:1]
        value = self._cell(line, column, text, hint)
        for line, text in others:
            if self._cell(line, column, text, hint) != value:
                raise DpplError(
                    f"{self._where(line, column)}: `{name}` is one {describe(hint)}, but its "
                    "column holds several"
                )
        return value

    def finish(self) -> None:
        if count := len(self._table.rows) - len(self._rows):
            line = next(line for line, cells in self._table.rows if not any(cells))
            more = f", as are {count - 1} more" if count > 1 else ""
            warn(
                f"{self.name}, row {line} is empty and is left out{more}, so the rows below move "
                "up; write `NA` in it if its values are missing, or else remove it"
            )

    def _where(self, line: int, column: int) -> str:
        return f"{self.name}, row {line}, column {column + 1} (`{self.offered[column]}`)"

    def _cell(self, line: int, column: int, text: str, hint: Hint) -> Value:
        marks = ["."] if type(text) is Stored else self._marks
        value = read_cell(str(text), hint, marks, self._where(line, column))
        if self._guessed and isinstance(value, str) and not value.isascii():
            warn(f"{self.name} is not UTF-8, and is read as {self._guessed}; see `--encoding`")
            self._guessed = ""
        return value


def _is_series(hint: Hint) -> bool:
    return get_origin(hint) is list or hint is Any


def check_fits_a_table(name: str, hint: Hint) -> None:
    if get_origin(element_of(hint)) in (list, tuple):
        raise DpplError(
            f"`{name} : {describe(hint)}` cannot come from a table: take each column as a "
            "parameter of its own, use records, or give the data as JSON"
        )
