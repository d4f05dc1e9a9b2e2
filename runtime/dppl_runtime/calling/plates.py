"""`plate`: a `map` whose function runs once, on tensors, under a caller's Pyro handlers.

Generated code opens `pyro.plate(name)` without a size, and calls `at_once` or `map_at_once` first
thing inside it. Only now is it known which of two things the plate is. Under a caller's handlers
it gets its size and a unique name. Otherwise, and above all under `infer`, it steps off Pyro's
stack, and the elements come one at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _DIM_ALLOCATOR
from torch import Tensor

from dppl_runtime.calling.groups import current_recorder, plate_name, run_in_groups
from dppl_runtime.calling.sites import Sites, current_sites
from dppl_runtime.context import context
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values.absent import Withheld
from dppl_runtime.values.axes import aligned, placed, unplaced, varies_along
from dppl_runtime.values.columns import (
    Rows,
    as_rows,
    changed,
    is_ragged,
    repeated,
    tensors_in,
    uniform,
)
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import decided

_ENUMERATED = (
    "this uses the result of a plate, which depends on a draw that is enumerated inside it; "
    "Pyro can sum such a draw out only if all its uses are in that plate"
)
_SUBSAMPLED = "this uses the result of a plate, of which the guide has chosen only some elements"


def at_once(sequence: Sequence[Value]) -> Iterator[Any]:
    """One element that holds all of them, for a loop whose body does not branch."""
    plate: Any = _PYRO_STACK[-1]
    if (sites := _vectorising(sequence)) is None:
        _step_off(plate)
        yield from sequence
        _PYRO_STACK.append(plate)
    else:
        element, padding = _opened(plate, as_rows(sequence), sites)
        with padding:
            yield element


def map_at_once(function: Callable[[Value], Value], sequence: Sequence[Value]) -> Value:
    """`map`. Elements may go different ways in the function, and its sites are then masked."""
    plate: Any = _PYRO_STACK[-1]

    def compute() -> Value:
        if sites := _vectorising(sequence):
            return _vectorised(plate, function, as_rows(sequence), sites)
        _step_off(plate)
        results = [function(item) for item in sequence]
        _PYRO_STACK.append(plate)
        return results

    recorder = current_recorder() if context.in_pyro else None
    return recorder.once(compute) if recorder else compute()


def units(sequence: Sequence[Value]) -> Value:
    """The result of a plate whose function returns `()`."""
    return repeated((), sequence) if is_ragged(sequence) else [()] * len(sequence)


def _vectorising(sequence: Value) -> Sites | None:
    if not context.in_pyro or context.scopes or context.depth:
        return None
    if is_ragged(sequence := decided(sequence)):
        uniform(sequence.lengths == 0)  # an empty sequence has no element to be padded with
    elif not len(sequence):
        return None
    return current_sites()


def _step_off(plate: Any) -> None:
    """After this, leaving the `with` block only takes the plate off the stack, if it is on it."""
    plate.__exit__(None, None, None)
    plate._vectorized = False


class _Padding(Messenger):
    """Masks the observations beyond the end of a shorter sequence.

    A draw there stays unmasked. Nothing uses it, so with its prior it integrates to 1, where
    without one it would make the posterior improper.
    """

    def __init__(self, is_real: Tensor | None) -> None:
        self._is_real = is_real

    def _pyro_sample(self, message: Any) -> None:
        if self._is_real is not None and message["is_observed"]:
            mask = message["mask"]
            message["mask"] = self._is_real if mask is None else mask & self._is_real


def _opened(plate: Any, rows: Rows, sites: Sites) -> tuple[Any, _Padding]:
    """Give the plate its size, and return the element that lies along its dimension."""
    if sites.device and sites.device.type != "cpu":  # where the columns of lists are made
        rows = changed(lambda tensor, _: tensor.to(sites.device), rows)
    column = rows.column
    _step_off(plate)
    held = _DIM_ALLOCATOR._stack
    free = (-n for n in count(1) if n > len(held) or held[n - 1] is None)
    dim = next(dim for dim in free if dim not in sites.callers_dims and dim not in sites.enumerated)
    plate.__init__(plate_name(plate.name, sites), rows.size, dim=dim)
    plate.__enter__()
    is_whole = plate.subsample_size == rows.size
    if is_whole and rows.lengths is None:
        return changed(lambda tensor, axes: placed(tensor, axes, dim), column), _Padding(None)
    device = plate.indices.device if rows.lengths is None else rows.lengths.device
    index = torch.arange(rows.size, device=device) if is_whole else plate.indices.to(device)
    index = placed(index, 0, dim)
    if rows.lengths is None:
        return rows.at(index), _Padding(None)
    lengths = aligned(rows.lengths, 0, -dim)
    return rows.at(torch.minimum(index, lengths - 1)), _Padding(index < lengths)


def _vectorised(plate: Any, function: Callable[[Value], Value], rows: Rows, sites: Sites) -> Value:
    element, padding = _opened(plate, rows, sites)
    dim, place = plate.dim, -1 - plate.dim
    # The function may open the same plate again, and Pyro allows a name only once at a time.
    _DIM_ALLOCATOR._stack[place] = f"{plate.name} in {dim}"
    try:
        with padding:
            result = run_in_groups(function, element, sites)
    finally:
        _DIM_ALLOCATOR._stack[place] = plate.name
    if plate.subsample_size != rows.size:
        return Withheld(_SUBSAMPLED)
    local = [own for own, plates in sites.enumerated.items() if dim in plates]
    if any(varies_along(*found, own) for own in local for found in tensors_in(result)):
        return Withheld(_ENUMERATED)
    result = () if result is None else result
    column = changed(lambda tensor, axes: unplaced(tensor, axes, dim, rows.size), result)
    return Rows(column, rows.size, rows.lengths, is_result=True)
