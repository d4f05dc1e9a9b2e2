"""Why runs got weight 0."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import flatten, map_numbers
from dppl_runtime.values.tensors import plain
from dppl_runtime.values.text import show

BAD_WEIGHT = "the weight is NaN or infinite"
IMPOSSIBLE = "the weight becomes 0 here"  # no failure; reported only if all runs end so
_LONGEST_EXAMPLE = 80
_NEAR = 1e-3  # to 0 or 1, where most ranges end


@dataclass(frozen=True)
class Cause:
    """Runs that fail at one line for one reason count together, under the first one's example."""

    where: str
    reason: str
    example: str = field(default="", compare=False)
    remedy: str = field(default="", compare=False)
    is_overflow: bool = field(default=False, compare=False)  # wrong only by being huge, or 0

    def __str__(self) -> str:
        return f"{self.reason}, but got {self.example}" if self.example else self.reason


Failures = Counter[Cause]


def invalid(cause: Cause, distribution: Distribution, lane: int) -> Cause:
    """The cause, with the parameters that one lane gave to the distribution."""

    def of_lane(parameter: Value) -> float:
        values = np.ravel(plain(unwrap(parameter)))
        value = values[lane % len(values)].item()
        is_exact = type(value) is not float or abs(value - 1) < _NEAR
        return value if is_exact else float(f"{value:.3g}")

    if not distribution._parameters:
        return cause
    own = map_numbers(of_lane, distribution)
    parameters = own._parameters
    example = " and ".join(map(show, parameters))
    example = example[:_LONGEST_EXAMPLE] + "..." * (len(example) > _LONGEST_EXAMPLE)
    numbers = flatten(parameters)[0]
    remedy = "keep the parameter in its range with `maxf` or `minf`, or narrow the priors"
    if any(-_NEAR < x < 0 or 1 < x < 1 + _NEAR for x in numbers):
        remedy = (
            "a solver's error can put a state just outside its range, so clamp it, as in "
            "`maxf 1e-12 x`, or solve with a smaller `atol`"
        )
    return Cause(
        cause.where, cause.reason, example, remedy, bool(map_numbers(_tamed, own)._is_valid())
    )


def _tamed(x: Value) -> Value:
    """A float of modest size, on the same side of 0 and of 1. It may have underflowed to 0."""
    if type(x) is not float:
        return x
    if x == 0 or math.isnan(x):
        return 1e-9
    return math.copysign(2 - 1 / abs(x), x) if abs(x) > 1 else x


def commonest(failures: Failures) -> Cause | None:
    return next((cause for cause, _ in (+failures).most_common(1)), None)


def main_cause(failures: Failures) -> str:
    """The commonest reason for weight 0, as the end of a message."""
    if (cause := commonest(failures)) is None:
        return ""
    place = f"{cause.where}: " if cause.where else ""
    return f"; {place}{cause}" + (f"; {cause.remedy}" if cause.remedy else "")
