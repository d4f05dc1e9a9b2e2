"""Running generated code on symbols, which records a graph.

Every other value that the code meets, a literal too, becomes an input of the graph. So the graph
depends on the program alone, and new parameters or data never need a new kernel. A function that
branches on a symbol is run once for each path through it, and its results are joined by selects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from dppl_runtime.batching.calls import TailCall, call
from dppl_runtime.context import changed, context
from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.derivatives import Tangents
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.rules import NoDerivative
from dppl_runtime.graphs.symbols import Record, Symbol, Untraceable
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Routine, Truth, Value
from dppl_runtime.values.nests import assemble, flatten, leaves_like, parts, unflatten

__all__ = ["Symbol", "Trace", "Untraceable"]

_MOST_DECISIONS = 150  # along one path through one function
_DEEPEST = 400  # conditions inside one another
_MOST_ROUNDS = 10_000_000.0  # of a loop; past it the reference engine takes over

Outcome = tuple[Symbol, Any]  # when a path is taken, and what it gives


class Trace(Record):
    most_nodes = 200_000
    most_paths = 5_000  # reruns of functions
    calls_python = False  # whether a function of the caller's may become a node
    is_density = False  # of a whole model, which may hold solves
    has_solves = False

    def __init__(self) -> None:
        outer = context.trace
        super().__init__(outer.priority + 1 if outer else 2)
        self.captured: list[Value] = []  # the value of the input ("captured", i)
        self.fault = self.graph.zero  # whether the program would have stopped with an error
        self.hazards: list[str] = []  # where a value may become NaN, and why
        self._known: dict[int, Symbol] = {}
        self._path: list[int] = []  # the conditions that hold here
        self._forced: list[bool] = []  # how the current scope decides next; then it says yes
        self._decided: list[bool] = []
        self._paths = 0

    def symbol(self, value: Value) -> Symbol:
        if type(value) is Symbol and value.record is self:
            return value
        if id(value) in self._known:
            return self._known[id(value)]
        symbol = self.input(("captured", len(self.captured)))
        self.captured.append(value)
        if type(value) not in ops.PLAIN:  # equal floats may be one object today, and not tomorrow
            self._known[id(value)] = symbol
        return symbol

    def closed(self, inputs: Sequence[Number], outputs: Sequence[Number]) -> Function:
        """A function of the inputs, and then of all that has been captured."""
        results = self.nodes(outputs)
        captured = [self.graph.input(("captured", index)) for index in range(len(self.captured))]
        return self.graph.function(self.nodes(inputs) + captured, results)

    @contextmanager
    def inner(self) -> Iterator[Trace]:
        """A trace of its own, for the body of a loop."""
        inner = Trace()
        inner.finds_switches = self.finds_switches
        inner.hazards, inner.calls_python = self.hazards, self.calls_python
        with changed(trace=inner, scopes=inner):
            yield inner

    def once(self, effect: Routine, *arguments: Value) -> NoReturn:
        self.refuse("it has a side effect")

    # Branches

    def _all(self, conditions: list[int]) -> Symbol:
        result = self.graph.one
        for condition in conditions:
            result = self.graph.add("and", result, condition)
        return Symbol(self, result)

    def here(self) -> Symbol:
        """Whether a run comes this way."""
        return self._all(self._path)

    def fail_if(self, condition: Number) -> None:
        self.fault = self.graph.add("or", self.fault, (self.here() & condition).node)

    def decide(self, condition: int) -> bool:
        if len(self._decided) >= _MOST_DECISIONS or len(self._path) >= _DEEPEST:
            self.refuse("it loops or recurses for as long as a traced value says")
        choice = self._forced.pop() if self._forced else True
        self._decided.append(choice)
        self._path.append(condition if choice else self.graph.add("not", condition))
        return choice

    def scope(self, function: Routine, arguments: tuple[Value, ...]) -> Value:
        always = Symbol(self, self.graph.one)
        pending: list[Outcome] = [(always, TailCall(function, arguments))]
        results: list[Outcome] = []
        failure, may_loop = None, True
        while pending:
            condition, target = pending.pop()
            try:
                outcomes, may_loop = self._tail(condition, target, may_loop)
            except DpplError as error:
                failure, outcomes = error, []
            if len(outcomes) == 1 and not (pending or results or type(outcomes[0][1]) is TailCall):
                return outcomes[0][1]
            outcomes = [(condition & taken, value) for taken, value in outcomes]
            results += [outcome for outcome in outcomes if type(outcome[1]) is not TailCall]
            calls = self._together([o for o in outcomes if type(o[1]) is TailCall])
            is_certain = len(calls) == 1 and all(type(o[1]) is TailCall for o in outcomes)
            pending += [(condition, calls[0][1])] if is_certain else calls
        if not results:
            raise failure or Untraceable("it never returns")
        return self._joined(results)

    def _tail(
        self, condition: Symbol, target: TailCall, may_loop: bool
    ) -> tuple[list[Outcome], bool]:
        """A call's outcomes, and whether a later one may be a loop: a scope has one try at that."""
        self._path.append(condition.node)
        try:
            outcomes = self._outcomes(target)
            if may_loop and (varying := _varying(target, outcomes)):
                return self._looped(target, varying) or outcomes, False
            return outcomes, may_loop
        finally:
            self._path.pop()

    def _outcomes(self, target: TailCall) -> list[Outcome]:
        """Run a call once for each path through it, up to its result or its tail call."""
        outer, depth = (self._forced, self._decided), len(self._path)
        outcomes, failure = [], None
        waiting: list[list[bool]] = [[]]
        try:
            while waiting:
                prefix = waiting.pop()
                self._forced, self._decided = prefix[::-1], []
                try:
                    value = self._along(target, prefix)
                    outcomes.append((self._all(self._path[depth:]), value))
                except DpplError as error:
                    failure = error
                    self.fail_if(Symbol(self, self.graph.one))
                del self._path[depth:]
                taken = self._decided
                waiting += [[*taken[:at], False] for at in range(len(prefix), len(taken))]
                self._paths += bool(taken)
                if self._paths > self.most_paths:
                    self.refuse(f"it has more than {self.most_paths:,} paths")
        finally:
            self._forced, self._decided = outer
            del self._path[depth:]
        if not outcomes and failure:
            raise failure
        return outcomes

    def _along(self, target: TailCall, decisions: list[bool]) -> Value:
        """One run of a call, which begins with these decisions."""
        return call(target.function, target.arguments)

    def _together(self, calls: list[Outcome]) -> list[Outcome]:
        """Paths that end in the same tail call make it once, if their arguments allow."""
        if len(calls) < 2:
            return calls
        try:
            return [(_any([taken for taken, _ in calls]), self._joined(calls))]
        except Untraceable:
            return calls

    def _joined(self, outcomes: list[Outcome]) -> Value:
        result = outcomes[-1][1]
        for condition, value in reversed(outcomes[:-1]):
            result = self._either(condition, value, result)
        return result

    def _either(self, condition: Symbol, a: Value, b: Value) -> Value:
        if type(a) in (int, bool, str) and type(b) is type(a) and a == b:
            return a
        if a is b and type(a) is not float:
            return a
        if ops.is_number(a) and ops.is_number(b):
            return ops.select(condition, a, b)
        left, right = parts(a), parts(b)
        if not (left and right and left[0] == right[0]):
            self.refuse("its branches give functions, or values of different forms")
        pairs = zip(left[1], right[1])
        return assemble(left[0], [self._either(condition, x, y) for x, y in pairs])

    # Loops

    def loop(
        self,
        body: Callable[[list[Number]], tuple[Truth, list[Number]]],
        carried: Sequence[Number],
        is_flat: bool = False,
    ) -> list[Number]:
        """Repeat `goes_on, carried = body(carried)`. A flat loop has no derivative."""
        with self.inner() as inner:
            inputs: list[Number] = [inner.input(place) for place in range(len(carried))]
            goes_on, following = body(inputs)
            function = inner.closed(inputs, [goes_on, *following])
        operands = self.nodes([*carried, *inner.captured])
        if is_flat:
            operands = [self.graph.add("detach", operand) for operand in operands]
        node = self.graph.add("loop", self.here().node, *operands, detail=function)
        return self.symbols(self.graph.parts(node, len(carried)))

    def _looped(self, target: TailCall, varying: list[int]) -> list[Outcome] | None:
        """A function that calls itself last, as a loop up to the round in which it returns."""
        first, outline = flatten([target.arguments[place] for place in varying])

        def with_numbers(numbers: Sequence[Number]) -> TailCall:
            arguments = dict(zip(varying, unflatten(outline, numbers)))
            return TailCall(
                target.function, [arguments.get(p, x) for p, x in enumerate(target.arguments)]
            )

        def one_round(carried: list[Number]) -> tuple[Truth, list[Number]]:
            inner, (rounds, *numbers) = context.trace, carried
            assert isinstance(inner, Trace)
            outcomes = inner._outcomes(current := with_numbers(numbers))
            calls = [outcome for outcome in outcomes if type(outcome[1]) is TailCall]
            if not set(_varying(current, outcomes) or [-1]) <= set(varying):
                self.refuse("its loop changes form")
            arguments = inner._joined(calls).arguments
            following = flatten([arguments[place] for place in varying])[0]
            goes_on = _any([taken for taken, _ in calls]) & (rounds < _MOST_ROUNDS)
            goes_on = goes_on & ops.negation(Symbol(inner, inner.fault))
            return goes_on, [
                rounds + 1,
                *map(ops.select, [goes_on] * len(first), following, numbers),
            ]

        try:
            rounds, *last = self.loop(one_round, [0.0, *first])
        except (Untraceable, DpplError):
            return None
        self.fail_if(rounds > _MOST_ROUNDS)
        outcomes = self._outcomes(with_numbers(last))
        return [outcome for outcome in outcomes if type(outcome[1]) is not TailCall]

    def derivative(self, f: Callable[[Value], Value], x: Value, dx: Value) -> Value:
        """`diff`. The point gets nodes of its own, so nested derivatives cannot be confused."""
        point, outline = flatten(x)
        direction = leaves_like(outline, dx, "the point and the direction of a derivative")
        graph, seeds = self.graph, {}
        for value, tangent in zip(point, direction):
            fresh = graph.add("fresh", self.symbol(value).node, detail=len(graph.nodes))
            seeds[fresh] = self.symbol(tangent).node
        leaves, result = flatten(f(unflatten(outline, self.symbols(seeds))))
        try:
            slopes = Tangents(graph, seeds).of(self.nodes(leaves))
        except NoDerivative as missing:
            self.refuse(f"it needs the derivative of {missing}")
        return unflatten(result, self.symbols(slopes))


def _any(conditions: list[Symbol]) -> Symbol:
    result = conditions[0]
    for condition in conditions[1:]:
        result = result | condition
    return result


def _varying(target: TailCall, outcomes: list[Outcome]) -> list[int]:
    """If a symbol decides whether a call repeats itself, the arguments that then change."""
    calls = [value for _, value in outcomes if type(value) is TailCall]
    if len(calls) in (0, len(outcomes)) or any(c.function is not target.function for c in calls):
        return []
    varying = []
    for place, argument in enumerate(target.arguments):
        others = [c.arguments[place] for c in calls if c.arguments[place] is not argument]
        if not others:
            continue
        (leaves, outline), forms = flatten(argument), [flatten(other)[1] for other in others]
        if not all(map(ops.is_number, leaves)) or forms.count(outline) < len(forms):
            return []
        varying.append(place)
    return varying
