"""Notes, during an inference, whether there will be anything to audit."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dppl_runtime.batching.batch import Batch, array_of
from dppl_runtime.context import changed, context
from dppl_runtime.graphs.tracing import Symbol
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.tasks import Task, run_tasks
from dppl_runtime.protocols import Audit
from dppl_runtime.solvers.methods import OdeMethod
from dppl_runtime.values.kinds import Truth, Value

SOLVE, UNDEFINED, TRACED = "a solve", "an undefined operation", "an operation in compiled code"


def suspicion(is_undefined: Truth) -> str:
    """Empty if the operation is defined in every lane."""
    if type(is_undefined) is Symbol:
        return TRACED
    return UNDEFINED if is_undefined is True or np.count_nonzero(array_of(is_undefined)) else ""


class _Watch:
    """An `Audit` that changes nothing."""

    shadows = None

    def __init__(self) -> None:
        self.met = Counter[str]()

    def method_for(self, method: OdeMethod) -> OdeMethod:
        self.met[SOLVE] += 1
        return method

    def replaces(self, operation: str, is_undefined: Truth) -> bool:
        if UNDEFINED in self.met or not (met := suspicion(is_undefined)):
            return False
        if type(is_undefined) is Batch and not (is_undefined.is_doubted or context.trace):
            is_undefined.doubt(is_undefined, self._note_use)  # the result is selected by it
        else:
            self.met[met] += 1
        return False

    def note(self, line: str, finding: str, remedy: str) -> None:
        pass

    def _note_use(self) -> None:
        self.met[UNDEFINED] = 1


def run_watched(tasks: list[Task], seed: int, unit: str) -> list[Outcome]:
    """`run_tasks`, with the `suspects` of each outcome. An inner inference is part of the outer."""
    outer = context.audit if context.run else None
    if outer or context.settings.audit:
        tasks = [
            replace(task, function=_watched, arguments=(outer, task.function, *task.arguments))
            for task in tasks
        ]
    return run_tasks(tasks, seed, unit)


def _watched(
    rng: np.random.Generator,
    outer: Audit | None,
    function: Callable[..., Outcome],
    *arguments: Value,
) -> Outcome:
    watch = _Watch()
    with changed(audit=outer or watch):
        return replace(function(rng, *arguments), suspects=watch.met)
