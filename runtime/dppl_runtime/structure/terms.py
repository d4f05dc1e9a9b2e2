"""A log density outside loops as one node, so that a model which was unrolled stays small."""

from functools import lru_cache
from typing import Any

from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.adjoints import gradient
from dppl_runtime.graphs.graph import Function, Graph
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.structure.arrays import Array
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.links import is_linked
from dppl_runtime.values.nests import flatten, unflatten

# Of a term. A larger one is written out, so that what its uses have in common is computed once.
_MOST_ARGUMENTS, _LARGEST_TERM = 8, 600


class Terms:
    def __init__(self, trace: Trace, has_gradient: bool) -> None:
        self._trace, self._has_gradient = trace, has_gradient
        self._closed: dict[object, Function | None] = {}

    def applied(self, function: Routine, distribution: Any, value: Value) -> Value:
        """`function(distribution, value)`, a number, as one node that brings its slopes.

        The function is traced once for each form of the arguments.
        """
        trace, arguments = self._trace, (distribution, value)
        if any(isinstance(x, Array) for x in (value, *distribution._parameters)):
            return function(*arguments)
        try:
            leaves, outline = flatten(arguments)
        except Untraceable:
            return function(*arguments)
        moving = [place for place, leaf in enumerate(leaves) if type(leaf) is Symbol]
        is_small = moving and len(leaves) <= _MOST_ARGUMENTS and all(map(ops.is_number, leaves))
        if not is_small or distribution._not_smooth and any(map(is_linked, leaves)):
            return function(*arguments)
        truths = tuple([leaf if type(leaf) is bool else None for leaf in leaves])
        if (key := (function, outline, truths)) not in self._closed:
            self._closed[key] = self._traced(function, outline, truths)
        closed = self._closed[key]
        if not (detail := closed and _with_slopes(closed, tuple(moving) * self._has_gradient)):
            return function(*arguments)
        node = trace.graph.add("apply", *trace.nodes(leaves), detail=detail)
        return Symbol(trace, trace.graph.add("part", node, detail=0))

    def _traced(self, function: Routine, form: Any, truths: tuple) -> Function | None:
        size = len(truths)
        try:
            with self._trace.inner() as inner:
                inputs = [inner.input(place) for place in range(size)]
                leaves = [x if truth is None else truth for x, truth in zip(inputs, truths)]
                value = inner.scope(function, unflatten(form, leaves))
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
