"""Errors of shape, in words."""

import re

from dppl2pyro.check.shapes import Shape, Unknown, fields_of, follow, head_of, parts_of, show
from dppl2pyro.check.unify import Mismatch
from dppl2pyro.diagnostics import Diagnostic, Note, did_you_mean, listing
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t

_NAMES = {
    "Float": "a Float",
    "Int": "an Int",
    "Bool": "a Bool",
    "Char": "a Char",
    (): "`()`",
}
_NESTS = "floats, alone or in tuples, records and sequences"


def describe(shape: Shape) -> str:
    shape, head = follow(shape), head_of(shape)
    if isinstance(shape, Unknown) and not shape.fields:
        if shape.equatable and not shape.numeric:
            return "a number, a Bool, a Char or a String"
        return "a number" if shape.numeric else _NESTS if shape.nest else "a value"
    if head in _NAMES:
        return _NAMES[head]
    text = show(shape)
    if text == "String":
        return "a String"
    kinds = {"->": "a function", "[]": "a sequence", "Dist": "a distribution", "Ref": "a reference"}
    if isinstance(head, str):
        return f"{kinds[head]} `{text}`"
    kind = "a tuple" if text[0] == "(" else "a record" if text[0] == "{" else "a value of type"
    return f"{kind} `{text}`"


def mismatch(node: t.Node, demand: str, wanted: Shape, found: Shape, why: Mismatch) -> Diagnostic:
    """`demand` starts the sentence: "`sin` takes", "the annotation says"."""
    subject = node.span.quoted("this")
    if why.kind == "infinite":
        help = "a recursive type is declared with `type` and `con`"
        return Diagnostic(node.span, f"{subject} would have to contain itself", help)
    if why.kind in ("nest", "mean"):
        allowed = _NESTS if why.kind == "nest" else "numbers, alone or in tuples and sequences"
        help = "convert it with `int2float`" if head_of(why.shape) == "Int" else ""
        message = f"only {allowed}, can be used here, but {subject} has {describe(why.shape)}"
        return Diagnostic(node.span, message, help)
    if subject == describe(found):  # `()`
        subject = "this"
    message = f"{demand} {describe(wanted)}, but {subject} is {describe(found)}"
    if why.kind == "field" and fields_of(why.shape):
        return Diagnostic(node.span, message, _field_help(why.shape, why.label))
    return Diagnostic(node.span, message, _conversion(wanted, found))


def missing_field(node: t.Expr, record: t.Expr, shape: Shape, label: str) -> Diagnostic:
    message = f"{record.span.quoted('this')} is {describe(shape)}, which has no field `{label}`"
    if head_of(shape) == "[]":
        return Diagnostic(node.span, message, "an element of a sequence is `get xs i`")
    return Diagnostic(node.span, message, _field_help(shape, label))


def _field_help(shape: Shape, label: str) -> str:
    labels = list(fields_of(shape))
    if not labels:
        return ""
    known = listing(f"`{name}`" for name in labels[:12])
    near = "" if label.isdigit() else did_you_mean(label, labels)
    return near or f"there is no `{label}`, only {known}"


def _conversion(wanted: Shape, found: Shape) -> str:
    match head_of(wanted), head_of(found):
        case "Float" | "Int" | None, kind if kind is prelude.option():
            return "it may be missing: `match … with Some x then … else …` takes the value out"
        case "Float", "Int":
            return "convert it with `int2float`"
        case "Int", "Float":
            return "round it with `floorfi` or `roundfi`, or convert the integer with `int2float`"
        case "Dist", _:
            return ""
        case _, "Dist":
            return "to draw from a distribution, write `assume (…)`"
        case "->", "->":
            return ""
        case "->", _ if head_of(parts_of(wanted)[0]) == ():
            return "make it a function without arguments: `lam. …`"
        case _, "->":
            return "is an argument missing?"
    return ""


def not_a_function(call: t.App, taken: int, shape: Shape) -> Diagnostic:
    name, argument = call.function.span.quoted("this"), call.arguments[taken]
    message = f"{name} is {describe(shape)}, not a function"
    if taken:
        count = f"{taken} argument{'s' * (taken > 1)}"
        message = f"{name} takes {count}, but is given {len(call.arguments)}"
    help = ""
    if _is_negative(argument):
        help = _minus_help(argument)
    elif argument.span.column == 1 < call.function.span.column:
        help = f"is `mexpr`, a `;` or an `in` missing before line {argument.span.line}?"
    elif argument.span.line > call.function.span.line:
        help = "is a `;` or an `in` missing before this?"
    elif isinstance(argument, t.Sequence) and head_of(shape) == "[]":
        help = "an element of a sequence is `get xs i`"
    elif taken:
        help = "an argument that is itself a call needs parentheses"
    return Diagnostic(argument.span if taken else call.function.span, message, help)


def likely_slip(call: t.App, function: Shape) -> Note | None:
    """A call that can be typed, but was probably meant otherwise. It explains a later error."""
    first, last = call.arguments[0], call.arguments[-1]
    if _is_negative(last) and (head_of(function) is None or len(call.arguments) > 1):
        return Note(last.span, _minus_help(last))
    if (
        isinstance(first, t.Record)
        and len(call.arguments) == 1
        and first.span.text.startswith("(")
        and len(first.fields) > 1
        and head_of(function) == "->"
        and not fields_of(parts_of(function)[0])
        and head_of(parts_of(function)[1]) == "->"
    ):
        name = call.function.span.quoted("`f`").strip("`")
        return Note(first.span, f"this is one tuple; pass arguments one by one: `{name} a b`")
    return None


def usage_help(call: t.App, given: list[Shape]) -> str:
    """For a call whose last argument so far does not fit: the usual slips with some built-ins."""
    name = call.function.builtin.name if isinstance(call.function, t.Prim) else ""
    heads = [head_of(shape) for shape in given]
    match name, heads:
        case "observe" | "observeSome", ["Dist", *_]:
            return f"the observed value comes first: `{name} x (Gaussian mu sigma)`"
        case "observe", [kind, "Dist"] if kind is prelude.option():
            return "for a value that may be missing, write `observeSome`"
        case "observe", [None | "Int", "Dist"] if head_of(parts_of(given[1])[0]) == "Bool":
            return (
                "this distribution is over `true` and `false`; for data of 0 and 1, write "
                "`observe (y == 1) (Bernoulli p)` or `observe y (Binomial 1 p)`"
            )
        case "logDensity" | "logCdf" | "logSurvival", [_]:
            return f"the distribution comes first: `{name} (Gaussian mu sigma) x`"
        case "sort", ["[]"]:
            return "the order comes first: `sort subf xs` for floats, `sort subi ns` for integers"
        case "observe", [kind, "Dist"] if kind != (values := head_of(parts_of(given[1])[0])):
            forms = {"Int": "whole numbers, such as `2`", "Bool": "`true` and `false`"}
            return f"this distribution is over {forms[values]}" if values in forms else ""
        case "assume", ["->"]:
            return "put the distribution in parentheses, with all its parameters"
        case "solve", ["->"] if head_of(parts_of(given[0])[1]) == "->":
            return "`solve` passes the time and the state as one pair: `lam (t, y). …`"
        case "solveode" | "odeTrace", ["->"] if fields_of(parts_of(given[0])[0]):
            return f"`{name}` passes the time and the state one by one: `lam t. lam y. …`"
        case "create", [_, "->"] if head_of(parts_of(given[1])[0]) == "Float":
            return "the index is an Int; convert it with `int2float`"
    if heads == ["->"] and re.fullmatch(r"\w+ [-−]\w+", call.span.text[:80]):
        return "this subtracts; a negated argument needs parentheses: `f (-x)`"
    return ""


def _is_negative(node: t.Expr) -> bool:
    return isinstance(node, t.Literal) and node.span.text[0] in "-−"


def _minus_help(literal: t.Expr) -> str:
    text = literal.span.text
    return f"`{text}` is read as a negative argument; to subtract, write `- {text[1:]}`"
