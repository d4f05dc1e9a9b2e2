"""A whole solve as a function of arrays, threaded across cores.

Its inputs are *slots*: the times, the initial state and the captured values, and then the same
again for each further copy. Its result is indexed by end time, by copy and component, and by lane.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from dppl_runtime import limits
from dppl_runtime.distributions import wiener
from dppl_runtime.fused.step import Step
from dppl_runtime.graphs.derivatives import NoDerivative
from dppl_runtime.graphs.tracing import Untraceable
from dppl_runtime.solvers.methods import Dopri5, ErrorControlled, FixedStep

_WORTH_THREADS = 3e6  # scalar operations; less is also too short to need interrupting
_LARGEST_STEP = 150_000  # operations; compiling more takes minutes
_NO_TABLE = np.zeros(1)


class Faulted(Exception):
    """The program stops with an error in some lane. The reference engine will say which."""


@dataclass(frozen=True, eq=False)
class Kernel:
    step: Step
    method: Any
    ends: int
    moves_in_time: bool = False

    @property
    def width(self) -> int:
        """The numbers of the result at one end time."""
        return self.step.copies * self.step.size

    @property
    def slots(self) -> int:
        return self.step.copies * (self.ends + 1 + self.step.size + self.step.captured)

    def tangent(self, moving: frozenset[int], controlled: bool = True) -> Kernel:
        """The kernel that also takes a tangent for each slot, which is 0 outside `moving`.

        If `controlled`, an adaptive method keeps the tangents within its tolerance too.
        """
        step, first_captured = self.step, self.ends + 1 + self.step.size
        places = [divmod(slot, self.slots // step.copies) for slot in moving]
        times = frozenset(copy for copy, index in places if index <= self.ends)
        captured = frozenset(
            copy * step.captured + index - first_captured
            for copy, index in places
            if index >= first_captured
        )
        try:
            step = step.tangent(times, captured, controlled)
        except NoDerivative as missing:
            raise Untraceable(f"it needs the derivative of {missing}") from None
        return replace(self, step=step, moves_in_time=self.moves_in_time or bool(times))

    @cached_property
    def _prepared(self) -> tuple[Any, int, np.ndarray, np.ndarray]:
        from dppl_runtime.fused.drivers import driver

        method = self.method
        is_adaptive = isinstance(method, Dopri5)
        settings = [
            (method.max_step or 0) if is_adaptive else method.step_size,
            self.moves_in_time,
            isinstance(method, ErrorControlled),
            limits.ADAPTIVE_STEPS if is_adaptive else limits.FIXED_STEPS,
            *((method.rtol, method.atol) if is_adaptive else (0, 0)),
            self.step.copies,
        ]
        address, has_path = _machine_code(self.step)
        table = wiener.table() if has_path else _NO_TABLE
        return driver(is_adaptive), address, table, np.array(settings, float)

    def run(
        self, constants: np.ndarray, rows: np.ndarray, varying: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slot `s` is `varying[rows[s]]`, one for each lane, or `constants[s]` if `rows[s] < 0`."""
        drive, *prepared = self._prepared
        lanes = varying.shape[1]
        states, stopped = np.empty((self.ends, self.width, lanes)), np.empty(lanes)
        flags = np.zeros(2, np.int64)  # stop, and faulted
        arguments = (*prepared, constants, rows, varying, states, stopped, flags)
        if (
            self._steps(constants, rows, varying) * len(self.step.program[0]) * lanes
            < _WORTH_THREADS
        ):
            drive(*arguments, 0, lanes)
        else:
            _in_threads(drive, arguments, lanes, flags)
        if flags[1]:
            raise Faulted
        return states, stopped

    def _steps(self, constants: np.ndarray, rows: np.ndarray, varying: np.ndarray) -> float:
        if not isinstance(self.method, FixedStep):
            return 100 + 3 * self.ends
        first, middle, last = (
            constants[slot] if rows[slot] < 0 else varying[rows[slot]] for slot in (0, 1, self.ends)
        )
        return np.max(abs(middle - first) + abs(last - middle)) / self.method.step_size + self.ends


_compiling = threading.Lock()
_addresses: dict[Step, tuple[int, bool]] = {}


def _machine_code(step: Step) -> tuple[int, bool]:
    """The address of the step's function, and whether it reads a Wiener path."""
    from dppl_runtime.fused.codegen import compile_step

    with _compiling:
        if step not in _addresses:
            nodes, stores = step.program
            has_path = any(op == "wiener" for op, _, _ in nodes)
            _addresses[step] = compile_step(nodes, stores).address, has_path
        return _addresses[step]


def check_size(step: Step) -> None:
    if len(step.graph.nodes) > _LARGEST_STEP // 4:  # room for derivatives
        raise Untraceable("one step takes too many operations to compile")


def _in_threads(drive: Any, arguments: tuple[Any, ...], lanes: int, flags: np.ndarray) -> None:
    """The calling thread only waits, so that Ctrl-C reaches it and it can stop the others."""
    count = min(torch.get_num_threads(), lanes)
    unit = 8 if lanes >= 16 * count else 1  # whole vectors
    edges = [lanes * part // count // unit * unit for part in range(count)] + [lanes]
    threads = [threading.Thread(target=drive, args=(*arguments, *ends)) for ends in pairwise(edges)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive():
                thread.join(0.1)
    finally:
        flags[0] = 1
