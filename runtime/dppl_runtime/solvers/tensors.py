"""A system on torch tensors. A vector has its components along the first axis."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.graphs.derivatives import Pattern
from dppl_runtime.graphs.evaluation import evaluate, truth
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.linear import Solver, applied, inverted
from dppl_runtime.solvers.companion import Companion
from dppl_runtime.solvers.methods.base import Vector
from dppl_runtime.solvers.problem import Equations, Problem
from dppl_runtime.solvers.stepping import is_on_a_grid
from dppl_runtime.solvers.switches import switches_of
from dppl_runtime.solvers.system import Body, Step, System
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.tensors import (
    as_float,
    carries_derivative,
    derivative_order,
    is_vmapped,
    jets,
    needs_reverse,
    plain,
)

_REMEMBERED = 16  # slopes: a step's first one is the last of the step before, or of a failed try


class Wider(Exception):
    """The right-hand side has captured a batch that the initial state knew nothing of."""


class TensorSystem(System):
    def __init__(self, problem: Problem, shape: torch.Size, device: torch.device) -> None:
        equations, captured = problem.traced[:2]
        captured = [as_float(x) if isinstance(x, Tensor) else x for x in map(unwrap, captured)]
        super().__init__(equations, switches_of(equations), captured)
        self.problem, self.shape, self.device = problem, shape, device
        self.bare_captured = list(map(self.bare, captured))
        times = [time for time in map(unwrap, problem.times) if isinstance(time, Tensor)]
        self.moves_in_time = any(map(carries_derivative, times))
        self.companion: Companion | None = None
        self._known: deque[tuple[Tensor, object, Tensor]] = deque(maxlen=_REMEMBERED)
        self._whole: Callable[[Number, Tensor], Tensor] | None = _whole_call(equations, captured)
        is_locked = self.switches and not is_on_a_grid(problem.method, equations)
        if not (self._whole or is_locked or equations.function.ops & {"loop", "call"}):
            self._whole = self._directly

    def _directly(self, t: Number, y: Tensor) -> Tensor:
        """By the program itself, where its graph has nothing to add."""
        return self.packed(self.problem.direct_slope([t, *y.unbind()]))

    def slope(self, t: Number, y: Tensor) -> Tensor:
        for state, time, slope in self._known:
            if state is y and time is self.modes:
                return slope
        slope = self._whole(t, y) if self._whole else super().slope(t, y)
        if slope.shape != y.shape:
            slope = self.packed(slope.unbind())
        if not is_on_a_grid(self.problem.method, self.equations):
            self._known.append((y, self.modes, slope))
        return slope

    def run(self, function: Function, arguments: Sequence[Number]) -> list[Number]:
        return evaluate(function, arguments)

    def packed(self, numbers: Sequence[Number]) -> Tensor:
        tensors = [as_float(number) for number in numbers]
        if any(x.shape != self.shape or x.device != self.device for x in tensors):
            shape = torch.broadcast_shapes(self.shape, *[tensor.shape for tensor in tensors])
            if shape != self.shape:
                raise Wider(shape)
            tensors = [tensor.to(self.device).expand(shape) for tensor in tensors]
        return torch.stack(tensors)

    def unpacked(self, vector: Tensor) -> Sequence[Tensor]:
        return vector.unbind()

    def combined(
        self,
        weights: Sequence[float],
        vectors: Sequence[Tensor],
        scale: SomeNumber,
        base: Vector = None,
    ) -> Tensor:
        if isinstance(scale, Tensor):
            total = self.combined(weights, vectors, 1.0) * scale
            return total if base is None else base + total
        for weight, vector in zip(weights, vectors):
            if weight:
                factor = weight * scale
                base = vector * factor if base is None else torch.add(base, vector, alpha=factor)
        return base

    def chosen(self, condition: SomeNumber, a: Tensor, b: Tensor) -> Tensor:
        if ops.holds(condition) or not ops.anywhere(condition):
            return a if ops.holds(condition) else b
        return torch.where(condition, a, b)

    def factored(self, pattern: Pattern, entries: Sequence[Number]) -> Solver:
        return partial(applied, inverted(self.equations.size, pattern, entries))

    def bare(self, number: Number) -> Number:
        if not isinstance(number, Tensor):
            return number
        return (
            as_float(number.detach())
            if number.dim() or is_vmapped(number)
            else float(plain(number))
        )

    def values(self, vector: Tensor) -> list[Number]:
        is_one = vector.dim() == 1 and not is_vmapped(vector)
        return plain(vector).tolist() if is_one else list(vector.detach().unbind())

    def controlled(self, step: Step) -> list[list[list[Number]]]:
        vectors = (step.y, step.trial.state, step.trial.error)
        copies = [parts for parts in zip(*map(jets, vectors)) if parts[-1] is not None]
        if self.companion or needs_reverse(step.trial.state):
            self.companion = self.companion or Companion(self, self.problem.method, step.y)
            copies.append(self.companion.tangents(step))
        zeros: list[Number] = [0.0] * self.equations.size
        return [[zeros if v is None else self.values(v) for v in kind] for kind in zip(*copies)]

    def orders(self, number: Number) -> float:
        if not isinstance(number, Tensor):
            return 0.0
        tangents = [tangent for tangent in jets(number)[1:] if tangent is not None]
        moves = needs_reverse(number) or any(plain(tangent).any() for tangent in tangents)
        return float(moves and derivative_order(number))

    def may(self, condition: Truth) -> bool:
        return ops.anywhere(condition)

    def repeat(self, go: Truth, body: Body, carried: list[Number]) -> list[Number]:
        while ops.anywhere(go):
            again, following = body(carried)
            go, carried = go & again, self.each(go, following, carried)
        return carried

    def accepts(self, condition: Truth) -> Truth:
        if self.companion:
            self.companion.advance(condition)
        return condition

    def note_fault(self, fault: Number, t: SomeNumber, y: Sequence[Number]) -> None:
        """The program itself says what its error is."""
        if ops.anywhere(truth(fault) & self.is_active):
            opaque = self.problem.opaque
            if t is None and opaque.ok:
                evaluate(opaque.ok, y)
            else:
                evaluate(opaque.function, [t, *y])


def _whole_call(
    equations: Equations, captured: list[Number]
) -> Callable[[Number, Tensor], Tensor] | None:
    """If the slopes are just a caller's module at the state, that module on whole vectors."""
    nodes, size = equations.function.nodes, equations.size
    fault, *slopes = [nodes[output] for output in equations.function.outputs[: 1 + size]]
    if fault[0] != "constant" or slopes != [("part", slopes[0][1], i) for i in range(size)]:
        return None
    op, operands, call = nodes[slopes[0][1][0]]
    places = [nodes[operand][2] if nodes[operand][0] == "input" else -1 for operand in operands]
    others = places[:-size]
    if op != "call" or call.width != size or places[-size:] != list(range(1, 1 + size)):
        return None
    if any(place and place <= size for place in others):
        return None
    return lambda t, y: call.stacked([captured[p - 1 - size] if p else t for p in others], y)
