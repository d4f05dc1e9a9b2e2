"""Which of its forms the code of a plate gets. None of them changes a result."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from dppl2pyro.check import shapes as s
from dppl2pyro.lower.usage import Chain, builtin_call, is_plate
from dppl2pyro.syntax import tree as t

if TYPE_CHECKING:
    from dppl2pyro.lower.batching import Batching

# The built-ins that work on tensors as they are.
_GROUPS = ("operators", "Arithmetic", "Piecewise", "Integers", "Densities", "Distributions")
_NAMES = ("assume", "observe", "weight", "logWeight", "get", "not", "and", "or")


class PlateForms:
    def __init__(self, batching: Batching) -> None:
        self.batching, self.usage, self.shapes = batching, batching.usage, batching.shapes

    def is_straight(self, chain: Chain) -> bool:
        """Whether all elements surely take one way through a plate's function.

        Then it is written in place. Any other has to be a function, which can be run again.
        """
        function = chain.lams[0]
        return all(self._goes_one_way(node, function) for node in self.usage.inside(function)[1:])

    def _goes_one_way(self, node: t.Node, function: t.Lam) -> bool:
        match node:
            case t.App():
                parts = (node, *node.arguments)
                return self._takes_tensors(node) and all(self._is_alike(p, function) for p in parts)
            case t.Lam() | t.Utest() | t.Update():
                return False
            case t.Pattern():
                return t.is_irrefutable(node)
        return self.batching.tested(node) is None

    def _takes_tensors(self, call: t.App) -> bool:
        if prim := builtin_call(call):
            return prim.builtin.group in _GROUPS or prim.builtin.name in _NAMES
        called = self.usage.known(call.function)
        return bool(called and not self.batching.is_random(called) and self._is_branchless(called))

    def _is_alike(self, node: t.Expr, function: t.Lam) -> bool:
        """Whether its value has one form for all elements."""
        if isinstance(node, t.Sequence):
            return all(self._is_alike(item, function) for item in node.items)
        if isinstance(node, t.Var) and not self.usage.is_declared_in(node.binder, function):
            return True
        prim = builtin_call(node)
        return s.is_numeric(self.shapes[node]) or bool(prim and prim.builtin.rule == "distribution")

    def _is_branchless(self, chain: Chain) -> bool:
        """Whether a function, with all that it uses, only does arithmetic and solves."""
        return not any(
            self.batching.tested(node)
            or isinstance(node, t.Prim) and node.builtin.group == "Sequences"
            or isinstance(node, t.Var) and self._is_unknown_function(node)
            for node in self._reached([chain.lams[0]])
        )  # fmt: skip

    def _is_unknown_function(self, node: t.Var) -> bool:
        return s.head_of(self.shapes[node]) == "->" and not self.usage.known(node)

    def _reached(self, roots: list[t.Expr]) -> set[t.Node]:
        """The code of these expressions, and of the functions that they name."""
        for root in roots:
            named = [self.usage.functions.get(binder) for binder in self.usage.free(root)]
            roots += [chain.lams[0] for chain in named if chain and chain.lams[0] not in roots]
        return {node for root in roots for node in self.usage.inside(root)}

    @cached_property
    def _in_plates(self) -> set[t.Node]:
        calls = [node for node in self.usage.nodes if isinstance(node, t.App)]
        return self._reached([call.arguments[0] for call in calls if is_plate(call)])

    def maps_columns(self, node: t.App) -> bool:
        """Whether it is a `map` in a plate that may as well run on padding."""
        prim, chain = builtin_call(node), self.batching.callback(node)
        if not (prim and chain and prim.builtin.name == "map" and node in self._in_plates):
            return False
        return t.is_irrefutable(chain.lams[0].parameter) and self.batching.is_cheap(chain.body)
