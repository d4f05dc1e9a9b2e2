"""`odeJumps`: one solve from each jump to the next.

The order of the times may differ by particle, or be unknown in a trace. Then a time outside a
solve is moved to its nearer end, and a select takes each state from the solve that holds it.

Times that differ only by rounding, as `3 * 0.7` and 2.1 do, are one time.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cmp_to_key, partial
from itertools import pairwise
from typing import Any

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context
from dppl_runtime.diff import as_scope
from dppl_runtime.effects import reject_unless
from dppl_runtime.engines.solve import Slope, solved, span_of
from dppl_runtime.graphs.symbols import Symbol
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.solvers.control import EPSILON, greater, lesser, magnitude
from dppl_runtime.solvers.methods.base import Adaptive, OdeMethod
from dppl_runtime.solvers.troughs import after_a_jump
from dppl_runtime.values import ops
from dppl_runtime.values.arithmetic import where
from dppl_runtime.values.kinds import Number, Truth, Value
from dppl_runtime.values.nests import flatten, leaves_like

Jump = tuple[Any, Callable[[Any], Any]]
_IsBefore = Callable[[Number, Number], Truth]

# A time is off by the last digits of its own size, and by those of a long sum since the start.
_ROUNDING, _OF_A_SUM = 4 * EPSILON, 1e-13


class _Undecided(Exception):
    pass


def ode_jumps(
    method: OdeMethod,
    f: Slope,
    start: tuple[Number, Value],
    jumps: Sequence[Jump],
    times: Sequence[Number],
) -> list[Value]:
    """The states at the rising `times`. Each `(time, h)` replaces the state `y` by `h(y)`."""
    return as_scope(_with_jumps, method, f, start, jumps, times) if len(times) else []


def _with_jumps(
    method: OdeMethod,
    f: Slope,
    start: tuple[Number, Value],
    jumps: Sequence[Jump],
    times: Sequence[Number],
) -> list[Value]:
    (now, y), jumps, times = start, [(time, h) for time, h in jumps], list(times)
    whole, states = span_of([now, *times]), [y] * len(times)
    is_before = partial(_is_before, ops.detach(now))
    earliest = ops.detach(now) - _ROUNDING * (magnitude(ops.detach(now)) + whole)
    is_later: Truth = True
    is_rising: Truth = True
    for time, _ in jumps:
        is_later = is_later & (time >= earliest)
    for earlier, following in pairwise(times):
        is_rising = is_rising & (earlier <= following)
    reject_unless(is_later, "a jump of `odeJumps` comes before the start, or its time is NaN")
    reject_unless(is_rising, "the times of `odeJumps` have to rise")
    is_open: list[Truth] = [True] * len(times)  # after the jumps so far
    # A state may sink in one solve, and grow back in the next. A compiled density does not listen.
    is_watched = isinstance(method, Adaptive) and not context.trace
    levels: list[Number] = [0.0 for _ in flatten(y)[0] if is_watched]
    for time, h in [*_in_order(jumps, is_before), (times[-1], None)]:
        goes_on = h is not None and is_before(time, times[-1])
        end = ops.select(goes_on, _moved_if(time < now, time, now), times[-1])
        later = [
            was is not False and goes_on is not False and is_before(time, t)
            for was, t in zip(is_open, times)
        ]
        here = [i for i, was in enumerate(is_open) if was is not False and later[i] is not True]
        own = {i: _moved_if(end < times[i], times[i], end) for i in here}
        ends = [ops.select(later[i], end, ops.select(is_open[i], own[i], now)) for i in here]
        ends += [end] * (goes_on is not False)
        _, reached, levels = solved(method, f, y, [now, *ends], False, None, whole, levels)
        for i, state in zip(here, reached):
            states[i] = where(is_open[i], state, states[i])
        if h is None or goes_on is False:
            break
        now, y, is_open = end, _applied(goes_on, h, reached[-1]), later
        levels = levels and after_a_jump(levels, list(map(ops.detach, flatten(y)[0])))
    return states


def _moved_if(condition: Truth, time: Number, to: Number) -> Number:
    """A time that is out of order by rounding is put in its place, and keeps its derivatives."""
    if condition is False or time is to:
        return time
    return ops.select(condition, ops.detach(to) + (time - ops.detach(time)), time)


def _is_before(start: Number, a: Number, b: Number) -> Truth:
    """By more than rounding; as a `bool` if that is the same for all particles or points."""
    if type(a) is Symbol or type(b) is Symbol:
        (base, x), (other, y) = _shifted(a), _shifted(b)
        if base is not None and base == other:
            return _is_before(start if type(start) is float else x, x, y)
    a, b = ops.detach(a), ops.detach(b)
    slack = _ROUNDING * greater(magnitude(b), magnitude(start)) + _OF_A_SUM * magnitude(b - start)
    condition = a < b - lesser(1e300, slack)
    if type(condition) is Symbol or context.trace:  # the rows of a loop may differ
        return condition
    known = unwrap(condition)
    return True if ops.holds(known) else condition if ops.anywhere(known) else False


def _shifted(x: Number) -> tuple[int | None, float]:
    """A symbol such as `24 + lag` as the node of `lag`, and 24."""
    if (
        type(x) is not Symbol
        or not isinstance(trace := context.trace, Trace)
        or x.record is not trace
    ):
        return None, 0.0
    op, operands, _ = trace.graph.nodes[x.node]
    for one, other in (operands, operands[::-1]) if op == "add" else ():
        kind, _, label = trace.graph.nodes[one]
        if kind == "input" and label[0] == "captured" and type(trace.captured[label[1]]) is float:
            return other, trace.captured[label[1]]
    return x.node, 0.0


def _in_order(jumps: list[Jump], is_before: _IsBefore) -> list[Jump]:
    def compared(a: Jump, b: Jump) -> int:
        if type(is_first := is_before(a[0], b[0])) is not bool:
            raise _Undecided
        return -is_first

    try:
        return sorted(jumps, key=cmp_to_key(compared))
    except _Undecided:
        return list(_by_rank(jumps, is_before))


def _by_rank(jumps: list[Jump], is_before: _IsBefore) -> Iterator[Jump]:
    ranks: list[Number] = [0.0] * len(jumps)
    for second, (time, _) in enumerate(jumps):
        for first in range(second):
            overtakes = ops.select(is_before(time, jumps[first][0]), 1.0, 0.0)
            ranks[first], ranks[second] = ranks[first] + overtakes, ranks[second] + 1.0 - overtakes
    for rank in map(float, range(len(jumps))):
        turns, time = [own == rank for own in ranks], jumps[0][0]
        for is_due, jump in zip(turns, jumps):
            time = ops.select(is_due, jump[0], time)

        def whichever(y: Value, turns: list[Truth] = turns) -> Value:
            for is_due, (_, h) in zip(turns, jumps):
                y = _applied(is_due, h, y)
            return y

        yield time, whichever


def _applied(condition: Truth, h: Callable[[Value], Value], y: Value) -> Value:
    def jumped() -> Value:
        leaves_like(flatten(y)[1], result := h(y), "the states before and after a jump")
        return result

    if context.scopes and isinstance(condition, ops.Lifted):  # no error where it does not apply
        return context.scopes.scope(lambda: jumped() if condition else y, ())
    return where(condition, jumped(), y) if ops.anywhere(condition) else y
