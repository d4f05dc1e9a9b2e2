"""Patterns as conditions and assignments."""

import ast

from dppl2pyro.lower import py
from dppl2pyro.lower.body import Body
from dppl2pyro.lower.names import is_attribute
from dppl2pyro.syntax import tree as t


def field(record: ast.expr, label: str) -> ast.expr:
    if label.isascii() and label.isdigit() and str(int(label)) == label:
        return py.index(record, int(label))
    return (
        ast.Attribute(record, label)
        if is_attribute(label)
        else ast.Subscript(record, py.constant(label))
    )


def condition(body: Body, pattern: t.Pattern, subject: ast.expr) -> ast.expr:
    """When the pattern matches. The subject has to be cheap to repeat."""
    tests: list[ast.expr] = []
    match pattern:
        case t.PLiteral(value=bool(wanted)):
            return subject if wanted else py.negation(subject)
        case t.PLiteral() if isinstance(subject, ast.Constant):
            return py.constant(subject.value == pattern.value)
        case t.PLiteral():
            return ast.Compare(subject, [ast.Eq()], [py.constant(pattern.value)])
        case t.POr():
            return py.junction(
                False, [condition(body, p, subject) for p in (pattern.left, pattern.right)]
            )
        case t.PNot():
            return py.negation(condition(body, pattern.inner, subject))
        case t.PCon():
            assert pattern.declaration
            tests = [py.call("isinstance", subject, py.name(body.names[pattern.declaration]))]
        case t.PSequence(rest=None, is_text=True) if all(
            isinstance(part, t.PLiteral) for part in pattern.before
        ):
            text = "".join(str(part.value) for part in pattern.before)  # type: ignore[attr-defined]
            return py.call("rt.equal", subject, py.constant(text))
        case t.PSequence():
            size = len(pattern.before) + len(pattern.after)
            comparison = ast.GtE() if pattern.rest else ast.Eq()
            if size or not pattern.rest:
                tests = [ast.Compare(py.call("len", subject), [comparison], [py.constant(size)])]
    return py.junction(
        True, [*tests, *[condition(body, *part) for part in _parts(pattern, subject)]]
    )


def _parts(pattern: t.Pattern, subject: ast.expr) -> list[tuple[t.Pattern, ast.expr]]:
    match pattern:
        case t.PRecord():
            return [(part, field(subject, label)) for label, part in pattern.fields.items()]
        case t.PCon():
            return [(pattern.payload, ast.Attribute(subject, "value"))]
        case t.PAnd():
            return [(pattern.left, subject), (pattern.right, subject)]
        case t.PSequence():
            places = [*range(len(pattern.before)), *range(-len(pattern.after), 0)]
            parts = [
                (p, py.index(subject, i)) for p, i in zip(pattern.before + pattern.after, places)
            ]
            return parts + ([(pattern.rest, _middle(pattern, subject))] if pattern.rest else [])
    return []


def _middle(pattern: t.PSequence, subject: ast.expr) -> ast.expr:
    start, end = len(pattern.before), len(pattern.after)
    if end:
        return ast.Subscript(
            subject, ast.Slice(py.constant(start) if start else None, py.constant(-end))
        )
    return py.call("rt.tail", subject, *[py.constant(start)] * (start > 1)) if start else subject


def is_used(body: Body, pattern: t.Pattern) -> bool:
    return any(
        binder in body.usage.last_use or binder in body.module.top for binder in t.bound_by(pattern)
    )


def is_target(pattern: t.Pattern, is_checked: bool = False) -> bool:
    """Whether Python can unpack it. A sequence's length has to be checked already."""
    if isinstance(pattern, t.PRecord) and pattern.exact:
        return all(is_target(part, is_checked) for part in pattern.fields.values())
    if isinstance(pattern, t.PSequence) and is_checked and not pattern.rest:
        return all(is_target(part, is_checked) for part in pattern.before)
    return isinstance(pattern, t.PVar | t.PAny)


def target(body: Body, pattern: t.Pattern, role: str = "") -> ast.expr:
    """Declare the variables of a pattern for which `is_target` holds."""
    if not is_used(body, pattern):
        return py.name("_")
    if isinstance(pattern, t.PVar):
        return py.name(declared(body, pattern.binder, role))
    return py.tuple_of([target(body, part, role) for part in t.children(pattern)])  # type: ignore[arg-type]


def declared(body: Body, binder: t.Binder, role: str = "") -> str:
    is_attribute_here = binder in body.module.top and binder not in body.module.lazy
    return body.names[binder] if is_attribute_here else body.scope.declare(binder, role)


def bind(body: Body, pattern: t.Pattern, subject: ast.expr) -> None:
    """Assign the variables of a pattern that is known to match."""
    if not is_used(body, pattern):
        return
    if is_target(pattern, is_checked=True):
        place = target(body, pattern)
        if not py.same(place, subject):
            body.out.append(py.assign(place, subject))
    elif isinstance(pattern, t.POr):
        for binder, value in _alternatives(body, pattern, subject).items():
            bind(body, t.PVar(binder.span, binder), value)
    else:
        for part in _parts(pattern, subject):
            bind(body, *part)


def _alternatives(body: Body, pattern: t.Pattern, subject: ast.expr) -> dict[t.Binder, ast.expr]:
    if isinstance(pattern, t.PVar):
        return {pattern.binder: subject}
    if isinstance(pattern, t.POr):
        left, right = (_alternatives(body, p, subject) for p in (pattern.left, pattern.right))
        test = condition(body, pattern.left, subject)
        return {
            b: v if py.same(v, right[b]) else ast.IfExp(test, v, right[b]) for b, v in left.items()
        }
    found = [_alternatives(body, *part) for part in _parts(pattern, subject)]
    return {binder: value for part in found for binder, value in part.items()}


def bind_or_fail(body: Body, pattern: t.Pattern, subject: ast.expr) -> None:
    test = condition(body, pattern, subject)
    if not (isinstance(test, ast.Constant) and test.value):
        body.out.append(ast.If(py.negation(test), [ast.Expr(no_match(pattern))], []))
    bind(body, pattern, subject)


def no_match(node: t.Node) -> ast.expr:
    return py.at(node.span, py.call("rt.no_match"), can_fail=True)


def suggested_name(pattern: t.Pattern, otherwise: str = "value") -> str:
    """A name for a whole value whose parts the pattern names: `u_v` for `(u, v)`."""
    names = [binder.name for binder in t.bound_by(pattern)]
    if isinstance(pattern, t.PVar):
        return names[0]
    return "_".join(names) if len(names) > 1 and sum(map(len, names)) <= 16 else otherwise
