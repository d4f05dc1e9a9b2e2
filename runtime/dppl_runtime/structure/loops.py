"""Every loop of the language as one operation, `scan`, which is traced once if it can be."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial

from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.scans import ThroughAnArray
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.structure.arrays import Array, Column, Concatenated, Window, changed
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Known
from dppl_runtime.structure.events import Opaque
from dppl_runtime.structure.folds import Fold
from dppl_runtime.structure.rows import current_rows
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.structure.unknowns import Unknown
from dppl_runtime.values.kinds import Routine, SomeNumber, Value
from dppl_runtime.values.nests import Suffix

Step = Callable[[Value, Value], tuple[Value, Value]]  # the state and an element, to a state and one

# A loop that is met again and again, as in a recursion, is worth its own code only if it is long.
_OFTEN, _LONG = 64, 512
_LARGEST_STEP = 50_000  # nodes of a recurrence, with the loops in it unrolled
_MOST_PADDED, _WORTH_PEELING = 200, 32  # rounds


def model_trace() -> ModelTrace | None:
    """The model's trace, unless a right-hand side is being traced, or a handler sees each site."""
    trace = context.trace
    return trace if type(trace) is ModelTrace and context.run.is_innermost else None  # type: ignore[union-attr]


def length_of(sequence: Value) -> SomeNumber:
    return sequence.length if isinstance(sequence, Array) else len(sequence)


def is_long(sequence: Value) -> bool:
    """Whether a loop over it may be traced once."""
    if not ((trace := model_trace()) and isinstance(sequence, Array | list | range | Suffix)):
        return False
    return type(length := length_of(sequence)) is Known or length >= trace.shortest


def scan(step: Step, state: Value, sequence: Value, code: Hashable) -> tuple[Value, Value]:
    """The last state, and what each round gives. `code` tells the loop from others."""
    if type(sequence) is Unknown:
        return (unknown := sequence.using(step, state)), unknown
    rows = current_rows()

    def one_round(state: Value, index: SomeNumber, element: Value) -> tuple[Value, Value]:
        before = rows.latest
        try:
            rows.visit(sequence, index)
            return step(state, element)
        finally:
            rows.latest = before

    found = None
    if is_long(sequence) and (trace := model_trace()):
        array = as_array(trace, sequence)
        found = trace.effect(_as_a_whole, trace, one_round, state, array, code)
        if found is None and type(trace.uniform(array.length)) is Known:
            found = _padded(trace, one_round, state, array)
    if found is None:
        results = []
        for index, element in enumerate(sequence):
            state, result = one_round(state, index, element)
            results.append(result)
        found = state, results
    return found[0], rows.derived(found[1], sequence)


_Round = Callable[[Value, SomeNumber, Value], tuple[Value, Value]]


def _as_a_whole(
    trace: ModelTrace, one_round: _Round, state: Value, array: Array, code: Hashable
) -> tuple[Value, Value] | None:
    """If the loop cannot be traced once, its first round may show how the others can.

    It may give the state its lasting form, as from `None` to `Some`. Or it may hold code that
    cannot be traced even there, which is then unknown in all rounds.
    """
    found = _attempt(trace, one_round, state, array, code)
    if found or type(array.length) is not int or array.length < _WORTH_PEELING:
        return found
    count, outer = len(trace.events), trace.has_unknown_rows
    with suppress(Untraceable, DpplError), trace.tentatively() as rewind:
        state, first = trace.joined_paths(one_round, (state, 0, array.at(0)))
        try:
            trace.has_unknown_rows |= any(type(x) is Opaque for x in trace.events[count:])
            found = _attempt(
                trace, lambda state, at, x: one_round(state, at + 1, x), state, array[1:], (code,)
            )
        finally:
            trace.has_unknown_rows = outer
        if found:
            return found[0], Concatenated(as_array(trace, [first]), found[1])
        rewind()
    return None


def _attempt(
    trace: ModelTrace, one_round: _Round, state: Value, array: Array, code: Hashable
) -> tuple[Value, Value] | None:
    """None if the loop has to be unrolled, which then also meets any error of the program."""
    key, length = (code, trace.domain.depth), trace.uniform(array.length)
    trace.attempts[key] += 1
    if type(length) is int and length < (_LONG if trace.attempts[key] > _OFTEN else 1):
        return None
    if key not in trace.unrolled:
        try:
            with suppress(ThroughAnArray):
                return _once(trace, one_round, state, array)
            with trace.unrolling(_LARGEST_STEP):
                return _once(trace, one_round, state, array)
        except (Untraceable, DpplError) as reason:
            trace.unrolled[key] = reason.with_traceback(None)
    return None


def _once(trace: ModelTrace, one_round: _Round, state: Value, array: Array) -> tuple[Value, Value]:
    with trace.tentatively():
        with trace.looping(array.length) as domain:
            element = array.at(domain.counter)
            fold = Fold(trace, state)
            result = fold.run(lambda x: trace.joined_paths(one_round, (x, domain.counter, element)))
        changed(result, lambda number: number)  # which refuses what no array can hold
        return fold.last(), Window(Column(result, domain), domain.starts, 1, domain.length)


def _padded(
    trace: ModelTrace, one_round: _Round, state: Value, array: Array
) -> tuple[Value, Value]:
    """A ragged loop, unrolled to its longest length. Each round is a branch on the data."""
    if (longest := int(array.length.values.max())) > _MOST_PADDED:
        raise Untraceable("a long, ragged loop cannot be traced once")

    def if_due(index: int, state: Value) -> tuple[Value, Value]:
        return one_round(state, index, array.at(index)) if index < array.length else (state, ())

    for index in range(longest):
        state, result = trace.scope(partial(if_due, index), (state,))
        if result is not None and (type(result) is not tuple or result):
            raise Untraceable("a ragged loop with results cannot be traced once")
    return state, Window(Column((), trace.root), 0, 1, array.length)


def code_of(function: Routine) -> Hashable:
    """What tells the loop over this function from others."""
    return getattr(getattr(function, "__wrapped__", function), "__code__", None)


def mapped(function: Callable[[Value], Value], sequence: Value, code: Hashable = None) -> Value:
    code = code or code_of(function)
    return scan(lambda _, element: ((), function(element)), (), sequence, code)[1]


def folded(
    function: Callable[[Value, Value], Value], state: Value, sequence: Value, code: Hashable = None
) -> Value:
    code = code or code_of(function)
    return scan(lambda state, element: (function(state, element), ()), state, sequence, code)[0]
