"""What kernels call, other than libm. Each is translated on first use."""

from collections.abc import Callable
from functools import cache

from dppl_runtime.distributions import brownian, wiener
from dppl_runtime.fused.translation import Floats, Integers
from dppl_runtime.values import ops


def _lu_factor(entries: Floats, pattern: Integers, factors: Floats, lanes: int) -> None:
    """Gaussian elimination with row exchanges, which skips zeros.

    A lane's factors are the lane that it shares them with, and then rows that end with the row
    that they were exchanged for and the range of their columns that is not 0.
    """
    size, count = pattern[0], pattern[1]
    width = size + 3
    for lane in range(lanes):
        own = lane * (size * width + 1)
        is_same = lane > 0
        for index in range(count if is_same else 0):
            is_same = is_same and entries[index * lanes + lane] == entries[index * lanes + lane - 1]
        factors[own] = factors[own - size * width - 1] if is_same else own + 1
        if is_same:
            continue
        own += 1
        for index in range(size * width):
            factors[own + index] = 0.0
        for row in range(size):
            factors[own + row * width + size + 1] = size
        for index in range(count):
            row, column = pattern[2 + index] // size, pattern[2 + index] % size
            at = own + row * width
            factors[at + column] = entries[index * lanes + lane]
            factors[at + size + 1] = min(factors[at + size + 1], column)
            factors[at + size + 2] = max(factors[at + size + 2], column + 1)
        for step in range(size):
            top, best = own + step * width, step
            for row in range(step + 1, size):
                if abs(factors[own + row * width + step]) > abs(factors[own + best * width + step]):
                    best = row
            for column in range(width if best != step else 0):
                other = own + best * width + column
                factors[top + column], factors[other] = factors[other], factors[top + column]
            factors[top + size], end = best, int(factors[top + size + 2])
            inverse = factors[top + step] = 1 / factors[top + step]
            for row in range(step + 1, size):
                at = own + row * width
                if factors[at + step] != 0:
                    share = factors[at + step] = factors[at + step] * inverse
                    for column in range(step + 1, end):
                        factors[at + column] -= share * factors[top + column]
                    factors[at + size + 2] = max(factors[at + size + 2], end)


def _lu_solve(factors: Floats, x: Floats, size: int, is_transposed: int, lanes: int) -> None:
    width = size + 3
    for lane in range(lanes):
        own = int(factors[lane * (size * width + 1)])
        for row in range(0 if is_transposed else size):
            a, b = row * lanes + lane, int(factors[own + row * width + size]) * lanes + lane
            x[a], x[b] = x[b], x[a]
        for turn in range(2 * size):
            row = turn if turn < size else 2 * size - 1 - turn
            at, value = own + row * width, x[row * lanes + lane]
            is_upper = (turn < size) == (is_transposed != 0)
            first = row + 1 if is_upper else int(factors[at + size + 1])
            last = int(factors[at + size + 2]) if is_upper else row
            for column in range(first, first if is_transposed else last):
                value -= factors[at + column] * x[column * lanes + lane]
            value = x[row * lanes + lane] = value * factors[at + row] if is_upper else value
            for column in range(first, last if is_transposed else first):
                x[column * lanes + lane] -= factors[at + column] * value
        for row in range(size - 1 if is_transposed else -1, -1, -1):
            a, b = row * lanes + lane, int(factors[own + row * width + size]) * lanes + lane
            x[a], x[b] = x[b], x[a]


@cache
def helper(name: str) -> Callable[..., object]:
    """One of this file, or an operation's own definition on floats."""
    if name == "wiener":
        table = wiener.table()

        def path_at(seed: float, time: float) -> float:
            return brownian.path_at(seed, time, table)

        return path_at
    own: dict[str, Callable[..., object]] = {"lu_factor": _lu_factor, "lu_solve": _lu_solve}
    return own.get(name) or ops.BY_NAME[name].scalar
