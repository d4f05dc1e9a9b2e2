"""Failures of a running program, and where in its source they happened."""

import inspect
import sys
import warnings
from collections import deque
from collections.abc import Iterable
from traceback import walk_stack, walk_tb
from types import FrameType
from typing import Any

from dppl_runtime.tracebacks import short_traceback

# A generated module's {source file: {function: {lines below its first: source line}}}. Modules of
# the first release have {source file: {Python line: source line}}.
LINE_TABLE = "_SOURCE_LINES"
PYTHON_TEXT = "_PYTHON_TEXT"  # of a module whose functions were sent to a worker


class DpplError(Exception):
    """A running program failed. The message starts with the source file and line, if known."""

    def __init__(self, message: str, where: str = "") -> None:
        super().__init__(message)
        self._where = where

    def __str__(self) -> str:
        return f"{self._where}: {self.args[0]}" if self._where else self.args[0]

    def _render_traceback_(self) -> list[str]:
        """What IPython shows in place of a traceback."""
        return short_traceback(self, self._where, LINE_TABLE)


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
        if LINE_TABLE in frame.f_globals and (place := places(frame.f_globals).get(number)):
            return place
    return ""


class _Places(dict[int, str]):
    """`FILE:LINE` for the lines of a generated module, as they are numbered now."""


def places(namespace: dict[str, Any]) -> dict[int, str]:
    """A module's line table. It is worked out on first use, and replaces the written one."""
    table = namespace[LINE_TABLE]
    if type(table) is _Places:
        return table
    found = _Places()
    for file, entries in table.items():
        for key, entry in entries.items():
            if isinstance(key, int):
                found[key] = f"{file}:{entry}"
            elif start := _start_of(namespace, key):
                found.update({start + below: f"{file}:{line}" for below, line in entry.items()})
    namespace[LINE_TABLE] = found
    return found


def _start_of(namespace: dict[str, Any], name: str) -> int | None:
    declared: Any = namespace.get(name)
    function = inspect.unwrap(getattr(declared, "_compute", declared))  # a lazy value has one too
    is_own = getattr(function, "__globals__", None) is namespace
    return function.__code__.co_firstlineno if is_own else None


def warn(message: str, where: str = "") -> None:
    """Warn as from the nearest code outside the runtime."""
    frames = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    level = next((n for n, name in enumerate(frames, 1) if not name.startswith("dppl_runtime")), 1)
    warnings.warn(f"{where}: {message}" if where else message, DpplWarning, stacklevel=level)


def missing_extra(purpose: str, package: str, extra: str) -> DpplError:
    return DpplError(f"{purpose} needs {package}; {install_hint(package, extra)}")


def install_hint(package: str, extra: str) -> str:
    return f"run `pip install {package}`, or install dppl2pyro with its extra: `dppl2pyro[{extra}]`"
