"""The transitions of NUTS, which are translated to native code: no Python runs between gradients.

This is multinomial NUTS with the generalised U-turn rule (Betancourt, 2017), and the step size is
tuned by dual averaging (Hoffman and Gelman, 2014). It works in the coordinates of a `Metric`, where
momenta are standard normal. A trajectory doubles by a subtree that is built leaf by leaf, on a
stack of trees whose top two merge whenever they are equally deep.
"""

import math
from functools import cache

import numpy as np

from dppl_runtime.distributions.brownian import mixed
from dppl_runtime.fused.linking import Entry, entry, native
from dppl_runtime.fused.translation import Floats, call, vectorised
from dppl_runtime.inference.outcome import Transition


class State:
    """What a chain shares with Python."""

    seed: np.uint64
    size: int
    max_depth: int
    transitions: int  # to make in this call
    done: int
    work: Floats
    # The density's machine
    function: int
    program: int
    memory: Floats  # the point, the gradient, the density, a fault, and flags
    stop: Floats
    # The metric
    origin: Floats
    scale: Floats
    rank: int
    axes: Floats
    stretch: Floats
    # A row for each transition
    momenta: Floats
    points: Floats
    slopes: Floats
    statistics: Floats
    # What the density reported, and the highest point at which it had no gradient
    is_faulted: int
    flags: int
    raised: Floats
    blind: Floats
    blind_density: float
    # Dual averaging
    step_size: float
    target: float
    adapted: float
    center: float
    shortfall: float
    mean_log_step: float


# The work array is a list of blocks of three rows:
# - the trajectory's two ends, with a position, its gradient and a momentum;
# - the sample from the trajectory and that from its new subtree, with numbers for a third row;
# - the stack, with the trajectory at its bottom. A tree has its first and last momentum, and the
#   sum of all.
SAMPLE, _CANDIDATE, ROOT, ROWS = 2, 3, 4, 3
POSITION, _GRADIENT, _MOMENTUM = _FIRST, _LAST, _SUM = range(ROWS)
_NUMBERS = 2
_LOG_WEIGHT = 2  # of the whole tree; before it are `_LP` and `_ENERGY`, as in the statistics
LINE = 8  # floats in a line of the processor's cache, at which rows start
_DIVERGENCE = 1000.0  # in energy
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10.0, 0.75
_STATISTICS = len(Transition._fields)
_LP, _ENERGY, _DIVERGING, _DEPTH, _STEPS, _STEP_SIZE, _ACCEPTANCE = range(_STATISTICS)


def row_length(size: int) -> int:
    return size + (-size & LINE - 1)


def _row(chain: State, block: int, row: int) -> Floats:
    return chain.work[row_length(chain.size) * (block * ROWS + row) :]


@vectorised
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@vectorised
def _copy(source: Floats, target: Floats, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


@vectorised
def _add(start: Floats, factor: float, way: Floats, target: Floats, size: int) -> None:
    for i in range(size):
        target[i] = start[i] + factor * way[i]


def _uniform(chain: State) -> float:
    """SplitMix64 (Steele, Lea and Flood, 2014)."""
    chain.seed += np.uint64(0x9E3779B97F4A7C15)
    return float(mixed(chain.seed) >> 11) * 2.0**-53


def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


# The density in the metric's coordinates


def _stretched(chain: State, vector: Floats, target: Floats) -> Floats:
    """The vector itself if there are no axes, and otherwise the target."""
    for k in range(chain.rank):
        axis = chain.axes[k * chain.size :]
        _add(vector, chain.stretch[k] * _dot(axis, vector, chain.size), axis, target, chain.size)
        vector = target
    return vector


@vectorised
def _place(origin: Floats, scale: Floats, vector: Floats, point: Floats, size: int) -> None:
    for i in range(size):
        point[i] = origin[i] + scale[i] * vector[i]


@vectorised
def _rescale(scale: Floats, slopes: Floats, gradient: Floats, size: int) -> bool:
    """Whether all are finite."""
    total = 0.0
    for i in range(size):
        gradient[i] = scale[i] * slopes[i]
        total += gradient[i]
    return math.isfinite(total)


def _evaluate(chain: State, block: int) -> float:
    """The log density at a block's position. It writes the gradient."""
    size, memory, gradient = chain.size, chain.memory, _row(chain, block, _GRADIENT)
    vector = _stretched(chain, _row(chain, block, POSITION), gradient)
    _place(chain.origin, chain.scale, vector, memory, size)
    call(chain.function, memory, chain.program)
    density, chain.is_faulted = memory[2 * size], memory[2 * size + 1] != 0
    if not math.isfinite(density):
        for i in range(size):
            gradient[i] = 0.0
        return -math.inf
    _add(chain.raised, 1.0, memory[2 * size + 2 :], chain.raised, chain.flags)
    if not _rescale(chain.scale, memory[size:], gradient, size):
        for i in range(size):
            gradient[i] = gradient[i] if math.isfinite(gradient[i]) else 0.0
        if density > chain.blind_density:
            chain.blind_density = density
            _copy(memory, chain.blind, size)
    _stretched(chain, gradient, gradient)
    return density


# Trajectories


@vectorised
def _kick_and_drift(step: float, force: Floats, momentum: Floats, at: Floats, size: int) -> None:
    for i in range(size):
        momentum[i] += 0.5 * step * force[i]
        at[i] += step * momentum[i]


@vectorised
def _kick(step: float, force: Floats, momentum: Floats, size: int) -> float:
    """It gives the kinetic energy."""
    total = 0.0
    for i in range(size):
        momentum[i] += 0.5 * step * force[i]
        total += momentum[i] * momentum[i]
    return 0.5 * total


@vectorised
def _goes_on(
    first: Floats, left: Floats, a: Floats, right: Floats, last: Floats, b: Floats,
    total: Floats, size: int,
) -> bool:  # fmt: skip
    """Whether two trees, with the sums `a` and `b`, make no U-turn. It writes the sum of both.

    The momenta at both ends have to point along the sum: of the whole, and of each tree with the
    nearest leaf of the other.
    """
    p = q = r = s = t = u = 0.0
    for i in range(size):
        whole, before, after = a[i] + b[i], a[i] + right[i], left[i] + b[i]
        p, q = p + first[i] * whole, q + last[i] * whole
        r, s = r + first[i] * before, s + right[i] * before
        t, u = t + left[i] * after, u + last[i] * after
        total[i] = whole
    return p > 0 and q > 0 and r > 0 and s > 0 and t > 0 and u > 0


def _merge(chain: State, old: int, leaves: int, last: Floats) -> bool:
    """Add the next tree, which has as many leaves and ends with `last`. False at a U-turn.

    To save copies, an old tree of one leaf has only its first row, and a new one none.
    """
    first, total = _row(chain, old, _FIRST), _row(chain, old, _SUM)
    left = _row(chain, old, _LAST) if leaves > 1 else first
    right = _row(chain, old + 1, _FIRST) if leaves > 1 else last
    a = total if leaves > 1 else first
    b = _row(chain, old + 1, _SUM) if leaves > 1 else last
    return _goes_on(first, left, a, right, last, b, total, chain.size)


def _move(chain: State, source: int, target: int) -> None:
    """The position and its gradient."""
    length = 2 * row_length(chain.size)
    _copy(_row(chain, source, POSITION), _row(chain, target, POSITION), length)


def _offer(chain: State, source: int, target: int, lp: float, energy: float, weight: float) -> None:
    """The source's point replaces the target's by its share of their weights.

    In the whole trajectory the new half is favoured beyond that, which moves the chain further.
    """
    own = _row(chain, target, _NUMBERS)
    total = _log_sum(own[_LOG_WEIGHT], weight)
    if _uniform(chain) < math.exp(weight - (own[_LOG_WEIGHT] if target == SAMPLE else total)):
        _move(chain, source, target)
        own[_LP], own[_ENERGY] = lp, energy
    own[_LOG_WEIGHT] = total


def _subtree(chain: State, end: int, count: int, first_energy: float, statistics: Floats) -> bool:
    """Grow so many leaves from an end. False if they diverge, or any half makes a U-turn."""
    size, step, top = chain.size, (2 * end - 1) * chain.step_size, ROOT
    momentum, gradient = _row(chain, end, _MOMENTUM), _row(chain, end, _GRADIENT)
    _row(chain, _CANDIDATE, _NUMBERS)[_LOG_WEIGHT] = -math.inf
    for leaves in range(1, count + 1):
        _kick_and_drift(step, gradient, momentum, _row(chain, end, POSITION), size)
        density = _evaluate(chain, end)
        energy = _kick(step, gradient, momentum, size) - density
        statistics[_STEPS] += 1
        statistics[_DIVERGING] = not energy - first_energy < _DIVERGENCE
        if statistics[_DIVERGING] or chain.is_faulted or chain.stop[0]:
            return False
        statistics[_ACCEPTANCE] += math.exp(min(0.0, first_energy - energy))
        _offer(chain, end, _CANDIDATE, density, energy, -energy)
        top, merged = top + 1, 1
        while not leaves & merged:
            top -= 1
            if not _merge(chain, top, merged, momentum):
                return False
            merged *= 2
        _copy(momentum, _row(chain, top, _LAST if merged > 1 else _FIRST), size)
    return True


def _transition(chain: State, momentum: Floats, statistics: Floats) -> None:
    """From the sample to the next one."""
    size, own, new = chain.size, _row(chain, SAMPLE, _NUMBERS), _row(chain, _CANDIDATE, _NUMBERS)
    for end in range(2):
        _move(chain, SAMPLE, end)
        _copy(momentum, _row(chain, end, _MOMENTUM), size)
    first_energy = own[_ENERGY] = 0.5 * _dot(momentum, momentum, size) - own[_LP]
    own[_LOG_WEIGHT], depth, goes_on = -first_energy, 0, True
    statistics[_STEPS] = statistics[_ACCEPTANCE] = 0.0
    while goes_on and depth < chain.max_depth:
        end = int(_uniform(chain) < 0.5)
        momentum = _row(chain, end, _MOMENTUM)
        _copy(_row(chain, 1 - end, _MOMENTUM), _row(chain, ROOT, _FIRST), size)
        _copy(momentum, _row(chain, ROOT, _LAST), size)
        goes_on = _subtree(chain, end, 1 << depth, first_energy, statistics)
        if goes_on:
            _offer(chain, _CANDIDATE, SAMPLE, new[_LP], new[_ENERGY], new[_LOG_WEIGHT])
            depth, goes_on = depth + 1, _merge(chain, ROOT, 1 << depth, momentum)
    statistics[_LP], statistics[_ENERGY], statistics[_DEPTH] = own[_LP], own[_ENERGY], depth
    statistics[_STEP_SIZE] = chain.step_size
    statistics[_ACCEPTANCE] /= statistics[_STEPS]


def _adapt(chain: State, acceptance: float) -> None:
    count = chain.adapted = chain.adapted + 1
    chain.shortfall += (chain.target - acceptance - chain.shortfall) / (count + _DELAY)
    log_step = chain.center - chain.shortfall * math.sqrt(count) / _SHRINKAGE
    chain.mean_log_step += (log_step - chain.mean_log_step) * count**-_FORGETTING
    chain.step_size = math.exp(log_step)


def _run(chain: State, is_adapting: int) -> int:
    """Takes the sample's position for the start, and leaves the last point there."""
    size = chain.size
    _row(chain, SAMPLE, _NUMBERS)[_LP] = _evaluate(chain, SAMPLE)
    for turn in range(chain.transitions):
        if chain.is_faulted or chain.stop[0]:
            return turn
        statistics = chain.statistics[_STATISTICS * turn :]
        _transition(chain, chain.momenta[size * turn :], statistics)
        _copy(_row(chain, SAMPLE, POSITION), chain.points[size * turn :], size)
        _copy(_row(chain, SAMPLE, _GRADIENT), chain.slopes[size * turn :], size)
        if is_adapting:
            _adapt(chain, statistics[_ACCEPTANCE])
        chain.done += 1
    return chain.transitions


@cache
def transitions() -> Entry:
    """Takes the address of a `State`, and whether to adapt its step size."""
    return entry(native(_run))
