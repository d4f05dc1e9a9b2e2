"""Blocks, branches and statements."""

import ast
import re
from collections.abc import Callable, Sequence
from functools import partial

from dppl2pyro.lower import calls, functions, loops, patterns, py
from dppl2pyro.lower.batching import tails
from dppl2pyro.lower.body import DROP, Body, Target, assign_to
from dppl2pyro.lower.usage import LOOPS, builtin_call, is_plate
from dppl2pyro.syntax import tree as t

_LONGEST_ELIF = 200  # Python's parser recurses on `elif`; early returns have no such limit
_Branch = Callable[[], None]


def is_loop(node: t.Node) -> bool:
    prim = builtin_call(node)
    return prim is not None and prim.builtin.name in LOOPS


def into(body: Body, node: t.Expr, target: Target) -> None:
    comments = body.module.comments
    body.out += comments.leading(node.span)
    start = len(body.out)
    match node:
        case t.Block():
            statements(body, node.statements)
            return into(body, node.result, target)
        case t.If() | t.Match() if needs_function(body, node, target):
            name = target.place.id if isinstance(target.place, ast.Name) else ""
            hint = "choose_" + re.sub(r"_\d+$", "", name) if name else "branch"
            body.deliver(functions.outline(body, node, hint), target)
        case t.If() if not body.batching.is_select(node):
            test = condition(body, node.condition)
            then, otherwise = (partial(into, body, n, target) for n in (node.then, node.otherwise))
            return _branch(body, node, target, test, then, otherwise)
        case t.Match():
            subject = _subject(body, node.subject)
            return _arms(body, node, subject, 0, target)
        case t.App() if node in body.tail_calls:
            _tail_call(body, node)
        case t.App() if is_loop(node):
            body.deliver(loops.loop(body, node, target), target)
        case t.App() if is_plate(node):
            loops.plate(body, node, target)
        case _:
            body.deliver(body.value(node), target)
    body.out[start:start] = comments.within(node.span)
    body.out += comments.trailing(node.span)


def needs_function(body: Body, node: t.If | t.Match, target: Target) -> bool:
    if node in body.outlined:
        return True
    is_long = target.kind != "return" and body.usage.size(node) > 2 * _LONGEST_ELIF
    return is_long and len(tails(node)) > 2 * _LONGEST_ELIF


def condition(body: Body, node: t.Expr) -> ast.expr:
    """A truth value that Python is about to branch on, so it may use `and` and `not`."""
    if isinstance(node, t.Logical):
        return logical(body, node, condition)
    if isinstance(node, t.App) and (prim := builtin_call(node)) and prim.builtin.name == "not":
        return py.negation(condition(body, node.arguments[0]))
    return body.value(node)


def logical(body: Body, node: t.Logical, lower: Callable[[Body, t.Expr], ast.expr]) -> ast.expr:
    left = condition(body, node.left)
    with body.scope.holding(node), body.block(node) as code:
        right = lower(body, node.right)
    if not code:
        return py.junction(node.is_and, [left, right])
    result = py.name(body.scope.fresh("holds"))
    body.out.append(py.assign(result, left))
    test = result if node.is_and else py.negation(result)
    body.out.append(ast.If(test, [*code, py.assign(result, right)], []))
    return result


def _branch(
    body: Body, node: t.Expr, target: Target, test: ast.expr, then: _Branch, otherwise: _Branch
) -> None:
    if isinstance(test, ast.Constant):
        return then() if test.value else otherwise()
    with body.block(node) as first:
        then()
    if target.kind == "return":
        body.out.append(ast.If(test, first, []))
        return otherwise()
    with body.block(node, levels=0) as second:
        otherwise()
    match first, second:
        case [ast.Assign(targets=[a], value=x)], [ast.Assign(targets=[b], value=y)] if (
            a is b is target.place and ast.IfExp not in (type(x), type(y)) and not py.same(x, y)
        ):
            body.deliver(py.conditional(test, x, y), target)
        case _:
            body.out.append(ast.If(test, first, second))


def _subject(body: Body, node: t.Expr) -> ast.expr:
    value = body.value(node)
    if isinstance(value, ast.Tuple):
        return py.tuple_of([body.stored(part) for part in value.elts])
    is_path = isinstance(value, ast.Attribute | ast.Subscript) and isinstance(value.value, ast.Name)
    is_path = is_path and not isinstance(getattr(value, "slice", None), ast.Slice)
    return value if is_path else body.stored(value, "value")


def _arms(body: Body, node: t.Match, subject: ast.expr, first: int, target: Target) -> None:
    if first == len(node.arms):
        return body.deliver(patterns.no_match(node), target)
    arm = node.arms[first]
    body.out += body.module.comments.leading(arm.span)
    test = patterns.condition(body, arm.pattern, subject)

    def then() -> None:
        with body.scope.holding(node):
            patterns.bind(body, arm.pattern, subject)
        into(body, arm.body, target)

    _branch(body, node, target, test, then, partial(_arms, body, node, subject, first + 1, target))


def _tail_call(body: Body, node: t.App) -> None:
    chain = body.usage.known(node.function)
    assert chain and isinstance(node.function, t.Var)
    values = calls.known_arguments(body, node, chain)
    if body.loop_over is None:
        if chain.last == "optional" and py.is_unit(values[-1]):
            values.pop()
        call = py.call("rt.tail_call", py.name(body.names[node.function.binder]), *values)
        return body.out.append(ast.Return(py.at(node.span, call)))
    pairs = [(py.name(name), value) for name, value in zip(body.loop_over, values)]
    if pairs := [pair for pair in pairs if not py.same(*pair)]:
        names, values = map(list, zip(*pairs))
        many = py.assign(py.tuple_of(names), py.tuple_of(values))
        body.out.append(many if len(pairs) > 1 else py.assign(*pairs[0]))
    body.out.append(ast.Continue())


def statements(body: Body, nodes: Sequence[t.Statement]) -> None:
    comments = body.module.comments
    for node in nodes:
        if isinstance(node, t.TypeDecl | t.ConDecl):
            continue  # they become classes of the module
        body.out += comments.leading(node.span)
        start = len(body.out)
        match node:
            case t.Let(pattern=t.PVar(), value=t.Lam()):
                functions.local_functions(body, (node,))
            case t.Recursive():
                functions.local_functions(body, node.lets)
            case t.Let():
                let(body, node)
            case t.Do():
                into(body, node.value, DROP)
            case t.Utest():
                _utest(body, node)
        body.out[start:start] = comments.within(node.span)
        body.out += comments.trailing(node.span)


def let(body: Body, node: t.Let) -> None:
    pattern = node.pattern
    if not patterns.is_used(body, pattern) and t.is_irrefutable(pattern):
        into(body, node.value, DROP)
    elif patterns.is_target(pattern):
        into(body, node.value, assign_to(patterns.target(body, pattern)))
    else:
        subject = _subject(body, node.value)
        with body.scope.holding(node):
            patterns.bind_or_fail(body, pattern, subject)


def _utest(body: Body, node: t.Utest) -> None:
    using = [partial(calls.function_value, body, node.using, 2, "same")] if node.using else []
    with body.block(node) as code:
        call = py.call("rt.utest", *body.operands(node, [node.left, node.right, *using]))
        code.append(ast.Expr(py.at(node.span, call, can_fail=True)))
    body.out.append(ast.If(py.call("rt.testing"), code, []))
