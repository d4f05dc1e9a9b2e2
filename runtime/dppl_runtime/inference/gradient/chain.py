"""One chain of the native sampler: its arrays, and the windows of its warm-up."""

import ctypes
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.fused.kernel import Faulted
from dppl_runtime.fused.translation import layout
from dppl_runtime.inference.gradient import trajectories
from dppl_runtime.inference.gradient.metric import Metric
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.methods import NUTS
from dppl_runtime.inference.outcome import Transition

_FIRST_WINDOW, _GROWTH = 10, 1.7
_LAST_SHARE = 0.15  # of the warm-up, in which only the step size changes
_EARLY, _EARLY_DEPTH = 0.05, 6  # of the warm-up: a poor metric is not worth long trajectories
_TRIAL_STEPS = 12  # of one leapfrog each, which find a first step size
_MOST_NUMBERS = 2**20  # in an array of one native call


class Stopped(Exception):
    pass


class Target(NamedTuple):
    """A native function that reads a point from memory, and writes as `CompiledDensity` does."""

    function: int
    program: int
    memory: np.ndarray
    stop: np.ndarray
    flags: int


class InPython:
    """A target for a density that is not compiled. Its chain has to run on the calling thread."""

    def __init__(self, potential: Potential) -> None:
        self.potential = potential
        self.error: BaseException = Stopped()
        self.meanwhile: Callable[[], None] = lambda: None
        self._function = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(self._evaluate)
        address = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        self.target = Target(address, 0, np.zeros(2 * potential.dimension + 2), np.zeros(1), 0)

    def _evaluate(self, *_: int) -> int:
        memory, size = self.target.memory, self.potential.dimension
        try:
            memory[2 * size], memory[size : 2 * size] = self.potential(memory[:size].copy())
            self.meanwhile()
        except BaseException as error:  # noqa: BLE001
            self.error, self.target.stop[0] = error, 1  # it cannot pass through native code
        return 0

    def run(self, chain: "Chain") -> tuple[np.ndarray, np.ndarray]:
        self.meanwhile = chain.report_progress
        try:
            return chain.run()
        except Stopped:
            raise self.error from None


def windows(warmup: int) -> list[int]:
    """The lengths of those after which the metric is renewed."""
    left, length, found = int((1 - _LAST_SHARE) * warmup), _FIRST_WINDOW, []
    while left >= length:
        found.append(length if left >= length * (1 + _GROWTH) else left)
        left, length = left - found[-1], int(_GROWTH * length)
    return found if warmup >= 2 * _FIRST_WINDOW else []


def _aligned(*shape: int) -> np.ndarray:
    """Zeros that start at a line of the cache, so that no load of a vector needs two."""
    room = np.zeros(math.prod(shape) + trajectories.LINE)
    return room[-room.ctypes.data // 8 % trajectories.LINE :][: math.prod(shape)].reshape(shape)


class Chain:
    def __init__(
        self,
        rng: np.random.Generator,
        target: Target,
        metric: Metric,
        start: np.ndarray,
        method: NUTS,
    ) -> None:
        self.rng, self.target, self.method, size = rng, target, method, len(start)
        self.blind, self.raised, self._reported = np.zeros(size), np.zeros(target.flags), 0
        self._work = _aligned(
            trajectories.ROOT + method.max_depth + 2,
            trajectories.ROWS,
            trajectories.row_length(size),
        )
        self._position = self._work[trajectories.SAMPLE, trajectories.POSITION, :size]
        self._record = np.zeros(1, layout(trajectories.State))
        self._transitions = trajectories.transitions()
        self.state = self._record[0]
        self._set(size=size, seed=rng.integers(2**63), target=method.target_accept)
        self._set(function=target.function, program=target.program, flags=target.flags)
        self._set(memory=target.memory, stop=target.stop, work=self._work)
        self._set(blind=self.blind, raised=self.raised, blind_density=-math.inf)
        self._use(metric, start, size**-0.25)

    def _set(self, **fields: object) -> None:
        for name, value in fields.items():
            self.state[name] = value.ctypes.data if isinstance(value, np.ndarray) else value

    def _use(self, metric: Metric, point: np.ndarray, step_size: float) -> None:
        arrays = {name: np.ascontiguousarray(array) for name, array in vars(metric).items()}
        self.metric = Metric(**arrays)
        self._position[:] = metric.coordinates(point)
        self._set(**arrays, rank=len(metric.axes))
        self._restart(step_size)

    def _restart(self, step_size: float) -> None:
        self._set(step_size=step_size, mean_log_step=math.log(step_size))
        self._set(center=math.log(2 * step_size), adapted=0, shortfall=0)

    def _tuned(self) -> float:
        return math.exp(min(max(self.state["mean_log_step"], -300), 10))

    def _advance(self, count: int, depth: int, is_adapting: bool) -> list[np.ndarray]:
        """The points in the metric's coordinates, their gradients, and the transitions."""
        size, fields = len(self._position), len(Transition._fields)
        points, slopes, statistics = (np.empty((count, n)) for n in (size, size, fields))
        for first in range(0, count, chunk := _MOST_NUMBERS // size + 1):
            momenta = self.rng.standard_normal((min(chunk, count - first), size))
            self._set(transitions=len(momenta), max_depth=depth, momenta=momenta)
            self._set(points=points[first:], slopes=slopes[first:], statistics=statistics[first:])
            self._transitions(self._record.ctypes.data, int(is_adapting))
            if self.target.stop[0]:
                raise Stopped
            if self.state["is_faulted"]:
                raise Faulted(self.target.memory[:size].copy())
        return [points, slopes, statistics]

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The points after warm-up, and their transitions."""
        method, done = self.method, 0
        self._set(done=-_TRIAL_STEPS)
        self._advance(_TRIAL_STEPS, 1, True)
        self._restart(self._tuned())
        for length in windows(method.warmup):
            is_early = done < _EARLY * method.warmup
            depth = min(method.max_depth, _EARLY_DEPTH) if is_early else method.max_depth
            points, slopes, _ = self._advance(length, depth, True)
            kept = slice(length // 5, None)
            with np.errstate(all="ignore"):
                metric = self.metric.learnt(points[kept], slopes[kept])
            if metric is not self.metric:
                step_size = max(self._tuned(), 0.1 * len(metric.scale) ** -0.25)
                self._use(metric, self.metric.points(points[-1]), step_size)
            done += length
        self._advance(method.warmup - done, method.max_depth, True)
        self._set(step_size=self._tuned())
        points, _, statistics = self._advance(method.samples, method.max_depth, False)
        return self.metric.points(points), statistics

    def report_progress(self) -> None:
        """On the thread that runs the inference."""
        if (done := int(self.state["done"])) > self._reported:
            context.progress(done - self._reported)
            self._reported = done
