"""Values for some entries of a batch, which a mask picks, and putting such values together."""

from collections.abc import Hashable
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dppl_runtime.values import ops
from dppl_runtime.values.axes import tensor_on, varies_along
from dppl_runtime.values.columns import Mixed, changed, form_of
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.links import unlinked
from dppl_runtime.values.nests import assemble, parts
from dppl_runtime.values.tensors import plain


def narrowed(value: Value, mask: Tensor) -> Value:
    """The value in which each entry outside the mask is a copy of the first one inside it."""
    if not mask.dim():
        return value
    first = np.unravel_index(plain(mask).argmax(), mask.shape)
    dims = [dim for dim in range(-mask.dim(), 0) if mask.shape[dim] > 1]

    def fill(tensor: Tensor, axes: int) -> Tensor:
        filler = tensor
        for dim in dims:
            if varies_along(tensor, axes, dim):
                filler = filler.narrow(dim, int(first[dim]), 1)
        if filler is tensor:
            return tensor
        for _ in range(axes + mask.dim() - tensor.dim()):
            tensor, filler = tensor.unsqueeze(axes), filler.unsqueeze(axes)
        return torch.where(mask, tensor, filler)

    return changed(fill, value)


def resized(value: Value, sizes: dict[Any, int]) -> Value:
    """Cut, or padded with the last entry, to these sizes of some batch dimensions."""

    def resize(tensor: Tensor, axes: int) -> Tensor:
        for dim, size in sizes.items():
            if varies_along(tensor, axes, dim) and tensor.shape[dim] != size:
                index = torch.arange(size, device=tensor.device).clamp(max=tensor.shape[dim] - 1)
                tensor = tensor.index_select(dim, index)
        return tensor

    return changed(resize, value) if sizes else value


def merged(cases: list[tuple[Tensor, Value]]) -> Value:
    """One value from several under masks that do not overlap. Outside all, it is the first."""
    (_, first), *others = cases
    if all(
        value is first or type(value) is type(first) in ops.PLAIN and value == first
        for _, value in others
    ):
        return unlinked(first)
    by_form: dict[Hashable, list[tuple[Tensor, Value]]] = {}
    for case in cases:
        by_form.setdefault(form_of(case[1]), []).append(case)
    if len(by_form) > 1:
        masks = [reduce(or_, [mask for mask, _ in alike]) for alike in by_form.values()]
        tags = merged([(mask, tag) for tag, mask in enumerate(masks)])
        return Mixed(tags, [merged(alike) for alike in by_form.values()])
    if float in by_form:
        masks = [mask for mask, _ in cases]
        result, *numbers = [tensor_on(masks[0].device, value) for _, value in cases]
        for mask, number in zip(masks[1:], numbers):
            result = torch.where(mask, number, result)
        return result
    if not (found := parts(first)):
        return first
    insides = [inside[1] for _, value in cases if (inside := parts(value))]
    masks = [mask for mask, _ in cases]
    return assemble(found[0], [merged(list(zip(masks, column))) for column in zip(*insides)])
