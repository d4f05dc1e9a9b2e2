"""What mypy and pyright have to be told about a module whose sites hold more than tensors."""

import ast

from dppl2pyro.check import shapes as s
from dppl2pyro.lower import py
from dppl2pyro.lower.batching import Batching
from dppl2pyro.lower.usage import builtin_call
from dppl2pyro.syntax import tree as t

_REASON = "By its hints `pyro.sample` takes and gives only tensors. Here it has other values too."
# The checks that such a value fails, by the names of mypy and of pyright.
_GIVEN = {"arg-type": "reportArgumentType"}
_DRAWN = {**_GIVEN, "assignment": "reportAssignmentType", "return-value": "reportReturnType"}
_CALLED = {**_DRAWN, "operator": "reportCallIssue"}
_WITH_FIELDS = {**_DRAWN, "attr-defined": "reportAttributeAccessIssue"}


def directives(batching: Batching, code: list[ast.stmt]) -> list[ast.stmt]:
    checks: dict[str, str] = {}
    for node in batching.usage.nodes:
        if not (isinstance(node, t.App) and (prim := builtin_call(node))):
            continue
        if prim.builtin.rule == "observe":
            value = node.arguments[0]
            if s.head_of(batching.shapes[value]) != "Float" or batching.is_uniform(value):
                checks |= _GIVEN
        elif prim.builtin.rule == "assume":
            head = s.head_of(batching.shapes[node])
            if head != "Float":
                checks |= (
                    _CALLED if head == "->" else _WITH_FIELDS if isinstance(head, tuple) else _DRAWN
                )
    names = (node for statement in code for node in ast.walk(statement))
    if not (checks and any(isinstance(node, ast.Name) and node.id == "pyro" for node in names)):
        return []
    return [
        py.Blank(),
        py.Comment(_REASON),
        py.Directive(f'mypy: disable-error-code="{", ".join(checks)}"'),
        *[py.Directive(f"pyright: {check}=false") for check in checks.values()],
    ]
