"""Warnings: a match that can fail, a logarithm given as a weight, and `else (); …`."""

from collections.abc import Iterator

from dppl2pyro.check.shape_pass import Shapes
from dppl2pyro.check.shapes import head_of
from dppl2pyro.diagnostics import Diagnostic
from dppl2pyro.syntax import tree as t

_Row = list[t.Pattern]
_BUDGET = 20_000  # coverage is exponential at worst; past this many steps there is no warning


def find_warnings(program: t.Program, shapes: Shapes) -> Iterator[Diagnostic]:
    for node in t.walk(program):
        if node.span.source.dialect != "dppl":
            continue
        match node:
            case t.App(
                function=t.Prim(builtin=outer),
                arguments=[t.App(function=t.Prim(builtin=inner), arguments=[p])],
            ) if outer.rule == "factor" and inner.name == "log":
                message = (
                    "`weight` takes the weight itself, not its logarithm"
                    if outer.name == "weight"
                    else "`log 0.` is 0 here, so this keeps a run whose weight should be 0"
                )
                help = f"write `weight {p.span.quoted('`p`').strip('`')}`"
                yield Diagnostic(node.span, message, help, severity="warning")
            case t.App(
                function=t.Prim(builtin=outer),
                arguments=[t.App(function=t.Prim(builtin=inner))],
            ) if outer.name == "weight" and inner.rule == "score":
                message = f"`weight` takes the weight itself, but `{inner.name}` gives a logarithm"
                yield Diagnostic(node.span, message, "write `logWeight`", severity="warning")
            case t.If(otherwise=t.Block(statements=[t.Do(value=t.Record() as unit), *_])) if (
                not unit.fields
            ):
                message = "all that follows this `;` belongs to the `else` branch"
                help = "to run it in both cases, write `(if … then … else ()); …`"
                yield Diagnostic(unit.span, message, help, severity="warning")
            case t.Match():
                yield from _uncovered(node.subject, [arm.pattern for arm in node.arms], shapes)
            case t.Let(pattern=pattern) | t.Lam(parameter=pattern):
                yield from _uncovered(pattern, [pattern], shapes)


def _uncovered(where: t.Node, patterns: _Row, shapes: Shapes) -> Iterator[Diagnostic]:
    if isinstance(patterns[-1], t.PVar | t.PAny):
        return
    if missing := _Coverage(shapes).missing([[pattern] for pattern in patterns], 1):
        yield Diagnostic(
            where.span,
            f"this match can fail: it does not cover `{missing[0]}`",
            "a tuple always has its length, and a `match` can have an `else`"
            if where in patterns
            else "add a case for it, or an `else`",
            severity="warning",
        )


class _Coverage:
    """Finds a value that no row of patterns matches, by splitting on the first column."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes = shapes
        self._steps = 0

    def missing(self, rows: list[_Row], width: int) -> list[str] | None:
        self._steps += 1 + len(rows)
        if not rows:
            return ["_"] * width
        if not width or self._steps > _BUDGET:
            return None
        rows = [[first, *row[1:]] for row in rows for first in _alternatives(row[0])]
        heads = [row[0] for row in rows if not isinstance(row[0], t.PAny)]
        for form, key, arity in self._cases(heads):
            narrowed = [
                [*parts, *row[1:]]
                for row in rows
                if (parts := _parts(row[0], key, arity)) is not None
            ]
            if (found := self.missing(narrowed, arity + width - 1)) is not None:
                return [form.format(*found[:arity]), *found[arity:]]
        return None

    def _cases(self, heads: _Row) -> list[tuple[str, object, int]]:
        """The forms that a value can take: how to print each, its key and its number of parts."""
        match heads:
            case [t.PRecord(exact=exact), *_]:
                labels = tuple({k: 0 for h in heads if isinstance(h, t.PRecord) for k in h.fields})
                named = ", ".join(f"{_literally(label)} = {{}}" for label in labels)
                form = f"({', '.join(['{}'] * len(labels))})" if exact else f"{{{{{named}}}}}"
                return [(form, labels, len(labels))]
            case [t.PCon() as first, *_]:
                variant = head_of(self.shapes.of[first])
                known = self.shapes.constructors.get(variant, [])  # type: ignore[arg-type]
                return [(f"{_literally(con.name)} {{}}", con, 1) for con in known]
            case [t.PSequence(), *_]:
                longest = max(len(t.children(head)) for head in heads)
                lengths = range(min(longest + 2, 200))
                return [(f"[{', '.join(['{}'] * n)}]", n, n) for n in lengths]
            case [t.PLiteral(value=bool()), *_]:
                return [("true", True, 0), ("false", False, 0)]
        return [("_", None, 0)]


def _literally(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _alternatives(pattern: t.Pattern) -> _Row:
    """Patterns without `|`, `&` and `!` on top. What is hard to judge counts as matching."""
    match pattern:
        case t.POr():
            return _alternatives(pattern.left) + _alternatives(pattern.right)
        case t.PAnd(left=t.PVar() | t.PAny()):
            return _alternatives(pattern.right)
        case t.PAnd():
            return _alternatives(pattern.left)
        case t.PVar() | t.PNot():
            return [t.PAny(pattern.span)]
    return [pattern]


def _parts(pattern: t.Pattern, key: object, arity: int) -> _Row | None:
    anything = t.PAny(pattern.span)
    match pattern:
        case t.PRecord() if isinstance(key, tuple):
            return [pattern.fields.get(label, anything) for label in key]
        case t.PCon():
            return [pattern.payload] if pattern.declaration is key else None
        case t.PSequence():
            spare = arity - len(pattern.before) - len(pattern.after)
            if spare < 0 or spare and pattern.rest is None:
                return None
            return [*pattern.before, *[anything] * spare, *pattern.after]
        case t.PLiteral():
            return [] if pattern.value is key else None
    return [anything] * arity
