"""What a generated model needs to be an ordinary Pyro model."""

import math
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.values import ops
from dppl_runtime.values.tensors import as_float


class SiteNames:
    """Numbers the repeats of a name within one run: `x`, `x__1`, `x__2`."""

    def __init__(self, is_taken: Callable[[str], bool] = lambda name: False) -> None:
        self._counts: dict[str, int] = {}
        self._is_taken = is_taken

    def next(self, base: str) -> str:
        count = self._counts.get(base, 0)
        name = f"{base}__{count}" if count else base
        while count and name in self._counts or self._is_taken(name):
            count += 1
            name = f"{base}__{count}"
        self._counts[name] = 1
        self._counts[base] = count + 1
        return name


class Sites(Messenger):
    """The innermost handler: outer ones see unique names and tensors, the program its values."""

    def __init__(self) -> None:
        traces = [handler for handler in _PYRO_STACK if isinstance(handler, TraceMessenger)]
        self._names = SiteNames(lambda name: bool(traces) and name in traces[-1].trace)
        self._decoders: dict[int, Callable[[Tensor], Any]] = {}  # by the message's identity

    def _pyro_sample(self, message: Any) -> None:
        message["name"] = self._names.next(message["name"])
        if isinstance(message["fn"], Distribution) and not context.run:
            self._decoders[id(message)] = message["fn"]._decode
            if message["is_observed"]:
                message["value"] = message["fn"]._encode(message["value"])

    def _pyro_post_sample(self, message: Any) -> None:
        if decode := self._decoders.pop(id(message), None):
            message["value"] = decode(message["value"])


def log_weight(r: Any) -> Tensor:
    """A log weight for `pyro.factor`, which by itself would round a Python float to float32."""
    if context.run is None:
        r = as_float(r)
        return torch.where(r.isnan(), -math.inf, r)
    # `pyro.factor` takes only tensors, so a number of any kind rides along on an empty one.
    carrier = torch.zeros(())
    carrier.number = r  # type: ignore[attr-defined]
    return carrier


def weight(r: Any) -> Tensor:
    """The log weight that multiplies by `max(r, 0)`."""
    is_zero = r <= 0
    return log_weight(ops.select(is_zero, -math.inf, ops.log(ops.select(is_zero, 1.0, r))))


def resample() -> None:
    """Let a particle filter resample here. Other methods pass on."""
    if context.run:
        context.run.resample()


def zero_weight(where: Any, name: str) -> None:
    """Under a caller's Pyro handlers, give weight 0 where a condition holds."""
    pyro.factor(name, as_float(ops.select(unwrap(where), -math.inf, 0.0)))
