"""An initial value problem, flattened for the engines."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dppl_runtime.solvers.methods import OdeMethod
from dppl_runtime.values.nests import leaves_like, unflatten


@dataclass(frozen=True)
class Problem:
    method: OdeMethod
    f: Callable[[Any, Any], Any]
    outline: Any  # of the state
    start: list[Any]  # the initial state's numbers
    times: list[Any]  # the start time, then each end time

    def slope(self, time: Any, *state: Any) -> list[Any]:
        result = self.f(time, unflatten(self.outline, state))
        return leaves_like(self.outline, result, "the state of an ODE and its derivative")

    def is_ok(self, halves: list[Any], whole: list[Any]) -> Any:
        ok = self.method.ok  # type: ignore[attr-defined]
        return ok(unflatten(self.outline, halves), unflatten(self.outline, whole))


@dataclass(frozen=True)
class Solution:
    states: list[list[Any]]  # the state's numbers at each end time
    succeeded: Any
    # How long after its start the last stretch was stopped by error control; NaN if it was not.
    stopped_after: Any
