"""`iter`, `foldl`, `map` and their kin as `for` loops and comprehensions."""

import ast
from collections.abc import Callable
from functools import partial

from dppl2pyro.lower import calls, functions, patterns, plates, primitives, py
from dppl2pyro.lower.body import DROP, Body, Target, assign_to
from dppl2pyro.lower.usage import Chain, builtin_call, loop_callback
from dppl2pyro.syntax import tree as t

_ITEM_NAMES = {"create": ["i"], "mapi": ["i", "x"], "iteri": ["i", "x"], "zipWith": ["a", "b"]}


class Loop:
    """The parts that every kind of loop has: what it runs over, and what it does in a round."""

    def __init__(self, body: Body, node: t.App, prim: t.Prim) -> None:
        self.body, self.node, self.kind = body, node, prim.builtin.name
        self.prim = prim
        self.chain = body.batching.callback(node)
        self.is_inline = body.batching.inlines(node)
        at, arity = loop_callback(prim)
        self.callback, self.arity = node.arguments[at], arity
        parts: list[t.Expr | Callable[[], ast.expr]] = list(node.arguments)
        self.is_builtin = isinstance(self.callback, t.Prim) and self.callback.builtin.arity == arity
        self.is_builtin = self.is_builtin and not getattr(self.callback, "method", None)
        if self.is_inline or self.is_builtin:
            parts[at] = py.tuple_of
        else:
            parts[at] = partial(self._function, arity)
        self.values = body.operands(node, parts)
        self.function = self.values.pop(at)

    def _function(self, arity: int) -> ast.expr:
        hint = "element" if self.kind in ("create", "map", "mapi", "zipWith") else "step"
        function = calls.function_value(self.body, self.callback, arity, hint)
        function = functions.named(self.body, function, hint)
        return function if isinstance(function, ast.Attribute) else self.body.stored(function, hint)

    def items(self) -> ast.expr:
        last = self.values[-1]
        if self.kind == "create":
            if self.body.batching.is_count(self.node.arguments[0]):
                return py.call("range", last)
            return py.at(self.node.span, py.call("rt.indices", last), can_fail=True)
        if self.kind == "zipWith":
            return primitives.pairs(self.body, self.prim, *self.values)
        if self.kind == "foldr":
            is_reversed = isinstance(last, ast.Subscript) and getattr(last.slice, "step", None)
            return last.value if is_reversed else py.call("reversed", last)  # type: ignore[attr-defined]
        if isinstance(last, ast.Call) and py.same(last.func, py.name("list")):
            last = last.args[0]
        return py.call("enumerate", last) if self.kind in ("mapi", "iteri") else last

    def item_patterns(self) -> list[t.Pattern | None]:
        found: list[t.Pattern | None] = [None] * self.arity
        if self.chain:
            found = [lam.parameter for lam in self.chain.lams]
        return found[1:] if self.kind == "foldl" else found[:1] if self.kind == "foldr" else found

    def round(
        self, target: Target, state: ast.expr | None = None
    ) -> tuple[ast.expr, list[ast.stmt]]:
        """The loop's variables, and the statements that bring one round's result to `target`."""
        if self.chain and self.is_inline:
            places, code = self._inline_round(self.chain, target, state)
        else:
            hints = [
                patterns.suggested_name(pattern, "item") if pattern else hint
                for pattern, hint in zip(self.item_patterns(), _ITEM_NAMES.get(self.kind, ["x"]))
            ]
            with self.body.scope.borrowed(hints) as names, self.body.block(self.node) as code:
                places = [py.name(name) for name in names]
                arguments = [state, *places] if self.kind == "foldl" else [*places, state]
                self.body.deliver(self._call([value for value in arguments if value]), target)
        return places[0] if len(places) == 1 else py.tuple_of(places), code

    def _inline_round(
        self, chain: Chain, target: Target, state: ast.expr | None
    ) -> tuple[list[ast.expr], list[ast.stmt]]:
        body, places = self.body, []
        unpacked = [(chain.lams[self.kind == "foldr"].parameter, state)] if state else []
        with body.scope.holding(self.node), body.block(self.node) as code:
            for pattern in filter(None, self.item_patterns()):
                if patterns.is_target(pattern):
                    places.append(patterns.target(body, pattern, "loop"))
                else:
                    places.append(py.name(body.scope.fresh("item")))
                    unpacked.append((pattern, places[-1]))
            for pattern, place in unpacked:
                if not isinstance(pattern, t.PVar):
                    patterns.bind_or_fail(body, pattern, place)
            body.into(chain.body, target)
            code += body.module.comments.within(self.callback.span)
        return places, code

    def _call(self, arguments: list[ast.expr]) -> ast.expr:
        if self.is_builtin and isinstance(self.callback, t.Prim):
            return primitives.apply(self.body, self.callback, arguments)
        return py.at(self.node.span, py.call(self.function, *arguments))


def loop(body: Body, node: t.App, target: Target | None) -> ast.expr:
    """Write the loop, and return its value. It may use the name that `target` assigns to."""
    prim = builtin_call(node)
    assert prim
    if body.batching.plates.maps_columns(node):
        each = partial(calls.function_value, body, node.arguments[0], 1, "element")
        arguments = body.operands(node, [each, node.arguments[1]])
        return py.at(node.span, py.call("rt.map_columns", *arguments))
    parts = Loop(body, node, prim)
    if parts.kind in ("iter", "iteri") or target is DROP and not parts.kind.startswith("fold"):
        place, code = parts.round(DROP)
        body.out.append(ast.For(place, parts.items(), code, []))
        return py.tuple_of()
    name = _free_name(body, node, target)
    return _fold(parts, name) if parts.kind.startswith("fold") else _collect(parts, name)


def plate(body: Body, node: t.App, target: Target) -> None:
    prim = builtin_call(node)
    assert prim
    if not body.batching.inlines(node):
        each = partial(calls.function_value, body, node.arguments[0], 1, "each")
        function, sequence = body.operands(node, [each, node.arguments[1]])
        return plates.mapped(body, prim, function, sequence, target)
    parts = Loop(body, node, prim)
    sequence = plates.outside(body, parts.values[0])
    sequence = sequence if target is DROP else body.stored(sequence, "items")
    with body.scope.holding(node), body.block(node) as code:
        place, round = parts.round(DROP)
        code.append(ast.For(place, py.at(prim.span, py.call("rt.at_once", sequence)), round, []))
    plates.block(body, prim, code)
    body.deliver(py.call("rt.units", sequence), target)


def _free_name(body: Body, node: t.App, target: Target | None) -> str:
    if target is None or not isinstance(target.place, ast.Name):
        return ""
    is_used = any(body.names.get(binder) == target.place.id for binder in body.usage.free(node))
    return "" if is_used or target.place.id == "_" else target.place.id


def _fold(parts: Loop, name: str) -> ast.expr:
    body, pattern = parts.body, None
    if parts.chain:
        pattern = parts.chain.lams[parts.kind == "foldr"].parameter
    with body.scope.holding(parts.node):
        if parts.is_inline and isinstance(pattern, t.PVar):
            name = body.names[pattern.binder] = name or body.scope.declare(pattern.binder)
    state = py.name(
        name or body.scope.fresh(patterns.suggested_name(pattern, "state") if pattern else "total")
    )
    if isinstance(start := parts.values[0], ast.List) and not start.elts:
        start.needs_hint = True  # type: ignore[attr-defined]  # mypy cannot infer its type
    body.deliver(start, assign_to(state))
    place, code = parts.round(assign_to(state), state)
    body.out.append(ast.For(place, parts.items(), code, []))
    return state


def _collect(parts: Loop, name: str) -> ast.expr:
    body, item = parts.body, py.name("")
    place, code = parts.round(assign_to(item))
    last = code[-1] if code else None
    is_direct = isinstance(last, ast.Assign) and last.targets[0] is item
    if isinstance(last, ast.Assign) and is_direct and len(code) == 1:
        return ast.ListComp(last.value, [ast.comprehension(place, parts.items(), [], 0)])
    result = py.name(name or body.scope.fresh("items"))
    if isinstance(last, ast.Assign) and is_direct:
        code[-1] = ast.Expr(py.call(ast.Attribute(result, "append"), last.value))
    else:
        item.id = body.scope.fresh("item")
        code.append(ast.Expr(py.call(ast.Attribute(result, "append"), item)))
    body.out += [py.assign(result, ast.List([])), ast.For(place, parts.items(), code, [])]
    return result
