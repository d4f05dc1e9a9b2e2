"""Running generated code on symbols, which records a graph.

Every other value that the code meets, a literal too, becomes an input of the graph. So the graph
depends on the program alone, and new parameters or data never need a new kernel. A function that
branches on a symbol is run once for each path through it, and its results are joined by selects.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from dppl_runtime.calling.currying import call, finished
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.derivatives import NoDerivative, forward
from dppl_runtime.graphs.graph import Graph
from dppl_runtime.values import ops
from dppl_runtime.values.nests import assemble, flatten, leaves_like, parts, unflatten

_MOST_NODES = 200_000
_MOST_PATHS = 2_000  # reruns of functions, over the whole trace
_MOST_DECISIONS = 150  # along one path
_LONGEST_TABLE = 2_000


class Untraceable(Exception):
    """The message completes "… cannot be traced, because"."""


class Symbol(ops.Lifted):
    __slots__ = ("node", "priority", "trace")

    def __init__(self, trace: Trace, node: int) -> None:
        self.trace, self.node, self.priority = trace, node, trace.priority

    def apply(self, op: ops.Op, arguments: tuple[Any, ...]) -> Any:
        return self.trace.record(op.name, [self.trace.symbol(a).node for a in arguments])

    def __bool__(self) -> bool:
        trace = context.trace or self.trace
        return trace.decide(trace.symbol(self).node)

    def __index__(self) -> int:
        raise Untraceable("a length, or an index into mixed values, depends on what is traced")

    def __float__(self) -> float:
        raise Untraceable("a method's option depends on what is traced")


class Trace:
    def __init__(self, is_density: bool = False) -> None:
        self.graph = Graph()
        self.is_density = is_density  # of a whole model, which may hold solves
        self.priority: int = context.trace.priority + 1 if context.trace else 2
        self.captured: list[Any] = []  # the value of the input ("captured", i)
        self.fault = self.graph.constant(0)  # whether the program would have stopped with an error
        self.effects = 0
        self._known: dict[int, Symbol] = {}
        self._path: list[int] = []  # the conditions that hold here
        self._forced: list[bool] = []  # how the current scope decides next; then it says yes
        self._decided: list[bool] = []
        self._paths = 0

    def refuse(self, reason: str) -> NoReturn:
        raise Untraceable(reason)

    def input(self, label: Any) -> Symbol:
        return Symbol(self, self.graph.input(label))

    def symbol(self, value: Any) -> Symbol:
        if type(value) is Symbol and value.trace is self:
            return value
        if id(value) in self._known:
            return self._known[id(value)]
        symbol = self.input(("captured", len(self.captured)))
        self.captured.append(value)
        if type(value) not in ops.PLAIN:  # equal floats may be one object today, and not tomorrow
            self._known[id(value)] = symbol
        return symbol

    def record(self, op: str, operands: list[int]) -> Symbol:
        graph = self.graph
        if len(graph.nodes) > _MOST_NODES:
            self.refuse(f"it takes more than {_MOST_NODES:,} operations")
        if op == "copy":
            return Symbol(self, operands[0])
        if op == "quotient":
            return Symbol(self, graph.add("trunc", graph.add("div", *operands)))
        if op == "pick":
            index, result, *others = operands
            if len(others) > _LONGEST_TABLE:
                self.refuse(f"it looks up a table of more than {_LONGEST_TABLE:,} entries")
            for at, other in enumerate(others, 1):
                result = graph.add(
                    "select", graph.add("eq", index, graph.constant(at)), other, result
                )
            return Symbol(self, result)
        return Symbol(self, graph.add(op, *operands))

    def once(self, effect: Any, *arguments: Any) -> NoReturn:
        self.refuse("it has a side effect")

    # Branches

    def _all(self, conditions: list[int]) -> int:
        result = conditions[0] if conditions else self.graph.constant(1)
        for condition in conditions[1:]:
            result = self.graph.add("and", result, condition)
        return result

    def here(self) -> Symbol:
        """Whether a run comes this way."""
        return Symbol(self, self._all(self._path))

    def decide(self, condition: int) -> bool:
        if len(self._path) >= _MOST_DECISIONS:
            self.refuse("it loops or recurses for as long as a traced value says")
        choice = self._forced.pop() if self._forced else True
        self._decided.append(choice)
        self._path.append(condition if choice else self.graph.add("not", condition))
        return choice

    def scope(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        outer, depth, effects = (self._forced, self._decided), len(self._path), self.effects
        results, failure = [], None
        waiting: list[list[bool]] = [[]]
        try:
            while waiting:
                prefix = waiting.pop()
                self._forced, self._decided = prefix[::-1], []
                try:
                    value = finished(call(function, arguments))
                    results.append((self._all(self._path[depth:]), value))
                except DpplError as error:
                    failure = error
                    self.fault = self.graph.add("or", self.fault, self.here().node)
                del self._path[depth:]
                taken = self._decided
                waiting += [[*taken[:at], False] for at in range(len(prefix), len(taken))]
                self._paths += bool(taken)
                if taken and self.effects != effects:
                    self.refuse("a function that draws or observes also branches on a draw")
                if self._paths > _MOST_PATHS:
                    self.refuse(f"it has more than {_MOST_PATHS:,} paths")
        finally:
            self._forced, self._decided = outer
        if not results and failure:
            raise failure
        _, result = results.pop()
        for condition, value in reversed(results):
            result = self._joined(Symbol(self, condition), value, result)
        return result

    def _joined(self, condition: Symbol, a: Any, b: Any) -> Any:
        if type(a) in (int, bool, str) and type(b) is type(a) and a == b:
            return a
        if ops.is_number(a) and ops.is_number(b):
            return ops.select(condition, a, b)
        left, right = parts(a), parts(b)
        if left and right and left[0] == right[0]:
            pairs = zip(left[1], right[1])
            return assemble(left[0], [self._joined(condition, x, y) for x, y in pairs])
        if a is not b:
            self.refuse("its branches give functions, or values of different forms")
        return a

    def derivative(self, f: Callable[[Any], Any], x: Any, dx: Any) -> Any:
        """`diff`. The point gets nodes of its own, so nested derivatives cannot be confused."""
        point, outline = flatten(x)
        direction = leaves_like(outline, dx, "the point and the direction of a derivative")
        graph, seeds = self.graph, {}
        for value, tangent in zip(point, direction):
            fresh = graph.add("fresh", self.symbol(value).node, detail=len(graph.nodes))
            seeds[fresh] = self.symbol(tangent).node
        leaves, result = flatten(f(unflatten(outline, [Symbol(self, node) for node in seeds])))
        try:
            slopes = forward(graph, seeds, [self.symbol(leaf).node for leaf in leaves])
        except NoDerivative as missing:
            self.refuse(f"it needs the derivative of {missing}")
        return unflatten(result, [Symbol(self, node) for node in slopes])
