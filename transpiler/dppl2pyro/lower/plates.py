"""`plate` as a `with pyro.plate(…)` block. The runtime's `calling/plates.py` gives it meaning."""

import ast

from dppl2pyro.lower import py
from dppl2pyro.lower.body import Body, Target
from dppl2pyro.syntax import tree as t


def outside(body: Body, sequence: ast.expr) -> ast.expr:
    """What may draw or solve has to do so before the plate opens."""
    if py.is_pure(sequence):
        return sequence
    if isinstance(sequence, ast.Call) and py.same(sequence.func, py.dotted("rt.zip")):
        sequence.args = [outside(body, side) for side in sequence.args]
        return sequence
    return body.stored(sequence, "items")


def block(body: Body, prim: t.Prim, code: list[ast.stmt]) -> None:
    opening = py.at(prim.span, py.call("pyro.plate", py.constant(body.module.sites[prim])))
    body.out.append(ast.With([ast.withitem(opening)], code))


def mapped(body: Body, prim: t.Prim, function: ast.expr, sequence: ast.expr, to: Target) -> None:
    function = function if py.is_pure(function) else body.stored(function, "each")
    call = py.at(prim.span, py.call("rt.map_at_once", function, outside(body, sequence)))
    with body.block(prim) as code:
        body.deliver(call, to)
    block(body, prim, code)
