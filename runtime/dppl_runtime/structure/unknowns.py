"""What stands for the result of code that cannot be traced, and all that such code could reach.

A forecast may recurse at random, or have a random length. Its result is then one node, which
depends on all that the code holds. So reachability can still prove that no weight depends on it.
"""

from __future__ import annotations

import dis
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType
from typing import TYPE_CHECKING, Any, NoReturn

from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.errors import LINE_TABLE
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.structure.arrays import Array, Choice, Column
from dppl_runtime.structure.domains import Known
from dppl_runtime.values import ops
from dppl_runtime.values.closures import contents
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import Undecided, parts

if TYPE_CHECKING:
    from dppl_runtime.structure.trace import ModelTrace

# Built-ins that carry values past the graph, or whose effect shows.
_EFFECTS = {"ref", "deref", "modref", "infer", "print", "print_line", "print_error", "debug_print"}
_EFFECTS |= {"draw", "random_int", "read_file", "write_file", "delete_file", "wall_time_ms"}
_INERT = (float, int, str, range, type, Known, Tensor, BuiltinFunctionType)


class Unknown(ops.Lifted, Undecided):
    """A value of any type. As a number it is its symbol, and any part of it is itself."""

    __slots__ = ("_refusal", "_symbol")
    priority = 10**6

    def __init__(self, symbol: Symbol, refusal: Untraceable) -> None:
        self._symbol, self._refusal = symbol, refusal

    def apply(self, op: ops.Op, arguments: tuple[SomeNumber, ...]) -> SomeNumber:
        symbol = ops.apply(op, tuple([x._symbol if type(x) is Unknown else x for x in arguments]))
        return Unknown(symbol, self._refusal) if op.name in ("select", "pick") else symbol

    def decided(self) -> NoReturn:
        raise Untraceable(str(self._refusal), self._refusal.line)

    __index__ = __float__ = decided

    def __bool__(self) -> bool:
        return bool(self._symbol)

    def __getitem__(self, index: Value) -> Unknown:
        return self

    def __getattr__(self, label: str) -> Unknown:
        if label.startswith("_"):
            raise AttributeError(label)
        return self

    def __eq__(self, other: object) -> Any:
        return self._symbol == (other if ops.is_number(other) else self.using(other))

    def __ne__(self, other: object) -> Any:
        return ops.negation(self == other)

    __hash__ = object.__hash__

    def __call__(self, *arguments: Value) -> Value:
        if context.trace is not self._symbol.record:
            self.decided()
        return self.using(arguments, self._is_called)

    _is_called = object()  # like a caller's function, it may do anything

    def using(self, *others: Value) -> Unknown:
        """The result of a computation on this value and others."""
        trace: Any = self._symbol.record
        return trace.effect(trace.unknown, self._refusal, (self, others))


@dataclass
class Reach:
    """All that running some code on some values could use or do."""

    nodes: set[int] = field(default_factory=set)
    names: set[str] = field(default_factory=set)  # among them is that of each draw
    weighs: bool = False
    has_effects: bool = False


def reach_of(trace: ModelTrace, values: Value) -> Reach:
    reach, pending, seen = Reach(), [values], set[int]()
    for value in pending:
        if isinstance(value, _INERT) or value is None or id(value) in seen:
            continue
        seen.add(id(value))
        if type(value) in (Symbol, Unknown):
            reach.nodes.add((value._symbol if type(value) is Unknown else value).node)
        elif type(value) is FunctionType:
            pending += _held_by(value, reach)
        elif isinstance(value, Array | Column):
            pending += [
                x for name, x in vars(value).items() if name not in ("domain", "_domain", "_trace")
            ]
        elif type(value) is Choice:
            pending += value._cases
        elif type(value) is list and ops.PLAIN.issuperset(map(type, value)):
            continue
        elif (found := parts(value)) is not None:
            pending += found[1]
        elif callable(value) or not type(value).__module__.startswith("dppl_runtime"):
            reach.weighs = True
        elif hasattr(value, "__dict__"):  # a solver's method holds its options
            pending += vars(value).values()
    return reach


def _held_by(function: FunctionType, reach: Reach) -> Iterator[Value]:
    names = function.__globals__
    for cell in function.__closure__ or ():
        yield from contents(cell)
    if LINE_TABLE not in names:
        reach.weighs |= not names.get("__name__", "").startswith("dppl_runtime")
        return
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if type(constant) is CodeType]
        reach.weighs |= "factor" in code.co_names
        reach.has_effects |= not _EFFECTS.isdisjoint(code.co_names)
        if "sample" in code.co_names:
            reach.weighs |= ("obs",) in code.co_consts
            reach.names |= _site_names(code)
        yield from [x for name in code.co_names if type(x := names.get(name)) is FunctionType]


@lru_cache(maxsize=1024)
def _site_names(code: CodeType) -> set[str]:
    """Each is the first constant after a `pyro.sample`."""
    names, is_due = set(), False
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_CONST" and is_due:
            names.add(instruction.argval)
            is_due = False
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            is_due |= instruction.argval == "sample"
    return names
