"""The transitions of NUTS, which numba compiles: no Python runs between two gradients.

This is multinomial NUTS with the generalised U-turn rule (Betancourt, 2017), and the step size is
tuned by dual averaging (Hoffman and Gelman, 2014). It works in the coordinates of a `Metric`, where
momenta are standard normal. A trajectory is built leaf by leaf on a stack of trees, whose top two
merge whenever they are equally deep. Vectors are addresses, since arrays take long to compile.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from dppl_runtime.fused.helpers import call, compiled, floats_at, inlined
from dppl_runtime.fused.linking import Entry, entry
from dppl_runtime.inference.outcome import Transition

_INTEGERS = (
    "size rank max_depth transitions done "
    "function memory program stop "  # the density's machine
    "origin scale axes stretch "  # the metric
    "work momenta points slopes statistics "  # a row of the last four for each transition
    "flags raised blind is_faulted"  # what the density reported, and where it had no gradient
)
_FLOATS = "step_size target adapted center shortfall mean_log_step blind_density"
CHAIN = np.dtype(
    [("seed", "u8"), *((n, "i8") for n in _INTEGERS.split()), *((n, "f8") for n in _FLOATS.split())]
)

# The work array is a list of blocks: the trajectory's two ends, and then the stack of trees. An end
# has a position, a gradient and a momentum. A tree has the position and gradient of its proposal,
# the sum of its momenta, the first and the last of them, and some numbers.
POSITION, _GRADIENT, _MOMENTUM, _FIRST, _LAST, _NUMBERS = range(6)
ROWS, ROOT = 6, 2
_DENSITY, _ENERGY, _LOG_WEIGHT = range(3)
_DIVERGENCE = 1000.0  # in energy
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10.0, 0.75
_STATISTICS = len(Transition._fields)
_summing = numba.extending.register_jitable(fastmath={"reassoc", "contract"}, _nrt=False)


@inlined
def row_length(size: int) -> int:
    return size + 3


@inlined
def _row(chain: Any, block: int, row: int) -> Any:
    return floats_at(chain.work + 8 * row_length(chain.size) * (block * ROWS + row))


@_summing
def _dot(a: Any, b: Any, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@inlined
def _copy(source: Any, target: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@inlined
def _add(factor: float, source: Any, target: Any, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@inlined
def _uniform(chain: Any) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = chain.seed = chain.seed + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return ((z ^ z >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53


@inlined
def _stretch(chain: Any, source: Any, target: Any) -> None:
    size = chain.size
    _copy(source, target, size)
    for k in range(chain.rank):
        axis = floats_at(chain.axes + 8 * k * size)
        _add(floats_at(chain.stretch)[k] * _dot(axis, source, size), axis, target, size)


@inlined
def _evaluate(chain: Any, block: int) -> float:
    """The log density at a block's position. It writes the gradient."""
    size, scale, memory = chain.size, floats_at(chain.scale), floats_at(chain.memory)
    slopes, outputs = floats_at(chain.memory + 8 * size), floats_at(chain.memory + 16 * size)
    _stretch(chain, _row(chain, block, POSITION), memory)
    for i in range(size):
        memory[i] = floats_at(chain.origin)[i] + scale[i] * memory[i]
    call(chain.function, (chain.memory, chain.program))
    density = outputs[0]
    chain.is_faulted = outputs[1] != 0
    if not abs(density) < math.inf:
        return -math.inf
    _add(1.0, floats_at(chain.memory + 16 * size + 16), floats_at(chain.raised), chain.flags)
    for i in range(size):
        if not abs(slopes[i]) < math.inf:
            slopes[i] = 0.0
            if density > chain.blind_density:
                chain.blind_density = density
                _copy(memory, floats_at(chain.blind), size)
        slopes[i] *= scale[i]
    _stretch(chain, slopes, _row(chain, block, _GRADIENT))
    return density


@inlined
def _leapfrog(chain: Any, end: int, step: float) -> float:
    momentum, gradient = _row(chain, end, _MOMENTUM), _row(chain, end, _GRADIENT)
    _add(0.5 * step, gradient, momentum, chain.size)
    _add(step, momentum, _row(chain, end, POSITION), chain.size)
    density = _evaluate(chain, end)
    _add(0.5 * step, gradient, momentum, chain.size)
    return density


@inlined
def _plant(chain: Any, end: int, tree: int, density: float, energy: float) -> None:
    """A tree of one leaf."""
    for row in range(_NUMBERS):
        _copy(_row(chain, end, min(row, _MOMENTUM)), _row(chain, tree, row), chain.size)
    numbers = _row(chain, tree, _NUMBERS)
    numbers[_DENSITY], numbers[_ENERGY], numbers[_LOG_WEIGHT] = density, energy, -energy


@_summing
def _goes_on(first: Any, last: Any, a: Any, b: Any, size: int) -> bool:
    """Whether the momenta at both ends point along `a + b`."""
    at_first, at_last = 0.0, 0.0
    for i in range(size):
        at_first += first[i] * (a[i] + b[i])
        at_last += last[i] * (a[i] + b[i])
    return at_first > 0 and at_last > 0


@inlined
def _merge(chain: Any, old: int) -> bool:
    """Add the next tree to this one. False if the two make a U-turn, as a whole or at the seam."""
    size, new = chain.size, old + 1
    before, after = _row(chain, old, _NUMBERS), _row(chain, new, _NUMBERS)
    gap = after[_LOG_WEIGHT] - before[_LOG_WEIGHT]
    total = max(before[_LOG_WEIGHT], after[_LOG_WEIGHT]) + math.log1p(math.exp(-abs(gap)))
    # At the root, the newer half is favoured, which moves the chain further.
    if _uniform(chain) < math.exp(gap if old == ROOT else after[_LOG_WEIGHT] - total):
        _copy(_row(chain, new, POSITION), _row(chain, old, POSITION), size)
        _copy(_row(chain, new, _GRADIENT), _row(chain, old, _GRADIENT), size)
        before[_DENSITY], before[_ENERGY] = after[_DENSITY], after[_ENERGY]
    before[_LOG_WEIGHT] = total
    a, b = _row(chain, old, _MOMENTUM), _row(chain, new, _MOMENTUM)
    first, left = _row(chain, old, _FIRST), _row(chain, old, _LAST)
    right, last = _row(chain, new, _FIRST), _row(chain, new, _LAST)
    goes_on = (
        _goes_on(first, last, a, b, size)
        and _goes_on(first, right, a, right, size)
        and _goes_on(left, last, left, b, size)
    )
    _add(1.0, b, a, size)
    _copy(last, left, size)
    return goes_on


@inlined
def _transition(chain: Any, momentum: Any, statistics: Any) -> None:
    """From the root's proposal to the next one."""
    size, numbers = chain.size, _row(chain, ROOT, _NUMBERS)
    for end in range(ROOT):
        _copy(_row(chain, ROOT, POSITION), _row(chain, end, POSITION), size)
        _copy(_row(chain, ROOT, _GRADIENT), _row(chain, end, _GRADIENT), size)
        _copy(momentum, _row(chain, end, _MOMENTUM), size)
    first_energy = 0.5 * _dot(momentum, momentum, size) - numbers[_DENSITY]
    _plant(chain, 0, ROOT, numbers[_DENSITY], first_energy)
    depth, steps, accepted, diverges, goes_on = 0, 0, 0.0, False, True
    while goes_on and depth < chain.max_depth:
        end, top = int(_uniform(chain) < 0.5), ROOT
        _copy(_row(chain, 1 - end, _MOMENTUM), _row(chain, ROOT, _FIRST), size)
        momentum, leaves = _row(chain, end, _MOMENTUM), 0
        _copy(momentum, _row(chain, ROOT, _LAST), size)
        while goes_on and leaves < 1 << depth:
            density = _leapfrog(chain, end, (2 * end - 1) * chain.step_size)
            energy = 0.5 * _dot(momentum, momentum, size) - density
            steps, leaves, top = steps + 1, leaves + 1, top + 1
            diverges = not energy - first_energy < _DIVERGENCE
            accepted += 0.0 if diverges else math.exp(min(0.0, first_energy - energy))
            goes_on = not (diverges or chain.is_faulted or floats_at(chain.stop)[0])
            _plant(chain, end, top, density, energy)
            pairs = leaves
            while goes_on and pairs % 2 == 0:
                top, pairs = top - 1, pairs // 2
                goes_on = _merge(chain, top)
        if goes_on:
            depth, goes_on = depth + 1, _merge(chain, ROOT)
    statistics[0], statistics[1], statistics[2] = numbers[_DENSITY], numbers[_ENERGY], diverges
    statistics[3], statistics[4] = depth, steps
    statistics[5], statistics[6] = chain.step_size, accepted / steps


@inlined
def _adapt(chain: Any, acceptance: float) -> None:
    count = chain.adapted = chain.adapted + 1
    chain.shortfall += (chain.target - acceptance - chain.shortfall) / (count + _DELAY)
    log_step = chain.center - chain.shortfall * math.sqrt(count) / _SHRINKAGE
    chain.mean_log_step += (log_step - chain.mean_log_step) * count**-_FORGETTING
    chain.step_size = math.exp(log_step)


def _run(chains: Any, is_adapting: int) -> int:
    """Takes the root's position for the start, and leaves the last point there."""
    chain = numba.carray(chains, 1)[0]
    size = chain.size
    _row(chain, ROOT, _NUMBERS)[_DENSITY] = _evaluate(chain, ROOT)
    for turn in range(chain.transitions):
        if chain.is_faulted or floats_at(chain.stop)[0]:
            return turn
        statistics = floats_at(chain.statistics + 8 * _STATISTICS * turn)
        _transition(chain, floats_at(chain.momenta + 8 * size * turn), statistics)
        _copy(_row(chain, ROOT, POSITION), floats_at(chain.points + 8 * size * turn), size)
        _copy(_row(chain, ROOT, _GRADIENT), floats_at(chain.slopes + 8 * size * turn), size)
        if is_adapting:
            _adapt(chain, statistics[_STATISTICS - 1])
        chain.done += 1
    return chain.transitions


@cache
def transitions() -> Entry:
    """Takes the address of a `CHAIN`, and whether to adapt its step size."""
    types = numba.types
    return entry(compiled(_run, types.int64, types.CPointer(numba.from_dtype(CHAIN)), types.int64))
