"""What all runs share: they take the sample statements, and count why weights became 0."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

from dppl_runtime.batching.batch import Batch, array_of, unwrap
from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution, as_arrays
from dppl_runtime.errors import Unbatchable, current_line
from dppl_runtime.inference.failures import Cause, Failures, invalid
from dppl_runtime.inference.runs import scaling
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Draw, LogWeight, Nest, SomeNumber, Truth, Value
from dppl_runtime.values.nests import decided, map_numbers
from dppl_runtime.values.ops import PLAIN

Model = Callable[[], Any]


class Run(Messenger):
    """Takes every sample statement, so that no outer handler sees an inner inference."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.audit = rng, context.audit
        self.failures: Failures = Counter()
        self.named: dict[str, Any] = {}  # each name's draw, or None if it was drawn twice

    def _process_message(self, message: Any) -> None:
        if message["type"] != "sample":
            return
        message["stop"] = message["done"] = True
        if not context.inside and context.calls:
            context.calls.spoil()
        name, distribution, power = (
            message["name"],
            decided(message["fn"]),
            scaling.power_of(message),
        )
        if site_is_subsample(message):
            if message["value"] is not None:
                return
            scaling.check_subsample(distribution, name)
            power = None
        if not message["is_observed"]:
            value = self._drawn_for(name, distribution, power)
            message["value"] = () if value is None else value
        elif scaling.is_exactly(power, 0):
            return
        elif type(distribution) is Unit:
            self.weighed(name, scaling.log_factor(distribution, power, name))
        else:
            self.observed(name, self._raised(distribution, power, name), message["value"])

    def _drawn_for(self, name: str, distribution: Value, power: SomeNumber | None) -> Value:
        """A scaled draw is drawn as it stands, and weighted by the rest of its power."""
        if power is not None:
            scaling.check_draw(name, power)
        value = self.draw(name, self._raised(distribution, None, name))
        if power is not None:
            self.reweigh(self._raised(distribution, power - 1, name)._log_density(value))
        return value

    def _raised(self, distribution: Value, power: SomeNumber | None, name: str) -> Distribution:
        if not hasattr(distribution, "_draw"):
            return self._foreign(distribution, 1.0 if power is None else power)
        if power is None:
            return distribution
        return _Scaled(distribution, scaling.one_number(power, name))

    def _postprocess_message(self, message: Any) -> None:
        pass

    def _foreign(self, distribution: Value, power: SomeNumber) -> Distribution:
        raise Unbatchable("the model uses a distribution of Pyro's own")

    def _note(self, name: str, value: Value) -> Value:
        self.named[name] = None if name in self.named else value
        return value

    def names_of(self, result: Value) -> list[str]:
        """For a result such as `(θ, σ)`, the names of the draws that its parts are."""
        names = {id(v): name for name, v in self.named.items() if type(v) in (float, Batch)}
        return [
            names.get(id(p), "") for p in (result if type(result) in (tuple, list) else [result])
        ]

    def draw(self, name: str, distribution: Distribution) -> Value:
        raise NotImplementedError

    def observed(self, name: str, distribution: Distribution, value: Value) -> None:
        self.observe(distribution, value)

    def weighed(self, name: str, log_weight: LogWeight) -> None:
        self.factor(log_weight)

    def observe(self, distribution: Distribution, value: Value) -> None:
        self.require_valid(distribution)
        self.add(distribution._log_density(value))

    def factor(self, log_weight: LogWeight) -> None:
        self.add(log_weight)

    def reweigh(self, log_weight: LogWeight) -> None:
        """A weight that belongs to the prior, and is no point of the likelihood."""
        self.add(log_weight)

    def add(self, log_weight: LogWeight) -> None:
        raise NotImplementedError

    def require_valid(self, distribution: Distribution) -> None:
        valid = distribution._is_valid()
        if valid is not True:
            self.reject(ops.negation(valid), distribution._complaint(), distribution)

    def reject(
        self, failed: Truth | np.ndarray, reason: str, culprit: Distribution | None = None
    ) -> None:
        """Give weight 0 where `failed` holds, and count it for the warning."""
        raise NotImplementedError

    def _count_failure(
        self, reason: str, runs: int, culprit: Distribution | None = None, lane: int = 0
    ) -> None:
        cause = Cause(current_line(), reason)
        if culprit is not None and cause not in self.failures:
            cause = invalid(cause, culprit, lane)
        self.failures[cause] += runs

    def resample(self) -> None:
        """The program says that this is a good place to resample."""

    def keep_order(self, what: str) -> None:
        """The program does something whose order across particles shows."""

    def uses_untraced_randomness(self, what: str) -> None:
        """The program depends on chance that no draw of this run accounts for."""


class _Scaled(Distribution):
    """An observation's distribution, whose density is raised to a power. It simulates as before."""

    def __init__(self, inner: Distribution, power: SomeNumber) -> None:
        super().__init__(inner, power)
        self._inner, self._power = inner, power

    def _is_valid(self) -> Truth:
        return self._inner._is_valid()

    def _complaint(self) -> str:
        return self._inner._complaint()

    def _log_density(self, x: Value) -> SomeNumber:
        return self._inner._log_density(x) * self._power

    def _draw(self, rng: np.random.Generator, size: Any, *_: Value) -> Draw:
        return self._inner._draw(rng, size, *arrays_of(self._inner))

    def _from_draw(self, draw: Draw) -> Value:
        return self._inner._from_draw(draw)

    def _expectation(self) -> Value:
        return self._inner._expectation()


def draw_one(distribution: Distribution, rng: np.random.Generator) -> Draw:
    parameters = distribution._parameters
    for parameter in parameters:
        if type(parameter) not in PLAIN:
            draw = distribution._draw(rng, None, *arrays_of(distribution))
            break
    else:
        draw = distribution._draw(rng, None, *parameters)
    return draw if type(draw) in PLAIN else as_plain(draw)


def as_plain(draw: Draw) -> Value:
    return draw.tolist() if isinstance(draw, (np.ndarray, np.generic)) else draw


def arrays_of(distribution: Distribution) -> list[Value]:
    """Its parameters in the current lanes, as `_draw` takes them."""
    return [
        p if type(p) in PLAIN else _held(p) if type(p) is Batch else as_arrays([_unwrapped(p)])[0]
        for p in distribution._parameters
    ]


def _held(batch: Batch) -> float | np.ndarray:
    values = array_of(batch)
    return values if values.ndim else values.item()


def _unwrapped(parameter: Nest) -> Nest:
    return map_numbers(unwrap, parameter)
