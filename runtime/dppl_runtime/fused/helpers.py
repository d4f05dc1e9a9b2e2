"""What kernels call, other than libm. numba compiles each on first use, and it is kept on disk."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.extending import intrinsic, register_jitable

from dppl_runtime.distributions import brownian, wiener
from dppl_runtime.fused import cache as disk
from dppl_runtime.values import ops

FLOATS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_intrinsic: Any = intrinsic
inlined = register_jitable(error_model="numpy", _nrt=False)

for _helper in (brownian.mixed, brownian.hashed, brownian.normal, brownian.tent, brownian.path_at):
    register_jitable(error_model="numpy", forceinline=True)(_helper)


class _OnDisk(NullCache):
    """Takes the place of numba's own cache for one function."""

    def __init__(self, key: str) -> None:
        self._key = key

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        if (payload := disk.read(self._key)) is None:
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *serialize.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        disk.write(self._key, serialize.dumps(result._reduce()))


_kept: list[CFunc] = []


def compiled(function: Callable[..., Any], result: Any, *parameters: Any) -> int:
    """The address of a C function."""
    key = disk.key_of(f"{function.__module__}.{function.__qualname__} {disk.sources()}")
    copy: Any = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = f"{function.__name__}_{key}"  # the symbol in machine code
    native: Any = CFunc(copy, (parameters, result), {}, {"error_model": "numpy"})
    native._cache = _OnDisk(key)
    native.compile()
    _kept.append(native)
    return native.address


@_intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a function whose arguments, given as a tuple, and result are integers or addresses."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, given: list[Any]) -> Any:
        values = [builder.extract_value(given[1], place) for place in range(len(arguments))]
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)

    return types.int64(address, arguments), write


@_intrinsic
def floats_at(_: Any, address: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, _: Any, given: list[Any]) -> Any:
        return builder.inttoptr(given[0], ir.DoubleType().as_pointer())

    return FLOATS(address), write


def _lu_factor(entries: Any, pattern: Any, factors: Any, lanes: int) -> None:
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
            row, column = divmod(pattern[2 + index], size)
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


def _lu_solve(factors: Any, x: Any, size: int, is_transposed: int, lanes: int) -> None:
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
def address_of(name: str) -> int:
    """Of a helper, or of an operation whose definition on floats numba can compile."""
    if name == "lu_factor":
        return compiled(_lu_factor, types.void, FLOATS, INTEGERS, FLOATS, types.int64)
    if name == "lu_solve":
        return compiled(_lu_solve, types.void, FLOATS, FLOATS, *[types.int64] * 3)
    function = ops.BY_NAME[name].scalar
    if name == "wiener":
        table = wiener.table()

        def function(seed: float, time: float) -> float:
            return brownian.path_at(seed, time, table)

    return compiled(function, types.float64, *[types.float64] * function.__code__.co_argcount)
