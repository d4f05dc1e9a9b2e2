"""Gives a distribution the argument of its link: `Bernoulli (sigmoid x)` is scored from `x`.

A link may be bound by a `let`. Then `let p = sigmoid e` becomes `let logit_p = e` and
`let p = sigmoid logit_p`, so `e` is evaluated once and in its place, and the usual rules drop a `p`
that nothing reads. This rewrites the tree, so that names and closures follow from what is used.
"""

from dataclasses import fields, replace
from typing import Any

from dppl2pyro.check import Checked
from dppl2pyro.lower.usage import builtin_call
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.source import Span

# For each link, the runtime's keyword for its argument, and the start of a name for that.
_LINKS = {
    "sigmoid": ("logits", "logit"),
    "exp": ("log_rate", "log"),
    "softmax": ("logits", "logit"),
}
_CODE = (t.Expr, t.Let, t.Recursive, t.Do, t.Utest, t.Arm, t.Method)


def with_exact_links(checked: Checked) -> Checked:
    """The same program, if it has no link. Otherwise its new nodes join the checker's tables."""
    rewriter = _Rewriter(checked)
    if not rewriter.distributions:
        return checked
    program = rewriter.rebuilt(checked.program)
    return replace(checked, program=program, random=frozenset(rewriter.random))


def _components(let: t.Let) -> list[tuple[t.Pattern, t.Expr]]:
    """What it binds to what. `let (a, b) = (x, y)` is as good as two."""
    match let.pattern, let.value:
        case t.PRecord(fields=patterns, exact=True), t.Record(fields=values):
            return [(patterns[label], value) for label, value in values.items()]
    return [(let.pattern, let.value)]


class _Rewriter:
    def __init__(self, checked: Checked) -> None:
        self.shapes, self.signatures = checked.shapes, checked.signatures
        self.random = set(checked.random)
        nodes = list(t.walk(checked.program))
        self._names = {node.binder.name for node in nodes if isinstance(node, t.PVar)}
        self._values = {
            pattern.binder: value
            for node in nodes
            for pattern, value in (_components(node) if isinstance(node, t.Let) else ())
            if isinstance(pattern, t.PVar)
        }
        self.distributions: set[t.Node] = set()
        self._links: dict[t.Binder, t.App] = {}  # the variables that those take, and a call of each
        self._arguments: dict[t.Binder, t.Expr] = {}
        for node in nodes:
            if isinstance(node, t.App) and (prim := builtin_call(node)) and prim.builtin.link:
                self._note(node, prim.builtin.link)

    def _note(self, distribution: t.App, link: str) -> None:
        """Keep it, if its last argument ends in a call of the link on every way."""
        pending, calls = [distribution.arguments[-1]], []
        variables: set[t.Binder] = set()
        for node in pending:
            match node:
                case t.Var(binder=binder) if binder in self._values:
                    pending += [] if binder in variables else [self._values[binder]]
                    variables.add(binder)
                case t.Block():
                    pending.append(node.result)
                case t.If():
                    pending += (node.then, node.otherwise)
                case t.App() if (prim := builtin_call(node)) and prim.builtin.name == link:
                    calls.append(node)
                case _:
                    return
        self.distributions.add(distribution)
        self._links.update(dict.fromkeys(variables, calls[0]))

    def _like(self, old: Any, **changes: Any) -> Any:
        """A new node, of which the checker knows what it does of the old."""
        new = replace(old, **changes)
        if old in self.shapes.of:
            self.shapes.of[new] = self.shapes.of[old]
        for table in (self.random, self.shapes.from_start_time):
            if old in table:
                table.add(new)
        return new

    def rebuilt(self, node: Any) -> Any:
        if node in self.distributions:
            return self._distribution(node)
        parts = {field.name: getattr(node, field.name) for field in fields(node)}
        changes = {name: new for name, old in parts.items() if (new := self._part(old)) != old}
        return self._like(node, **changes) if changes else node

    def _part(self, part: Any) -> Any:
        if isinstance(part, dict):
            return {label: self._part(value) for label, value in part.items()}
        if isinstance(part, tuple):
            return tuple([new for old in part for new in self._in_place_of(old)])
        return self.rebuilt(part) if isinstance(part, _CODE) else part

    def _distribution(self, node: t.App) -> t.Expr:
        prim, (*others, last) = builtin_call(node), node.arguments
        assert prim
        builtin = replace(prim.builtin, keyword=_LINKS[prim.builtin.link][0])
        arguments = (*map(self.rebuilt, others), self._argument(last))
        return self._like(node, function=self._like(prim, builtin=builtin), arguments=arguments)

    def _argument(self, node: t.Expr) -> t.Expr:
        """The expression without the link that it ends in."""
        match node:
            case t.Var():
                return self._like(self._arguments[node.binder], span=node.span)
            case t.Block():
                statements = self._part(node.statements)
                return self._like(node, statements=statements, result=self._argument(node.result))
            case t.If():
                test = self.rebuilt(node.condition)
                then, otherwise = self._argument(node.then), self._argument(node.otherwise)
                return self._like(node, condition=test, then=then, otherwise=otherwise)
        assert isinstance(node, t.App)
        return self.rebuilt(node.arguments[0])

    def _in_place_of(self, node: Any) -> list[Any]:
        if not isinstance(node, t.Let) or self._links.keys().isdisjoint(t.bound_by(node)):
            return [self._part(node)]
        bindings = [new for old in _components(node) for new in self._bindings(*old)]
        after = Span(node.span.source, node.span.end, node.span.end)  # comments go to the first
        return [
            self._like(node, span=after if at else node.span, pattern=pattern, value=value)
            for at, (pattern, value) in enumerate(bindings)
        ]

    def _bindings(self, pattern: t.Pattern, value: t.Expr) -> list[tuple[t.Pattern, t.Expr]]:
        if not isinstance(pattern, t.PVar) or (binder := pattern.binder) not in self._links:
            return [(pattern, self.rebuilt(value))]
        link, argument = self._links[binder], self._argument(value)
        if isinstance(argument, t.Var | t.Literal):
            self._arguments[binder] = argument
            return [(pattern, value)]
        name = f"{_LINKS[link.function.builtin.name][1]}_{binder.name}"  # type: ignore[attr-defined]
        while name in self._names and binder in self.signatures:  # a module's names are public
            name += "_"
        held = self._like(binder, name=name)
        if binder in self.signatures:
            self.signatures[held] = self.signatures[binder]
        variable = self._arguments[binder] = t.Var(value.span, held)
        self.shapes.of[variable] = self.shapes.of[value]
        linked = self._like(link, function=self._like(link.function), arguments=(variable,))
        return [(self._like(pattern, binder=held), argument), (pattern, linked)]
