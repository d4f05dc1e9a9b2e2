"""What the lower rooms may ask of the objects in the context, whose classes live above them."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, Protocol, TypeAlias

import numpy as np

# Any value of the language: a number, a string, a function, a distribution, or a nest of those.
# The compiler has checked its type, which Python's type checkers cannot follow.
Value: TypeAlias = Any
Routine: TypeAlias = Callable[..., Value]  # a function of the language

Method: TypeAlias = Any  # of `inference/methods.py`; the context only carries it


class Run(Protocol):
    """The inference that takes the draws and weights: `inference/runs/`."""

    rng: np.random.Generator
    failures: Counter[Any]

    def draw(self, name: str, distribution: Value) -> Value: ...
    def observed(self, name: str, distribution: Value, value: Value) -> None: ...
    def weighed(self, name: str, log_weight: Value) -> None: ...
    def reject(self, failed: Value, reason: str) -> None: ...
    def resample(self) -> None: ...
    def keep_order(self, what: str) -> None: ...
    def uses_untraced_randomness(self, what: str) -> None: ...


class Scopes(Protocol):
    """Whatever has to see each call and effect: the lanes, or a trace."""

    def scope(self, function: Routine, arguments: tuple[Value, ...]) -> Value: ...
    def once(self, effect: Routine, *arguments: Value) -> Value: ...


class Trace(Scopes, Protocol):
    """The graph that is being recorded: `graphs/tracing.py`."""

    priority: int  # of its symbols; an inner trace takes over from an outer one
    is_density: bool
    hazards: list[str]

    def refuse(self, reason: str, /) -> NoReturn: ...
    def symbol(self, value: Value) -> Value: ...
    def decide(self, condition: int) -> bool: ...
    def derivative(self, f: Callable[[Value], Value], x: Value, dx: Value) -> Value: ...
    def loop(
        self,
        body: Callable[[list[Value]], tuple[Value, list[Value]]],
        carried: Sequence[Value],
        is_flat: bool = False,
    ) -> list[Value]: ...


class Lanes(Scopes, Protocol):
    """A batch of particles: `batching/lanes.py`."""

    frame: Any
    part: Any
    shape: tuple[int, ...] | None
    has_copies: bool
    reading: Any

    @property
    def is_running(self) -> bool: ...
    @property
    def is_solo(self) -> bool: ...
    def in_place(self, function: Routine, arguments: tuple[Value, ...]) -> Value: ...
    def write(self, key: object, value: Value) -> None: ...
    def forget(self) -> None: ...
    def single_out(self) -> None: ...
    def drop_dead(self) -> None: ...


class Audit(Protocol):
    """Sees each solve and undefined operation of an inference, and varies them in a rerun."""

    @property
    def shadows(self) -> dict[Hashable, Value] | None:
        """In a rerun, what it has written to references outside the model; otherwise None."""

    def method_for(self, method: Method) -> Method:
        """The ODE method by which to solve, where the program asks for this one."""

    def replaces(self, operation: str, is_undefined: Value) -> bool:
        """Whether the operation is to give another number than 0 where it is undefined."""

    def note(self, line: str, finding: str, remedy: str) -> None:
        """A doubt that is worth a warning if a run with weight has it."""


class Rows(Protocol):
    """What knows the row that a run is at: `structure/rows.py`."""

    def version(self, function: Routine) -> Routine:
        """The function in a form that tells of its loops."""


class Calls(Protocol):
    """What a fit keeps of a caller's model: `inference/ownership.py`."""

    def entered(self, function: Routine, arguments: Sequence[Value], has_tensors: bool) -> None: ...
    def returned(self, result: Value) -> None: ...
    def spoil(self) -> None:
        """The model has drawn or observed outside generated code."""


class TestReport(Protocol):
    """Where `utest` counts."""

    passed: int
    failures: list[str]
