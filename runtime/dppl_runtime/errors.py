"""Failures of a running program, and where in its source they happened."""

import sys
import warnings
from collections import deque
from collections.abc import Iterable
from traceback import walk_stack, walk_tb
from types import FrameType

LINE_TABLE = "_SOURCE_LINES"  # a generated module's {source file: {Python line: source line}}


class DpplError(Exception):
    """A running program failed. The message starts with the source file and line, if known."""

    def __init__(self, message: str, where: str = "") -> None:
        super().__init__(message)
        self._where = where

    def __str__(self) -> str:
        return f"{self._where}: {self.args[0]}" if self._where else self.args[0]


class Unbatchable(DpplError):
    """This program cannot run as a batch. Methods that can go one particle at a time do so."""


class DpplWarning(UserWarning):
    """A result was computed, but deserves a second look."""


def located(error: DpplError, raised: BaseException) -> DpplError:
    """Give the error the innermost source line that `raised` has passed through."""
    if not error._where:
        error._where = _first_line(reversed(deque(walk_tb(raised.__traceback__), 10_000)))
    return error


def current_line() -> str:
    return _first_line(walk_stack(sys._getframe()))


def _first_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    for frame, number in frames:
        for name, lines in frame.f_globals.get(LINE_TABLE, {}).items():
            if number in lines:
                return f"{name}:{lines[number]}"
    return ""


def warn(message: str, where: str = "") -> None:
    """Warn as from the nearest code outside the runtime."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = next((n for n, name in enumerate(frames, 1) if not name.startswith("dppl_runtime")), 1)
    warnings.warn(f"{where}: {message}" if where else message, DpplWarning, stacklevel=level)


def missing_extra(purpose: str, package: str, extra: str) -> DpplError:
    return DpplError(f"{purpose} needs {package}; {install_hint(package, extra)}")


def install_hint(package: str, extra: str) -> str:
    return f"run `pip install {package}`, or install dppl2pyro with its extra: `dppl2pyro[{extra}]`"
