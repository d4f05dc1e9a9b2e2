"""Numbers that record what is done to them."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterable, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any, NoReturn

from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.errors import current_line
from dppl_runtime.graphs.graph import SWITCHES, Function, Graph
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber
from dppl_runtime.values.tables import Table

_LONGEST_CHOICE = 5_000  # entries of a table that are not all constants
_ARITHMETIC: dict[object, str] = {getattr(Tensor, name): name for name in ("add", "sub", "mul")}
_NUMBERS = ("dppl_runtime.values.ops", "dppl_runtime.batching.batch", __name__)


class Untraceable(Exception):
    """The message completes "… cannot be traced, because"."""

    def __init__(self, reason: str, line: str = "") -> None:
        super().__init__(reason)
        self.line = line or current_line()


class Symbol(ops.Lifted):
    """In a model's trace it has a `domain`, the loop whose rows it stands for, and a `kind`."""

    __slots__ = ("domain", "kind", "node", "priority", "record")

    def __init__(self, record: Record, node: int, kind: type = float) -> None:
        self.record, self.node, self.priority = record, node, record.priority
        self.domain, self.kind = record.domain, kind

    def apply(self, op: ops.Op, arguments: tuple[Number, ...]) -> Number:
        return self.record.apply(op, arguments)

    if TYPE_CHECKING:

        def __and__(self, other: Number) -> Symbol: ...
        def __or__(self, other: Number) -> Symbol: ...

    @classmethod
    def __torch_function__(
        cls, function: object, types: object, arguments: tuple[Number, ...], options: object = None
    ) -> Number:
        """For `tensor * symbol`. Left to itself, torch takes ten times as long to give up."""
        name = _ARITHMETIC.get(function)
        return ops.apply(ops.BY_NAME[name], arguments) if name and not options else NotImplemented

    def __bool__(self) -> bool:
        assert context.trace, "only traced code may branch on a symbol"
        return context.trace.decide(context.trace.symbol(self).node)

    def __index__(self) -> int:
        raise Untraceable("a length, or an index into mixed values, depends on what is traced")

    def __float__(self) -> float:
        raise Untraceable("a method's option depends on what is traced")


class Record:
    """A graph in the making. The plain numbers that it meets become its constants."""

    most_nodes = sys.maxsize
    finds_switches = False
    domain: Any = None

    def __init__(self, priority: int = sys.maxsize) -> None:
        self.graph, self.priority = Graph(), priority

    def refuse(self, reason: str) -> NoReturn:
        raise Untraceable(reason)

    def input(self, label: Hashable) -> Symbol:
        return Symbol(self, self.graph.input(label))

    def symbol(self, value: SomeNumber) -> Symbol:
        return value if type(value) is Symbol else Symbol(self, self.graph.constant(value))

    def nodes(self, values: Iterable[object]) -> list[int]:
        return [self.symbol(value).node for value in values]

    def symbols(self, nodes: Iterable[int]) -> list[Number]:
        return [Symbol(self, node) for node in nodes]

    def inlined(self, function: Function, arguments: Sequence[Number]) -> list[Number]:
        return self.symbols(self.graph.inlined(function, self.nodes(arguments)))

    def function(self, inputs: Sequence[Number], outputs: Sequence[Number]) -> Function:
        return self.graph.function(self.nodes(inputs), self.nodes(outputs))

    def apply(self, op: ops.Op, arguments: tuple[Number, ...]) -> Symbol:
        graph, name = self.graph, op.name
        if len(graph.nodes) > self.most_nodes:
            self.refuse(f"it takes more than {self.most_nodes:,} operations")
        if name == "pick":
            return self._pick(arguments[0], arguments[1:])
        operands = self.nodes(arguments)
        if name == "copy":
            return Symbol(self, operands[0])
        if name == "quotient":
            return Symbol(self, graph.add("trunc", graph.add("div", *operands)))
        if not self.finds_switches:
            name = SWITCHES.get(name, name)
        elif name in ("lt", "le") and frame_in_the_program(sys._getframe()):
            name = f"jump_{name}"
        return Symbol(self, graph.add(name, *operands))

    def _pick(self, index: Number, values: Sequence[SomeNumber]) -> Symbol:
        index = self.symbol(index)
        if set(map(type, values)) <= ops.PLAIN:
            return Table(values).load(index)
        if len(values) > _LONGEST_CHOICE:
            self.refuse(f"it looks up more than {_LONGEST_CHOICE:,} values that are not constants")
        graph, (result, *others) = self.graph, self.nodes(values)
        for place, other in enumerate(others, 1):
            is_here = graph.add("eq", index.node, graph.constant(place))
            result = graph.add("select", is_here, other, result)
        return Symbol(self, result)


def frame_in_the_program(frame: FrameType | None) -> FrameType | None:
    """Where the program has asked for an operation; None for a guard inside some built-in."""
    while frame and frame.f_globals.get("__name__") in _NUMBERS:
        frame = frame.f_back
    is_ours = frame and frame.f_globals.get("__name__", "").startswith("dppl_runtime.")
    return None if is_ours else frame
