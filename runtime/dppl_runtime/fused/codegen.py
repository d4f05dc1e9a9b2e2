"""Graphs as LLVM's text, on vectors with an element for each lane.

It is made of operations and numbers alone, so nothing that a user wrote can become code.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple

from dppl_runtime.fused import elementary
from dppl_runtime.graphs.graph import SWITCHES, Function
from dppl_runtime.values.overflow import NEGLIGIBLE

_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "trunc": "trunc", "madd": "fmuladd"}
_LONGEST_BLOCK = 200  # instructions; the time to select machine code grows faster than a block
_PURE = "nounwind willreturn memory(none)"
_TABLES = """
define internal double @load(double %table, double %length, double %index) {
  %last = fsub double %length, 1.0
  %is_after = fcmp ogt double %index, 0.0
  %low = select i1 %is_after, double %index, double 0.0
  %is_before = fcmp olt double %low, %last
  %inside = select i1 %is_before, double %low, double %last
  %place = fadd double %table, %inside
  %floats = fptosi double %place to i64
  %bytes = shl i64 %floats, 3
  %address = inttoptr i64 %bytes to ptr
  %value = load double, ptr %address
  ret double %value
}
define internal double @search(double %table, double %length, double %x) {
entry:
  br label %halve
halve:
  %low = phi double [-1.0, %entry], [%new_low, %probe]
  %high = phi double [%length, %entry], [%new_high, %probe]
  %gap = fsub double %high, %low
  %is_wide = fcmp ogt double %gap, 1.0
  br i1 %is_wide, label %probe, label %found
probe:
  %wide = fptosi double %gap to i64
  %whole = lshr i64 %wide, 1
  %half = sitofp i64 %whole to double
  %middle = fadd double %low, %half
  %entry_there = call double @load(double %table, double %length, double %middle)
  %is_left = fcmp olt double %x, %entry_there
  %new_low = select i1 %is_left, double %low, double %middle
  %new_high = select i1 %is_left, double %middle, double %high
  br label %halve
found:
  ret double %low
}
"""


class Value(NamedTuple):
    name: str
    is_mask: bool = False


Argument = Value | Callable[[], Value]  # a load is written where its value is first needed


class Module:
    def __init__(self, width: int, contracts: bool = False, simd_math: bool = False) -> None:
        self.width = width
        self.simd_math = simd_math  # `elementary.py` for libm: quicker, but the last bit may differ
        self.flags = "contract " * contracts  # a product and a sum may be rounded once
        # Whether a rare case is a branch, for which a chain of operations need not wait.
        self.branches = False
        self.scratch = 0  # floats that its functions need behind their argument `%scratch`
        self.imports: set[str] = set()  # functions of libm or of `helpers.py`
        self.exports: list[str] = []
        self.parts: dict[str, str] = {}

    def text(self) -> str:
        return "\n".join(self.parts.values())

    def declare(self, name: str, result: str, parameters: Sequence[str], notes: str = "") -> None:
        self.parts[name] = f"declare {result} @{name}({', '.join(parameters)}) {notes}"

    @contextmanager
    def function(self, name: str, signature: str, is_exported: bool = True) -> Iterator[Code]:
        """`signature` has `@` for the name."""
        code = Code(self)
        yield code
        head = f"define {'' if is_exported else 'internal '}{signature.replace('@', f'@{name}')}"
        self.parts[name] = "\n".join([f"{head} {{", *code.variables, *code.lines, "}"])
        self.exports += [name] * is_exported


class Code:
    """The body of one function. Addresses and counts are plain strings."""

    def __init__(self, module: Module) -> None:
        self.module, self.width = module, module.width
        self.float, self.mask = (self._vector(kind) for kind in ("double", "i1"))
        self.variables: list[str] = []
        self.lines: list[str] = []
        self._numbers, self._block_start = count(), 0

    def _vector(self, kind: str) -> str:
        return f"<{self.width} x {kind}>" if self.width > 1 else kind

    def let(self, instruction: str) -> str:
        if len(self.lines) > self._block_start + _LONGEST_BLOCK:
            self._block_start = len(self.lines)
            self.start(self.label())
        self.lines.append(f"{(name := f'%v{next(self._numbers)}')} = {instruction}")
        return name

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    # Integers, memory and control

    def variable(self, kind: str) -> str:
        self.variables.append(f"{(name := f'%v{next(self._numbers)}')} = alloca {kind}")
        return name

    def get(self, address: str, index: int | str = 0) -> str:
        return self.let(f"load i64, ptr {self.floats_on(address, index)}")

    def put(self, address: str, integer: int | str) -> None:
        self.do(f"store i64 {integer}, ptr {address}")

    def linear(self, a: int | str, b: int | str, c: int | str = 0) -> str:
        """`a b + c`."""
        return self.let(f"add i64 {self.let(f'mul i64 {a}, {b}')}, {c}")

    def floats_on(self, address: str, offset: int | str) -> str:
        return self.let(f"getelementptr double, ptr {address}, i64 {offset}") if offset else address

    def row(self, address: str, index: int | str) -> str:
        """In an array with a vector in each row."""
        offset = index * self.width if isinstance(index, int) else self.linear(index, self.width)
        return self.floats_on(address, offset)

    def load(self, address: str) -> Value:
        return Value(self.let(f"load {self.float}, ptr {address}, align 8"))

    def store(self, address: str, value: Value) -> None:
        self.do(f"store {self.float} {self.number(value)}, ptr {address}, align 8")

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def start(self, label: str) -> None:
        self.do(f"br label %{label}\n{label}:")

    def leave_unless(self, condition: str, label: str) -> None:
        self.do(f"br i1 {condition}, label %{(on := self.label())}, label %{label}\n{on}:")

    @contextmanager
    def repeating(self) -> Iterator[str]:
        """An endless loop. It gives the label by which to leave it."""
        head, end = self.label(), self.label()
        self.start(head)
        yield end
        self.do(f"br label %{head}\n{end}:")

    @contextmanager
    def counting(self, first: int | str, last: int | str, step: int = 1) -> Iterator[str]:
        self.put(counter := self.variable("i64"), first)
        with self.repeating() as end:
            index = self.get(counter)
            self.leave_unless(self.let(f"icmp slt i64 {index}, {last}"), end)
            yield index
            self.put(counter, self.let(f"add i64 {index}, {step}"))

    # Numbers

    def constant(self, value: float) -> Value:
        text = f"0x{struct.pack('>d', value).hex().upper()}"
        return Value(f"splat (double {text})" if self.width > 1 else text)

    def number(self, value: Value) -> str:
        if value.is_mask:
            return self._select(value.name, self.constant(1).name, self.constant(0).name)
        return value.name

    def truth(self, value: Value) -> str:
        if value.is_mask:
            return value.name
        return self.let(f"fcmp une {self.float} {value.name}, zeroinitializer")

    def anywhere(self, value: Value) -> str:
        if self.width == 1:
            return self.truth(value)
        bits = self.let(f"bitcast {self.mask} {self.truth(value)} to i{self.width}")
        return self.let(f"icmp ne i{self.width} {bits}, 0")

    def _select(self, mask: str, a: str, b: str, kind: str = "") -> str:
        kind = kind or self.float
        return self.let(f"select {self.mask} {mask}, {kind} {a}, {kind} {b}")

    def _call(self, name: str, operands: Sequence[str]) -> str:
        given = ", ".join(f"{self.float} {operand}" for operand in operands)
        return self.let(f"call {self.float} @{name}({given})")

    def _intrinsic(self, op: str, *operands: str) -> str:
        name = f"llvm.{_INTRINSICS[op]}.{f'v{self.width}' * (self.width > 1)}f64"
        self.module.declare(name, self.float, [self.float] * len(operands))
        return self._call(name, operands)

    def inline(self, function: Function, arguments: Sequence[Argument]) -> list[Value]:
        values: list = []

        def value_of(number: int) -> Value:
            if callable(values[number]):
                values[number] = values[number]()
            return values[number]

        for op, operands, detail in function.nodes:
            given = [value_of(operand) for operand in operands]
            if op == "input":
                values.append(arguments[detail])
            elif op == "constant":
                values.append(self.constant(detail))
            elif op == "part":
                values.append(given[0][detail])
            elif op in _COMPOUND:
                values.append(_COMPOUND[op](self, detail, given))
            else:
                values.append(self._operation(SWITCHES.get(op, op), given))
        return [value_of(output) for output in function.outputs]

    def _operation(self, op: str, operands: list[Value]) -> Value:
        kind = self.float
        if op in ("detach", "fresh"):
            return operands[0]
        if op in ("and", "or", "not"):
            true = ["splat (i1 true)" if self.width > 1 else "true"] * (op == "not")
            a, b = [*map(self.truth, operands), *true]
            return Value(self.let(f"{'xor' if true else op} {self.mask} {a}, {b}"), True)
        if op == "select":
            is_mask = operands[1].is_mask and operands[2].is_mask
            a, b = map(self.truth if is_mask else self.number, operands[1:])
            return Value(self._select(self.truth(operands[0]), a, b, self.mask * is_mask), is_mask)
        numbers = list(map(self.number, operands))
        if op in _ARITHMETIC:
            return Value(
                self.let(f"{_ARITHMETIC[op]} {self.module.flags}{kind} {', '.join(numbers)}")
            )
        if op in _COMPARISONS:
            return Value(self.let(f"fcmp {_COMPARISONS[op]} {kind} {', '.join(numbers)}"), True)
        if op == "neg":
            return Value(self.let(f"fneg {kind} {numbers[0]}"))
        if op == "scale":
            return self._scale(*numbers)
        if op in _INTRINSICS:
            return Value(self._intrinsic(op, *numbers))
        if self.module.simd_math:
            is_digamma = op == "polygamma" and operands[0] == self.constant(0)
            if (name := "digamma" if is_digamma else op) in elementary.FUNCTIONS:
                return Value(self._call(_elementary(self.module, name), numbers[-1:]))
        return Value(self._call(_by_lane(self.module, op, len(numbers)), numbers))

    def _scale(self, a: str, b: str) -> Value:
        product, kind = self.let(f"fmul {self.float} {a}, {b}"), self.float
        tiny, far = self.constant(NEGLIGIBLE).name, self.constant(float("inf")).name
        is_lost = self.let(f"fcmp ueq {kind} {self._intrinsic('abs', product)}, {far}")
        if self.module.branches:
            self.store(result := self.variable(kind), Value(product))
            self.leave_unless(self.anywhere(Value(is_lost, True)), end := self.label())
        is_tiny = self.let(f"fcmp olt {kind} {self._intrinsic('abs', a)}, {tiny}")
        both = self.let(f"and {self.mask} {is_tiny}, {is_lost}")
        value = Value(self._select(both, "zeroinitializer", product))
        if not self.module.branches:
            return value
        self.store(result, value)
        self.do('call void asm sideeffect "", ""()')  # so that it is not made a select again
        self.start(end)
        return self.load(result)

    def _loop(self, body: Function, operands: list[Value]) -> list[Value]:
        size = len(body.outputs)
        places = [self.variable(self.float) for _ in range(size)]
        for place, value in zip(places, operands):
            self.store(place, value)
        with self.repeating() as end:
            go, *carried = map(self.load, places)
            self.leave_unless(self.anywhere(go), end)
            following = self.inline(body, carried + operands[size:])
            for place, new, old in zip(places, following, [go, *carried]):
                self.store(place, self._operation("select", [go, new, old]))
        return list(map(self.load, places[1:]))

    def _scratch(self, rows: int) -> str:
        self.module.scratch += rows * self.width
        return self.floats_on("%scratch", self.module.scratch - rows * self.width)

    def _helper(self, name: str, *arguments: str) -> None:
        self.module.imports.add(name)
        self.do(f"call void @{name}({', '.join(arguments)}, i64 {self.width})")
        self.module.declare(name, "void", [*(text.split()[0] for text in arguments), "i64"])

    def _factor(self, form: tuple, entries: list[Value]) -> tuple[str, int]:
        size, pattern = form
        name = f"pattern{len(self.module.parts)}"
        cells = ", ".join(
            f"i64 {x}" for x in [size, len(pattern), *(r * size + c for r, c in pattern)]
        )
        self.module.parts[name] = (
            f"@{name} = internal constant [{len(pattern) + 2} x i64] [{cells}]"
        )
        given, factors = self._scratch(len(entries)), self._scratch(size * (size + 3) + 1)
        for index, entry in enumerate(entries):
            self.store(self.row(given, index), entry)
        self._helper("lu_factor", f"ptr {given}", f"ptr @{name}", f"ptr {factors}")
        return factors, size

    def _linear(self, is_transposed: bool, operands: list) -> list[Value]:
        (factors, size), *right = operands
        vector = self._scratch(size)
        for index, entry in enumerate(right):
            self.store(self.row(vector, index), entry)
        flag = f"i64 {int(is_transposed)}"
        self._helper("lu_solve", f"ptr {factors}", f"ptr {vector}", f"i64 {size}", flag)
        return [self.load(self.row(vector, index)) for index in range(size)]


_COMPOUND: dict[str, Callable[..., object]] = {
    "loop": Code._loop,
    "implicit": lambda code, function, operands: operands,
    "factor": Code._factor,
    "linear": Code._linear,
}


def _elementary(module: Module, op: str) -> str:
    name, vector = f"{op}.simd", Code(module).float
    if name in module.parts:
        return name
    with module.function(name, f"{vector} @({vector} %x) {_PURE}", False) as code:
        result = elementary.FUNCTIONS[op](x := elementary.Lanes(code, "%x"))
        if op in elementary.NOT_FOR_NEGATIVES:
            is_negative, usual = x < 0, code.label()
            code.leave_unless(code.anywhere(Value(is_negative.name, True)), usual)
            scalar, *given = ("polygamma", code.constant(0).name) if op == "digamma" else (op,)
            slow = code._call(_by_lane(module, scalar, len(given) + 1), [*given, x.name])
            code.do(f"ret {is_negative.select(elementary.Lanes(code, slow), result)}\n{usual}:")
        code.do(f"ret {result}")
    return name


def _by_lane(module: Module, op: str, arity: int) -> str:
    """A function of scalars on vectors. Lanes that differ only in a direction share its result."""
    if op in ("load", "search"):
        module.parts["tables"] = _TABLES
    else:
        module.declare(op, "double", ["double"] * arity, _PURE)
        module.imports.add(op)
    name, vector = f"{op}.lanes", f"<{module.width} x double>"
    if module.width == 1 or name in module.parts:
        return op if module.width == 1 else name
    parameters = ", ".join(f"{vector} %a{place}" for place in range(arity))
    with module.function(name, f"{vector} @({parameters}) noinline {_PURE}", False) as code:
        given = [code.variable(vector) for _ in range(arity)]
        results = code.variable(vector)
        for place, address in enumerate(given):
            code.store(address, Value(f"%a{place}"))
        with code.counting(0, module.width) as lane:
            is_later = code.let(f"icmp sgt i64 {lane}, 0")
            before = code.linear(code.let(f"zext i1 {is_later} to i64"), -1, lane)
            is_same, compute, end = is_later, code.label(), code.label()
            for address in given:
                is_equal = code.let(
                    f"icmp eq i64 {code.get(address, lane)}, {code.get(address, before)}"
                )
                is_same = code.let(f"and i1 {is_same}, {is_equal}")
            target = code.floats_on(results, lane)
            code.leave_unless(is_same, compute)
            code.put(target, code.get(results, before))
            code.do(f"br label %{end}\n{compute}:")
            scalars = [code.let(f"load double, ptr {code.floats_on(x, lane)}") for x in given]
            result = code.let(f"call double @{op}({', '.join(f'double {x}' for x in scalars)})")
            code.do(f"store double {result}, ptr {target}")
            code.start(end)
        code.do(f"ret {vector} {code.load(results).name}")
    return name
