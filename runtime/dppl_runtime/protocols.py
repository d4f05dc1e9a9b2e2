"""What the lower rooms may ask of the objects in the context, whose classes live above them."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np

Method: TypeAlias = Any  # of `inference/methods.py`; the context only carries it


class Trace(Any):
    """The graph that is being recorded: `graphs/tracing.py`. Rooms above that see all of it."""

    refuse: Callable[[str], NoReturn]
    symbol: Callable[[Any], Any]


class Run(Protocol):
    """The inference that takes the draws and weights: `inference/runs/`."""

    rng: np.random.Generator
    failures: Counter[Any]
    needs_messages: bool  # whether a sample statement has to reach it through Pyro's stack

    def draw(self, name: str, distribution: Any) -> Any: ...
    def observe(self, distribution: Any, value: Any) -> None: ...
    def factor(self, log_weight: Any) -> None: ...
    def reject(self, failed: Any, reason: str) -> None: ...
    def resample(self) -> None: ...
    def keep_order(self, what: str) -> None: ...
    def uses_untraced_randomness(self, what: str) -> None: ...


class Scopes(Protocol):
    """Whatever has to see each call and effect: the lanes, or a trace."""

    def scope(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any: ...
    def once(self, effect: Callable[..., Any], *arguments: Any) -> Any: ...


class Lanes(Scopes, Protocol):
    """A batch of particles: `batching/lanes.py`."""

    frame: Any
    part: Any

    @property
    def is_running(self) -> bool: ...
    @property
    def is_solo(self) -> bool: ...
    def in_place(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any: ...
    def write(self, key: object, value: Any) -> None: ...
    def forget(self) -> None: ...
    def single_out(self) -> None: ...
    def drop_dead(self) -> None: ...


class Audit(Protocol):
    """Sees each solve and undefined operation of an inference, and varies them in a rerun."""

    @property
    def shadows(self) -> dict[Any, Any] | None:
        """In a rerun, what it has written to references outside the model; otherwise None."""

    def method_for(self, method: Any) -> Any:
        """The ODE method by which to solve, where the program asks for this one."""

    def replaces(self, operation: str, is_undefined: Any) -> bool:
        """Whether the operation is to give another number than 0 where it is undefined."""


class TestReport(Protocol):
    """Where `utest` counts."""

    passed: int
    failures: list[str]
