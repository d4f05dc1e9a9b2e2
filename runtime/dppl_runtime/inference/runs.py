"""Pyro handlers that take a model's draws and weights: one run at a time, or a batch of them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from torch import Tensor

from dppl_runtime.batching.batch import Batch, unwrap, wrap
from dppl_runtime.batching.lanes import Abandon, Lanes
from dppl_runtime.batching.merging import Objects
from dppl_runtime.context import apart, context
from dppl_runtime.distributions.base import Distribution, as_arrays
from dppl_runtime.errors import DpplError, Unbatchable, current_line
from dppl_runtime.inference.failures import BAD_WEIGHT, IMPOSSIBLE, Cause, Failures, invalid
from dppl_runtime.inference.record import Draws, Journal, Site
from dppl_runtime.values import ops
from dppl_runtime.values.nests import flatten, map_numbers
from dppl_runtime.values.tensors import as_float, plain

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
        distribution = message["fn"]
        if type(distribution) is Objects:
            distribution = distribution.decided()
        if type(distribution) is Unit:
            factor = distribution.log_factor
            self.factor(factor.number if hasattr(factor, "number") else as_float(factor).sum())
            return
        if not hasattr(distribution, "_draw"):
            distribution = self._foreign(distribution)
        if message["is_observed"]:
            self.observe(distribution, message["value"])
        else:
            value = self.draw(message["name"], distribution)
            message["value"] = () if value is None else value

    def _foreign(self, distribution: Any) -> Distribution:
        raise Unbatchable("the model uses a distribution of Pyro's own")

    def _note(self, name: str, value: Any) -> Any:
        self.named[name] = None if name in self.named else value
        return value

    def names_of(self, result: Any) -> list[str]:
        """For a result such as `(θ, σ)`, the names of the draws that its parts are."""
        names = {id(v): name for name, v in self.named.items() if type(v) in (float, Batch)}
        return [
            names.get(id(p), "") for p in (result if type(result) in (tuple, list) else [result])
        ]

    def draw(self, name: str, distribution: Distribution) -> Any:
        raise NotImplementedError

    def observe(self, distribution: Distribution, value: Any) -> None:
        self.require_valid(distribution)
        self.add(distribution._log_density(value))

    def factor(self, log_weight: Any) -> None:
        self.add(log_weight)

    def add(self, log_weight: Any) -> None:
        raise NotImplementedError

    def require_valid(self, distribution: Distribution) -> None:
        valid = distribution._is_valid()
        if valid is not True:
            self.reject(ops.negation(valid), distribution._complaint(), distribution)

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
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


def draw_one(distribution: Distribution, rng: np.random.Generator) -> Any:
    parameters = distribution._parameters
    for parameter in parameters:
        if type(parameter) not in ops.PLAIN:
            parameters = as_arrays(map_numbers(unwrap, parameters))  # type: ignore[assignment]
            break
    draw = distribution._draw(rng, None, *parameters)
    return draw.tolist() if isinstance(draw, (np.ndarray, np.generic)) else draw


class SingleRun(Run):
    """One particle at a time, on Python numbers."""

    weight: Any = 0.0
    _shared_sites: Sequence[Site] = ()

    def run(self, model: Model) -> Any:
        """The model's result. Where the weight becomes 0 the run ends at once, with None."""
        self.weight, self.named = 0.0, {}
        self._sites: list[Site] = []
        self._drawn: list[Any] = []
        try:
            with apart(run=self, audit=self.audit), self:
                result = model()
        except Abandon:
            self.weight = -math.inf
            return None
        return () if result is None else result

    def draw(self, name: str, distribution: Distribution) -> Any:
        self.require_valid(distribution)
        draw = self.choose(name, distribution)
        self._sites.append((name, type(distribution)))
        self._drawn.append(draw)
        return self._note(name, distribution._from_draw(draw))

    def drawn(self) -> Draws:
        """Those of the latest run. Runs share their list of sites for as long as it is the same."""
        if self._sites != self._shared_sites:
            self._shared_sites = self._sites
        return Draws(self._shared_sites, self._drawn)

    def choose(self, name: str, distribution: Distribution) -> Any:
        return draw_one(distribution, self.rng)

    def add(self, log_weight: Any) -> None:
        log_weight = float(log_weight)
        self._require_finite(log_weight)
        self.weight += log_weight

    def _require_finite(self, log_weight: float) -> None:
        self.reject(not log_weight < math.inf, BAD_WEIGHT)
        self.reject(log_weight == -math.inf, IMPOSSIBLE)

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
        if failed:
            self._count_failure(reason, 1, culprit)
            raise Abandon

    def _foreign(self, distribution: Any) -> Distribution:
        return _Foreign(distribution)


class _Foreign(Distribution):
    """One of Pyro's own distributions, in a model written by hand."""

    _not_smooth = "uses a distribution of Pyro's own"

    def __init__(self, distribution: Any) -> None:
        super().__init__()
        self._inner = distribution

    def _draw(self, rng: np.random.Generator, size: None) -> Any:
        with torch.random.fork_rng([]):
            torch.manual_seed(rng.integers(2**62))
            return self._inner.sample()

    def _log_density(self, x: Any) -> Any:
        x = x if isinstance(x, Tensor) else as_float(x)
        return self._inner.log_prob(x).sum() if self._inner.support.check(x).all() else -math.inf


class BatchRun(Run):
    """Many particles in one run of the model, a lane for each."""

    def __init__(self, rng: np.random.Generator, width: int) -> None:
        super().__init__(rng)
        self.lanes, self.journal = Lanes(width), Journal()

    def active(self) -> Any:
        return apart(run=self, lanes=self.lanes, scopes=self.lanes, audit=self.audit)

    def run(self, model: Model) -> Any:
        """The result for the lanes that are left; None if there are none."""
        try:
            with self.active(), self:
                result = self.lanes.run(model)
        except Abandon:
            return None
        return () if result is None else result

    def _once(self, effect: Callable[..., Any], *arguments: Any) -> Any:
        if context.scopes is None:
            return effect(*arguments)
        for argument in arguments:
            flatten(argument)  # lanes whose values differ in form part ways now, before the effect
        return self.lanes.once(effect, *arguments)

    def draw(self, name: str, distribution: Distribution) -> Any:
        return self._once(self._draw, name, distribution)

    def _draw(self, name: str, distribution: Distribution) -> Any:
        self.require_valid(distribution)
        return self._note(name, distribution._from_draw(self.take(name, distribution)))

    def take(self, name: str, distribution: Distribution) -> Any:
        """Choose a draw, and put it in the journal."""
        lanes, draw = self.lanes, self.choose(distribution)
        width = lanes.frame.width
        values = draw if width == 1 and type(draw) in ops.PLAIN else _rows(draw, width)
        lanes.follow(self.journal.add((name, type(distribution)), values, lanes.part.trail, width))
        return draw

    def require_valid(self, distribution: Distribution) -> None:
        if distribution._valid_by_extremes and self.lanes.frame.width > 1:
            # Two passes over each parameter, where the rule itself would take several.
            columns = [plain(unwrap(parameter)) for parameter in distribution._parameters]
            lows, highs = zip(*[(float(column.min()), float(column.max())) for column in columns])
            if distribution._valid(*lows) and distribution._valid(*highs):
                return
        super().require_valid(distribution)

    def choose(self, distribution: Distribution) -> Any:
        frame = self.lanes.frame
        if frame.width == 1:
            return draw_one(distribution, self.rng)
        parameters = as_arrays(map_numbers(unwrap, distribution._parameters))
        return self.spread(distribution._draw(self.rng, (frame.width,), *parameters))

    def spread(self, draws: np.ndarray) -> Any:
        """A number, or a list of numbers, from an array with a row for each lane."""
        frame = self.lanes.frame
        if draws.ndim == 1:
            return wrap(draws, frame)
        return [wrap(column, frame) for column in np.ascontiguousarray(draws.T)]

    def observe(self, distribution: Distribution, value: Any) -> None:
        self._once(super().observe, distribution, value)

    def factor(self, log_weight: Any) -> None:
        self._once(self.add, log_weight)

    def add(self, log_weight: Any) -> None:
        lanes, values = self.lanes, self._values(log_weight)
        if not (values.max() if type(values) is np.ndarray else values) < math.inf:
            self.reject(ops.negation(log_weight < math.inf), BAD_WEIGHT)
            values = self._values(log_weight)
        lanes.add_weight(values)
        self.weighted()
        weight = lanes.part.weight
        if (weight.max() if type(weight) is np.ndarray else weight) == -math.inf:
            self._count_failure(IMPOSSIBLE, lanes.frame.width)
            raise Abandon

    def weighted(self) -> None:
        """The weights have changed."""

    def _values(self, number: Any) -> Any:
        number = unwrap(number)
        if isinstance(number, Tensor) and number.dim():
            return plain(number).astype(float, copy=False)
        return float(number)

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
        failed = plain(unwrap(failed))
        if failed.any():
            is_new = failed & (self.lanes.part.weights() > -math.inf)
            if is_new.any():
                self._count_failure(reason, int(is_new.sum()), culprit, int(is_new.argmax()))
            self.lanes.add_weight(np.where(failed, -math.inf, 0.0) if failed.ndim else -math.inf)
            self.lanes.drop_dead()

    def keep_order(self, what: str) -> None:
        raise Unbatchable(f"the model {what}")


def _rows(draw: Any, width: int) -> Any:
    """The inverse of `BatchRun.spread`; for one lane, its plain value."""
    if type(draw) is list:
        columns = [_rows(part, width) for part in draw]
        return columns if width == 1 else np.array(columns).reshape(-1, width).T
    values = plain(unwrap(draw))
    if width == 1:
        return values.tolist()
    return values if values.ndim else np.broadcast_to(values, (width,))


def unbatchable(error: Unbatchable, method: str) -> DpplError:
    return DpplError(f"`{method}` cannot run this: {error.args[0]}; use `Importance`", error._where)
