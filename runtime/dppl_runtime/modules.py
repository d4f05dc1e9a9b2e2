"""Generated modules that have no file, and how `pickle` finds them in another process."""

import ast
import linecache
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from dppl_runtime.tracebacks import SOURCE_TEXTS


@dataclass(frozen=True)
class Code:
    python: str
    sources: Mapping[str, str] = field(default_factory=dict)  # by their names in the line table


def from_code(name: str, code: Code, shared: Mapping[str, Any] | None = None) -> ModuleType:
    """Run the code. Tracebacks and `inspect` can show it.

    `shared` has objects of earlier modules, which stand in for the definitions of these names.
    """
    module, filename, python = ModuleType(name), f"<{name}.py>", code.python
    linecache.cache[filename] = (len(python), None, python.splitlines(True), filename)
    vars(module).update({**(shared or {}), SOURCE_TEXTS: code.sources})
    program: str | ast.Module = python
    if shared:
        kept = [node for node in ast.parse(python).body if getattr(node, "name", "") not in shared]
        program = ast.Module(kept, [])
    exec(compile(program, filename, "exec"), vars(module))  # noqa: S102
    return module


def imported(name: str, code: Code, shared: Mapping[str, Any] | None = None) -> ModuleType:
    """As `from_code`, but it stays in `sys.modules`, and its functions and classes pickle."""
    if name not in sys.modules:
        carrier = NameWithCode(name)
        carrier.code = code
        carrier.classes = {k: v for k, v in (shared or {}).items() if isinstance(v, type)}
        sys.modules.setdefault(name, from_code(carrier, code, shared))
    return sys.modules[name]


class NameWithCode(str):
    """A module's name, which takes the module along when it is pickled.

    `pickle` writes a function or a class as two names, and allows no other way. But from protocol 4
    on it pickles the first, `__module__`, as it does any object.
    """

    code: Code
    classes: dict[str, type]

    def __reduce__(self) -> tuple[Any, ...]:
        return _name_after_import, (str(self), self.code, self.classes)


def _name_after_import(name: str, code: Code, classes: dict[str, type]) -> str:
    imported(name, code, classes)
    return name
