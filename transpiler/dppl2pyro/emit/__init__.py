"""From a Python `ast` to text, in which a user's words are only strings, names and comments."""

import ast
import os
from pathlib import Path

from dppl2pyro.emit.statements import Printer
from dppl2pyro.lower import py
from dppl2pyro.lower.module import Lowered
from dppl2pyro.syntax.source import Source


def emit(lowered: Lowered, main_source: Source) -> str:
    printer = Printer()
    printer.docstring(lowered.docstring, 0)
    printer.lines += _imports([*lowered.body, *lowered.script])
    printer.block(lowered.body, 0, follows_imports=True)
    table = _line_table(printer.origins, main_source)
    note = py.Comment("Where each line above comes from, for the messages of errors.")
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


def _line_table(origins: dict[int, tuple[Source, int]], main_source: Source) -> ast.stmt | None:
    """File names are relative to the main file, so that the output does not depend on its place."""
    folder = Path(main_source.name).parent
    files: dict[Source, dict[int, int]] = {}
    for python_line, (source, line) in sorted(origins.items()):
        files.setdefault(source, {})[python_line] = line
    names: list[ast.expr | None] = [
        py.constant(
            Path(s.name).name
            if s is main_source
            else Path(os.path.relpath(s.name, folder)).as_posix()
        )
        for s in files
    ]
    tables: list[ast.expr] = [
        ast.Dict([py.constant(line) for line in lines], [py.constant(n) for n in lines.values()])
        for lines in files.values()
    ]
    return py.assign(py.name("_SOURCE_LINES"), ast.Dict(names, tables)) if files else None
