"""The numbers of a model's trace: which loop each belongs to, its kind, and whether data fix it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from dppl_runtime.graphs.arrays import ArrayGraph
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.structure.columns import as_array
from dppl_runtime.structure.domains import Domain, Known, known
from dppl_runtime.structure.unknowns import Unknown
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth, Value

_EXACT = 2**53  # a graph holds floats, which have each integer up to here
_MOST_SELECTS = 100
_TOO_LARGE = "it has an integer beyond 2^53"
_TESTS = {"lt", "le", "eq", "ne", "and", "or", "not", "kink"}
_OF_BRANCHES = ("and", "or", "not", "select", "add", "sub")  # what joining paths makes of data


class RowTrace(Trace):
    """A trace in which a symbol may stand for all rows of a loop.

    `domain` is the innermost loop that is open. A symbol from a loop around it is gathered to its
    rows when it is used. One that depends on no row stays a scalar, and so is computed once.
    """

    graph: ArrayGraph
    domain: Domain
    shortest = 16  # rounds of a loop that is traced once

    def __init__(self) -> None:
        super().__init__()
        self.graph, self.events = ArrayGraph(), list[Any]()
        self.domain = self.root = Domain(self)  # type: ignore[arg-type]
        self._called_in = self.root  # the loop around the innermost call
        self.lists: dict[int, Any] = {}  # as arrays, by identity
        self._numbers: dict[float, int] = {}
        self._gathered: dict[tuple[int, Domain, Domain], int] = {}
        self._fixed: dict[tuple[int, Domain], Any] = {}

    @contextmanager
    def within(self, domain: Domain) -> Iterator[None]:
        """For computing on the rows of a domain, where nothing branches, draws or weighs."""
        outer = self.domain, self._path
        self.domain, self._path = domain, []
        try:
            yield
        finally:
            self.domain, self._path = outer

    def varies(self, number: Value) -> bool:
        """Whether it has an entry for each row of some loop."""
        is_own = type(number) is Symbol and number.record is self
        return type(number) is Known or is_own and bool(self.graph.size(number.node))

    def kind_of(self, *numbers: Value) -> type:
        kinds = {type(x) if type(x) in ops.PLAIN else getattr(x, "kind", float) for x in numbers}
        return kinds.pop() if len(kinds) == 1 else int if kinds == {int, bool} else float

    def node_in(self, number: Value, domain: Domain) -> int:
        graph = self.graph
        if type(number) is Known:
            if number.kind is int and np.abs(number.values).max() > _EXACT:
                self.refuse(_TOO_LARGE)
            return graph.data(domain.lifted(number), domain.shape)
        if type(number) in ops.PLAIN:  # equal numbers are one input
            if number not in self._numbers:
                if type(number) is int and abs(number) > _EXACT and float(number) != number:
                    self.refuse(_TOO_LARGE)
                self._numbers[number] = super().symbol(number).node
            return self._numbers[number]
        symbol = super().symbol(number._symbol if type(number) is Unknown else number)
        if symbol.domain is domain or not graph.size(symbol.node):
            return symbol.node
        if (key := (symbol.node, symbol.domain, domain)) not in self._gathered:
            index = graph.data(domain.lifted(symbol.domain.rows), domain.shape)
            self._gathered[key] = graph.gather(symbol.node, index)
        return self._gathered[key]

    def symbol(self, value: Value) -> Symbol:
        if type(value) is Symbol and value.domain is self.domain:
            return value
        return Symbol(self, self.node_in(value, self.domain), self.kind_of(value))

    def apply(self, op: ops.Op, arguments: tuple[Number, ...]) -> Symbol:
        result, name = super().apply(op, arguments), op.name
        if name in _TESTS:
            result.kind = bool
        elif name == "quotient" or op.scalar is int:
            result.kind = int
        elif name in ("select", "pick"):
            result.kind = self.kind_of(*arguments[1:])
        elif name in ("add", "sub", "mul", "neg") and self.kind_of(*arguments) is int:
            self.fail_if((result >= float(_EXACT)) | (result <= -float(_EXACT)))
            result.kind = int  # where it has lost digits, Python computes the run
        return result

    def selects_among(self, values: Sequence[Value]) -> bool:
        """Whether a look-up is a chain of selects, as it has to be in the state of a recurrence."""
        return len(values) < _MOST_SELECTS < self.shortest and Symbol in map(type, values)

    def _pick(self, index: Number, values: Sequence[SomeNumber]) -> Symbol:
        if not self.varies(index) or self.selects_among(values):
            return super()._pick(index, values)
        return Symbol(self, self.symbol(as_array(self, list(values)).at(index)).node)  # type: ignore[arg-type]

    def taken(self, number: Value, domain: Domain, index: SomeNumber) -> SomeNumber:
        """What a number of a domain is in the row with this index, or else in some other row."""
        if not self.varies(number):
            return number
        graph, last = self.graph, domain.size - 1
        if type(index) is int:
            place = min(max(index, 0), last)
            if type(number) is Known:
                return np.broadcast_to(domain.lifted(number), domain.shape).flat[place].item()
            return Symbol(self, graph.entry(self.node_in(number, domain), place), number.kind)
        if type(index) is Known:
            is_whole = index.domain.size == domain.size and index is vars(index.domain).get("rows")
            places = index.values if is_whole else index.values.clip(0, last)
            if type(number) is Known:
                values = domain.flat(number)
                return known(
                    values.reshape(places.shape) if is_whole else values[places], index.domain
                )
            node = self.node_in(number, domain)
            node = node if is_whole else graph.gather(node, graph.data(places, index.domain.shape))
            result = Symbol(self, node, number.kind)
            result.domain = index.domain
            return result
        inside = self.symbol(ops.select((index >= 0) & (index <= last), index, 0)).node
        node = graph.gather(
            self.node_in(number, domain), graph.full(inside, graph.size(inside) or 1)
        )
        return Symbol(self, node if graph.size(inside) else graph.entry(node, 0), number.kind)

    # What the data fix

    def fixed(self, node: int) -> SomeNumber | None:
        """The value of a node that branches have made of data alone; None for any other."""
        if (key := (node, self.domain)) not in self._fixed:
            self._fixed[key] = self._evaluated(*self.graph.nodes[node])
        return self._fixed[key]

    def _evaluated(self, op: str, operands: tuple[int, ...], detail: Any) -> SomeNumber | None:
        if op == "data":
            is_alike = detail[0].shape == self.domain.shape
            values = detail[0].values if is_alike else detail[0].flat().reshape(self.domain.shape)
            return known(values, self.domain)
        if op == "constant" or op == "input" and detail[0] == "captured":
            value = detail if op == "constant" else self.captured[detail[1]]
            return value if type(value) in ops.PLAIN else None
        given = list[SomeNumber]()
        for operand in operands if op in _OF_BRANCHES else ():
            if (value := self.fixed(operand)) is None:
                return None
            given.append(
                value != 0 if op in ("and", "or", "not") or op == "select" and not given else value
            )
        if op == "select":
            return ops.select(*given)
        return ops.apply(ops.BY_NAME[op], tuple(given)) if given else None

    def bound(self, condition: int) -> Truth:
        """The rows in which the data allow a condition to hold."""
        op, operands, _ = self.graph.nodes[condition]
        if (value := self.fixed(condition)) is not None:
            return value != 0
        return self.bound(operands[0]) & self.bound(operands[1]) if op == "and" else True

    def mask(self) -> Truth:
        """The rows that the data let come this way."""
        mask: Truth = True
        for condition in self._path if self.domain.depth else ():
            mask = mask & self.bound(condition)
        return mask

    def uniform(self, number: SomeNumber) -> SomeNumber:
        """A plain number, if it is the same in all rows that come this way."""
        if type(number) is not Known:
            return number
        values = number.values
        if (mask := self.mask()) is not True and values.min() != values.max():
            values = self.domain.flat(number)[self.domain.flat(mask)]  # type: ignore[arg-type]
        if not values.size:
            raise Untraceable("no row comes this way")
        return values.flat[0].item() if values.min() == values.max() else number

    def decide(self, condition: int) -> bool:
        if (value := self.fixed(condition)) is not None and type(
            value := self.uniform(value != 0)
        ) is bool:
            return value
        if condition in self._path or self.graph.add("not", condition) in self._path:
            return condition in self._path
        if self.domain is not self._called_in:  # no call would be run again for the other rows
            self.refuse("the state of a loop differs in form between its rows")
        return super().decide(condition)

    def _either(self, condition: Symbol, a: Value, b: Value) -> Value:
        if type(a) is type(b) is Known and (a == b) is True:
            return a
        are_numbers = a is not b and ops.is_number(a) and ops.is_number(b)
        if are_numbers and (value := self.fixed(condition.node)) is not None:
            return ops.select(value != 0, a, b)
        return super()._either(condition, a, b)


def cast(number: SomeNumber, kind: type) -> SomeNumber:
    """For what `fixed` gives, since equal numbers of different kinds are one node."""
    if type(number) is Known:
        return known(number.values.astype(kind, copy=False), number.domain)
    return kind(number)
