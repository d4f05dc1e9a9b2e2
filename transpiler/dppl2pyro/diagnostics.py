"""Errors and warnings as values, and how they are shown."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dppl2pyro.syntax.source import Span

_MOST_SHOWN = 20
_EXCERPT_WIDTH = 110


@dataclass(frozen=True)
class Note:
    """A place in the source that helps to explain a diagnostic."""

    span: Span
    text: str


@dataclass(frozen=True)
class Diagnostic:
    span: Span
    message: str
    help: str = ""
    notes: tuple[Note, ...] = ()
    severity: str = "error"

    def render(self, colour: bool = False) -> str:
        def paint(text: str, code: str) -> str:
            return f"\x1b[{code}m{text}\x1b[0m" if colour else text

        tone = "1;31" if self.severity == "error" else "1;33"
        number = str(self.span.line)
        text, indent, width = _excerpt(self.span)
        lines = [
            f"{self.span}: {paint(self.severity, tone)}: {paint(printable(self.message), '1')}",
            f"  {number} | {text}".rstrip(),
            f"  {' ' * len(number)} | {' ' * indent}{paint('^' * width, tone)}",
        ]
        lines += [f"  {note.span}: {printable(note.text)}" for note in self.notes]
        if self.help:
            lines.append(f"  {paint('help', '1;36')}: {printable(self.help)}")
        return "\n".join(lines)


class CompileError(Exception):
    """The program is wrong. `str()` gives `FILE:LINE:COLUMN` and an explanation of each error."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self._diagnostics = diagnostics

    def __str__(self) -> str:
        return render(self._diagnostics)

    def _render_traceback_(self) -> list[str]:
        """What IPython shows in place of a traceback."""
        return render(self._diagnostics, colour=True).split("\n")


class CompileWarning(UserWarning):
    """The program compiles, but a part of it is probably not what was meant."""


def error_at(span: Span, message: str, help: str = "") -> CompileError:
    return CompileError(Diagnostic(span, message, help))


def render(diagnostics: Sequence[Diagnostic], colour: bool = False) -> str:
    parts = [diagnostic.render(colour) for diagnostic in diagnostics[:_MOST_SHOWN]]
    if len(diagnostics) > _MOST_SHOWN:
        parts.append(f"... and {len(diagnostics) - _MOST_SHOWN} more")
    return "\n\n".join(parts)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    by_case = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.65)
    return f"did you mean `{by_case[close[0]]}`?" if close else ""


def listing(words: Iterable[str], conjunction: str = "and") -> str:
    *most, last = words
    return f"{', '.join(most)} {conjunction} {last}" if most else last


def printable(text: str) -> str:
    """Replace what would steer a terminal or break a line."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text)


def _excerpt(span: Span) -> tuple[str, int, int]:
    """The span's first line, cut to a readable length, with the caret's offset and width."""
    line, start = span.source.line_text(span.line), span.column - 1
    end = min(len(line), start + span.end - span.start)
    if len(line) > _EXCERPT_WIDTH:
        left = max(0, start - _EXCERPT_WIDTH // 2)
        lead = "..." if left else ""
        trail = "..." if left + _EXCERPT_WIDTH < len(line) else ""
        shift = len(lead) - left
        start, end = start + shift, min(end, left + _EXCERPT_WIDTH) + shift
        line = lead + line[left : left + _EXCERPT_WIDTH] + trail
    line = printable(line)
    return line, _width(line[:start]), max(1, _width(line[start:end]))


def _width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )
