"""The trace of a whole model, whose draws and weights must not be repeated with its branches."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from dppl_runtime.batching.calls import TailCall
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError, current_line
from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.graph import Function, Graph
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.graphs.tracing import Outcome, Trace
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import flatten, unflatten

_Result = TypeVar("_Result")
# Of a term. A larger one is written out, so that what its uses have in common is computed once.
_MOST_ARGUMENTS, _LARGEST_TERM = 8, 600
_VARIES = "the number of its draws depends on a branch"


class _Done(NamedTuple):
    """A draw, a weight or a call that a run of a function has behind it."""

    decisions: int  # before it
    result: Value
    draws: int  # after it


class ModelTrace(Trace):
    """A rerun of a function looks up what happened before the decision at which it turns off."""

    is_density = True
    most_nodes = 30_000_000

    def __init__(self, has_gradient: bool) -> None:
        super().__init__()
        self.has_gradient = has_gradient
        self._draws = 0  # so far, on this path
        self._draw_line = ""  # of the latest one in a branch
        self._numbers: dict[float, Symbol] = {}
        self._terms: dict[object, Function | None] = {}
        self._done: list[_Done] = []  # in the latest run of the current function
        self._place = 0  # in that list
        self._first_draw = 0
        self._last_draws: set[int] = set()  # of the current function's paths

    def symbol(self, value: Value) -> Symbol:
        """Equal numbers are one input, so rows share what they have in common."""
        if type(value) not in ops.PLAIN:
            return super().symbol(value)
        if (known := self._numbers.get(value)) is None:
            known = self._numbers[value] = super().symbol(value)
        return known

    @property
    def is_in_a_branch(self) -> bool:
        return self._path.count(self.graph.one) < len(self._path)

    def next_draw(self) -> int:
        """Its place among the draws of a run."""
        self._draw_line = current_line() if self.is_in_a_branch else self._draw_line
        self._draws += 1
        return self._draws - 1

    def effect(self, perform: Callable[..., _Result], *arguments: Value) -> _Result:
        if context.trace is not self:
            self.refuse("it draws or observes in a loop whose length depends on a draw")
        if self._place == len(self._done):
            result = perform(*arguments)
            self._done.append(_Done(len(self._decided), result, self._draws))
        _, result, self._draws = self._done[self._place]
        self._place += 1
        return result

    def scope(self, function: Routine, arguments: tuple[Value, ...]) -> Value:
        if not self.is_in_a_branch:
            self._paths = 0
        return self.effect(super().scope, function, arguments)

    def _outcomes(self, target: TailCall) -> list[Outcome]:
        outer = self._done, self._place, self._first_draw, self._last_draws
        self._done, self._first_draw, self._last_draws = [], self._draws, set()
        try:
            outcomes = super()._outcomes(target)
            if len(self._last_draws) > 1:
                raise Untraceable(_VARIES, self._draw_line)
            self._draws = max(self._last_draws, default=self._draws)
            return outcomes
        finally:
            self._done, self._place, self._first_draw, self._last_draws = outer

    def _along(self, target: TailCall, decisions: list[bool]) -> Value:
        self._done = [done for done in self._done if done.decisions < len(decisions)]
        self._place, self._draws = 0, self._first_draw
        result = super()._along(target, decisions)
        self._last_draws.add(self._draws)
        return result

    def _tail(
        self, condition: Symbol, target: TailCall, may_loop: bool
    ) -> tuple[list[Outcome], bool]:
        draws, found = self._draws, super()._tail(condition, target, may_loop)
        if self._draws != draws and condition.node != self.graph.one:
            raise Untraceable(_VARIES, self._draw_line)
        return found

    def term(self, function: Routine, *arguments: Value) -> Value:
        """`function(*arguments)`, a number, as one node that brings its slopes.

        The function is traced once for each form of the arguments.
        """
        leaves, outline = flatten(arguments)
        if len(leaves) > _MOST_ARGUMENTS or not all(map(ops.is_number, leaves)):
            return function(*arguments)
        if (key := (function, outline)) not in self._terms:
            self._terms[key] = self._closed_term(function, outline, len(leaves))
        if (closed := self._terms[key]) is None:
            return function(*arguments)
        moving = [place for place, leaf in enumerate(leaves) if type(leaf) is Symbol]
        if (detail := _with_slopes(closed, tuple(moving) * self.has_gradient)) is None:
            return function(*arguments)
        node = self.graph.add("apply", *self.nodes(leaves), detail=detail)
        return Symbol(self, self.graph.add("part", node, detail=0))

    def _closed_term(self, function: Routine, form: Any, size: int) -> Function | None:
        try:
            with self.inner() as inner:
                inputs = [inner.input(place) for place in range(size)]
                value = inner.scope(function, unflatten(form, inputs))
                closed = inner.closed(inputs, [value])
        except (Untraceable, DpplError):
            return None
        is_pure = inner.fault == inner.graph.zero and set(map(type, inner.captured)) <= ops.PLAIN
        if not is_pure or closed.size > _LARGEST_TERM:
            return None
        graph = Graph()
        given = [graph.input(place) for place in range(size)]
        constants = list(map(graph.constant, inner.captured))
        return graph.function(given, graph.inlined(closed, given + constants))


@lru_cache(maxsize=256)
def _with_slopes(term: Function, places: tuple[int, ...]) -> tuple[Function, tuple] | None:
    graph, inputs, (value,) = term.opened()
    try:
        slopes = gradient(graph, [(value, graph.one)], [inputs[place] for place in places])
    except NoDerivative:
        return None
    return graph.function(inputs, [value, *slopes]), places
