"""The built-ins that make and question distributions of samples."""

import math
from collections.abc import Sequence

import numpy as np

from dppl_runtime.batching.merging import holds_lanes, per_lane
from dppl_runtime.context import context
from dppl_runtime.errors import DpplError
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import decided, map_numbers


def empirical(pairs: Sequence[tuple[SomeNumber, Value]]) -> Posterior:
    """The distribution of the given values, each after its log weight."""
    if context.run:
        if not all(type(weight) in ops.PLAIN for weight, _ in pairs):
            context.run.uses_untraced_randomness("`Empirical` of its own draws")
        if context.lanes and holds_lanes(pairs):
            context.lanes.single_out()
            pairs = per_lane(pairs, context.lanes.frame)[0]
    log_weights = np.array([float(weight) for weight, _ in pairs])
    if not (log_weights < math.inf).all():
        raise DpplError("a log weight of `Empirical` is NaN or infinite")
    samples = Samples.of([value for _, value in pairs])
    return Posterior(samples, log_weights, Facts("Empirical", log_evidence=0.0))


def expectation(distribution: Value) -> Value:
    distribution = decided(distribution)
    mean = distribution._expectation() if hasattr(distribution, "_draw") else distribution.mean
    return map_numbers(ops.to_float, mean)


def _posterior(distribution: Value) -> Posterior:
    distribution = decided(distribution)
    if not isinstance(distribution, Posterior):
        name = type(distribution).__name__
        raise DpplError(f"`{name}` has no samples: only a result of `infer` or `Empirical` does")
    return distribution


def weighted_samples(distribution: Value) -> tuple[list[Value], list[float]]:
    posterior = _posterior(distribution)
    return posterior.samples, posterior._log_weights.tolist()


def is_degenerate(distribution: Value) -> bool:
    return _posterior(distribution)._is_dead


def log_evidence(distribution: Value) -> float:
    posterior = _posterior(distribution)
    if posterior.log_evidence is None:
        raise DpplError(f"`{posterior.method}` does not estimate the evidence; `BPF` does")
    return posterior.log_evidence


def accept_rate(distribution: Value) -> float:
    posterior = _posterior(distribution)
    if posterior.accept_rate is None:
        raise DpplError(f"`{posterior.method}` has no acceptance rate; only chains have one")
    return posterior.accept_rate
