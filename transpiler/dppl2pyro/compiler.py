"""The pipeline: text, tree, checked tree, Python `ast`, text."""

import hashlib
import linecache
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from dppl2pyro import limits
from dppl2pyro.check import Checked, check
from dppl2pyro.diagnostics import CompileWarning, Diagnostic, error_at
from dppl2pyro.emit import emit
from dppl2pyro.emit.statements import TooDeep
from dppl2pyro.lower.module import Entry, lower
from dppl2pyro.syntax.includes import parse_with_includes
from dppl2pyro.syntax.resolve import resolve
from dppl2pyro.syntax.source import Source, from_text, read_text

_Path = str | os.PathLike[str]
DIALECTS = ("dppl", "miking")


@dataclass(frozen=True)
class Compiled:
    python: str
    name: str
    entries: dict[str, Entry]
    main: Entry | None

    def module(self) -> ModuleType:
        """Import the code. It has no file, but tracebacks and `inspect` can show it."""
        digest = hashlib.sha256(self.python.encode()).hexdigest()[:8]
        module = ModuleType(f"{self.name}_{digest}".replace(".", "_"))
        filename = f"<{module.__name__}.py>"
        linecache.cache[filename] = (len(self.python), None, self.python.splitlines(True), filename)
        exec(compile(self.python, filename, "exec"), vars(module))  # noqa: S102
        return module


def check_source(source: Source, include_dirs: Sequence[_Path] = ()) -> Checked:
    with limits.deep_recursion():
        errors: list[Diagnostic] = []
        program = parse_with_includes(source, [Path(folder) for folder in include_dirs])
        return check(resolve(program, errors), errors)


def translate(checked: Checked) -> Compiled:
    source = checked.program.span.source
    with limits.deep_recursion():
        lowered = lower(checked)
        try:
            python = emit(lowered, source)
        except TooDeep:
            message = f"branches are nested deeper than the limit of {limits.BLOCK_NESTING}"
            raise error_at(checked.program.span, message, "move some into functions") from None
    return Compiled(python, Path(source.name).stem, lowered.entries, lowered.main)


def _compile(text: str, name: str, dialect: str | None, include_dirs: Sequence[_Path]) -> Compiled:
    if dialect not in (None, *DIALECTS):
        raise ValueError(f"the dialect has to be 'dppl' or 'miking', not {dialect!r}")
    checked = check_source(from_text(text, name, dialect), include_dirs)
    for warning in checked.warnings:
        warnings.warn(warning.render(), CompileWarning, stacklevel=3)
    return translate(checked)


def transpile(
    source: str,
    filename: _Path = "model.dppl",
    *,
    dialect: str | None = None,
    include_dirs: Sequence[_Path] = (),
) -> str:
    """The Python module for a program's text. Raises `CompileError`.

    `filename` appears in messages, sets the dialect by its ending, and places includes.
    """
    return _compile(source, os.fspath(filename), dialect, include_dirs).python


def load(
    path: _Path, *, dialect: str | None = None, include_dirs: Sequence[_Path] = ()
) -> ModuleType:
    """Compile a file and import the result. Raises `CompileError`, or `OSError` for the file."""
    return _compile(read_text(Path(path)), os.fspath(path), dialect, include_dirs).module()
