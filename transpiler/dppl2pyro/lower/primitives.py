"""The Python form of each built-in, given its arguments."""

import ast
import operator as operators

from dppl2pyro.builtins import Does
from dppl2pyro.check import shapes as s
from dppl2pyro.lower import plates, py
from dppl2pyro.lower.body import Body, assign_to
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t

_OPERATORS = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "&": ast.BitAnd, "|": ast.BitOr}
_COMPARISONS = {
    "==": ast.Eq,
    "!=": ast.NotEq,
    "<": ast.Lt,
    "<=": ast.LtE,
    ">": ast.Gt,
    ">=": ast.GtE,
}
_FOLDED = {"==": "eq", "!=": "ne", "<": "lt", "<=": "le", ">": "gt", ">=": "ge"}


def runtime_name(body: Body, prim: t.Prim) -> str:
    """The runtime function that takes just the built-in's method and arguments, if there is one."""
    builtin = prim.builtin
    if prim in body.module.checked.shapes.from_start_time:
        return "rt.solveode_from"
    is_direct = builtin.python.startswith("rt.") and builtin.rule not in (
        "factor",
        "infer",
        "pairs",
    )
    return builtin.python if is_direct else ""


def apply(body: Body, prim: t.Prim, arguments: list[ast.expr]) -> ast.expr:
    """The built-in's method, if it has one, is the first argument."""
    builtin, python = prim.builtin, prim.builtin.python
    if python in _COMPARISONS:
        operand = s.follow(s.parts_of(body.shape(prim))[0])
        test = _comparison(python, _may_be_text(operand), *arguments)
        is_of_floats = s.head_of(operand) in ("Float", None)
        return py.placed(prim.span, test, is_exact=False) if is_of_floats else test
    if python in _OPERATORS and len(arguments) == 2:
        return ast.BinOp(arguments[0], _OPERATORS[python](), arguments[1])
    if builtin.rule in ("assume", "observe", "factor", "infer"):
        return _probabilistic(body, prim, arguments)
    if builtin.rule == "plate":
        result = py.name(body.scope.fresh("results"))
        plates.mapped(body, prim, arguments[0], arguments[1], assign_to(result))
        return result
    if (form := _special_form(body, prim, arguments)) is not None:
        return form
    if builtin.keyword:
        return py.call(python, *arguments[:-1], **{builtin.keyword: arguments[-1]})
    call = py.call(runtime_name(body, prim) or python, *arguments)
    takes_function = (
        builtin.type.startswith(("(", "Int -> (")) and "->" in builtin.type.split(")")[0]
    )
    is_inert = builtin.rule == "distribution" and builtin.name != "Empirical"
    if takes_function or builtin.does and not is_inert:
        return py.at(prim.span, call, can_fail=Does.FAIL in builtin.does)
    return py.placed(prim.span, call) if builtin.is_partial else call


def pairs(body: Body, prim: t.Prim, left: ast.expr, right: ast.expr) -> ast.expr:
    """What `zip` or `zipWith` runs over. Only `rt.zip` warns of lengths that differ."""
    if prim.builtin.rule == "pairs" and prim not in body.usage.shifts:
        return py.placed(prim.span, py.call("rt.zip", left, right))
    return py.call("zip", left, right)


def _may_be_text(shape: s.Shape) -> bool:
    return not shape.numeric if isinstance(shape, s.Unknown) else s.is_text(shape)


def _comparison(operator: str, may_be_text: bool, left: ast.expr, right: ast.expr) -> ast.expr:
    if isinstance(left, ast.Constant) and isinstance(right, ast.Constant):
        return py.constant(getattr(operators, _FOLDED[operator])(left.value, right.value))
    if may_be_text or isinstance(left, ast.Name) and py.same(left, right):
        if operator in ("<", ">"):
            return py.constant(False)
        test = py.call("rt.eq" if may_be_text else "rt.equal", left, right)  # `x == x` finds NaN
        return py.call("rt.not_", test) if operator == "!=" else test
    return ast.Compare(left, [_COMPARISONS[operator]()], [right])


def _special_form(body: Body, prim: t.Prim, arguments: list[ast.expr]) -> ast.expr | None:
    builtin = prim.builtin
    match builtin.name if builtin.rule in ("", "pairs") else builtin.rule, arguments:
        case "negf" | "negi" | "unary -", [ast.Constant(value=int() | float() as number)]:
            return py.constant(-number)
        case "negf" | "negi" | "unary -", [ast.UnaryOp(op=ast.USub(), operand=operand)]:
            return operand
        case "negf" | "negi" | "unary -", [operand]:
            return ast.UnaryOp(ast.USub(), operand)
        case "divide", [dividend, ast.Constant(value=float(number)) as divisor] if number:
            return ast.BinOp(dividend, ast.Div(), divisor)
        case "pi" | "inf", []:
            return py.dotted(builtin.python)
        case "not", [operand]:
            return (
                py.constant(not operand.value)
                if isinstance(operand, ast.Constant)
                else py.call("rt.not_", operand)
            )
        case "int2float", [ast.Constant(value=int(number))]:
            return py.constant(float(number))
        case "identity", [operand]:
            return operand
        case "wiener", [operand] if py.is_pure(operand):
            return py.call(builtin.python)
        case "cons", [item, rest]:
            return ast.List([item, *_spread(rest)])
        case "snoc", [rest, item]:
            return ast.List([*_spread(rest), item])
        case "concat", [left, right] if s.is_text(s.parts_of(body.shape(prim))[0]):
            return py.call("rt.join", *_joined(left), *_joined(right))
        case "concat", [left, right]:
            return ast.List([*_spread(left), *_spread(right)])
        case "null", [sequence]:
            return ast.Compare(py.call("len", sequence), [ast.Eq()], [py.constant(0)])
        case "reverse", [sequence]:
            return ast.Subscript(sequence, ast.Slice(None, None, py.constant(-1)))
        case "zip", [left, right]:
            paired = pairs(body, prim, left, right)
            return paired if hasattr(paired, "place") else py.call("list", paired)
        case "zipWith", _ if builtin.rule and prim not in body.usage.shifts:
            call = py.call(builtin.python, *arguments, warns=py.constant(True))
            return py.at(prim.span, call, can_fail=True)
    return None


def _spread(sequence: ast.expr) -> list[ast.expr]:
    return sequence.elts if isinstance(sequence, ast.List) else [ast.Starred(sequence)]


def _joined(text: ast.expr) -> list[ast.expr]:
    is_join = isinstance(text, ast.Call) and py.same(text.func, py.dotted("rt.join"))
    return text.args if is_join else [text]  # type: ignore[attr-defined]


def _probabilistic(body: Body, prim: t.Prim, arguments: list[ast.expr]) -> ast.expr:
    rule, sites = prim.builtin.rule, body.module.sites
    if rule == "assume":
        return py.at(prim.span, py.call("pyro.sample", py.constant(sites[prim]), *arguments), True)
    if rule == "factor":
        call = py.call(
            "pyro.factor", py.constant("weight"), py.call(prim.builtin.python, *arguments)
        )
        return py.at(prim.span, call, True)
    first, last = arguments[0], arguments[-1]
    if len(arguments) == 2 and not py.is_pure(first) and not py.is_pure(last):
        first = body.stored(first)  # Python's order of arguments is the other way round
    if rule == "infer":
        return py.at(prim.span, py.call("rt.infer", last, *[first] * (len(arguments) - 1)), True)
    site = py.constant(sites.get(prim, "obs"))

    def observation(value: ast.expr, distribution: ast.expr) -> ast.stmt:
        call = py.call("pyro.sample", site, distribution, obs=value)
        return ast.Expr(py.at(prim.span, call, True))

    if prim.builtin.name == "observeSome":
        first = (
            first
            if py.is_pure(first) and not isinstance(first, ast.Call)
            else body.stored(first, "seen")
        )
        last = last if py.is_pure(last) else body.stored(last, "distribution")
        some = body.module.checked.shapes.constructors[prelude.option()][0]
        is_some = py.call("isinstance", first, py.name(body.names[some]))
        body.out.append(ast.If(is_some, [observation(ast.Attribute(first, "value"), last)], []))
    else:
        body.out.append(observation(first, last))
    return py.tuple_of()
