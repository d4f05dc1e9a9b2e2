"""Source files, as people save them, and places in them."""

from __future__ import annotations

import codecs
import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dppl2pyro import limits
from dppl2pyro.diagnostics import error_at, printable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True, eq=False)
class Source:
    """A file's text. A byte that is not UTF-8 stands in it as a lone surrogate."""

    name: str
    text: str
    dialect: str = "dppl"
    is_library: bool = False

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *(match.end() for match in re.finditer("\n", self.text))]

    def locate(self, offset: int) -> tuple[int, int]:
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    def line_text(self, line: int) -> str:
        start = self._line_starts[line - 1]
        end = self.text.find("\n", start)
        return self.text[start : end if end >= 0 else None]


@dataclass(frozen=True, slots=True)
class Span:
    source: Source
    start: int
    end: int

    @property
    def line(self) -> int:
        return self.source.locate(self.start)[0]

    @property
    def column(self) -> int:
        return self.source.locate(self.start)[1]

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def quoted(self, otherwise: str) -> str:
        """The text in backticks, if it is short enough to stand in a sentence."""
        short = self.end - self.start <= 30 and "\n" not in self.text
        return f"`{self.text}`" if short else otherwise

    def __str__(self) -> str:
        return f"{printable(self.source.name)}:{self.line}:{self.column}"


def dialect_of(name: str) -> str:
    return "miking" if Path(name).suffix.lower() in (".mc", ".cppl") else "dppl"


def from_text(text: str, name: str, dialect: str | None, is_library: bool = False) -> Source:
    if len(text) > limits.SOURCE_BYTES:
        raise error_at(
            Span(Source(name, text[:80]), 0, 1),
            f"the file is larger than the limit of {limits.SOURCE_BYTES:,} bytes",
            "keep data in a file of its own, and pass it with `--data`",
        )
    text = text.removeprefix("\ufeff").removesuffix("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return Source(name, text, dialect or dialect_of(name), is_library)


def read_text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(4 * limits.SOURCE_BYTES + 8)
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    start = data[:200]
    if 3 * start.count(0) > len(start):  # UTF-16 without a mark: ASCII has a zero in each pair
        big = start[::2].count(0) > start[1::2].count(0)
        return data.decode("utf-16-be" if big else "utf-16-le", "replace")
    return data.decode("utf-8", "surrogateescape")
