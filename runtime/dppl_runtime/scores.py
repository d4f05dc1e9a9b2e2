"""`logDensity`, `logCdf` and `logSurvival`. An invalid parameter fails as it does in `observe`."""

import math
from collections.abc import Callable

from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.distributions.encoding import as_tensor
from dppl_runtime.solvers.hazards import required
from dppl_runtime.values.kinds import Number, SomeNumber, Value
from dppl_runtime.values.nests import decided
from dppl_runtime.values.ops import select


def log_density(distribution: Value, x: Value) -> SomeNumber:
    distribution = decided(distribution)
    is_ours = isinstance(distribution, Distribution)
    if not is_ours or isinstance(x, Tensor) and not distribution._parameters:  # of a posterior
        return distribution.log_prob(as_tensor(x))
    return _checked(distribution, lambda valid: valid._safe_density(x))


def log_cdf(distribution: Value, x: Value) -> SomeNumber:
    return _checked(distribution, lambda valid: valid._log_tails(x)[0])


def log_survival(distribution: Value, x: Value) -> SomeNumber:
    return _checked(distribution, lambda valid: valid._log_tails(x)[1])


def _checked(distribution: Value, score: Callable[[Distribution], Number]) -> Number:
    distribution = decided(distribution)
    is_valid = distribution._is_valid()
    if context.in_pyro and not context.run and not context.trace:  # as a site there does
        return select(is_valid, -math.inf if is_valid is False else score(distribution), -math.inf)
    (unit,) = required(is_valid, distribution._complaint(), [1.0])
    return unit * score(distribution)
