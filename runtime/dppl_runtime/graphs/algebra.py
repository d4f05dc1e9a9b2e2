"""Operations on whole matrices as single nodes, with their adjoints (Giles, 2008; Murray, 2016).

A matrix is a flat array, row after row. The right-hand sides of a solve are the *rows* of `b`.
A matrix that has no factor, or is singular, gives NaN.
"""

from collections.abc import Iterator

import numpy as np

from dppl_runtime.graphs.arrays import ArrayGraph

Shares = Iterator[tuple[int, int, int]]  # operands, each with a term of its adjoint and its size


def matmul(
    graph: ArrayGraph, a: int, b: int, shape: tuple[int, int, int], flips: tuple[bool, bool]
) -> int:
    """`a b` for the shape `(n, k, m)`. A flipped factor is stored as its transpose."""
    n, k, m = shape
    return graph.add(
        "matmul", graph.full(a, n * k), graph.full(b, k * m), detail=(shape, flips, n * m)
    )


def cholesky(graph: ArrayGraph, a: int, n: int) -> int:
    """From the lower half of `a`."""
    return graph.add("cholesky", a, detail=(n, n * n))


def triangular(graph: ArrayGraph, lower: int, b: int, n: int, size: int, flip: bool) -> int:
    """`x` with `lower x = b`, or with the transpose."""
    return graph.add("triangular", lower, graph.full(b, size), detail=(n, flip, size))


def general(graph: ArrayGraph, a: int, b: int, n: int, flip: bool = False) -> int:
    """`x` with `a x = b`, or with the transpose, by Gaussian elimination."""
    return graph.add("general", a, graph.full(b, n), detail=(n, flip, n))


# These two use the factor of a symmetric `a`, but their adjoints go straight to `a`. That takes
# a sixth of the work of going back through the factorisation.


def definite(graph: ArrayGraph, a: int, b: int, n: int, size: int) -> int:
    """`x` with `a x = b`."""
    return graph.add("definite", a, cholesky(graph, a, n), graph.full(b, size), detail=(n, size))


def log_det(graph: ArrayGraph, a: int, n: int) -> int:
    diagonal = graph.gather(cholesky(graph, a, n), graph.data(np.arange(n) * (n + 1)))
    half = graph.summed(graph.add("log", diagonal), n)
    return graph.add("log_det", a, graph.add("add", half, half), detail=(n, 0))


def transposed(graph: ArrayGraph, a: int, n: int) -> int:
    return graph.gather(a, graph.data(np.arange(n * n).reshape(n, n).T.ravel()))


def _lower_half(graph: ArrayGraph, a: int, n: int, diagonal: float) -> int:
    shares = np.tri(n, k=-1) + diagonal * np.eye(n)
    return graph.add("scale", graph.data(shares.ravel()), a)


def _less_outer(graph: ArrayGraph, left: int, right: int, n: int) -> int:
    """`-Σ left right'` over the rows of the two."""
    shape = n, graph.sizes[left] // n, n
    return matmul(graph, graph.add("neg", left), right, shape, (True, False))


def adjoints(graph: ArrayGraph, number: int, adjoint: int, moving: set[int]) -> Shares:
    op, operands, detail = graph.nodes[number]
    a, b, n, size = operands[0], operands[-1], detail[0], detail[-1]
    if op == "matmul":
        (n, k, m), (flips_a, flips_b), _ = detail
        if a in moving and flips_a:
            yield a, matmul(graph, b, adjoint, (k, m, n), (flips_b, True)), n * k
        elif a in moving:
            yield a, matmul(graph, adjoint, b, (n, m, k), (False, not flips_b)), n * k
        if b in moving and flips_b:
            yield b, matmul(graph, adjoint, a, (m, n, k), (True, flips_a)), k * m
        elif b in moving:
            yield b, matmul(graph, a, adjoint, (k, n, m), (not flips_a, False)), k * m
    elif op == "cholesky":
        inner = matmul(graph, number, _lower_half(graph, adjoint, n, 1), (n, n, n), (True, False))
        once = triangular(graph, number, _lower_half(graph, inner, n, 0.5), n, size, True)
        twice = triangular(graph, number, transposed(graph, once, n), n, size, True)
        both = graph.add("add", twice, transposed(graph, twice, n))
        yield a, _lower_half(graph, both, n, 0.5), size
    elif op == "log_det":
        inverse = graph.add("inverse", cholesky(graph, a, n), detail=(n, n * n))
        twice = graph.add("add", adjoint, adjoint)  # the inverse comes as its lower half
        yield a, graph.add("scale", twice, _lower_half(graph, inverse, n, 0.5)), n * n
    else:
        if op == "definite":
            back = definite(graph, a, adjoint, n, size)
        elif op == "general":
            back = general(graph, a, adjoint, n, not detail[1])
        else:
            back = triangular(graph, a, adjoint, n, size, not detail[1])
        yield b, back, size
        if a in moving:
            pair = (number, back) if op != "definite" and detail[1] else (back, number)
            share = _less_outer(graph, *pair, n)
            yield a, _lower_half(graph, share, n, 1) if op == "triangular" else share, n * n
