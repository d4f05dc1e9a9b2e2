"""The loops around a try at a step: over tries, end times, and blocks of lanes.

A block's slots, carry and tape are arrays with a vector in each row. The row before the carry
counts the stretches done, so a solve can be left after any try, and taken up again.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from dppl_runtime.fused.codegen import Code, Module, Value
from dppl_runtime.fused.ticks import FIRST_STATE, Place, Plan, Routine, Ticks, ticks_of
from dppl_runtime.graphs.graph import SWITCHES
from dppl_runtime.solvers.stepping import is_on_a_grid

_DECISIONS = {*SWITCHES, *SWITCHES.values(), "eq", "ne", "trunc", "wiener"}
_TRIES_BETWEEN_LOOKS = 256  # at the flag that asks to stop

_BEGIN = (
    "i64 @(ptr %memory, ptr %places, i64 %rows, i64 %lane, ptr noalias %slot, ptr noalias %head)"
)
_ADVANCE = (
    "i64 @(ptr noalias %slot, ptr noalias %head, ptr noalias %results, i64 %stride, i64 %ends, "
    "ptr noalias %scratch, ptr noalias %tapes, i64 %budget) noinline"
)
_RETREAT = (
    "i64 @(ptr noalias %slot, ptr noalias %tapes, i64 %count, ptr noalias %dresults, i64 %stride, "
    "ptr noalias %dslot, ptr noalias %dcarry, ptr noalias %scratch)"
)


class Blocks(NamedTuple):
    """The first integers that a whole solve takes. Offsets count floats from its memory's start."""

    places: int  # the address of a pair for each row of slots: its offset, and 1 if lanes differ
    rows: int
    ends: int
    results: int  # by end time, component and lane; then the report
    lanes: int  # a whole number of blocks
    first: int
    last: int
    work: int
    stop: int  # the address of a flag


class Native(NamedTuple):
    functions: dict[str, int]
    width: int
    carry: int  # rows, with the one before it
    tape: int
    scratch: int  # floats

    def work(self, rows: int) -> int:
        """The floats that `run` needs."""
        return (rows + self.carry) * self.width + self.scratch


def _is_smooth(plan: Plan) -> bool:
    """Whether no decision, such as a guard against 0, can hang on the last digit of a result."""
    is_fixed = is_on_a_grid(plan.method, plan.equations) and not plan.equations.ok
    return is_fixed and plan.equations.function.ops.isdisjoint(_DECISIONS)


@cache
def native(plan: Plan, width: int, is_reversed: bool = False) -> Native:
    from dppl_runtime.fused.linking import link

    ticks, module = ticks_of(plan), Module(width, _is_smooth(plan))
    with module.function("begin", _BEGIN) as code:
        _begin(code, ticks)
    with module.function("advance", _ADVANCE) as code:
        _advance(code, ticks, is_reversed)
    if is_reversed:
        with module.function("retreat", _RETREAT) as code:
            _retreat(code, ticks)
    else:
        with module.function("run", "i64 @(ptr %memory, ptr %given)") as code:
            _run(code, 1 + ticks.rows)
    tape = 1 + len(ticks.tape) if is_reversed else 0
    return Native(link(module), width, 1 + ticks.rows, tape, module.scratch)


_Arrays = dict[str, str | Callable[[int], str]]  # the address of the first row, or of each


def _perform(code: Code, routine: Routine, arrays: _Arrays) -> list[Value]:
    def address(place: Place) -> str:
        array = arrays[place[0]]
        return array(place[1]) if callable(array) else code.row(array, place[1])

    loads = [partial(lambda place: code.load(address(place)), p) for p in routine.sources]
    outputs = code.inline(routine.function, loads)
    for place, value in zip(routine.targets, outputs):
        code.store(address(place), value)
    return outputs[len(routine.targets) :]


def _times(code: Code, plan: Plan, slots: str, index: str) -> tuple[str, str]:
    start = code.row(slots, code.linear(index, plan.copies, plan.first_time * plan.copies))
    return start, code.row(start, plan.copies)


def _strided(code: Code, array: str, index: str, width: int) -> Callable[[int], str]:
    first = code.floats_on(array, code.linear(code.linear(index, width), "%stride"))
    return lambda row: code.floats_on(first, code.linear(row, "%stride"))


def _begin(code: Code, ticks: Ticks) -> None:
    with code.counting(0, "%rows") as row:
        offset, varies = (code.get("%places", code.linear(row, 2, part)) for part in (0, 1))
        source = code.floats_on("%memory", code.linear(varies, "%lane", offset))
        code.store(code.row("%slot", row), code.load(source))
    code.put("%head", 0)
    _perform(code, ticks.begin, {"slot": "%slot", "carry": code.row("%head", 1)})
    code.do("ret i64 0")


def _advance(code: Code, ticks: Ticks, records: bool) -> None:
    """Takes at most `budget` tries, and returns their number."""
    plan, taken, done = ticks.plan, code.variable("i64"), code.label()
    arrays: _Arrays = {"slot": "%slot", "carry": code.row("%head", 1)}
    code.put(taken, 0)
    with code.counting(code.get("%head"), "%ends") as index:
        arrays["start"], arrays["end"] = _times(code, plan, "%slot", index)
        with code.repeating() as arrived:
            count = code.get(taken)
            code.leave_unless(code.let(f"icmp slt i64 {count}, %budget"), done)
            code.put(taken, code.linear(count, 1, 1))
            if records:
                header = code.row("%tapes", code.linear(count, 1 + len(ticks.tape)))
                arrays["tape"] = code.row(header, 1)
            (goes_on,) = _perform(code, ticks.recording_tick if records else ticks.tick, arrays)
            again = code.anywhere(goes_on)
            if records:
                code.put(header, code.linear(index, 2, code.let(f"zext i1 {again} to i64")))
            code.leave_unless(again, arrived)
        arrays["result"] = _strided(code, "%results", index, plan.width)
        _perform(code, ticks.arrive, arrays)
        code.put("%head", code.linear(index, 1, 1))
    arrays["result"] = _strided(code, "%results", "%ends", plan.width)
    _perform(code, ticks.finish, arrays)
    code.start(done)
    code.do(f"ret i64 {code.get(taken)}")


def _retreat(code: Code, ticks: Ticks) -> None:
    plan, nothing = ticks.plan, code.variable(code.float)
    code.store(nothing, code.constant(0))
    with code.counting(0, "%count") as turn:
        count = code.linear(turn, -1, code.linear("%count", 1, -1))
        header = code.row("%tapes", code.linear(count, 1 + len(ticks.tape)))
        index = code.let(f"lshr i64 {code.get(header)}, 1")
        went_on = code.let(f"trunc i64 {code.get(header)} to i1")
        dresult = _strided(code, "%dresults", index, plan.width // 2)
        arrays: _Arrays = {
            "slot": "%slot",
            "carry": lambda row: code.row(header, 1 + ticks.tape["carry", row]),
            "known": lambda row: code.row(header, 1 + ticks.tape["known", row]),
            "dresult": lambda row: code.let(
                f"select i1 {went_on}, ptr {nothing}, ptr {dresult(row)}"
            ),
            "dslot": "%dslot",
            "dcarry": "%dcarry",
        }
        arrays["start"], arrays["end"] = _times(code, plan, "%slot", index)
        arrays["dstart"], arrays["dend"] = _times(code, plan, "%dslot", index)
        _perform(code, ticks.retreat, arrays)
    with code.counting(0, plan.equations.size * plan.copies) as row:  # in case this is the start
        state = code.row("%dslot", code.linear(row, 1, FIRST_STATE * plan.copies))
        code.store(state, code.load(code.row("%dcarry", row)))
    code.do("ret i64 0")


def _run(code: Code, carry: int) -> None:
    """Takes `Blocks` and a budget of tries, and returns the first lane that is not done."""
    given = {name: code.get("%given", i) for i, name in enumerate([*Blocks._fields, "budget"])}
    places, stop = (code.let(f"inttoptr i64 {given[name]} to ptr") for name in ("places", "stop"))
    slots = code.floats_on("%memory", given["work"])
    head = code.row(slots, given["rows"])
    scratch, left, reached = code.row(head, carry), code.variable("i64"), code.variable("i64")
    code.put(left, given["budget"])
    interrupted = code.label()
    with code.counting(given["first"], given["last"], code.width) as lane:
        code.put(reached, lane)
        arguments = f"ptr %memory, ptr {places}, i64 {given['rows']}, i64 {lane}"
        code.do(f"call i64 @begin({arguments}, ptr {slots}, ptr {head}) noinline")
        results = code.floats_on("%memory", code.linear(lane, 1, given["results"]))
        with code.repeating() as finished:
            is_wanted = code.let(f"icmp eq i64 {code.let(f'load volatile i64, ptr {stop}')}, 0")
            code.leave_unless(is_wanted, interrupted)
            code.leave_unless(code.let(f"icmp sgt i64 {code.get(left)}, 0"), interrupted)
            taken = code.let(
                f"call i64 @advance(ptr {slots}, ptr {head}, ptr {results}, i64 {given['lanes']}, "
                f"i64 {given['ends']}, ptr {scratch}, ptr null, i64 {_TRIES_BETWEEN_LOOKS})"
            )
            code.put(left, code.linear(taken, -1, code.get(left)))
            code.leave_unless(code.let(f"icmp slt i64 {code.get(head)}, {given['ends']}"), finished)
    code.put(reached, given["last"])
    code.start(interrupted)
    code.do(f"ret i64 {code.get(reached)}")
