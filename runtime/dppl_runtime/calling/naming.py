"""Unique names for the sites of one run."""

import re
import sys
from collections.abc import Callable
from traceback import walk_stack
from types import FrameType

from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.trace_messenger import TraceMessenger

from dppl_runtime.context import context
from dppl_runtime.threads import _PYRO_STACK

_COUNTS = "_dppl_site_counts"
_REPEAT = re.compile(r"__\d+$")


def base_name(site: str) -> str:
    """Without the number of its repeat."""
    return _REPEAT.sub("", site) if "__" in site else site


class SiteNames:
    """Numbers the repeats of a name within one run: `x`, `x__1`, `x__2`."""

    def __init__(
        self,
        is_taken: Callable[[str], bool] = lambda name: False,
        counts: dict[str, int] | None = None,
    ) -> None:
        self._counts = {} if counts is None else counts
        self._is_taken = is_taken

    def next(self, base: str) -> str:
        count = self._counts.get(base, 0)
        name = f"{base}__{count}" if count else base
        while count and name in self._counts or self._is_taken(name):
            count += 1
            name = f"{base}__{count}"
        self._counts[name] = 1
        self._counts[base] = count + 1
        return name


def names_of_this_run() -> SiteNames:
    """A caller's model may call generated ones several times, and all of it is one run.

    That is the function which the innermost trace records or, without a trace, the one which the
    outermost handler wraps. Handlers that rename sites start a new count.
    """
    handlers: list[Messenger] = []
    for handler in reversed(_PYRO_STACK):
        if handler is context.run:
            break
        if type(handler).__module__.startswith("pyro.contrib.autoname"):
            return SiteNames()
        if isinstance(handler, TraceMessenger):
            trace = handler.trace
            return SiteNames(trace.__contains__, vars(trace).setdefault(_COUNTS, {}))
        if not isinstance(handler, BlockMessenger):
            handlers.append(handler)
    if not handlers or not (call := _wrapped_call()):
        return SiteNames()
    latest = vars(handlers[-1]).get(_COUNTS)
    if latest is None or latest.call is not call:
        latest = vars(handlers[-1])[_COUNTS] = _Counts(call)
    return SiteNames(counts=latest.counts)


def _wrapped_call() -> FrameType | None:
    """The outermost call of a function that a handler wraps, short of any inference around it."""
    found = None
    for frame, _ in walk_stack(sys._getframe()):
        if frame.f_globals.get("__name__", "").startswith("dppl_runtime.inference"):
            break
        if frame.f_code.co_name == "_context_wrap":
            found = frame
    return found


class _Counts:
    """A handler keeps those of its latest call. A copy of the handler starts afresh."""

    def __init__(self, call: FrameType | None = None) -> None:
        self.call, self.counts = call, dict[str, int]()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Counts, ()
