"""What outlined code calls in place of the built-ins on sequences: versions that know of arrays."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from typing import Any

from dppl_runtime.calling import plates
from dppl_runtime.engines import jumps, solve
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.arrays import Array, Column, Concatenated, Window, Zipped
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Known
from dppl_runtime.structure.loops import (
    code_of,
    folded,
    is_long,
    length_of,
    mapped,
    model_trace,
    scan,
)
from dppl_runtime.structure.rows import current_rows
from dppl_runtime.structure.unknowns import Unknown
from dppl_runtime.values import logarithms, ops, scans, sequences, text
from dppl_runtime.values.arranging import group_by
from dppl_runtime.values.kinds import Routine, SomeNumber, Value
from dppl_runtime.values.ops import select

VERSIONS: dict[Routine, Routine] = {}


def version_of(*originals: Routine) -> Callable[[Routine], Routine]:
    def register(version: Routine) -> Routine:
        VERSIONS.update(dict.fromkeys(originals, version))
        return version

    return register


def or_unknown(function: Routine) -> Routine:
    """For a function without effects, whose result is unknown if an argument is."""

    def guarded(*arguments: Value, **options: Value) -> Value:
        for argument in arguments:
            if type(argument) is Unknown:
                return argument.using(arguments)
        return function(*arguments, **options)

    return guarded


def _array(sequence: Value) -> Array:
    return as_array(model_trace(), sequence)  # type: ignore[arg-type]


def unknown_length(*values: Value) -> Value:
    trace: Any = model_trace()
    refusal = Untraceable("a length depends on a draw")
    return trace.effect(trace.unknown, refusal, values)


def _is_drawn(*numbers: SomeNumber) -> bool:
    return any(type(number) is Symbol for number in numbers) and bool(model_trace())


# Lengths and look-ups

version_of(len)(or_unknown(length_of))
version_of(isinstance)(or_unknown(isinstance))
version_of(float)(lambda x: ops.to_float(x) if type(x) is Known else float(x))
version_of(plates.at_once)(lambda sequence: sequence)


@version_of(sequences.get)
@or_unknown
def _get(sequence: Value, index: SomeNumber) -> Value:
    trace, is_array = model_trace(), isinstance(sequence, Array)
    current_rows().visit(sequence, index, is_round=False)
    if not trace or type(index) is int and not (is_array and type(sequence.length) is Known):
        return sequences.get(sequence, index)
    if not is_array and (not trace.varies(index) or trace.selects_among(sequence)):
        with suppress(Untraceable):  # if the elements differ in form
            return sequences.get(sequence, index)
    if not ops.holds((index >= 0) & (index < length_of(sequence))):
        raise DpplError("an index is out of range")  # a run on numbers will say which
    return _array(sequence).at(index)


@version_of(sequences.head)
@or_unknown
def _head(sequence: Value) -> Value:
    is_filled = isinstance(sequence, Array) and model_trace() and sequence.length > 0
    return sequence.at(0) if is_filled else sequences.head(sequence)


@version_of(sequences.tail)
@or_unknown
def _tail(sequence: Value, count: int = 1) -> Value:
    if isinstance(sequence, Array) and model_trace() and sequence.length > count:
        return _part(Window(sequence, count, 1, sequence.length - count), sequence, count)
    return _part(sequences.tail(sequence, count), sequence, count)


def _part(part: Value, sequence: Value, start: SomeNumber, step: int = 1) -> Value:
    return current_rows().picked(part, sequence, Window(None, start, step, sys.maxsize))


@version_of(sequences.subsequence)
@or_unknown
def _subsequence(sequence: Value, start: SomeNumber, count: SomeNumber) -> Value:
    if _is_drawn(start, count):
        return unknown_length(sequence, start, count)
    length = length_of(sequence)
    if Known not in map(type, (start, count, length)) or not ops.holds(
        (start >= 0) & (start <= length)
    ):
        return _part(sequences.subsequence(sequence, start, count), sequence, start)
    count = select(count < length - start, select(count < 0, 0, count), length - start)
    return (
        []
        if (length == 0) is True
        else _part(Window(_array(sequence), start, 1, count), sequence, start)
    )


@version_of(sequences.split_at)
@or_unknown
def _split_at(sequence: Value, index: SomeNumber) -> Value:
    if _is_drawn(index):
        return unknown_length(sequence, index)
    first, second = sequences.split_at(sequence, index)
    return _part(first, sequence, 0), _part(second, sequence, index)


# New sequences


@version_of(sequences.indices)
@or_unknown
def _indices(count: SomeNumber) -> Value:
    if _is_drawn(count):
        return unknown_length(count)
    if type(count) is Known and model_trace() and ops.holds(count >= 0):
        return Window(None, 0, 1, count)
    return sequences.indices(count)


@version_of(scans.integers)
@or_unknown
def _integers(start: SomeNumber, stop: SomeNumber) -> Value:
    count = _indices(select(stop > start, stop - start, 0))
    return (
        Window(None, start, 1, length_of(count))
        if is_long(count)
        else mapped(lambda i: start + i, count)
    )


@version_of(plates.units)
@or_unknown
def _units(sequence: Value) -> Value:
    trace: Any = model_trace()
    return (
        Window(Column((), trace.root), 0, 1, length_of(sequence))
        if is_long(sequence)
        else plates.units(sequence)
    )


@version_of(zip)
@or_unknown
def _zip(*sides: Value) -> Value:
    if all(map(is_long, sides)) or any(
        isinstance(x, Array) and type(x.length) is Known for x in sides
    ):
        shortest = reduce(lambda a, b: select(a < b, a, b), map(length_of, sides))
        return current_rows().derived(Zipped(list(map(_array, sides)), shortest), *sides)
    return current_rows().derived(list(zip(*sides)), *sides)


@version_of(sequences.zipped)
@or_unknown
def _checked_zip(left: Value, right: Value) -> Value:
    if (is_long(left) or is_long(right)) and ops.holds(length_of(left) == length_of(right)):
        return _zip(left, right)
    return current_rows().derived(sequences.zipped(left, right), left, right)


@version_of(enumerate)
@or_unknown
def _enumerate(sequence: Value) -> Value:
    counter = Window(None, 0, 1, length_of(sequence)) if is_long(sequence) else range(len(sequence))
    return _zip(counter, sequence)


@version_of(reversed)
@or_unknown
def _reversed(sequence: Value) -> Value:
    result = _array(sequence)[::-1] if is_long(sequence) else list(reversed(sequence))
    return _part(result, sequence, length_of(sequence) - 1, -1)


@or_unknown
def backwards(sequence: Value) -> Value:
    return _part(sequence[::-1], sequence, length_of(sequence) - 1, -1)


@version_of(list)
@or_unknown
def _list(sequence: Value = ()) -> Value:
    return (
        sequence
        if isinstance(sequence, Array)
        else current_rows().derived(list(sequence), sequence)
    )


@or_unknown
def concatenated(*pieces: Value) -> Value:
    """Arrays stay whole, unless a fold is growing one piece by piece."""
    arrays = [piece for piece in pieces if isinstance(piece, Array) and is_long(piece)]
    if not arrays or any(type(array) is Concatenated for array in arrays):
        return [element for piece in pieces for element in piece]
    return reduce(Concatenated, [_array(x) for x in pieces if isinstance(x, Array) or len(x)])


# Loops

version_of(sequences.mapped, sequences.map_columns, plates.map_at_once)(mapped)
version_of(sequences.foldl)(folded)
version_of(sequences.create)(lambda count, function: mapped(function, _indices(count)))


@version_of(sequences.each)
def _each(function: Routine, sequence: Value) -> None:
    mapped(function, sequence)


@version_of(sequences.mapi)
def _mapi(function: Routine, sequence: Value) -> Value:
    return mapped(lambda pair: function(*pair), _enumerate(sequence), code_of(function))


@version_of(sequences.iteri)
def _iteri(function: Routine, sequence: Value) -> None:
    _mapi(function, sequence)


@version_of(sequences.zip_with)
def _zip_with(function: Routine, left: Value, right: Value, warns: bool = False) -> Value:
    pairs = (_checked_zip if warns else _zip)(left, right)
    return mapped(lambda pair: function(*pair), pairs, code_of(function))


@version_of(sequences.foldr)
def _foldr(function: Routine, state: Value, sequence: Value) -> Value:
    return folded(
        lambda state, x: function(x, state), state, _reversed(sequence), code_of(function)
    )


@version_of(scans.scanl)
def _scanl(function: Routine, first: Value, sequence: Value) -> Value:
    states = scan(lambda x, y: (function(x, y),) * 2, first, sequence, code_of(function))[1]
    return concatenated([first], states)


@version_of(logarithms.log_sum_exp)
@or_unknown
def _log_sum_exp(terms: Value) -> SomeNumber:
    if not is_long(terms):
        return logarithms.log_sum_exp(terms)
    top = ops.detach(folded(lambda top, x: select((x > top) | (x != x), x, top), -math.inf, terms))  # noqa: PLR0124
    is_finite = ops.is_finite(top)
    shift = select(is_finite, top, 0.0)
    total = folded(lambda total, x: total + ops.exp(select(is_finite, x - shift, 0.0)), 0.0, terms)
    return select(is_finite, shift + ops.log(select(is_finite, total, 1.0)), top)


# Solves


def _over_times(original: Routine) -> Routine:
    """Rows whose numbers of times differ are solved together, each with its last time repeated."""

    def version(*arguments: Value) -> Value:
        *first, times = arguments
        trace, length = model_trace(), getattr(times, "length", None)
        if not (trace and type(length) is Known and type(trace.uniform(length)) is Known):
            return current_rows().derived(as_call(original)(*arguments), times)
        if (longest := int(length.values.max())) == 0:
            return []
        padded = [times.at(select(at < length, at, length - 1)) for at in range(longest)]
        solved = trace.effect(trace.only_where, length > 0, original, *first, padded)
        states = Window(_array(solved), 0, 1, length)
        return current_rows().derived(states, times)

    return version


def as_call(function: Routine) -> Routine:
    """A call of its own, so that if it cannot be traced, only its result is unknown."""

    def called(*arguments: Value) -> Value:
        trace = model_trace()
        return trace.scope(lambda: function(*arguments), ()) if trace else function(*arguments)

    return called


VERSIONS.update({f: as_call(f) for f in (text.float_to_string, text.int_to_string, group_by)})
VERSIONS.update({f: _over_times(f) for f in (solve.ode_trace, jumps.ode_jumps)})
VERSIONS.update(
    {f: as_call(f) for f in (solve.solve, solve.solveode, solve.solveode_from, solve.solve_until)}
)
