"""What a solve has to say: why it failed, and why its result deserves a second look."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context, is_rerun
from dppl_runtime.effects import reject_unless
from dppl_runtime.errors import current_line, warn
from dppl_runtime.graphs.graph import SWITCHES
from dppl_runtime.solvers.control import Status
from dppl_runtime.solvers.methods.base import Adaptive
from dppl_runtime.values import ops
from dppl_runtime.values.tensors import plain

if TYPE_CHECKING:
    from dppl_runtime.solvers.problem import Problem, Report

_STIFF_RUNS = 10  # under inference, so many runs and at least half of all have to be slow


class Doubts:
    """Keeps no values, since a gradient may come long after the solve."""

    def __init__(self, problem: Problem) -> None:
        self.line, self.name = current_line(), type(problem.method).__name__
        self.is_adaptive = isinstance(problem.method, Adaptive) or bool(problem.event)
        self.limit, traced = problem.step_limit, problem.traced
        self.refusal, self.hazards = traced.refusal, tuple(dict.fromkeys(traced.hazards))
        self.has_switches = not traced.equations.function.ops.isdisjoint(SWITCHES)
        self.has_a_path = "wiener" in traced.equations.function.ops
        self._said: set[str] = set()

    def _say(self, message: str) -> None:
        if message not in self._said and not is_rerun():
            self._said.add(message)
            warn(message, self.line)

    def of_a_missed_jump(self) -> None:
        why = "a fixed step cannot stop at it; use `Dopri5` or `Stiff`"
        if self.refusal:
            why = f"the right-hand side is not traced, since {self.refusal}; solve up to the switch"
        elif self.is_adaptive and self.has_a_path:
            why = "the solution slides along it, or passes it on to the time of a Wiener path"
        elif self.is_adaptive:
            why = "the solution slides along it; give the sliding a branch, or smooth the switch"
        self._say(f"the derivative of this solve leaves out the moving of a switch: {why}")

    def of_a_lost_gradient(self) -> None:
        self._say("the gradient of this solve is infinite or NaN, though its value is finite")

    def _of_lost_digits(self) -> None:
        """Under inference it only matters in runs that have weight, which the audit repeats."""
        finding = (
            "a state of this solve sinks below `atol`, or gets as close to another level, and "
            "comes back, so its digits are lost"
        )
        remedy = (
            "solve with an `atol` below its lowest value, such as 1e-100, or for its logarithm, "
            "or for its distance from that level"
        )
        if not context.run:
            self._say(f"{finding}; {remedy}")
        elif context.audit:
            context.audit.note(self.line, finding, remedy)

    def of_stiffness_early(self) -> None:
        if not context.run:
            self._of_stiffness()

    def _of_stiffness(self) -> None:
        self._say(f"this system is stiff, which makes `{self.name}` slow; use the method `Stiff`")

    def hear(self, report: Report) -> None:
        """Reject the runs whose solve has failed, and warn of the rest."""
        if not context.trace:
            self._warn(report)
        if (report.status < float(Status.EXPLODED)) is True:
            return
        for status in (Status.EXPLODED, Status.STIFF, Status.AT_LIMIT, Status.ENDLESS):
            holds = report.status != float(status)
            when = ""
            if self.is_adaptive and not context.run and not ops.holds(unwrap(holds)):
                times, well = np.broadcast_arrays(plain(unwrap(report.time)), plain(unwrap(holds)))
                when = f" at the time {times[~well][0]:.15g}"
            reject_unless(holds, f"the solve failed{when}: {self._reason(status)}")

    def _warn(self, report: Report) -> None:
        if ops.anywhere(unwrap(report.misses_a_jump)):
            self.of_a_missed_jump()
        if self.is_adaptive and ops.anywhere(unwrap(report.loses_digits)):
            self._of_lost_digits()
        is_slow = plain(unwrap(report.is_stiff)) != 0
        if context.run and context.spent is not None:
            counts: Any = context.spent.setdefault(("stiff", self.line), np.zeros(2))  # type: ignore[arg-type]
            counts += is_slow.sum(), is_slow.size
            if is_slow.any() and counts[0] >= max(_STIFF_RUNS, counts[1] / 2):
                self._of_stiffness()
        elif (is_slow & (plain(unwrap(report.status)) < Status.EXPLODED)).any():
            self._of_stiffness()

    def _reason(self, status: Status) -> str:
        limit = f"the limit of {self.limit:,} steps"
        if status is Status.STIFF:
            return (
                f"the system is too stiff for `{self.name}` within {limit}; use the method `Stiff`"
            )
        if status is Status.AT_LIMIT:
            return f"it reached {limit}; raise `stepLimit`, or loosen `rtol` and `atol`"
        if status is Status.ENDLESS:
            return "events or switches come endlessly in a finite time; give what follows a branch"
        what = "the solution explodes" if self.is_adaptive else "the state became infinite or NaN"
        return ", or ".join([what, *self.hazards])
