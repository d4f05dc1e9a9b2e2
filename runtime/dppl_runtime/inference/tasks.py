"""Chunks of particles and chains as tasks, run here or on an executor.

A task's random stream follows from the seed and its number alone, so the result is the same
wherever and however often it runs.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dppl_runtime import errors
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.context import apart, changed, context, engine
from dppl_runtime.errors import DpplError
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.runs.shortcuts import shortcuts
from dppl_runtime.threads import holds_process_wide, process_wide
from dppl_runtime.values.kinds import Value

_REPEATS = 20  # even one batch is part of a session of fitting, in which a kernel is used again


@dataclass(frozen=True)
class Task:
    function: Callable[..., Outcome]
    arguments: tuple[Value, ...]  # after a generator
    size: int | None  # in steps of the progress bar
    runs: int = 1  # of the model, over the whole inference

    def run(self, seed: int, number: int) -> Outcome:
        repeats = max(context.repeats, _REPEATS) * self.runs
        rng = np.random.default_rng([seed, number])
        with (
            apart(spent={}, repeats=repeats),
            torch.no_grad(),
            np.errstate(all="ignore"),
            shortcuts(),
        ):
            return self.function(rng, *self.arguments)


def run_tasks(tasks: list[Task], seed: int, unit: str) -> list[Outcome]:
    settings, is_outermost = context.settings, context.run is None and not context.is_worker
    with _progress_bar(tasks, unit, is_outermost) as bar:
        if settings.executor and is_outermost and not (settings.tests or holds_process_wide()):
            outcomes = _on_executor(settings.executor, tasks, seed)
        else:
            outcomes = (task.run(seed, number) for number, task in enumerate(tasks))
        done, steps = [], 0
        for task, outcome in zip(tasks, outcomes):
            done.append(outcome)
            steps += task.size or 0
            if bar is not None and task.size:
                bar.update(steps - bar.n)
        return done


@contextmanager
def _progress_bar(tasks: list[Task], unit: str, is_wanted: bool) -> Iterator[Any]:
    if not (is_wanted and sys.stderr and sys.stderr.isatty()):
        with changed(progress=lambda count: None):
            yield None
        return
    from tqdm import tqdm

    total = sum(task.size or 0 for task in tasks) or None
    with (
        tqdm(total=total, unit=f" {unit}", delay=1, leave=False) as bar,
        changed(progress=bar.update),
    ):
        yield bar


def _on_executor(executor: Executor, tasks: list[Task], seed: int) -> Iterator[Outcome]:
    from dppl_runtime.inference.shipping import packed, unpacked

    settings = replace(context.settings, engine=engine(), executor=None)
    state = {"settings": settings, "seed": context.seed, "inside": context.inside}
    shipped: dict[Task, bytes] = {}
    futures = []
    try:
        for number, task in enumerate(tasks):
            payload = shipped.get(task) or shipped.setdefault(task, packed((task, state)))
            futures.append(executor.submit(_work, payload, seed, number))
        for future in futures:
            outcome, notes = unpacked(future.result())
            for note in notes:
                errors.warn(note)
            yield outcome
    except BrokenExecutor as error:
        raise DpplError(f"a worker died, and its executor cannot go on: {error}") from None
    except Exception as error:
        if problem := _cluster_problem(error):
            raise DpplError(problem) from None
        raise
    finally:
        for future in futures:
            future.cancel()


def _cluster_problem(error: Exception) -> str:
    """Dask's failures are no `BrokenExecutor`. They are known by name, as it is an extra."""
    names = {kind.__name__ for kind in type(error).__mro__}
    if "KilledWorker" in names:
        return (
            "each worker that ran a part of this inference died, and the cluster gave up; "
            "see the workers' logs, and whether they have enough memory"
        )
    if isinstance(error, CancelledError) or names & {"CommClosedError", "ClosedClientError"}:
        return "the executor dropped a part of this inference: it was shut down, or is out of reach"
    return ""


def _work(payload: bytes, seed: int, number: int) -> bytes:
    from dppl_runtime.inference.shipping import on_large_stack, packed, unpacked

    return on_large_stack(lambda: packed(_run_apart(seed, number, *unpacked(payload))))


def _run_apart(seed: int, number: int, task: Task, state: Any) -> tuple[Outcome, list[str]]:
    with (
        process_wide,
        warnings.catch_warnings(record=True) as caught,
        changed(**state, is_worker=True),
        guarded(state["inside"]),
    ):
        outcome = task.run(seed, number)
    notes = [str(note.message) for note in caught if note.category is errors.DpplWarning]
    return outcome, notes
