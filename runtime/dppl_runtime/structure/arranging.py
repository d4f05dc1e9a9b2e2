"""`filter` and `sort` for all rows of a loop at once. Where the data decide, each is a look-up."""

from __future__ import annotations

from typing import Any

import numpy as np

from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.arrays import Array, Column, Picked, Window
from dppl_runtime.structure.builtins import as_call, or_unknown, unknown_length, version_of
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Domain, Known, known
from dppl_runtime.structure.loops import is_long, length_of, mapped, model_trace
from dppl_runtime.structure.rows import current_rows
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.values import arranging, ops
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import SEQUENCES

_MOST_PAIRS = 10**7  # that a sort compares


def _picked(array: Array, domain: Domain, rows: np.ndarray) -> Value:
    """The elements in some rows of a loop over the array."""
    trace, parent = domain.trace, domain.parent
    if not len(rows):
        return []
    counts = np.bincount(domain.owners()[rows], None, parent.size)
    own = Domain(trace, trace.root, len(rows))
    starts, lengths = (
        known(x.reshape(parent.shape), parent) for x in (counts.cumsum() - counts, counts)
    )
    places = Column(Known(domain.flat(domain.counter)[rows], own), own)
    return Picked(array, Window(places, starts, 1, trace.uniform(lengths)))


@version_of(arranging.filtered)
@or_unknown
def _filtered(holds: Routine, sequence: Value) -> Value:
    trace = model_trace()
    if trace and type(sequence) in SEQUENCES and (trace.domain.depth or is_long(sequence)):
        answers = mapped(holds, sequence)
        if isinstance(answers, Array) or Known in map(type, answers):
            found = _kept(trace, as_array(trace, sequence), as_array(trace, answers), holds)
            return current_rows().picked(found, sequence, getattr(found, "places", None))
    else:
        answers = map(holds, sequence)
    places = [at for at, answer in enumerate(answers) if answer]
    return current_rows().picked([sequence[at] for at in places], sequence, places)


def _kept(trace: ModelTrace, array: Array, answers: Array, holds: Routine) -> Value:
    with trace.looping(array.length) as domain:
        answer: Any = answers.at(domain.counter)
    if type(answer) not in (Known, *ops.PLAIN):
        return unknown_length(array, holds, answers)
    return _picked(array, domain, np.flatnonzero(domain.flat(answer)))


@version_of(arranging.sort)
@or_unknown
def _sorted(order: Routine, sequence: Value) -> Value:
    trace = model_trace()
    is_in_rows = trace and trace.domain.depth and isinstance(sequence, Array)
    if is_in_rows and (found := trace.effect(_by_ranks, trace, order, sequence)) is not None:  # type: ignore[union-attr]
        return current_rows().picked(found, sequence, found.places)
    return (as_call(arranging.sort) if is_long(sequence) else arranging.sort)(order, sequence)


def _by_ranks(trace: ModelTrace, order: Routine, array: Array) -> Picked | None:
    """An element's place is the number of those that come before it. None if a draw has a say."""
    length = length_of(array)
    if np.square(trace.domain.flat(length)).sum() > _MOST_PAIRS:
        raise Untraceable("a loop sorts long sequences")
    with trace.looping(length) as domain, trace.looping(length) as pairs:
        i, j = domain.counter, pairs.counter
        sign = trace.joined_paths(lambda: order(array.at(j), array.at(i)), ())
        if type(sign) is Symbol:
            return None
        is_before = pairs.flat((sign < 0) | (sign == 0) & (j < i))
    ranks = np.bincount(pairs.owners(), is_before, domain.size)
    rows = np.lexsort((ranks, domain.owners()))
    is_here = domain.flat(trace.mask())  # type: ignore[arg-type]
    if (ranks[rows] != domain.flat(domain.counter))[is_here].any():
        raise Untraceable("the order of a sort contradicts itself")
    return _picked(array, domain, rows)
