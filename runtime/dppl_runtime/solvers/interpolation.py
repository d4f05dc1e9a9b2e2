"""`interpolate`: the line through the points of a table."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.solvers.hazards import required
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth, Value
from dppl_runtime.values.nests import decided, flatten, leaves_like, unflatten
from dppl_runtime.values.tables import Table

_REMEMBERED = 16  # sequences


class _Columns:
    """A sequence of nests, with a table for each of their numbers that is constant."""

    def __init__(self, rows: Sequence[Value]) -> None:
        self.rows, self.outline = rows, flatten(rows[0])[1]
        columns: Iterable[Sequence[Value]] = [list(rows)]
        if self.outline is not None:
            columns = zip(*[leaves_like(self.outline, row, "the rows of a table") for row in rows])
        self.columns: list[Value] = [
            Table(c) if set(map(type, c)) <= ops.PLAIN else c for c in columns
        ]

    def at(self, index: Number) -> list[Number]:
        return [
            c.load(index) if type(c) is Table else ops.pick(ops.to_int(index), c)
            for c in self.columns
        ]

    @cached_property
    def is_rising(self) -> Truth:
        if type(times := self.columns[0]) is Table:
            return bool((np.diff(times.array) > 0).all() and np.isfinite(times.array).all())
        result = ops.is_finite(times[-1] - times[0])
        for earlier, later in pairwise(times):
            result = result & (earlier < later)
        return result

    def search(self, x: Number) -> Number:
        if type(times := self.columns[0]) is Table:
            return times.search(x)
        return sum([ops.select(ops.kink(x, time), 0.0, 1.0) for time in times], -1.0)


_known: dict[int, _Columns] = {}  # by identity: nobody changes a sequence


def _columns_of(rows: Sequence[Value]) -> _Columns:
    if found := _known.get(id(rows)):
        return found
    found = _Columns(rows)
    if all(type(column) is Table for column in found.columns):
        if len(_known) >= _REMEMBERED:
            _known.clear()
        _known[id(rows)] = found
    return found


def interpolate(ts: Sequence[Number], ys: Sequence[Value], t: Number) -> SomeNumber:
    """The line through the points `(ts[i], ys[i])` at `t`, and constant beyond their ends."""
    ts, ys = decided(ts), decided(ys)
    if len(ts) != len(ys) or not len(ts):
        counts = f"{len(ts)} times and {len(ys)} values"
        raise DpplError(
            f"`interpolate` needs a value for each time, and one at least; it has {counts}"
        )
    times, values, last = _columns_of(ts), _columns_of(ys), len(ts) - 1.0
    (t,) = required(times.is_rising, "the times of `interpolate` have to be finite and rise", [t])
    index = times.search(t)
    is_inside = (index >= 0.0) & (index < last)
    low = ops.select(index < 0.0, 0.0, index)
    high = ops.select(is_inside, index + 1.0, low)
    (start,), (end,) = times.at(low), times.at(high)
    beyond = ops.select(t == t, 0.0, t)  # noqa: PLR0124
    share = ops.select(
        is_inside, ops.div(t - start, ops.select(is_inside, end - start, 1.0)), beyond
    )
    line = [a + share * (b - a) for a, b in zip(values.at(low), values.at(high))]
    return unflatten(values.outline, line)
