"""The runtime's own loops, from Python to LLVM's text: the sampler, and what kernels call.

They are written in the part of Python that reads like C: numbers, arrays of one dimension, records,
`if`, `while`, `for`, and calls of other such functions. A variable has the type of its first value,
and a function is translated once for each way in which it is called. Integers have 64 bits, a slice
is only an address, nothing checks an index, and arithmetic raises no errors.

Globals are read at translation, so the text holds all that the machine code depends on.
"""

import ast
import inspect
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, NoReturn, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from dppl_runtime.fused.codegen import Code, Module

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_NUMBERS = {bool: "i1", int: "i64", np.uint64: "i64", float: "double"}  # each widens to the next
_ELEMENTS = {Floats: float, Integers: int}
_CASTS = {**{kind: kind for kind in _NUMBERS}, np.int64: int, np.float64: float}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div"}
_BITWISE = {ast.BitAnd: "and", ast.BitOr: "or", ast.BitXor: "xor", ast.LShift: "shl"}
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_LIBM: dict[object, str] = {
    **{f: f.__name__ for f in (math.exp, math.expm1, math.log, math.log1p, math.erf, math.erfc)},
    math.gamma: "tgamma",
    math.lgamma: "lgamma",
    math.sqrt: "llvm.sqrt.f64",
}


def vectorised(function: _Function) -> _Function:
    """A promise that the turns of its loop share nothing but sums, whose order does not matter."""
    function.is_vectorised = True  # type: ignore[attr-defined]
    return function


def call(address: int, *arguments: object) -> int:
    """Call native code that takes integers and arrays."""
    raise TypeError("only translated code can call an address")


def floats_at(address: int) -> Floats:
    raise TypeError("only translated code can read at an address")


def layout(record: type) -> np.dtype:
    """Of a class whose annotations are its fields. That of an array holds its address."""
    codes = {float: "f8", np.uint64: "u8"}
    return np.dtype([(name, codes.get(kind, "i8")) for name, kind in _fields(record).items()])


def translated(function: Callable[..., Any]) -> Module:
    """A module that exports the function, with the types of its annotations."""
    module, hints = Module(1), get_type_hints(function)
    kinds = tuple(hints[name] for name in inspect.signature(function).parameters)
    _Translation(module, {}).define(function, kinds, is_exported=True)
    return module


@cache
def _fields(record: type) -> dict[str, Any]:
    return get_type_hints(record)


@cache
def _definitions(module: str) -> dict[int, ast.FunctionDef]:
    """By their first lines."""
    nodes = ast.walk(ast.parse(inspect.getsource(sys.modules[module])))
    found = [node for node in nodes if isinstance(node, ast.FunctionDef)]
    return {min([node.lineno, *(x.lineno for x in node.decorator_list)]): node for node in found}


def _llvm(kind: Any) -> str:
    return _NUMBERS.get(kind, "ptr") if kind else "void"


class _Typed(NamedTuple):
    """A value, or a place in memory for one."""

    name: str
    kind: Any

    def __str__(self) -> str:
        return f"{_llvm(self.kind)} {self.name}"


class _Operations:
    """Python's operations on numbers, as instructions."""

    def __init__(self, code: Code) -> None:
        self.code, self.flags = code, ""

    def let(self, instruction: str, kind: Any) -> _Typed:
        return _Typed(self.code.let(instruction), kind)

    def constant(self, value: Any) -> _Typed:
        if isinstance(value, np.ndarray) and value.dtype == float:
            name, data = f"@array{len(self.code.module.parts)}", value.tobytes()
            cells = f'[{len(data)} x i8] c"\\' + data.hex("\\")
            self.code.module.parts[name] = f'{name} = internal constant {cells}", align 8'
            return _Typed(name, Floats)
        if (kind := _CASTS.get(type(value))) is None:
            raise TypeError(f"{value!r} is not a number")
        return _Typed(self.code.constant(value).name if kind is float else str(int(value)), kind)

    def cast(self, value: _Typed, kind: Any) -> _Typed:
        if _llvm(value.kind) == _llvm(kind):
            return _Typed(value.name, kind)
        if kind is bool:
            return self.compare("ne", value, self.constant(0))
        if value.kind is float:
            whole = self.let(f"fpto{'s' if kind is int else 'u'}i {value} to i64", kind)
            return self.let(f"freeze {whole}", kind)
        op = "zext" if kind is not float else "sitofp" if value.kind is int else "uitofp"
        return self.let(f"{op} {value} to {_llvm(kind)}", kind)

    def widened(self, value: _Typed, kind: Any) -> _Typed:
        if value.kind != kind and self.widest(value.kind, kind) != kind:
            raise TypeError(f"{value.kind} does not fit where {kind} is")
        return self.cast(value, kind)

    def widest(self, *kinds: Any) -> Any:
        return kinds[0] if len(set(kinds)) == 1 else max(kinds, key=list(_NUMBERS).index)

    def alike(self, a: _Typed, b: _Typed, least: Any = int) -> tuple[_Typed, _Typed]:
        kind = self.widest(a.kind, b.kind, least)
        return self.cast(a, kind), self.cast(b, kind)

    def compare(self, order: str, a: _Typed, b: _Typed) -> _Typed:
        a, b = self.alike(a, b)
        if a.kind is float:
            return self.let(f"fcmp {'u' if order == 'ne' else 'o'}{order} {a}, {b.name}", bool)
        sign = "" if order in ("eq", "ne") else "s" if a.kind is int else "u"
        return self.let(f"icmp {sign}{order} {a}, {b.name}", bool)

    def select(self, condition: _Typed, a: _Typed, b: _Typed) -> _Typed:
        a, b = self.alike(a, b, a.kind)
        return self.let(f"select {condition}, {a}, {b}", a.kind)

    def libm(self, name: str, *operands: _Typed) -> _Typed:
        self.code.module.declare(name, "double", ["double"] * len(operands), "memory(none)")
        given = ", ".join(str(self.cast(operand, float)) for operand in operands)
        return self.let(f"call double @{name}({given})", float)

    def negative(self, x: _Typed) -> _Typed:
        if x.kind is float:
            return self.let(f"fneg {x}", float)
        return self.binary(ast.Sub, self.constant(0), x)

    def binary(self, op: type, a: _Typed, b: _Typed) -> _Typed:
        a, b = self.alike(a, b, float if op is ast.Div else int)
        if op in _ARITHMETIC:
            name = f"f{_ARITHMETIC[op]}{self.flags}" if a.kind is float else _ARITHMETIC[op]
            return self.let(f"{name}{' nsw' * (a.kind is int)} {a}, {b.name}", a.kind)
        if op is ast.Pow and a.kind is float:
            return self.libm("pow", a, b)
        if op is ast.Mod:
            zero, name = self.constant(0), {float: "frem", int: "srem"}.get(a.kind, "urem")
            rest = self.let(f"{name} {a}, {b.name}", a.kind)
            is_past = self.select(
                self.compare("lt", b, zero), *(self.compare(o, rest, zero) for o in ("gt", "lt"))
            )
            return self.select(is_past, self.binary(ast.Add, rest, b), rest)
        if op is ast.FloorDiv and a.kind is int:
            multiple = self.binary(ast.Sub, a, self.binary(ast.Mod, a, b))
            return self.let(f"sdiv {multiple}, {b.name}", int)
        if a.kind is not float and (op in _BITWISE or op is ast.RShift):
            name = _BITWISE.get(op, "ashr" if a.kind is int else "lshr")
            return self.let(f"{name} {a}, {b.name}", a.kind)
        raise TypeError(f"there is no {op.__name__} of {a.kind}")

    def built_in(self, function: object, given: list[_Typed]) -> _Typed | None:
        first = given[0]
        if function in _CASTS:
            return self.cast(first, _CASTS[function])
        if function in _LIBM:
            return self.libm(_LIBM[function], *given)
        if function in (min, max, np.minimum):
            a, b = given
            return self.select(self.compare("gt" if function is max else "lt", b, a), b, a)
        if function is abs and first.kind is float:
            return self.libm("llvm.fabs.f64", first)
        if function is math.isfinite:
            return self.compare("lt", self.libm("llvm.fabs.f64", first), self.constant(math.inf))
        if function in (floats_at, call):
            address = self.let(f"inttoptr {first} to ptr", Floats)
            if function is floats_at:
                return address
            return self.let(f"call i64 {address.name}({', '.join(map(str, given[1:]))})", int)
        return None


class _Translation(_Operations):
    """Of one function. `defined` has the name and the type of result of those in the module."""

    def __init__(self, module: Module, defined: dict[object, _Typed]) -> None:
        super().__init__(Code(module))
        self.module, self.defined = module, defined
        self.variables: dict[str, _Typed] = {}
        self.result: Any = None
        self.turn_ends: list[str] = []  # the labels for `continue`
        self.access = (
            ""  # LLVM's mark on the loads and stores of a loop whose turns are independent
        )

    def define(self, function: Any, kinds: tuple, is_exported: bool = False) -> _Typed:
        self.function, code = function, self.code
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        self.globals = function.__globals__ | dict(zip(function.__code__.co_freevars, cells))
        if is_vectorised := hasattr(function, "is_vectorised"):
            self.flags, self.access = " reassoc contract nsz", ", !llvm.access.group !0"
            self.module.parts["!0"] = "!0 = distinct !{}"
        definition = _definitions(function.__module__)[function.__code__.co_firstlineno]
        names = [parameter.arg for parameter in definition.args.args]
        parameters = [_Typed(f"%a{place}", kind) for place, kind in enumerate(kinds)]
        for name, parameter in zip(names, parameters, strict=True):
            self._assign(ast.Name(name), parameter)
        self._block(definition.body[ast.get_docstring(definition) is not None :])
        code.do("unreachable" if self.result else "ret void")
        name = f"{function.__name__}.{len(self.defined)}"
        head = f"{_llvm(self.result)} @{name}({', '.join(map(str, parameters))}) nounwind"
        head = f"define {'internal ' * (not is_exported)}{head}{' noinline' * is_vectorised} {{"
        self.module.parts[name] = "\n".join([head, *code.variables, *code.lines, "}"])
        self.module.exports += [name] * is_exported
        return _Typed(f"@{name}", self.result)

    def _refuse(self, node: ast.AST) -> NoReturn:
        raise TypeError(f"cannot translate `{ast.unparse(node)}` in {self.function.__name__}")

    # Memory

    def _place(self, node: ast.expr) -> _Typed:
        match node:
            case ast.Name(name):
                return self.variables[name]
            case ast.Subscript(array, index):
                start = self._value(array)
                offset, kind = self.cast(self._value(index), int), _ELEMENTS[start.kind]
                return _Typed(self.code.floats_on(start.name, offset.name), kind)
            case ast.Attribute(record, name):
                fields = _fields((start := self._value(record)).kind)
                return _Typed(self.code.floats_on(start.name, [*fields].index(name)), fields[name])
        self._refuse(node)

    def _load(self, place: _Typed) -> _Typed:
        return self.let(f"load {_llvm(place.kind)}, ptr {place.name}{self.access}", place.kind)

    def _store(self, place: _Typed, value: _Typed) -> None:
        self.code.do(f"store {self.widened(value, place.kind)}, ptr {place.name}{self.access}")

    def _variable(self, kind: Any) -> _Typed:
        return _Typed(self.code.variable(_llvm(kind)), kind)

    def _assign(self, target: ast.expr, value: _Typed) -> None:
        if isinstance(target, ast.Name) and target.id not in self.variables:
            self.variables[target.id] = self._variable(value.kind)
        self._store(self._place(target), value)

    # Expressions

    def _is_known(self, node: ast.expr) -> bool:
        """Whether it is made of globals and literals alone."""
        match node:
            case ast.Name(name):
                return name not in self.function.__code__.co_varnames
            case ast.Attribute(part) | ast.UnaryOp(_, part):
                return self._is_known(part)
            case ast.BinOp(left, _, right):
                return self._is_known(left) and self._is_known(right)
        return isinstance(node, ast.Constant)

    def _known(self, node: ast.expr) -> Any:
        return eval(compile(ast.Expression(node), "", "eval"), self.globals)

    def _truth(self, node: ast.expr) -> _Typed:
        return self.cast(self._value(node), bool)

    def _value(self, node: ast.expr) -> _Typed:
        if self._is_known(node):
            return self.constant(self._known(node))
        match node:
            case ast.Subscript(array, ast.Slice(ast.expr() as first, None, None)):
                start, offset = self._value(array), self.widened(self._value(first), int)
                return _Typed(self.code.floats_on(start.name, offset.name), start.kind)
            case ast.Name() | ast.Subscript() | ast.Attribute():
                return self._load(self._place(node))
            case ast.BinOp(left, op, right):
                return self.binary(type(op), self._value(left), self._value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.negative(self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.let(f"xor {self._truth(operand)}, true", bool)
            case ast.Compare(left, [op], [right]):
                return self.compare(_ORDERS[type(op)], self._value(left), self._value(right))
            case ast.BoolOp(op, operands):
                return self._short_circuit(isinstance(op, ast.And), operands)
            case ast.IfExp(condition, then, otherwise):
                return self._conditional(self._truth(condition), then, otherwise)
            case ast.Call(ast.Attribute(number, "view"), [dtype], []):
                kind = _CASTS[self._known(dtype)]
                return self.let(f"bitcast {self._value(number)} to {_llvm(kind)}", kind)
            case ast.Call(function, arguments, []) if self._is_known(function):
                return self._call(self._known(function), list(map(self._value, arguments)))
        self._refuse(node)

    def _short_circuit(self, is_and: bool, operands: list[ast.expr]) -> _Typed:
        """Unlike Python's, its result is a truth."""
        result, end = self._variable(bool), self.code.label()
        for operand in operands:
            self._store(result, truth := self._truth(operand))
            self.code.leave_unless(self.compare("eq", truth, self.constant(is_and)).name, end)
        self.code.start(end)
        return self._load(result)

    def _conditional(self, condition: _Typed, then: ast.expr, otherwise: ast.expr) -> _Typed:
        places = []
        for is_taken, node in ((True, then), (False, otherwise)):
            with self._when(self.compare("eq", condition, self.constant(is_taken))):
                places.append(self._variable((value := self._value(node)).kind))
                self._store(places[-1], value)
        return self.select(condition, *map(self._load, places))

    def _call(self, function: Any, given: list[_Typed]) -> _Typed:
        if given and (result := self.built_in(function, given)):
            return result
        if not inspect.isfunction(function):
            raise TypeError(f"cannot translate {function}, which {self.function.__name__} calls")
        if (key := (function, tuple(value.kind for value in given))) not in self.defined:
            self.defined[key] = _Translation(self.module, self.defined).define(*key)
        text = f"call {(callee := self.defined[key])}({', '.join(map(str, given))})"
        if callee.kind:
            return self.let(text, callee.kind)
        self.code.do(text)
        return callee

    # Statements

    @contextmanager
    def _when(self, condition: _Typed) -> Iterator[None]:
        self.code.leave_unless(condition.name, end := self.code.label())
        yield
        self.code.start(end)

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _turn(self, body: list[ast.stmt]) -> None:
        self.turn_ends.append(self.code.label())
        self._block(body)
        self.code.start(self.turn_ends.pop())

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, list(map(self._value, values)), strict=True):
                    self._assign(target, value)
            case ast.Assign(targets, expression):
                value = self._value(expression)
                for target in targets:
                    self._assign(target, value)
            case ast.AugAssign(target, op, expression):
                old = self._load(place := self._place(target))
                self._store(place, self.binary(type(op), old, self._value(expression)))
            case ast.Expr(expression):
                self._value(expression)
            case ast.If(condition, then, otherwise):
                with self._when(truth := self._truth(condition)):
                    self._block(then)
                if otherwise:
                    with self._when(self.let(f"xor {truth}, true", bool)):
                        self._block(otherwise)
            case ast.While(condition, body, []):
                with self.code.repeating() as end:
                    self.code.leave_unless(self._truth(condition).name, end)
                    self._turn(body)
            case ast.For(target, ast.Tuple(values), body, []):
                for value in list(map(self._value, values)):
                    self._assign(target, value)
                    self._turn(body)
            case ast.For(target, ast.Call(ast.Name("range"), limits, []), body, []):
                self._count(target, [self.widened(self._value(x), int) for x in limits], body)
            case ast.Continue():
                self.code.do(f"br label %{self.turn_ends[-1]}\n{self.code.label()}:")
            case ast.Return(ast.expr() as expression):
                value = self._value(expression)
                self.result = self.result or value.kind
                self.code.do(f"ret {self.widened(value, self.result)}\n{self.code.label()}:")
            case _:
                self._refuse(node)

    def _count(self, target: ast.expr, limits: list[_Typed], body: list[ast.stmt]) -> None:
        code, zero, counter = self.code, self.constant(0), self._variable(int)
        first, last, step = [*[zero] * (len(limits) == 1), *limits, self.constant(1)][:3]
        head, end, mark = code.label(), code.label(), ""
        self._store(counter, first)
        code.start(head)
        index = self._load(counter)
        below, above = (self.compare(order, index, last) for order in ("lt", "gt"))
        code.leave_unless(self.select(self.compare("gt", step, zero), below, above).name, end)
        self._assign(target, index)
        self._turn(body)
        self._store(counter, self.binary(ast.Add, index, step))
        if self.access:
            loop, promise = f"!{len(self.module.parts)}", '!{!"llvm.loop.parallel_accesses", !0}'
            self.module.parts[loop] = f"{loop} = distinct !{{{loop}, {promise}}}"
            mark = f", !llvm.loop {loop}"
        code.do(f"br label %{head}{mark}\n{end}:")
