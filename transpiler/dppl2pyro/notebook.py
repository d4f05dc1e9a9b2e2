"""The cell magic `%%dppl`.

A cell is compiled as the end of a program that begins with the earlier cells' declarations, so it
is checked against their types. It shares their classes and lazy values: a variant of one cell
matches in the next, and no inference is run twice.
"""

import ast
import sys
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import dppl_runtime as rt
from IPython.core import magic_arguments
from IPython.core.magic import no_var_expand

from dppl2pyro import limits
from dppl2pyro.check import Checked, check
from dppl2pyro.compiler import DIALECTS, translate
from dppl2pyro.diagnostics import Diagnostic, render
from dppl2pyro.lower.batching import Batching
from dppl2pyro.lower.declarations import Plan, plan
from dppl2pyro.lower.usage import Usage
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.includes import parse_with_includes
from dppl2pyro.syntax.resolve import resolve
from dppl2pyro.syntax.source import from_text

_Place = tuple[str, str, int]  # a file's name, its text, and an offset


class Notebook:
    def __init__(self, namespace: dict[str, Any]) -> None:
        self._namespace = namespace
        self._cells = 0
        self._declarations: list[t.Statement] = []  # as parsed
        self._objects: dict[tuple[_Place, int], object] = {}

    @no_var_expand
    @magic_arguments.magic_arguments("dppl")
    @magic_arguments.argument("--dialect", choices=DIALECTS, help="of this cell (dppl)")
    @magic_arguments.argument("-I", dest="folders", action="append", help="look for includes here")
    def run_cell(self, line: str, cell: str) -> Any:
        """Define a cell's CoreDPPL declarations, and give the value of its main expression."""
        options = magic_arguments.parse_argstring(self.run_cell, line)
        self._cells += 1
        # The first line of the cell is the magic's own.
        source = from_text(f"\n{cell}", f"<dppl {self._cells}>", options.dialect)
        folders = [Path(folder.strip("\"'")) for folder in options.folders or ()]
        earlier = {_place(declaration) for declaration in self._declarations}
        with limits.deep_recursion():
            program = self._after_earlier(parse_with_includes(source, folders), earlier)
            errors: list[Diagnostic] = []
            checked = check(resolve(program, errors), errors)
            usage = Usage(checked)
            planned = plan(Batching(usage))
        old = {d.span.source for d in self._declarations}
        if warnings := [w for w in checked.warnings if w.span.source not in old]:
            print(render(warnings, colour=True), file=sys.stderr)

        compiled = translate(checked)
        kept = _kept_objects(planned, compiled.python)
        shared = {name: self._objects[key] for name, key in kept.items() if key in self._objects}
        module = compiled.imported(shared)
        own = [d for d in checked.program.declarations if _place(d) not in earlier]
        defined = [
            compiled.entries[binder.name].attribute
            for declaration in planned.attributes
            if declaration in own and not declaration.span.source.is_library
            for binder in t.bound_by(declaration)
        ]
        values = {name: getattr(module, name) for name in defined}
        values |= {n: c for n in kept if n not in shared and isinstance(c := vars(module)[n], type)}

        self._namespace.update(values)
        self._objects |= {key: vars(module)[name] for name, key in kept.items()}
        self._declarations = _still_needed(program, checked, usage, set(planned.in_main) & set(own))
        if compiled.main and (program.main or planned.in_main):
            return _result(module, compiled.main.is_random)
        return None

    def _after_earlier(self, program: t.Program, earlier: set[_Place]) -> t.Program:
        """A file that is included again counts only if it has changed."""
        own = [d for d in program.declarations if _place(d) not in earlier]
        comments = dict.fromkeys((d.span.source for d in self._declarations), ()) | program.comments
        return replace(program, declarations=(*self._declarations, *own), comments=comments)


def _place(statement: t.Statement) -> _Place:
    return statement.span.source.name, statement.span.source.text, statement.span.start


def _kept_objects(planned: Plan, python: str) -> dict[str, tuple[_Place, int]]:
    """The module's classes and lazy values by name, each with a key that holds in later cells."""
    keys = [(_place(declaration), 0) for declaration in planned.classes]
    for let in planned.attributes:
        if isinstance(let, t.Let) and let in planned.lazy:
            count = 1 if isinstance(let.pattern, t.PVar) else 1 + len(t.bound_by(let))
            keys += [(_place(let), index) for index in range(count)]
    names = [
        node.name
        for node in ast.parse(python).body
        if isinstance(node, ast.ClassDef)
        or isinstance(node, ast.FunctionDef)
        and "rt.lazy" in map(ast.unparse, node.decorator_list)
    ]
    return dict(zip(names, keys, strict=True))


def _still_needed(
    parsed: t.Program, checked: Checked, usage: Usage, in_main: set[t.Statement]
) -> list[t.Statement]:
    """Without what belongs to one run of `main`, and what is shadowed and no longer used."""
    kept: list[t.Statement] = []
    names: set[str] = set()
    used: set[t.Binder] = set()
    for written, resolved in reversed(list(zip(parsed.declarations, checked.program.declarations))):
        binders = t.bound_by(resolved)
        is_reachable = any(binder.name not in names or binder in used for binder in binders)
        if isinstance(resolved, t.TypeDecl | t.ConDecl):
            kept.append(written)
        elif is_reachable and resolved not in in_main:
            kept.append(written)
            used |= usage.free(resolved)
        names.update(binder.name for binder in binders)
    return kept[::-1]


def _result(module: ModuleType, is_model: bool) -> Any:
    result = rt.infer(module.main) if is_model else module.main()
    return None if isinstance(result, tuple) and not result else result
