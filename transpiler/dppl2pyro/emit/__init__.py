"""From a Python `ast` to text, in which a user's words are only strings, names and comments."""

import ast
import os
import re
from bisect import bisect_right
from pathlib import Path

from dppl2pyro.emit.statements import Printer
from dppl2pyro.lower import py
from dppl2pyro.lower.module import Lowered
from dppl2pyro.syntax.source import Source

_DEFINITION = re.compile(r"def ([^(]+)\(|(\S+) = lambda\b")


def emit(lowered: Lowered, main_source: Source) -> str:
    printer = Printer()
    printer.docstring(lowered.docstring, 0)
    printer.lines += _imports([*lowered.body, *lowered.script])
    head = len(printer.lines)
    printer.block(lowered.body, 0, follows_imports=True)
    table = _line_table(printer.origins, _functions(printer.lines, head), main_source)
    note = py.Comment("Where the lines of each function come from, for the messages of errors.")
    printer.block([*([note, table] if table else []), py.Blank(), *lowered.script], 0, gap=2)
    return "\n".join(printer.lines).rstrip("\n") + "\n"


def _imports(body: list[ast.stmt]) -> list[str]:
    used = {
        node.id for statement in body for node in ast.walk(statement) if isinstance(node, ast.Name)
    }
    numbers = ", ".join(name for name in ("Float", "Number") if name in used)
    sections = [
        {
            "import math": "math" in used,
            "from collections.abc import Callable": "Callable" in used,
            "from typing import Any": "Any" in used,
        },
        {
            "import dppl_runtime as rt": "rt" in used,
            "import pyro": "pyro" in used,
            f"from dppl_runtime import {numbers}": bool(numbers),
        },
    ]
    lines = [[line for line, is_needed in section.items() if is_needed] for section in sections]
    return [line for section in lines if section for line in ["", *section]]


def _functions(lines: list[str], head: int) -> dict[int, str]:
    """The top-level functions by their first lines, which for Python are their decorators'."""
    found = {}
    for index in range(head, len(lines)):
        if match := _DEFINITION.match(lines[index]):
            while lines[index - 1].startswith("@"):
                index -= 1
            found[index + 1] = match[1] or match[2]
    return found


def _line_table(
    origins: dict[int, tuple[Source, int]], functions: dict[int, str], main_source: Source
) -> ast.stmt | None:
    """Lines count from the start of their function, so that edits around it do not shift them."""
    if not (origins and functions):
        return None
    starts = list(functions)
    files: dict[str, dict[str, dict[int, int]]] = {}
    for python_line, (source, line) in sorted(origins.items()):
        start = starts[max(0, bisect_right(starts, python_line) - 1)]
        of_file = files.setdefault(file_name(source, main_source), {})
        of_file.setdefault(functions[start], {})[python_line - start] = line
    return py.assign(py.name("_SOURCE_LINES"), _literal(files))


def file_name(source: Source, main_source: Source) -> str:
    """Relative to the main file, so that the output does not depend on its place."""
    if source is main_source:
        return Path(source.name).name
    return Path(os.path.relpath(source.name, Path(main_source.name).parent)).as_posix()


def _literal(value: dict | str | int) -> ast.expr:
    if isinstance(value, dict):
        return ast.Dict([_literal(key) for key in value], [_literal(v) for v in value.values()])
    return py.constant(value)
