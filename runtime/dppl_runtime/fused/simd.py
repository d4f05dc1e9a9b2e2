"""The code of a fused loop over rows, which takes a vector of rows at a time, and of a recurrence.

Code depends on a loop's form alone. Sizes and places in memory come as its integers.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from dppl_runtime.fused.codegen import Argument, Code, Value
from dppl_runtime.graphs.graph import Function

WIDTH = 8  # rows; a shorter loop takes one at a time
# An index is stored as this float plus itself. Its low bits are then the integer, which takes a
# tenth of the time of a conversion to read.
INDEX_BIAS = 2.0**52


class RowLoop(NamedTuple):
    """Its integers are the number of rows, the scratch, and then those of each source and target.

    | kind | integers |
    |---|---|
    | `scalar`, `row`, `total` | its place |
    | `gather` | those of the array and the index |
    | `scatter` | the same, and the array's size |
    | `bins` | the same, and the place of a vector for each entry |

    `bins` is a scatter with sums for each lane, so that neighbouring rows of one group need not
    wait for each other.

    The last vector ends with the last row. So it may overlap the one before it, and nothing is
    read or computed that no row asks for; sums leave out the rows that they have had.
    """

    function: Function
    sources: tuple[str, ...]
    targets: tuple[str, ...]
    width: int

    def write(self, code: Code) -> None:
        integers = _Integers(code)
        size = integers.next()
        code.do(f"%scratch = getelementptr double, ptr %memory, i64 {integers.next()}")
        sources = [integers.addresses(1 + (kind == "gather")) for kind in self.sources]
        shared = {
            at: _spread(code, sources[at][0])
            for at, kind in enumerate(self.sources)
            if kind == "scalar"
        }
        targets = [_Target(code, kind, integers) for kind in self.targets]
        last = code.linear(size, 1, -code.width)
        with code.counting(0, size, code.width) as due:
            row = code.let(
                f"select i1 {code.let(f'icmp slt i64 {due}, {last}')}, i64 {due}, i64 {last}"
            )
            is_new = _from_lane(code, code.linear(row, -1, due))
            arguments: list[Argument] = [
                shared.get(at) or partial(_read, code, row, *source)
                for at, source in enumerate(sources)
            ]
            for target, value in zip(targets, code.inline(self.function, arguments)):
                target.take(value, row, is_new)
        for target in targets:
            target.finish()
        code.do("ret i64 0")


class _Target:
    """The code before the loop, in it, and after it, for one result."""

    def __init__(self, code: Code, kind: str, integers: _Integers) -> None:
        self.code, self.kind, (self.address,) = code, kind, integers.addresses(1)
        if kind == "total":
            self.sums = code.variable(code.float)
            code.store(self.sums, code.constant(0))
        elif kind != "row":
            (self.index,), self.size = integers.addresses(1), integers.next()
            self.sums = integers.addresses(1)[0] if kind == "bins" else self.address
            _clear(code, self.sums, code.linear(self.size, code.width if kind == "bins" else 1))

    def take(self, value: Value, row: str, is_new: str) -> None:
        code = self.code
        if self.kind == "row":
            return code.store(code.floats_on(self.address, row), value)
        kind = code.float
        term = code.let(
            f"select {code.mask} {is_new}, {kind} {code.number(value)}, {kind} zeroinitializer"
        )
        if self.kind == "total":
            total = code.let(f"fadd {kind} {code.load(self.sums).name}, {term}")
            return code.store(self.sums, Value(total))
        for lane, place in enumerate(_places(code, row, self.index)):
            place = code.linear(place, code.width, lane) if self.kind == "bins" else place
            _add(code, code.floats_on(self.sums, place), _lane(code, term, lane))

    def finish(self) -> None:
        code = self.code
        if self.kind == "total":
            _store_sum(code, self.sums, self.address)
        elif self.kind == "bins":
            with code.counting(0, self.size) as entry:
                _store_sum(code, code.row(self.sums, entry), code.floats_on(self.address, entry))


class Recurrence(NamedTuple):
    """A `scan`. Its integers are the number of folds, the scratch, the place of their offsets, the
    place and the stride of each operand, and the place of each result.

    A step that solves is a program of the machine. Then come its code, its integers, and the place
    of its memory, which starts with its inputs and its outputs.
    """

    step: Function
    is_reversed: bool
    width: int = 1

    @property
    def is_program(self) -> bool:
        return "solve" in self.step.ops

    def write(self, code: Code) -> None:
        integers, count = _Integers(code), len(self.step.outputs)
        folds = integers.next()
        code.do(f"%scratch = getelementptr double, ptr %memory, i64 {integers.next()}")
        (offsets,) = integers.addresses(1)
        operands = [(*integers.addresses(1), integers.next()) for _ in range(self.step.arity)]
        results, state = integers.addresses(count), [code.variable("double") for _ in range(count)]

        def read(place: int, row: str) -> Value:
            address, stride = operands[place]
            return code.load(code.floats_on(address, code.linear(row, stride)))

        with code.counting(0, folds) as fold:
            first, end = (
                _integer(code, code.floats_on(offsets, code.linear(fold, 1, k))) for k in (0, 1)
            )
            mirror = code.linear(first, 1, code.linear(end, 1, -1))
            for place, variable in enumerate(state):
                code.store(variable, read(place, fold))
            with code.counting(first, end) as turn:
                row = code.linear(turn, -1, mirror) if self.is_reversed else turn
                before = list(map(code.load, state))
                for result, value in zip(results, before):
                    code.store(code.floats_on(result, row), value)
                given = before + [read(place, row) for place in range(count, self.step.arity)]
                for variable, value in zip(state, self._step(code, integers, given)):
                    code.store(variable, value)
        code.do("ret i64 0")

    def _step(self, code: Code, integers: _Integers, given: list[Value]) -> list[Value]:
        if not self.is_program:
            return code.inline(self.step, given)
        function, program = (code.let(f"inttoptr i64 {integers.next()} to ptr") for _ in range(2))
        (memory,) = integers.addresses(1)
        for place, value in enumerate(given):
            code.store(code.floats_on(memory, place), value)
        code.do(f"call i64 {function}(ptr {memory}, ptr {program})")
        places = range(len(given), len(given) + len(self.step.outputs))
        return [code.load(code.floats_on(memory, place)) for place in places]


class _Integers:
    """Those that an instruction is given, one after the other."""

    def __init__(self, code: Code) -> None:
        self._code, self._taken = code, 0

    def next(self) -> str:
        self._taken += 1
        return self._code.get("%given", self._taken - 1)

    def addresses(self, count: int) -> list[str]:
        return [self._code.floats_on("%memory", self.next()) for _ in range(count)]


def _integer(code: Code, address: str) -> str:
    return code.let(f"and i64 {code.get(address)}, {2**32 - 1}")


def _store_sum(code: Code, vector: str, target: str) -> None:
    terms = [_lane(code, code.load(vector).name, lane) for lane in range(code.width)]
    while len(terms) > 1:
        terms = [code.let(f"fadd double {a}, {b}") for a, b in zip(terms[::2], terms[1::2])]
    code.do(f"store double {terms[0]}, ptr {target}")


def _lane(code: Code, vector: str, lane: int) -> str:
    return (
        code.let(f"extractelement {code.float} {vector}, i32 {lane}") if code.width > 1 else vector
    )


def _vector(code: Code, scalars: list[str]) -> Value:
    vector = "poison"
    for lane, scalar in enumerate(scalars if code.width > 1 else ()):
        vector = code.let(f"insertelement {code.float} {vector}, double {scalar}, i32 {lane}")
    return Value(vector if code.width > 1 else scalars[0])


def _spread(code: Code, address: str) -> Value:
    return _vector(code, [code.let(f"load double, ptr {address}")] * code.width)


def _from_lane(code: Code, first: str) -> str:
    """The mask of the lanes from this one on."""
    if code.width == 1:
        return "true"
    bits = code.let(f"shl i{code.width} -1, {code.let(f'trunc i64 {first} to i{code.width}')}")
    return code.let(f"bitcast i{code.width} {bits} to {code.mask}")


def _places(code: Code, row: str, index: str) -> list[str]:
    first = code.floats_on(index, row)
    return [_integer(code, code.floats_on(first, lane)) for lane in range(code.width)]


def _read(code: Code, row: str, array: str, index: str = "") -> Value:
    if not index:
        return code.load(code.floats_on(array, row))
    addresses = [code.floats_on(array, place) for place in _places(code, row, index)]
    return _vector(code, [code.let(f"load double, ptr {address}") for address in addresses])


def _add(code: Code, address: str, term: str) -> None:
    total = code.let(f"fadd double {code.let(f'load double, ptr {address}')}, {term}")
    code.do(f"store double {total}, ptr {address}")


def _clear(code: Code, array: str, size: str) -> None:
    code.module.declare("llvm.memset.p0.i64", "void", ["ptr", "i8", "i64", "i1"])
    code.do(f"call void @llvm.memset.p0.i64(ptr {array}, i8 0, i64 {code.linear(size, 8)}, i1 0)")
