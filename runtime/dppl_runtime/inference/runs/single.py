"""One particle at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.lanes import Abandon
from dppl_runtime.context import apart
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.inference.failures import BAD_WEIGHT, IMPOSSIBLE
from dppl_runtime.inference.record import Draws, Site
from dppl_runtime.inference.runs.base import Model, Run, draw_one
from dppl_runtime.inference.runs.scaling import scaled_sum
from dppl_runtime.threads import process_wide
from dppl_runtime.values.kinds import Draw, LogWeight, SomeNumber, Truth, Value
from dppl_runtime.values.tensors import as_float


class SingleRun(Run):
    """One particle at a time, on Python numbers."""

    weight: SomeNumber = 0.0
    _shared_sites: Sequence[Site] = ()

    def run(self, model: Model) -> Value:
        """The model's result. Where the weight becomes 0 the run ends at once, with None."""
        self.weight, self.named = 0.0, {}
        self._sites: list[Site] = []
        self._drawn: list[Value] = []
        try:
            with apart(run=self, audit=self.audit), self:
                result = model()
        except Abandon:
            self.weight = -math.inf
            return None
        return () if result is None else result

    def draw(self, name: str, distribution: Distribution) -> Value:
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

    def choose(self, name: str, distribution: Distribution) -> Value:
        draw = draw_one(distribution, self.rng)
        self.weight += distribution._log_total()
        return draw

    def add(self, log_weight: LogWeight) -> None:
        value = float(log_weight)  # type: ignore[arg-type]  # a lone lane of an outer batch too
        if not -math.inf < value < math.inf:
            self._require_finite(value)
        self.weight += value

    def _require_finite(self, log_weight: float) -> None:
        self.reject(not log_weight < math.inf, BAD_WEIGHT)
        self.reject(log_weight == -math.inf, IMPOSSIBLE)

    def reject(
        self, failed: Truth | np.ndarray, reason: str, culprit: Distribution | None = None
    ) -> None:
        if failed:
            self._count_failure(reason, 1, culprit)
            raise Abandon

    def _foreign(self, distribution: Value, power: SomeNumber) -> Distribution:
        return _Foreign(distribution, power)


class _Foreign(Distribution):
    """One of Pyro's own distributions, in a model written by hand."""

    _not_smooth = "uses a distribution of Pyro's own"

    def __init__(self, distribution: Value, power: SomeNumber) -> None:
        super().__init__()
        self._inner, self._power = distribution, power

    def _draw(self, rng: np.random.Generator, size: None) -> Draw:
        with process_wide, torch.random.fork_rng([]):
            torch.manual_seed(rng.integers(2**62))
            return self._inner.sample()

    def _log_density(self, x: Value) -> SomeNumber:
        x = x if isinstance(x, Tensor) else as_float(x)
        if not (is_inside := self._inner.support.check(x)).all():
            if not (is_inside | (self._power == 0)).all():
                return -math.inf
            # Pyro checks even what is masked, so a value that it allows stands in for that.
            is_inside = is_inside.reshape(*is_inside.shape, *[1] * len(self._inner.event_shape))
            x = torch.where(is_inside, x, self._draw(np.random.default_rng(0), None))
        return scaled_sum(self._inner.log_prob(x), self._power)
