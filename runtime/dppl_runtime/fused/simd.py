"""The code of a fused loop over rows, which takes a vector of rows at a time, and of a recurrence.

Code depends on a loop's form alone. Sizes and places in memory come as its integers.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from dppl_runtime.fused.codegen import Argument, Code, Value
from dppl_runtime.graphs.graph import Function

WIDTH = 8  # rows; a shorter loop takes one at a time


class RowLoop(NamedTuple):
    """Its integers are the number of rows, the scratch, and then those of each source and target.

    | source | integers | target | integers |
    |---|---|---|---|
    | `scalar`, `row` | its place | `row`, `total` | its place |
    | `gather` | the array's, the index's | `scatter` | the array's, the index's, the array's size |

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
        targets, totals = [], dict[int, str]()
        for at, kind in enumerate(self.targets):
            targets.append(integers.addresses(1 + (kind == "scatter")))
            if kind == "total":
                code.store(totals.setdefault(at, code.variable(code.float)), code.constant(0))
            elif kind == "scatter":
                _clear(code, targets[-1][0], integers.next())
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
            for at, value in enumerate(code.inline(self.function, arguments)):
                if self.targets[at] == "row":
                    code.store(code.floats_on(targets[at][0], row), value)
                    continue
                term = f"{code.float} {code.number(value)}"
                term = code.let(
                    f"select {code.mask} {is_new}, {term}, {code.float} zeroinitializer"
                )
                if at in totals:
                    before = code.load(totals[at]).name
                    code.store(totals[at], Value(code.let(f"fadd {code.float} {before}, {term}")))
                else:
                    for lane, address in enumerate(_indexed(code, row, *targets[at])):
                        _add(code, address, _lane(code, term, lane))
        for at, variable in totals.items():
            total = code.load(variable).name
            terms = [_lane(code, total, lane) for lane in range(code.width)]
            while len(terms) > 1:
                terms = [code.let(f"fadd double {a}, {b}") for a, b in zip(terms[::2], terms[1::2])]
            code.do(f"store double {terms[0]}, ptr {targets[at][0]}")
        code.do("ret i64 0")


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
    return code.let(f"fptosi double {code.let(f'load double, ptr {address}')} to i64")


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


def _indexed(code: Code, row: str, array: str, index: str) -> list[str]:
    """For each lane, the address of the entry that its index names."""
    first = code.floats_on(index, row)
    places = [_integer(code, code.floats_on(first, lane)) for lane in range(code.width)]
    return [code.floats_on(array, place) for place in places]


def _read(code: Code, row: str, array: str, index: str = "") -> Value:
    if not index:
        return code.load(code.floats_on(array, row))
    addresses = _indexed(code, row, array, index)
    return _vector(code, [code.let(f"load double, ptr {address}") for address in addresses])


def _add(code: Code, address: str, term: str) -> None:
    total = code.let(f"fadd double {code.let(f'load double, ptr {address}')}, {term}")
    code.do(f"store double {total}, ptr {address}")


def _clear(code: Code, array: str, size: str) -> None:
    code.module.declare("llvm.memset.p0.i64", "void", ["ptr", "i8", "i64", "i1"])
    code.do(f"call void @llvm.memset.p0.i64(ptr {array}, i8 0, i64 {code.linear(size, 8)}, i1 0)")
