"""The machine's own instructions. Each takes its memory, and integers that say what to do there."""

import threading
from collections.abc import Iterable
from functools import cache, partial
from typing import NamedTuple

from dppl_runtime.fused.codegen import Code, Module, Value
from dppl_runtime.fused.linking import link
from dppl_runtime.fused.simd import Recurrence, RowLoop
from dppl_runtime.graphs.graph import Function

_ENTRY = "i64 @(ptr %memory, ptr %given)"
_PARTIAL_SUMS = 4  # so that an addition need not wait for the one before
SCRATCH = -1  # stands for the place of the scratch, until the code is compiled
FORTRAN_ARGUMENTS = 13  # the most that a routine takes; it does not look at further ones


class Rolled(NamedTuple):
    """A loop over scalars. It takes a count, the scratch, where its results go, and then the
    places of each round's operands."""

    function: Function
    shared: tuple[int, ...]  # the operands that are the same in all rounds
    width: int = 1

    def write(self, code: Code) -> None:
        _loop(code, self.function, self.shared)


Form = Rolled | RowLoop | Recurrence
_lock = threading.Lock()
_loops: dict[Form, tuple[int, int]] = {}


def loops(forms: Iterable[Form]) -> dict[Form, tuple[int, int]]:
    """For each form, the address of its code and the floats of scratch that it needs."""
    with _lock:
        new = [form for form in dict.fromkeys(forms) if form not in _loops]
        for width in {form.width for form in new}:
            module = Module(width, simd_math=width > 1)
            module.branches = True
            named = {f"loop{at}": f for at, f in enumerate(f for f in new if f.width == width)}
            for name, form in named.items():
                with module.function(name, _ENTRY) as code:
                    form.write(code)
            addresses = link(module, is_plain=True)
            _loops.update({form: (addresses[name], module.scratch) for name, form in named.items()})
        return _loops


def _operand(code: Code, row: str, place: int | str) -> Value:
    return code.load(code.floats_on("%memory", code.get(row, place)))


def _hoisted(function: Function, shared: tuple[int, ...]) -> tuple[Function, Function]:
    """What depends on the shared operands alone, and the rest, which also takes those results."""
    graph, inputs, outputs = function.opened()
    own = [inputs[place] for place in shared]
    fixed, found = set(own), list[int]()
    for number, (op, operands, detail) in enumerate(function.nodes):
        if op == "constant" or detail is None and fixed.issuperset(operands):
            fixed.add(number)
        else:
            found += [x for x in operands if x in fixed and function.nodes[x][1]]
    found = list(dict.fromkeys(found))
    return graph.function(own, found), graph.function(inputs + found, outputs)


def _loop(code: Code, function: Function, shared: tuple[int, ...]) -> None:
    (before, rest), first = _hoisted(function, shared), code.floats_on("%given", 3)
    known = {place: _operand(code, first, place) for place in shared}
    hoisted = code.inline(before, list(known.values()))
    results = code.floats_on("%memory", code.get("%given", 2))
    code.do(f"%scratch = getelementptr double, ptr %memory, i64 {code.get('%given', 1)}")
    with code.counting(0, code.get("%given")) as index:
        row = code.floats_on("%given", code.linear(index, function.arity, 3))
        operands = [known.get(p) or partial(_operand, code, row, p) for p in range(function.arity)]
        for place, value in enumerate(code.inline(rest, [*operands, *hoisted])):
            offset = code.linear(index, len(function.outputs), place)
            code.store(code.floats_on(results, offset), value)
    code.do("ret i64 0")


def _sums(code: Code) -> None:
    """Takes a count, where the results go, and then for each its number of terms and those."""
    results, place = code.floats_on("%memory", code.get("%given", 1)), code.variable("i64")
    totals = [code.variable("double") for _ in range(_PARTIAL_SUMS)]
    code.put(place, 2)
    with code.counting(0, code.get("%given")) as index:
        first = code.linear(code.get(place), 1, 1)
        last = code.linear(first, 1, code.get("%given", code.get(place)))
        for total in totals:
            code.store(total, code.constant(0))
        with code.counting(first, last, _PARTIAL_SUMS) as term:
            for offset, total in enumerate(totals):
                value = _operand(code, "%given", code.linear(term, 1, offset)).name
                code.store(total, Value(code.let(f"fadd double {code.load(total).name}, {value}")))
        result = code.load(totals[0]).name
        for total in totals[1:]:
            result = code.let(f"fadd double {result}, {code.load(total).name}")
        code.store(code.floats_on(results, index), Value(result))
        code.put(place, last)
    code.do("ret i64 0")


def terms(offsets: list[int], zero: int) -> list[int]:
    """One sum's integers."""
    padding = [zero] * (-len(offsets) % _PARTIAL_SUMS)
    return [len(offsets) + len(padding), *offsets, *padding]


def _program(code: Code) -> None:
    """Takes a count, and then the address and the integers of each instruction."""
    with code.counting(0, code.get("%given")) as index:
        function, given = (
            code.let(f"inttoptr i64 {code.get('%given', code.linear(index, 2, part))} to ptr")
            for part in (1, 2)
        )
        code.do(f"call i64 {function}(ptr %memory, ptr {given})")
    code.do("ret i64 0")


def _each(code: Code) -> None:
    """Takes a count, a program, and the address and width of the rows of its inputs and outputs."""
    program, inputs, outputs = (
        code.let(f"inttoptr i64 {code.get('%given', place)} to ptr") for place in (1, 2, 4)
    )
    taken, given = code.get("%given", 3), code.get("%given", 5)

    def copy(source: str, target: str, count: str) -> None:
        with code.counting(0, count) as index:
            code.store(code.floats_on(target, index), code.load(code.floats_on(source, index)))

    with code.counting(0, code.get("%given")) as row:
        copy(code.floats_on(inputs, code.linear(row, taken)), "%memory", taken)
        code.do(f"call i64 @program(ptr %memory, ptr {program})")
        target = code.floats_on(outputs, code.linear(row, given))
        copy(code.floats_on("%memory", taken), target, given)
    code.do("ret i64 0")


def _fortran(code: Code) -> None:
    """Takes a routine, and for each argument whether it is in the memory, and its place there or
    else its address, in bytes."""
    memory, arguments = code.let("ptrtoint ptr %memory to i64"), []
    for place in range(1, 2 * FORTRAN_ARGUMENTS, 2):
        address = code.linear(code.get("%given", place), memory, code.get("%given", place + 1))
        arguments.append(f"i64 {address}")
    routine = code.let(f"inttoptr i64 {code.get('%given')} to ptr")
    code.do(f"call void {routine}({', '.join(arguments)})")
    code.do("ret i64 0")


@cache
def fixed() -> dict[str, int]:
    module = Module(1)
    for write in (_sums, _program, _each, _fortran):
        with module.function(write.__name__.lstrip("_"), _ENTRY) as code:
            write(code)
    return link(module, is_plain=True)
