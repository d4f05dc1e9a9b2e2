"""The pipeline: text, tree, checked tree, Python `ast`, text."""

import os
import re
import secrets
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from dppl2pyro import limits
from dppl2pyro.check import Checked, check
from dppl2pyro.diagnostics import CompileWarning, Diagnostic, error_at
from dppl2pyro.emit import emit, file_name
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
    sources: dict[str, str]  # the texts, by their names in the module's table of lines

    def module(self) -> ModuleType:
        """Run the code, as a module that nothing else knows of."""
        from dppl_runtime.modules import Code, from_code

        return from_code(self._new_name(), Code(self.python, self.sources))

    def imported(self, shared: Mapping[str, object] | None = None) -> ModuleType:
        """Run the code, as a module that stays in `sys.modules`, where `pickle` looks for it."""
        from dppl_runtime.modules import Code, imported

        return imported(self._new_name(), Code(self.python, self.sources), shared)

    def _new_name(self) -> str:
        """Two loads of one file are two modules, and in any process that both are sent to."""
        return re.sub(r"\W", "_", f"{self.name}_{secrets.token_hex(6)}")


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
    texts = {file_name(s, source): s.text for s in checked.program.comments if not s.is_library}
    return Compiled(python, Path(source.name).stem, lowered.entries, lowered.main, texts)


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
    return _compile(read_text(Path(path)), os.fspath(path), dialect, include_dirs).imported()
