"""The result of every inference method."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.batching.merging import from_items, holds_lanes, per_lane
from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution, Shape, new_seed
from dppl_runtime.errors import DpplError
from dppl_runtime.results import statistics
from dppl_runtime.results.layout import named_leaves
from dppl_runtime.results.mixing import Mixing, chain_diagnostics
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.sites import Memory, Sites
from dppl_runtime.values.kinds import Draw, DrawSize, Number, SomeNumber, Truth, Value
from dppl_runtime.values.nests import Form, flatten, parts, unflatten
from dppl_runtime.values.tensors import as_float, plain


@dataclass(frozen=True)
class Facts:
    """What a posterior knows besides its samples."""

    method: str
    options: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    names: list[str] = field(default_factory=list)  # of the result's parts, where they are draws
    chains: int | None = None
    log_evidence: float | None = None
    accept_rate: float | None = None
    divergences: int | None = None
    ess_bound: float = math.inf  # for a chain, finite only if one of its draws never moved
    sizes: Sequence[float] = ()  # a filter's ESS for each number of the result; not saved
    causes: str = ""  # why runs got weight 0
    predictive: str | None = None  # "prior" or "posterior", if the samples are simulated data


class Posterior(Distribution):
    """Weighted samples of a model's result, and a distribution to draw from.

    Summaries have the form of one sample: the mean of pairs is a pair. They need samples that are
    numbers or truth values, in nests of one form.
    """

    _not_smooth = "is from a posterior, which is discrete"
    support = constraints.dependent

    def __init__(
        self,
        samples: Samples,
        log_weights: np.ndarray,
        facts: Facts,
        memory: Memory | None = None,
        steps: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`steps` has a sampler's statistics for each sample, under ArviZ's names."""
        super().__init__()
        self._samples, self._facts = samples, facts
        self._memory, self._steps = memory or Memory(Sites()), steps or {}
        total = statistics.log_sum(log_weights)
        self._is_dead = total == -math.inf
        # Weights that are normalised already stay as they are, so that loading changes no bit.
        self._log_weights = (
            log_weights if self._is_dead or abs(total) < 1e-12 else log_weights - total
        )

    @property
    def samples(self) -> list[Value]:
        """The values, chain after chain. One that has weight 0 carries no information."""
        return self._samples.values

    @property
    def log_weights(self) -> Tensor:
        """Normalised: their exponentials sum to 1."""
        return torch.tensor(self._log_weights)

    @property
    def draws(self) -> dict[str, Tensor]:
        """The model's draws by name, with equal weights: a row for each sample, after resampling.

        A name that is drawn several times in a run has a further axis.
        """
        sites = self._sites
        return {name: torch.tensor(sites.by_pick(values)) for name, values in sites.draws.items()}

    @property
    def _sites(self) -> Sites:
        return self._memory.sites

    @property
    def log_evidence(self) -> float | None:
        """The log of the marginal likelihood; None if the method does not estimate it."""
        return self._facts.log_evidence

    @property
    def method(self) -> str:
        return self._facts.method

    @property
    def seed(self) -> int | None:
        """What `--seed` or `pyro.set_rng_seed` had last been given."""
        return self._facts.seed

    @property
    def accept_rate(self) -> float | None:
        return self._facts.accept_rate

    @property
    def divergences(self) -> int | None:
        return self._facts.divergences

    @property
    def mean(self) -> Value:
        return self._summary(lambda x, w: float(x[0] if _is_constant(x) else x @ w))

    @property
    def variance(self) -> Value:
        return self._summary(_variance)

    @property
    def sd(self) -> Value:
        return self._summary(lambda x, w: math.sqrt(_variance(x, w)))

    stddev = sd

    def quantile(self, q: float | Sequence[float]) -> Value:
        """The quantile at `q`, or a list of them for several."""
        if not isinstance(q, float | int):
            return [self.quantile(float(level)) for level in q]
        if not 0 <= q <= 1:
            raise DpplError(f"a quantile's level has to be from 0 to 1, not {q}")
        return self._summary(lambda x, w: float(statistics.quantiles(x, w, np.array(q))))

    @property
    def effective_sample_size(self) -> float | None:
        """From the weights; for chains and filters, the lowest over the result's numbers."""
        if self._is_dead:
            return 0.0
        if self._facts.chains:
            return self._lowest([mixing.bulk_ess for _, mixing in self._mixing])
        return self._lowest([1 / float(self._weights @ self._weights)])

    @property
    def tail_effective_sample_size(self) -> float | None:
        """For chains, the lowest ESS of the 5% and 95% quantiles of the result's numbers."""
        if not self._facts.chains:
            return None
        return self._lowest([mixing.tail_ess for _, mixing in self._mixing])

    def _lowest(self, sizes: list[float]) -> float | None:
        lowest = min([*sizes, self._facts.ess_bound])
        return lowest if lowest < math.inf else None

    @cached_property
    def _weights(self) -> np.ndarray:
        return statistics.normalised(self._log_weights)

    @property
    def r_hat(self) -> float | None:
        """For chains, the highest over the result's numbers; infinite if a draw never moved."""
        if self._facts.chains and self._facts.ess_bound < math.inf:
            return math.inf
        return max((mixing.r_hat for _, mixing in self._mixing), default=None)

    @cached_property
    def _mixing(self) -> list[tuple[str, Mixing]]:
        """For each number of a chain's result that is no constant, by its name."""
        chains, columns = self._facts.chains, self._samples.columns
        if not chains or not columns or self._is_dead:
            return []
        found = [chain_diagnostics(column.reshape(chains, -1) * 1.0) for column in columns]
        return [(name, mixing) for name, mixing in zip(self._names(), found) if mixing]

    @property
    def _sizes(self) -> dict[str, float]:
        """The effective sample size of each number of a filter's result that is no constant."""
        sizes = self._facts.sizes
        return (
            {n: size for n, size in zip(self._names(), sizes) if size < math.inf} if sizes else {}
        )

    def _names(self) -> list[str]:
        return [name for name, _ in named_leaves(self._samples.one(0), self._facts.names)]

    def _check_alive(self) -> None:
        if self._is_dead:
            raise DpplError(
                f"the posterior is undefined: every run has weight 0{self._facts.causes}"
            )

    @cached_property
    def _live(self) -> tuple[Samples, np.ndarray]:
        """The samples of positive weight, as columns if they can be, and their weights."""
        self._check_alive()
        weights, samples = self._weights, self._samples
        if not weights.all():
            samples, weights = samples.picked(np.flatnonzero(weights)), weights[weights > 0]
        return Samples.of(samples.values) if samples.columns is None else samples, weights

    def _summary(self, statistic: Callable[[np.ndarray, np.ndarray], float]) -> Any:
        samples, weights = self._live
        if samples.columns is None:
            raise DpplError(
                "only samples that are numbers, in nests of one form and length, can be summarised"
            )
        with np.errstate(all="ignore"):
            numbers = [statistic(c.astype(float, copy=False), weights) for c in samples.columns]
        return unflatten(samples.outline, numbers)

    # Files and pictures

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.json`, `.csv` or `.nc` file, atomically."""
        from dppl_runtime.results.storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Posterior:
        """Read a `.json` or `.nc` file that `save` has written."""
        from dppl_runtime.results.storage import load

        return load(path)

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, or from its version 1 a `DataTree`, with equal weights."""
        from dppl_runtime.results.groups import to_arviz

        return to_arviz(self)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        kind: str = "all",
        x: str | None = None,
        by: str | None = None,
    ) -> Any:
        """A matplotlib figure. With a path, it is also saved.

        The `kind` is "data", "result", both as "all", or ArviZ's "trace" or "pairs". The data are
        drawn along the column `x`, with a panel for each value of the column `by`.
        """
        from dppl_runtime.results.plots import plot

        return plot(self, path, kind, x, by)

    def __str__(self) -> str:
        from dppl_runtime.results.summary import table

        return table(self)

    def __repr__(self) -> str:
        return f"<Posterior of {self._samples.count} samples by {self.method}>"

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """What IPython and Jupyter show."""
        printer.text(str(self))

    # As a distribution. A draw is a uniform number, so that a chain can keep it when the
    # posterior of an inner `infer` changes.

    _rule = "a run whose weight is not 0"

    def _is_valid(self) -> Truth:
        return not self._is_dead

    def _expectation(self) -> Value:
        return self.mean

    @staticmethod
    def _draw(rng: np.random.Generator, size: DrawSize) -> Draw:
        return rng.random(size)

    def _draw_density(self, draw: Draw) -> Number:
        return 0.0

    @cached_property
    def _cumulative(self) -> np.ndarray:
        self._check_alive()
        return statistics.cumulative(self._log_weights)

    def _from_draw(self, draw: Draw) -> Value:
        index = self._cumulative.searchsorted(plain(unwrap(draw)), side="right")
        if context.lanes and index.ndim:
            return self._samples.for_lanes(index, context.lanes.frame)
        return self._samples.one(int(index))

    def sample(self, sample_shape: Shape = ()) -> Value:
        """A value. For a shape, or in a plate, each of its numbers is a tensor of that shape."""
        shape = (*sample_shape, *self.batch_shape)
        uniform = np.random.default_rng(new_seed()).random(shape)
        index = self._cumulative.searchsorted(uniform, side="right")
        columns = self._samples.columns
        if columns is not None:
            return unflatten(self._samples.outline, [torch.tensor(c[index]) for c in columns])
        if shape:
            raise DpplError("samples that are not nests of numbers can only be drawn one at a time")
        return self._samples.one(int(index))

    @cached_property
    def _masses(self) -> dict[Any, float]:
        masses: dict[Any, float] = {}
        for value, weight in zip(self.samples, np.exp(self._log_weights)):
            masses[_key(value)] = masses.get(_key(value), 0.0) + weight
        return masses

    def _log_density(self, x: Value) -> SomeNumber:
        if context.lanes and holds_lanes(x):
            frame = context.lanes.frame
            return from_items([self._log_density(value) for value in per_lane(x, frame)], frame)
        mass = self._masses.get(_key(x), 0.0)
        return math.log(mass) if mass else -math.inf

    def log_prob(self, value: Value) -> Tensor:
        """The log of the total weight of the samples that equal the value."""
        leaves, outline = flatten(value)
        if not any(isinstance(leaf, Tensor) for leaf in leaves):
            return as_float(self._log_density(value))
        arrays = np.broadcast_arrays(*map(plain, leaves))
        rows = zip(*[array.ravel().tolist() for array in arrays])
        densities = [self._log_density(unflatten(outline, row)) for row in rows]
        return torch.tensor(densities, dtype=torch.float64).reshape(arrays[0].shape)

    def _encode(self, value: Value) -> Value:
        return value

    def _decode(self, value: Value) -> Value:
        leaves, outline = flatten(value)
        is_count = [
            isinstance(x, Tensor) and not x.dim() and not x.is_floating_point() for x in leaves
        ]
        return unflatten(outline, [x.item() if count else x for x, count in zip(leaves, is_count)])

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return self, ()

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return form


def _variance(values: np.ndarray, weights: np.ndarray) -> float:
    return 0.0 if _is_constant(values) else float(np.square(values - values @ weights) @ weights)


def _is_constant(values: np.ndarray) -> bool:
    return values[0] == values[-1] and values.min() == values.max()


def _key(value: Value) -> tuple[Any, ...]:
    """The value's forms and leaves in one flat row, since hashing a deep tuple ends the process."""
    row, pending = [], [value]
    while pending:
        value = pending.pop()
        found = parts(list(value) if type(value) is str and len(value) != 1 else value)
        row.append(found[0] if found else value)
        pending += found[1] if found else ()
    return tuple(row)
