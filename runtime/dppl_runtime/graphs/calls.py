"""Python inside a graph: a caller's function, or a right-hand side that cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.context import context
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.tensors import as_float, jvp

Numbers = Callable[[Sequence[Any]], list[Any]]


@dataclass(frozen=True, eq=False)
class Call:
    function: Numbers  # on floats and tensors
    results: int
    reason: str  # completes "… cannot be fused, because"
    # The same function with its last `width` arguments, and its results, along a first axis.
    stacked: Callable[[Sequence[Number], Tensor], Tensor] | None = None
    width: int = 0

    def tangent(self, moving: frozenset[int]) -> Call:
        places = sorted(moving)

        def both(arguments: Sequence[Number]) -> list[Number]:
            count = len(arguments) // 2

            def moved(*inputs: Tensor) -> tuple[Tensor, ...]:
                given = dict(zip(places, inputs))
                values = [given.get(place, arguments[place]) for place in range(count)]
                return tuple(map(as_float, self.function(values)))

            pairs = [(arguments[place], arguments[count + place]) for place in places]
            shaped = [
                [x.clone() for x in torch.broadcast_tensors(*map(as_float, p))] for p in pairs
            ]
            values, slopes = jvp(moved, *zip(*shaped))
            return [*values, *slopes]

        return Call(both, 2 * self.results, self.reason)

    def tangent_places(self) -> dict[int, int]:
        return {place: self.results + place for place in range(self.results)}


def on_tensors(function: Callable[..., Sequence[Number]]) -> Numbers:
    """A pure function on the program's numbers, for tensors with an entry for each lane."""

    def call(arguments: Sequence[Number]) -> list[Number]:
        given = tuple(map(rewrap, arguments))
        results = context.lanes.in_place(function, given) if context.lanes else function(*given)
        return list(map(unwrap, results))

    return call
