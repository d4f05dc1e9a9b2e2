"""Replaces each `include` by the declarations of the file that it names."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dppl2pyro import limits
from dppl2pyro.diagnostics import did_you_mean, error_at, listing
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.parser import parse
from dppl2pyro.syntax.source import Source, from_text, read_text

LIBRARY = Path(__file__).resolve().parent.parent / "stdlib"


def parse_with_includes(source: Source, search: Sequence[Path]) -> t.Program:
    program = parse(source)
    expansion = _Expansion(search, program)
    declarations = expansion.declarations(program, Path(source.name))
    return replace(program, declarations=tuple(declarations), comments=expansion.comments)


class _Expansion:
    def __init__(self, search: Sequence[Path], program: t.Program) -> None:
        self.search = search
        self.comments = dict(program.comments)
        self._done: set[str] = set()
        self._open: dict[str, str] = {}

    def declarations(self, program: t.Program, path: Path) -> list[t.Statement]:
        identity = _identity(path)
        self._open[identity] = path.name
        result: list[t.Statement] = []
        for declaration in program.declarations:
            if isinstance(declaration, t.Include):
                result += self._include(declaration, path.parent)
            else:
                result.append(declaration)
        del self._open[identity]
        self._done.add(identity)
        return result

    def _include(self, include: t.Include, beside: Path) -> list[t.Statement]:
        path = self._find(include, beside)
        identity = _identity(path)
        if identity in self._open:
            names = list(self._open.values())[list(self._open).index(identity) :]
            cycle = " includes ".join(f"`{name}`" for name in [*names, path.name])
            raise error_at(
                include.span, f"include cycle: {cycle}", "move what they share to a third file"
            )
        if identity in self._done:
            return []
        if len(self._open) >= limits.INCLUDE_DEPTH:
            message = f"includes are nested deeper than the limit of {limits.INCLUDE_DEPTH}"
            raise error_at(include.span, message)
        try:
            text = read_text(path)
        except OSError as error:
            message = f"cannot read `{include.path}`: {error.strerror}"
            raise error_at(include.span, message) from None
        is_library = path.is_relative_to(LIBRARY)
        name = path.relative_to(LIBRARY).as_posix() if is_library else str(path)
        program = parse(from_text(text, name, None, is_library))
        self.comments.update(program.comments)
        return self.declarations(program, path)

    def _find(self, include: t.Include, beside: Path) -> Path:
        name = include.path.removeprefix("stdlib::")
        folders = [beside, *self.search, LIBRARY]
        if include.span.source.is_library:
            folders = [LIBRARY]
        for folder in folders:
            if os.path.isfile(folder / name):
                return folder / name
        library = [path.relative_to(LIBRARY).as_posix() for path in sorted(LIBRARY.rglob("*.mc"))]
        near = [path.name for path in beside.glob("*") if path.suffix in (".mc", ".dppl")]
        places = ["beside this file", *(f"in `{folder}`" for folder in self.search)]
        raise error_at(
            include.span,
            f"cannot find `{include.path}` {listing([*places, 'in the library'], 'or')}",
            did_you_mean(name, library + near) or "add its folder with `-I DIR`",
        )


def _identity(path: Path) -> str:
    return os.path.realpath(str(path).replace("\0", ""))
