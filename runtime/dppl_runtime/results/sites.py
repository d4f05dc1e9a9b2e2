"""What a fit remembers of its model's sites, as plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from dppl_runtime.values.kinds import Value

LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


@dataclass(frozen=True, eq=False)
class Observed:
    """All observations of one name, in the order of a run. Each is a *point*.

    A weight is a point without a value, and so is an observed value that depends on draws.
    """

    label: str  # the name of the data that they came from, if that is known; else the site's
    log_likelihood: np.ndarray | None = None  # by run and point; None if there are too many
    values: np.ndarray | None = None  # by point
    simulated: np.ndarray | None = None  # by run and point
    fitted: np.ndarray | None = None  # the quantiles at LEVELS of each point's mean
    band: np.ndarray | None = None  # those of its simulations
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)  # other data, by point


@dataclass(frozen=True, eq=False)
class Sites:
    """A *run* is one of the distinct samples among the `picked`, in the order of their numbers."""

    picked: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # with equal weights
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)  # by run
    observed: Mapping[str, Observed] = field(default_factory=dict)
    notes: Sequence[str] = ()  # what is left out, and why

    def by_pick(self, by_run: np.ndarray) -> np.ndarray:
        if len(by_run) == len(self.picked) and (np.diff(self.picked) > 0).all():
            return by_run
        return by_run[np.unique(self.picked, return_inverse=True)[1]]

    def lack(self) -> str:
        """Why there are no observations to work with."""
        return "; ".join(self.notes) or (
            "its model observes no data"
            if len(self.picked)
            else "it is from a file of format version 1, or not from an outermost `infer`"
        )


class Source(Protocol):
    """The model and the draws that a fit came from."""

    inside: bool  # whether the model is generated code

    @property
    def model(self) -> Callable[[], Value]: ...

    def sites(self) -> Sites: ...


class Memory:
    """The sites, which are worked out when they are first asked for."""

    def __init__(self, known: Sites | Source) -> None:
        self._known = known
        self.source = None if isinstance(known, Sites) else known

    def recall_now(self) -> Sites:
        if not isinstance(self._known, Sites):
            self._known = self._known.sites()
        return self._known

    sites = property(recall_now)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.sites,)  # a model is often a lambda, which `pickle` refuses
