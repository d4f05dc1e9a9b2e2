"""Expressions whose value is needed in the middle of another."""

import ast

from dppl2pyro.check import shapes as s
from dppl2pyro.lower import calls, control, loops, patterns, primitives, py
from dppl2pyro.lower.body import DROP, Body, assign_to
from dppl2pyro.lower.hints import keywords
from dppl2pyro.syntax import tree as t

_DEEPEST = 30  # beyond it a part gets a name: Python's parser has limits, and so have readers


def value(body: Body, node: t.Expr) -> ast.expr:
    body.nesting += 1
    result = _value(body, node)
    if body.nesting % _DEEPEST == 0 and not isinstance(result, ast.Lambda):
        result = body.stored(result, "part")
    body.nesting -= 1
    return result


def _value(body: Body, node: t.Expr) -> ast.expr:
    match node:
        case t.Literal():
            is_float = s.head_of(body.shape(node)) == "Float"
            return py.constant(float(node.value) if is_float else node.value)
        case t.Var() if node.binder in body.module.lazy:
            return py.at(node.span, py.call(py.name(body.names[node.binder])))
        case t.Var() if s.head_of(body.shape(node)) == ():
            return py.tuple_of()
        case t.Var() if node.binder not in body.usage.functions:
            return py.name(body.names[node.binder])
        case t.Prim() if node.builtin.arity == 0:
            return primitives.apply(body, node, [])
        case t.Var() | t.Lam() | t.Prim():
            return calls.function_value(body, node, None)
        case t.App():
            return (
                loops.loop(body, node, None)
                if control.is_loop(node)
                else calls.application(body, node)
            )
        case t.Text():
            return py.constant(node.value)
        case t.Constructor():
            return py.name(body.names[node.declaration])
        case t.Sequence():
            return ast.List(body.operands(node, node.items))
        case t.Record():
            return _record(body, node)
        case t.Project():
            return patterns.field(body.value(node.record), node.label)
        case t.Update():
            record, *values = body.operands(node, [node.record, *node.fields.values()])
            return ast.Call(
                py.dotted("rt.updated"), [record], keywords(dict(zip(node.fields, values)))
            )
        case t.Logical() if body.batching.is_cheap(node.right) and not body.batching.is_uniform(
            node
        ):
            left, right = body.operands(node, [node.left, node.right])
            return ast.BinOp(left, ast.BitAnd() if node.is_and else ast.BitOr(), right)
        case t.Logical():
            return control.logical(body, node, value)
        case t.If() if body.batching.is_select(node):
            return _select(body, node)
        case t.Block():
            control.statements(body, node.statements)
            return body.value(node.result)
        case t.If() | t.Match():
            return _through_a_variable(body, node)
    assert isinstance(node, t.Never), node
    return py.at(node.span, py.call("rt.never"), can_fail=True)


def _record(body: Body, node: t.Record) -> ast.expr:
    values = body.operands(node, list(node.fields.values()))
    if not t.is_tuple(node.fields):
        return ast.Call(py.dotted("rt.Record"), [], keywords(dict(zip(node.fields, values))))
    if list(node.fields) != [str(index) for index in range(len(values))]:
        by_label = {label: body.stored(part) for label, part in zip(node.fields, values)}
        values = [by_label[str(index)] for index in range(len(values))]
    return py.tuple_of(values)


def _select(body: Body, node: t.If) -> ast.expr:
    test, then, otherwise = body.operands(node, [node.condition, node.then, node.otherwise])
    match then, otherwise:
        case ast.Constant(value=True), ast.Constant(value=False):
            return test
    return py.call("rt.where", test, then, otherwise)


def _through_a_variable(body: Body, node: t.If | t.Match) -> ast.expr:
    if s.head_of(body.shape(node)) == ():
        body.into(node, DROP)
        return py.tuple_of()
    result, start = py.name(""), len(body.out)
    body.into(node, assign_to(result))
    match body.out[start:]:
        case [*_, ast.Assign(targets=[place], value=expression)] if place is result:
            body.out.pop()
            result.id = "_"
            if not any(part is result for line in body.out[start:] for part in ast.walk(line)):
                return expression
            body.out.append(py.assign(result, expression))
    result.id = body.scope.fresh("result")
    return result
