"""The inference methods and their options."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from dppl_runtime import limits
from dppl_runtime.errors import DpplError

_RESAMPLING = ("auto", "manual", "likelihood", "align")
_DEEPEST_TREE = 30

Start = Mapping[str, Any]  # by the name of a draw: its value, or a list if there are several


@dataclass(frozen=True)
class Method:
    def __post_init__(self) -> None:
        for option in fields(self):
            if (value := getattr(self, name := option.name)) is not None:
                object.__setattr__(self, name, self._checked(name, option.type, value))

    def _checked(self, name: str, kind: object, value: Any) -> object:
        what = f"`{name}` of `{type(self).__name__}`"
        if name == "init":
            return checked_start(value, what)
        if kind is bool:
            return bool(value)
        if kind is str:
            if (word := "".join(value)) not in _RESAMPLING:
                raise DpplError(f"{what} has to be one of {', '.join(_RESAMPLING)}, not {word!r}")
            return word
        if kind in (float, float | None):
            number, highest = float(value), math.inf if name == "drift_scale" else 1
            if not 0 <= number <= highest:
                raise DpplError(f"{what} has to be from 0 to {highest}, not {number}")
            if name == "target_accept" and number in (0, 1):
                raise DpplError(f"{what} has to be between 0 and 1, not {number}")
            return number
        least, most = (
            int(name != "warmup"),
            _DEEPEST_TREE if name == "max_depth" else limits.SAMPLES,
        )
        if not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
            allowed = f"a whole number from {least} to the limit of {most:,}"
            raise DpplError(f"{what} has to be {allowed}, not {value!r}")
        return operator.index(value)


def checked_start(values: object, what: str) -> Start:
    """With plain floats and lists, so that it can be saved."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        return list(map(plain, value)) if isinstance(value, list | tuple) else float(value)

    try:
        return {str(name): plain(value) for name, value in values.items()}  # type: ignore[attr-defined]
    except (AttributeError, TypeError, ValueError):
        raise DpplError(f"{what} has to give numbers, or lists of them, by name") from None


@dataclass(frozen=True)
class Default(Method):
    """What the command line or `settings` says; otherwise `Importance` with `runs` particles."""

    runs: int | None = None


@dataclass(frozen=True)
class Importance(Method):
    """Likelihood weighting."""

    particles: int = 5000


@dataclass(frozen=True)
class ParticleFilter(Method):
    particles: int = 5000
    resample: str = "auto"  # "manual": only at `resample`; "likelihood", "align": at observations
    subsample: bool = False
    subsample_size: int = 1


@dataclass(frozen=True)
class BPF(ParticleFilter):
    """The bootstrap filter. With a `threshold`, it resamples only below that share of ESS."""

    threshold: float | None = None


@dataclass(frozen=True)
class APF(ParticleFilter):
    """The alive filter: each stage goes on drawing until enough particles have survived it."""


@dataclass(frozen=True)
class Chain(Method):
    iterations: int = 5000
    chains: int = 1


@dataclass(frozen=True)
class LightweightMCMC(Chain):
    """Renews one draw at a time, or with probability `global_prob` all of them."""

    global_prob: float = 0.1
    drift: bool = False  # move a float by a normal step, rather than drawing it from its prior
    drift_scale: float = 1.0


@dataclass(frozen=True)
class TraceMCMC(Chain):
    """Keeps the draws up to a random point of the run, and renews all later ones."""


@dataclass(frozen=True)
class NaiveMCMC(Chain):
    """Proposes a whole new run each time."""


@dataclass(frozen=True)
class PIMH(Chain):
    """Proposes the result of a whole bootstrap filter each time."""

    iterations: int = 1000
    particles: int = 100


@dataclass(frozen=True)
class NUTS(Method):
    """The No-U-Turn sampler. `samples` and `warmup` count for each chain."""

    samples: int = 1000
    warmup: int = 500
    chains: int = 1
    target_accept: float = 0.8
    max_depth: int = 10
    init: Start | None = field(default=None, hash=False)


@dataclass(frozen=True)
class MAP(Method):
    """The mode of the density as written, with no Jacobian, as a posterior of one sample."""

    init: Start | None = field(default=None, hash=False)


@dataclass(frozen=True)
class TemperedSMC(Method):
    """Moves a population from the prior to the posterior. It weighs modes, and gives evidence."""

    particles: int = 2000


@dataclass(frozen=True)
class SVI(Method):
    """Pyro's stochastic variational inference, with a multivariate normal guide."""

    steps: int = 2000
    samples: int = 5000
