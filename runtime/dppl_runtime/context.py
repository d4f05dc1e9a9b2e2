"""What the running program is inside of. Each thread has its own."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch

from dppl_runtime import limits
from dppl_runtime.errors import DpplError
from dppl_runtime.protocols import Audit, Calls, Lanes, Method, Rows, Run, Scopes, TestReport, Trace
from dppl_runtime.threads import process_wide

if TYPE_CHECKING:
    from concurrent.futures import Executor

ENGINES = ("auto", "fused", "torchdiffeq")


@dataclass(frozen=True)
class Settings:
    engine: str | None = None
    method: Method | None = None  # what `Default` stands for
    executor: Executor | None = None
    argv: Sequence[str] = ("model",)
    tests: TestReport | None = None
    asked: set[str] = field(default_factory=set)  # lets the command line find flags without effect
    audit: bool = True  # whether `infer` looks for undefined operations and solver error
    init: Mapping[str, Any] | None = None  # starting values by draw, for a method that has none

    def default_method(self) -> Method | None:
        self.asked.add("method")
        return self.method


class _Context(threading.local):
    settings = Settings()

    # What handles the program's calls and effects
    inside = False  # in generated code: values have passed the boundary from Python
    in_pyro = False  # in a model that a caller's own Pyro handlers run
    run: Run | None = None  # the inference that handles draws and weights
    lanes: Lanes | None = None  # the batch of particles
    trace: Trace | None = None  # the graph that the fused engine is recording
    scopes: Scopes | None = None  # whichever of the two has to see each call
    audit: Audit | None = None
    rows: Rows | None = None  # follows the loops of a run, to tell each observation's row
    calls: Calls | None = None  # notes how a caller's model enters generated code
    depth = 0  # of `diff`, `solve` and `infer` inside one another

    # The task that this is a part of
    seed: int | None = None  # see `users_seed`
    repeats = 1  # how often the current code is expected to run
    spent: dict[Any, float] | None = None  # unfused work in this run, by right-hand side
    is_worker = False
    progress: Callable[[int], object] = staticmethod(lambda count: None)

    def __reduce__(self) -> str:
        return "context"


context = _Context()


@contextmanager
def changed(**values: Any) -> Iterator[None]:
    before = {name: getattr(context, name) for name in values}
    context.__dict__.update(values)
    try:
        yield
    finally:
        context.__dict__.update(before)


def apart(**values: Any) -> AbstractContextManager[None]:
    """A context for work that is no part of the current run, batch or trace."""
    cleared = dict.fromkeys(("run", "lanes", "trace", "scopes", "audit"))
    return changed(**{**cleared, "in_pyro": False, **values})


def is_rerun() -> bool:
    """Whether the audit is repeating a run, whose effects have all happened already."""
    return context.audit is not None and context.audit.shadows is not None


def nested(operator: str) -> AbstractContextManager[None]:
    if context.depth >= limits.NESTED_OPERATORS:
        limit = limits.NESTED_OPERATORS
        raise DpplError(f"`{operator}` is nested deeper than the limit of {limit}")
    return changed(depth=context.depth + 1)


def settings(
    *,
    engine: str | None = None,
    method: Method | None = None,
    executor: Executor | None = None,
    audit: bool | None = None,
) -> AbstractContextManager[None]:
    """Choose how the generated code inside a `with` block runs.

    `engine` is "auto", "fused" or "torchdiffeq", and overrides `DPPL_ENGINE`. `method` is what an
    `infer` without a method uses. `executor` runs chunks of particles, and chains. With
    `audit=False`, `infer` does not look for undefined operations and solver error.
    """
    given: dict[str, Any] = {
        "engine": engine,
        "method": method,
        "executor": executor,
        "audit": audit,
    }
    _checked_engine(engine or "auto", "the engine")
    chosen = replace(context.settings, **{k: v for k, v in given.items() if v is not None})
    return changed(settings=chosen)


def engine() -> str:
    name = context.settings.engine or os.environ.get("DPPL_ENGINE") or "auto"
    return _checked_engine(name, "DPPL_ENGINE")


def _checked_engine(name: str, source: str) -> str:
    if name not in ENGINES:
        raise DpplError(f"{source} is {name!r}, but has to be one of {', '.join(ENGINES)}")
    return name


def users_seed() -> int:
    """What was given to `pyro.set_rng_seed`, also in a worker or under another stream."""
    if context.seed is not None:
        return context.seed
    with process_wide:
        return torch.initial_seed()


def followed(function: Callable[..., Any]) -> Callable[..., Any]:
    """While loops and rows are followed, the version of a function that tells of them."""
    return context.rows.version(function) if context.rows else function
