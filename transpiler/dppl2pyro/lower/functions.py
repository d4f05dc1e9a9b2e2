"""`lam` as `def` or `lambda`.

A function that is called by name gets exactly its arguments. One that is used as a value may get
fewer or more, so unless it has one parameter and returns no function, it is decorated.
"""

import ast

from dppl2pyro.check import shapes as s
from dppl2pyro.lower import patterns, py
from dppl2pyro.lower.body import DROP, RETURN, Body
from dppl2pyro.lower.usage import Chain
from dppl2pyro.syntax import tree as t


def may_be_function(shape: s.Shape) -> bool:
    shape = s.follow(shape)
    if isinstance(shape, s.Unknown):
        return not (shape.numeric or shape.equatable or shape.nest or shape.fields)
    return shape.head == "->"


def needs_currying(body: Body, chain: Chain) -> bool:
    return len(chain) > 1 or chain.last == "dropped" or may_be_function(body.shape(chain.body))


def decorator(body: Body, chain: Chain) -> str:
    return "rt.model" if body.batching.is_random(chain) else "rt.function"


def definition(outer: Body, chain: Chain, binder: t.Binder | None = None) -> ast.FunctionDef:
    """The function, still without a name, and decorated if its own code needs that."""
    body = outer.inner(chain.lams[0])
    kind, body.tail_calls = outer.batching.tail_calls(binder) if binder else ("", set())
    if not kind:
        body.outlined = outer.batching.outlined(chain.body)
    lams = chain.lams[:-1] if chain.last == "dropped" else chain.lams
    names = [_parameter(body, lam, index, kind) for index, lam in enumerate(lams)]
    names = [
        body.scope.fresh(f"_{i + 1}") if n == "_" and "_" in names[:i] else n
        for i, n in enumerate(names)
    ]
    body.loop_over = names if kind == "loop" else None
    with body.block(chain.body, levels=int(kind == "loop")) as code:
        for lam, name in zip(lams, names):
            if not isinstance(lam.parameter, t.PVar):
                patterns.bind_or_fail(body, lam.parameter, py.name(name))
        returns_nothing = s.head_of(body.shape(chain.body)) == () and not kind
        body.into(chain.body, DROP if returns_nothing else RETURN)
        code += outer.module.comments.within(chain.lams[0].span)
    if kind == "loop":
        code = [ast.While(py.constant(True), code, [])]
    is_scope = kind == "jump" or outer.batching.may_split(chain.body)
    arguments = py.parameters(map(ast.arg, names), chain.last == "optional")
    return py.function("", arguments, code, decorator(outer, chain) if is_scope else "")


def _parameter(body: Body, lam: t.Lam, index: int, kind: str) -> str:
    pattern = lam.parameter
    if isinstance(pattern, t.PVar):
        return body.scope.declare(pattern.binder, "parameter")
    if isinstance(pattern, t.PAny) or not t.children(pattern) and isinstance(pattern, t.PRecord):
        return body.scope.fresh(f"_{index + 1}") if kind == "loop" else "_"
    alias = lam.annotation.span.text if lam.annotation else ""
    by_type = alias[0].lower() + alias[1:] if alias.isidentifier() else ""
    return body.scope.fresh(by_type or patterns.suggested_name(pattern))


def local_functions(body: Body, lets: tuple[t.Let, ...]) -> None:
    binders = [binder for let in lets for binder in t.bound_by(let)]
    if not any(binder in body.usage.last_use for binder in binders):
        return
    for binder in binders:
        body.scope.declare(binder, "function")
    jumps = any(body.batching.tail_calls(binder)[0] == "jump" for binder in binders)
    for binder, let in zip(binders, lets):
        body.out += body.module.comments.leading(let.span)
        chain = body.usage.functions[binder]
        function = definition(body, chain, binder)
        function.name = body.names[binder]
        if jumps or binder in body.usage.escaping and needs_currying(body, chain):
            function.decorator_list = [py.dotted(decorator(body, chain))]
        body.out.append(function)


def anonymous(
    body: Body, node: t.Lam, arity: int | None = None, hint: str = "function"
) -> ast.expr:
    """A function value. With an `arity`, its one caller gives it that many arguments."""
    chain = body.usage.chain(node, arity or None)
    if arity == 0 and len(chain) == 1 and not patterns.is_used(body, node.parameter):
        chain = Chain(chain.lams, "dropped")
    elif arity is None or len(chain) != arity:
        chain, arity = body.usage.chain(node), None
        if chain.last:  # an unknown caller passes every argument
            chain = Chain(chain.lams, "optional" if len(chain) == 1 else "")
    function = definition(body, chain)
    if arity is None and needs_currying(body, chain):
        return as_value(body, function, hint, decorator(body, chain))
    return as_value(body, function, hint)


def as_value(body: Body, function: ast.FunctionDef, hint: str, wrapper: str = "") -> ast.expr:
    """A `lambda` if the function is one `return`; otherwise it is defined, and this is its name."""
    match function.body, function.decorator_list:
        case [ast.Return(value=ast.expr() as result)], []:
            expression = ast.Lambda(function.args, result)
            return py.call(wrapper, expression) if wrapper else expression
    if wrapper:
        function.decorator_list = [py.dotted(wrapper)]
    function.name = body.scope.fresh(hint)
    body.out.append(function)
    return py.name(function.name)


def named(body: Body, function: ast.expr, hint: str) -> ast.expr:
    """A `lambda` that is called right here is better a `def`."""
    if not isinstance(function, ast.Lambda):
        return function
    name = body.scope.fresh(hint)
    body.out.append(py.function(name, function.args, [ast.Return(function.body)]))
    return py.name(name)


def outline(outer: Body, node: t.If | t.Match, hint: str) -> ast.expr:
    """A branch as the call of a function, at whose return the particles are together again."""
    body = outer.inner(node)
    body.outlined = outer.batching.outlined(node)
    is_statement = s.head_of(body.shape(node)) == () and outer.usage.size(node) < 500
    body.into(node, DROP if is_statement else RETURN)
    is_random = any(map(outer.batching.does_random, outer.usage.inside(node)))
    name = outer.scope.fresh(hint)
    kind = "rt.model" if is_random else "rt.function"
    outer.out.append(py.function(name, py.parameters([]), body.out, kind))
    return py.at(node.span, py.call(py.name(name)))
