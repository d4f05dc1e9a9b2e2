"""Lets several threads run models at once, although Pyro and torch keep their state by process.

Pyro's handlers and plates are two lists. Each is replaced by a view, through which a thread sees
that same list unless it is in `own_handlers`. All other such state is used under `process_wide`.
"""

import sys
import threading
from collections import UserList
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyro.poutine import runtime


class _ByThread(UserList[Any], threading.local):
    def __init__(self, shared: list[Any]) -> None:
        self.data = self.shared = shared  # this runs again in each thread

    def __getitem__(self, index: Any) -> Any:
        return self.data[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.data)

    def __reversed__(self) -> Iterator[Any]:
        return reversed(self.data)

    def __reduce__(self) -> str:
        return "_PYRO_STACK"


_PYRO_STACK: Any = _ByThread(runtime._PYRO_STACK)
_plates: Any = _ByThread(runtime._DIM_ALLOCATOR._stack)
runtime._DIM_ALLOCATOR._stack = _plates
for _name, _module in list(sys.modules.items()):
    if _name.startswith("pyro.") and vars(_module).get("_PYRO_STACK") is _PYRO_STACK.shared:
        vars(_module)["_PYRO_STACK"] = _PYRO_STACK


@contextmanager
def own_handlers() -> Iterator[None]:
    """This thread goes on with a copy of the handlers, and no other sees those that it adds."""
    before = _PYRO_STACK.data, _plates.data
    try:
        _PYRO_STACK.data, _plates.data = map(list, before)
        yield
    finally:
        _PYRO_STACK.data, _plates.data = before


# Held by whoever sets and later restores torch's generator or its level of forward mode, Pyro's
# parameters, the filters of warnings, or the standard streams.
process_wide: Any = threading.RLock()


def holds_process_wide() -> bool:
    """Such a thread must not wait for another one."""
    return process_wide._is_owned()
