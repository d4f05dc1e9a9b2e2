"""First-class derivatives, on `torch.func.jvp`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.batching.batch import rewrap, rewrap_rows, unwrap, unwrap_rows
from dppl_runtime.batching.origins import Reading
from dppl_runtime.context import context, nested
from dppl_runtime.errors import current_line, warn
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import flatten, leaves_like, unflatten
from dppl_runtime.values.tensors import as_float, jvp, plain, settled

_FEW_RESULTS = 16


def diff(f: Callable[[Value], Value], x: Value, dx: Value = 1.0) -> Value:
    """The derivative of `f` at `x`, in the direction `dx`. All three work on nests of floats."""
    with nested("diff"):
        if context.trace:
            return context.trace.derivative(f, x, dx)
        return as_scope(_jvp, f, x, dx)


def as_scope(function: Routine, *arguments: Value) -> Value:
    """Call an operator like a generated function: dead lanes skip it, and a replay reuses it."""
    lanes = context.lanes
    if lanes is None or lanes.is_solo:
        return function(*arguments)

    def for_live_lanes() -> Value:
        lanes.forget()  # results on the tape would carry the tangents of a `jvp` that has ended
        lanes.drop_dead()
        if lanes.reading or not lanes.has_copies:
            return function(*arguments)
        try:
            lanes.reading = Reading(lanes.frame)
            return function(*arguments)
        finally:
            lanes.reading = None

    return lanes.scope(for_live_lanes, ())


def _jvp(f: Callable[[Value], Value], x: Value, dx: Value) -> Value:
    point, outline = flatten(x)
    direction = leaves_like(outline, dx, "the point and the direction of a derivative")
    primals, tangents = [], []
    for pair in zip(point or [0.0], direction or [0.0]):  # `jvp` wants at least one input
        primal, tangent = torch.broadcast_tensors(*[as_float(unwrap(leaf)) for leaf in pair])
        primals.append(primal.contiguous() if primal.numel() > 1 else primal.clone())
        tangents.append(tangent.contiguous() if tangent.numel() > 1 else tangent.clone())
    outlines = []

    def flat(*inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        leaves, result_outline = flatten(f(unflatten(outline, map(rewrap, inputs))))
        outlines.append(result_outline)
        # `jvp` takes its time over each result, so those of a long trace go as one.
        if len(leaves) > _FEW_RESULTS and (rows := unwrap_rows(leaves)) is not None:
            return rows
        return tuple([as_float(unwrap(leaf)) for leaf in leaves or [0.0]])

    values, slopes = jvp(flat, tuple(primals), tuple(tangents))
    if not context.run:  # which reports a weight that is not finite, and may have wild draws
        _check_finite(*[(x,) if isinstance(x, Tensor) else x for x in (values, slopes)])
    if isinstance(slopes, Tensor):
        return unflatten(outlines[0], rewrap_rows(slopes))
    return unflatten(outlines[0], [rewrap(s) if s.dim() else settled(s) for s in slopes])


def _check_finite(values: tuple[Tensor, ...], slopes: tuple[Tensor, ...]) -> None:
    for value, slope in zip(values, slopes):
        if (
            not np.isfinite(plain(slope)).all()
            and plain(value.isfinite() & ~slope.isfinite()).any()
        ):
            message = "this derivative is infinite or NaN, though the value is finite"
            return warn(
                f"{message}; look for an overflow on the way, or a vertical slope", current_line()
            )
