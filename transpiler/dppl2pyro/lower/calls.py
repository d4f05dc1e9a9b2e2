"""Applications: of built-ins, of known functions, and of values."""

import ast
from collections.abc import Callable
from functools import partial
from string import ascii_lowercase

from dppl2pyro.check import shapes as s
from dppl2pyro.lower import functions, primitives, py
from dppl2pyro.lower.body import RETURN, Body
from dppl2pyro.lower.names import Scope
from dppl2pyro.lower.usage import Chain, is_unit
from dppl2pyro.syntax import tree as t

_Part = t.Expr | Callable[[], ast.expr]
_HINTS = {"ode": "rhs", "infer": "model", "diff": "f", "diffA": "f", "diffP": "f", "root": "f"}


def function_value(body: Body, node: t.Expr, arity: int | None, hint: str = "function") -> ast.expr:
    """A function for a caller that gives it `arity` arguments; None if the caller is unknown."""
    head, arguments = (node.function, node.arguments) if isinstance(node, t.App) else (node, ())
    if isinstance(node, t.Lam):
        return functions.anonymous(body, node, arity, hint)
    if isinstance(head, t.Prim) and len(arguments) < head.builtin.arity:
        return _builtin(body, node, head, arguments, arity)
    if (chain := body.usage.known(head)) and len(arguments) < len(chain):
        return _partly_applied(body, node, head, chain, arguments, arity)
    return body.value(node)


def application(body: Body, node: t.App) -> ast.expr:
    head, arguments = node.function, node.arguments
    chain = body.usage.known(head)
    if isinstance(head, t.Prim):
        taken = head.builtin.arity
        function: Callable[[], ast.expr] = partial(
            _builtin, body, node, head, arguments[:taken], None
        )
    elif chain and len(arguments) < len(chain):
        return _partly_applied(body, node, head, chain, arguments, None)
    elif chain:
        taken = len(chain)
        function = partial(_known, body, node, chain)
    elif isinstance(head, t.Constructor):
        payload = [] if is_unit(arguments[0]) else [body.value(arguments[0])]
        return py.call(body.value(head), *payload)
    else:
        taken, function = 0, partial(_callee, body, head)
    return (
        function() if taken >= len(arguments) else _unknown(body, node, function, arguments[taken:])
    )


def _callee(body: Body, head: t.Expr) -> ast.expr:
    if isinstance(head, t.Lam):
        function = functions.definition(body, Chain((head,), ""))
        function.name, function.decorator_list = (
            body.scope.fresh("function"),
            [py.dotted("rt.function")],
        )
        body.out.append(function)
        return py.name(function.name)
    return body.value(head)


def _unknown(body: Body, node: t.App, function: _Part, arguments: tuple[t.Expr, ...]) -> ast.expr:
    """`f a b` runs `f a` before it evaluates `b`, which only matters if `b` does something."""
    count = 1
    while count < len(arguments) and _is_inert(body, arguments[count]):
        count += 1

    def first_call() -> ast.expr:
        callee, *values = body.operands(node, [function, *arguments[:count]])
        return py.at(node.span, py.call(functions.named(body, callee, "function"), *values))

    return (
        first_call()
        if count == len(arguments)
        else _unknown(body, node, first_call, arguments[count:])
    )


def _is_inert(body: Body, node: t.Expr) -> bool:
    return (
        isinstance(node, t.Lam | t.Text | t.Prim)
        and not getattr(node, "method", None)
        or body.batching.is_cheap(node)
    )


def known_arguments(body: Body, node: t.App, chain: Chain) -> list[ast.expr]:
    values = body.operands(node, node.arguments[: len(chain)])
    if chain.last == "dropped" and not py.is_pure(values[-1]):
        values = [value if py.is_pure(value) else body.stored(value, "_") for value in values]
    return values[:-1] if chain.last == "dropped" else values


def _known(body: Body, node: t.App, chain: Chain) -> ast.expr:
    values = known_arguments(body, node, chain)
    if chain.last == "optional" and py.is_unit(values[-1]):
        values.pop()
    return py.at(node.span, py.call(_name_of(body, node.function), *values))


def _name_of(body: Body, head: t.Expr) -> ast.expr:
    assert isinstance(head, t.Var)
    return py.name(body.names[head.binder])


def _partly_applied(
    body: Body,
    node: t.Expr,
    head: t.Expr,
    chain: Chain,
    given: tuple[t.Expr, ...],
    arity: int | None,
) -> ast.expr:
    function, values = _name_of(body, head), body.operands(node, given)
    if arity == 0 and chain.last and len(given) == len(chain) - 1 and given:
        values = [body.stored(value) if not py.is_pure(value) else value for value in values]
        if all(isinstance(part, t.Literal) or body.batching.is_uniform(part) for part in given):
            return ast.Lambda(py.parameters([]), py.at(node.span, py.call(function, *values)))
    if chain.last and len(chain) > 1:  # callers of a value pass the last `()`, and wait for it
        kept = len(chain) - (chain.last == "dropped")
        function = _eta(
            body,
            len(chain),
            lambda _, xs: py.at(node.span, py.call(function, *xs[:kept])),
            True,
            function,
        )
    return py.call("rt.partial", function, *values) if values else function


def _eta(
    outer: Body,
    count: int,
    result: Callable[[Body, list[ast.expr]], ast.expr],
    is_curried: bool,
    uses: ast.expr | None = None,
) -> ast.expr:
    """A function of `count` new parameters."""
    used = {uses.id} if isinstance(uses, ast.Name) else set()
    body = Body(outer.module, Scope(outer.batching, outer.names, used), outer.depth)
    names = [body.scope.fresh(ascii_lowercase[index % 26]) for index in range(count)]
    body.deliver(result(body, [py.name(name) for name in names]), RETURN)
    function = py.function("", py.parameters(map(ast.arg, names)), body.out)
    return functions.as_value(outer, function, "function", "rt.function" if is_curried else "")


def _builtin(
    body: Body, node: t.Expr, prim: t.Prim, given: tuple[t.Expr, ...], arity: int | None
) -> ast.expr:
    builtin, missing = prim.builtin, prim.builtin.arity - len(given)
    parts: list[_Part] = list(given)
    hint = _HINTS.get(builtin.rule, "function")
    for at, count in builtin.callbacks.items():
        if at < len(given):
            parts[at] = partial(function_value, body, given[at], count, "event" if at > 1 else hint)
    method = [partial(_method, body, node, prim.method)] if prim.method else []
    values = body.operands(node, [*method, *parts])
    if not missing:
        if (
            builtin.name == "int2float"
            and isinstance(values[0], ast.Name)
            and _is_index(body, given[0])
        ):
            return py.call("float", values[0])
        return primitives.apply(body, prim, values)
    result = body.shape(prim)
    for _ in range(builtin.arity):
        result = s.parts_of(result)[1]
    is_exact = missing == arity or missing == 1 and not functions.may_be_function(result)
    if is_exact and (name := primitives.runtime_name(body, prim)):
        function = py.placed(prim.span, py.dotted(name)) if builtin.is_partial else py.dotted(name)
    else:
        count = len(values) + missing
        function = _eta(
            body, count, lambda inner, xs: primitives.apply(inner, prim, xs), not is_exact
        )
    return py.call("rt.partial", function, *values) if values else function


def _is_index(body: Body, node: t.Expr) -> bool:
    return isinstance(node, t.Var) and node.binder in body.batching.indices


def _method(body: Body, owner: t.Expr, method: t.Method) -> ast.expr:
    fields = {
        method.kind.fields[k].keyword: v
        for k, v in method.fields.items()
        if method.kind.fields[k].keyword
    }
    parts: list[_Part] = [
        partial(function_value, body, value, 2, keyword)
        if keyword in ("add", "smul", "ok")
        else value
        for keyword, value in fields.items()
    ]
    call = py.call(method.kind.python, **dict(zip(fields, body.operands(owner, parts))))
    is_literal = all(isinstance(v, t.Literal) and v.value not in (0, 0.0) for v in fields.values())
    return py.at(method.span, call, can_fail=not is_literal)
