"""A failure as a notebook shows it: the user's own frames, the message, and the source line."""

from pathlib import Path
from traceback import StackSummary, walk_tb
from typing import Any

SOURCE_TEXTS = "__dppl_sources__"  # {source file: its text}, in a generated module without a file
_CALLERS_SHOWN = 20
_MACHINERY = {
    *("dppl_runtime", "dppl2pyro", "pyro", "torch", "torchdiffeq"),
    *("IPython", "decorator", "contextlib", "concurrent", "functools"),
}


def short_traceback(error: Exception, where: str, mark: str) -> list[str]:
    """`where` is `FILE:LINE` or empty. `mark` is a global name of all generated modules."""
    file, _, number = where.rpartition(":")
    callers, modules = [], {}
    for frame, line in walk_tb(error.__traceback__):
        names = frame.f_globals
        if mark in names:
            modules[id(names)] = names
        elif names.get("__name__", "").partition(".")[0] not in _MACHINERY:
            callers.append((frame, line))
    lines = [*StackSummary.extract(iter(callers[-_CALLERS_SHOWN:])).format(), f"DpplError: {error}"]
    texts = (_source_text(names, file) for names in reversed(modules.values()) if file)
    if text := next(filter(None, texts), ""):
        lines += [f"  {number} | {line}" for line in text.split("\n")[int(number) - 1 :][:1]]
    return [line.rstrip() for line in lines]


def _source_text(namespace: dict[str, Any], file: str) -> str:
    """As it was compiled; or from beside the generated file, unless it has changed since."""
    if SOURCE_TEXTS in namespace:
        return namespace[SOURCE_TEXTS].get(file, "")
    try:
        generated = Path(namespace["__file__"])
        source = generated.parent / file
        is_current = source.stat().st_mtime <= generated.stat().st_mtime
        return source.read_text("utf-8-sig", "replace") if is_current else ""
    except (KeyError, OSError):
        return ""
