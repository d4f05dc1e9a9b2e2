"""The matrix operations of a graph as calls of BLAS and LAPACK, which SciPy brings.

Fortran takes a matrix column after column, so it sees the transpose of ours: our lower factor is
its upper one, and the rows of our right-hand sides are its columns.
"""

import ctypes
import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

_BLOCK, _MOST_BLOCKS = 2**14, 64  # floats; of a matrix that multiplies a vector


class At(NamedTuple):
    """An argument that lies in the machine's memory. All others are constants."""

    offset: int


Call = tuple[Any, ...]  # a routine's name, and its arguments


def calls(
    op: str,
    detail: Any,
    given: list[At],
    result: At,
    work: Callable[[int], int],
    passes: Counter[int],
) -> list[Call]:
    """What computes a node of `graphs/algebra.py`. `work` gives so many floats of memory, and
    `passes` counts the products with each matrix."""
    a, b, n, size = given[0], given[-1], detail[0], detail[-1]
    if op == "matmul":
        return _product(a, b, result, detail[0], detail[1], passes)
    status = At(work(1))
    if op in ("cholesky", "inverse"):  # the other half of the result stays 0
        routine = "dpotrf" if op == "cholesky" else "dpotri"
        return [("dlacpy", "U", n, n, a, n, result, n), (routine, "U", n, result, n, status)]
    start, count = ("dcopy", size, b, 1, result, 1), size // n
    if op == "definite":
        return [start, ("dpotrs", "U", n, count, given[1], n, result, n, status)]
    form = "N" if detail[1] else "T"
    if op == "triangular":
        return [start, ("dtrsm", "L", "U", form, "N", n, count, 1.0, a, n, result, n)]
    factors, pivots = At(work(n * n)), At(work(n))
    return [
        start,
        ("dcopy", n * n, a, 1, factors, 1),
        ("dgetrf", n, n, factors, n, pivots, status),
        ("dgetrs", form, n, count, factors, n, pivots, result, n, status),
    ]


def _product(
    a: At, b: At, c: At, shape: tuple[int, int, int], flips: tuple[bool, bool], passes: Counter[int]
) -> list[Call]:
    (n, k, m), (flips_a, flips_b) = shape, flips
    if n == 1 < m:
        return _product(b, a, c, (m, k, 1), (not flips_b, False), passes)
    if m == 1:
        passes[a.offset] += 1
        return _with_vector(
            a, b, c, (k, n) if flips_a else (n, k), flips_a, passes[a.offset] % 2 == 0
        )
    forms = ["T" if flip else "N" for flip in (flips_b, flips_a)]
    return [
        ("dgemm", *forms, m, n, k, 1.0, b, k if flips_b else m, a, n if flips_a else k, 0.0, c, m)
    ]


def _with_vector(
    a: At, x: At, y: At, stored: tuple[int, int], is_flipped: bool, is_way_back: bool
) -> list[Call]:
    """It waits for memory. So it goes by blocks of rows, and a gradient's second product begins
    with those that the first has left in the cache."""
    (rows, columns), found = stored, list[Call]()
    block = 8 * math.ceil(max(_BLOCK / columns, rows / _MOST_BLOCKS) / 8)
    for first in range(0, rows, block)[:: -1 if is_way_back else 1]:
        part = columns, min(block, rows - first), 1.0, At(a.offset + first * columns), columns
        if is_flipped:
            found.append(("dgemv", "N", *part, At(x.offset + first), 1, float(bool(found)), y, 1))
        else:
            found.append(("dgemv", "T", *part, x, 1, 0.0, At(y.offset + first), 1))
    return found


@cache
def address_of(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    pointer, text, held = ctypes.c_void_p, ctypes.c_char_p, ctypes.py_object
    label = ctypes.PYFUNCTYPE(text, held)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    content = ctypes.PYFUNCTYPE(pointer, held, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    return content(capsule, label)


@lru_cache(maxsize=None, typed=True)
def constant(value: str | float) -> Any:
    """It lives for as long as the code that points to it."""
    if isinstance(value, str):
        return ctypes.c_char(value.encode())
    return ctypes.c_double(value) if type(value) is float else ctypes.c_int(int(value))


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_lock, _limit = threading.Lock(), ExitStack()
_users: list[None] = []


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Our threads run chains and points. Those of BLAS would fight them, and change roundings."""
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limit.close()
