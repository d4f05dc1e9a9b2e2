"""Finds the source line at which a gradient stops being finite."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from dppl_runtime.errors import current_line
from dppl_runtime.inference.gradient.scoring import Scoring
from dppl_runtime.inference.runs import Model


def _are_finite(slopes: Sequence[Tensor | None]) -> bool:
    return all(slope is None or bool(slope.isfinite().all()) for slope in slopes)


class _Culprit(TorchFunctionMode):
    """While it is active, each operation of torch remembers its line for the backward pass."""

    def __init__(self) -> None:
        super().__init__()
        self._outside = current_line()
        self._totals: list[tuple[str, Tensor]] = []
        self._blamed: list[str] = []
        self._hooked: set[Node] = set()

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        result = function(*arguments, **options or {})
        if isinstance(result, Tensor) and result.grad_fn:
            # A solve's own node is made unseen, and is met as the source of the next one.
            sources = [node for node, _ in result.grad_fn.next_functions if node]
            for node in (result.grad_fn, *sources):
                if node not in self._hooked:
                    self._hooked.add(node)
                    node.register_hook(partial(self._check, current_line()))
        return result

    def _check(self, line: str, given: Sequence[Tensor], received: Sequence[Tensor]) -> None:
        if line != self._outside and _are_finite(received) and not _are_finite(given):
            self._blamed.append(line)

    def note_total(self, log_density: Any) -> None:
        """The log density so far, after each draw and weight."""
        if isinstance(log_density, Tensor) and log_density.requires_grad:
            self._totals.append((current_line(), log_density))

    def line(self, inputs: Tensor) -> str:
        """That of the operation, or else that of the first draw or weight which it spoils."""

        def is_spoilt(entry: tuple[str, Tensor]) -> bool:
            self._blamed.clear()
            slopes = torch.autograd.grad(entry[1], inputs, retain_graph=True, allow_unused=True)
            return not _are_finite(slopes)

        first = bisect_left(self._totals, True, key=is_spoilt)
        if first == len(self._totals) or not is_spoilt(self._totals[first]):
            return ""
        return self._blamed[-1] if self._blamed else self._totals[first][0]


class Blaming(Scoring):
    def __init__(self, like: Scoring) -> None:
        super().__init__(like.rng, like.layout, like.has_jacobian)
        self._culprit = _Culprit()

    def add(self, log_weight: Any) -> None:
        self._culprit.note_total(self.weight + log_weight)
        super().add(log_weight)

    def line(self, model: Model, point: np.ndarray) -> str:
        with torch.enable_grad():
            inputs = torch.tensor(point, requires_grad=True)
            with self._culprit:
                self.density(model, inputs.unbind())
            return self._culprit.line(inputs)
