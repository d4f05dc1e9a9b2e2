"""The machine's own instructions. Each takes its memory, and integers that say what to do there."""

import threading
from collections.abc import Iterable
from functools import cache, partial

from dppl_runtime.fused.codegen import Code, Module, Value
from dppl_runtime.fused.linking import link
from dppl_runtime.graphs.graph import Function

_ENTRY = "i64 @(ptr %memory, ptr %given)"
_PARTIAL_SUMS = 4  # so that an addition need not wait for the one before

_lock = threading.Lock()
Body = tuple[Function, tuple[int, ...]]  # with the places of the operands that all rows share
_loops: dict[Body, tuple[int, int]] = {}


def loops(bodies: Iterable[Body]) -> dict[Body, tuple[int, int]]:
    """For each body, the address of its loop and the floats of scratch that it needs.

    A loop takes a count, where the results and the scratch go, and then each row's operands.
    """
    with _lock:
        module, new = Module(1), [f for f in dict.fromkeys(bodies) if f not in _loops]
        for index, body in enumerate(new):
            with module.function(f"loop{index}", _ENTRY) as code:
                _loop(code, *body)
        addresses = link(module, is_plain=True) if new else {}
        _loops.update({f: (addresses[f"loop{i}"], module.scratch) for i, f in enumerate(new)})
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
    results = code.floats_on("%memory", code.get("%given", 1))
    code.do(f"%scratch = getelementptr double, ptr %memory, i64 {code.get('%given', 2)}")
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


@cache
def fixed() -> dict[str, int]:
    module = Module(1)
    for name, write in (("sums", _sums), ("program", _program), ("each", _each)):
        with module.function(name, _ENTRY) as code:
            write(code)
    return link(module, is_plain=True)
