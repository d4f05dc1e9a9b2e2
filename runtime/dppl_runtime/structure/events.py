"""What a trace notes besides its nodes: draws, weights, and conditions that spoil a run."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.structure.domains import Domain
from dppl_runtime.values.kinds import Truth, Value

NO_POINT = "(prior)"  # the name of a weight that is no part of the likelihood
SOME_RUNS = "happens in some runs only"


@dataclass(eq=False)
class Site:
    """A draw, an observation or a weight, for all rows of the loops around it."""

    name: str
    line: str
    serial: int  # its place among the events
    domain: Domain
    mask: Truth  # the rows that the data let come here
    taken: int  # the node for whether a run comes here
    density: int  # the node of its log density
    distribution: Any = None
    value: Value = None
    row: Any = None  # see `rows.py`
    # Of a draw. Sites with the same token are one draw, on different sides of a branch.
    token: int = 0
    inputs: tuple[int, ...] | None = None
    dimension: int = 0
    total: int = 0  # the node of the log of its density's integral; node 0 is the constant 0

    @cached_property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.domain.flat(self.mask))  # type: ignore[arg-type]

    @property
    def key(self) -> Hashable:
        return self.name, self.line, self.token, self.density, self.domain.size


@dataclass(eq=False)
class Flag:
    """Where a run comes here and the condition holds, it fails, is rejected, or is undefined."""

    kind: str  # "fault", "rejection" or "undefined"
    taken: int
    condition: int

    @property
    def key(self) -> Hashable:
        return self.kind, self.condition


class Irregular(NamedTuple):
    """Runs differ in their draws of this name."""

    name: str


class Opaque(NamedTuple):
    """Code that could not be traced. `node` is its result."""

    node: int
    refusal: Untraceable
    names: frozenset[str]  # among them is that of each draw in it
    weighs: bool


Event = Site | Flag | Irregular | Opaque


def run_order(sites: Sequence[Site]) -> np.ndarray:
    """How to sort the sites' rows, taken site after site, to have them in the order of a run."""
    counts = [len(site.rows) if site.domain.depth else 1 for site in sites]
    if len(sites) == 1 or not any(site.domain.depth for site in sites):
        return np.arange(sum(counts))
    keys = np.zeros((2 * max(site.domain.depth for site in sites) + 1, sum(counts)), int)
    for site, count, end in zip(sites, counts, np.cumsum(counts)):
        own = keys[:, end - count : end]
        for level, loop in enumerate(site.domain.chain()):
            own[2 * level], own[2 * level + 1] = (
                loop.serial,
                site.domain.flat(loop.counter)[site.rows],
            )
        own[2 * site.domain.depth] = site.serial
    return np.lexsort(keys[::-1])
