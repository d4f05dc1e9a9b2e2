"""Mistakes at a site that Pyro would turn into a wrong density without a word."""

from itertools import takewhile

import numpy as np
import torch
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from torch import Size, Tensor

from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.tensors import plain

_REMEDY = "for one site with an entry for each element, write `plate` in place of `map` or `iter`"


def _fits(shape: Size, known: list[Size]) -> bool:
    """Whether each dimension is one that the site has already, or that a plate declares."""
    plates = {
        handler.dim: getattr(handler, "subsample_size", handler.size)
        for handler in _PYRO_STACK
        if isinstance(handler, IndepMessenger)
    }
    return all(
        shape[dim] == 1
        or plates.get(dim) in (shape[dim], -1)
        or any(len(other) >= -dim and other[dim] == shape[dim] for other in known)
        for dim in range(-len(shape), 0)
    )


def misfit(what: str, name: str, shape: Size, known: list[Size], event: Size) -> str:
    """Why a value or a mask cannot belong to a site, whose own batch shape is `known[0]`."""
    split = len(shape) - len(event)
    if torch.jit.is_tracing() or shape[max(split, 0) :] == event and _fits(shape[:split], known):
        return ""
    return (
        f"the site `{name}` has the shape {(*known[0], *event)}, but was given {what} of shape "
        f"{tuple(shape)}; {_REMEDY}"
    )


def check_conditioned(name: str, distribution: Value) -> None:
    """Under `infer`, whose handler would score the value before `Sites` got to see it."""
    for handler in takewhile(lambda handler: handler is not context.run, reversed(_PYRO_STACK)):
        is_given = isinstance(handler, ConditionMessenger) and isinstance(handler.data, dict)
        value = handler.data.get(name) if is_given else None
        if not (isinstance(value, Tensor) and isinstance(distribution, Distribution)):
            continue
        if value.numel() > distribution.event_shape.numel():
            raise DpplError(
                f"the site `{name}` was given a value of shape {(*value.shape,)}; under `infer` "
                f"a `plate` is a `map`, whose sites are `{name}`, `{name}__1` and so on"
            )


def check_for_nan(name: str, value: Tensor, mask: Tensor | bool | None, event_rank: int) -> None:
    """A value with a gradient is no datum: NUTS tries such values, and rejects them."""
    if value.requires_grad or not value.is_floating_point() or torch.jit.is_tracing():
        return
    is_nan = np.isnan(plain(value))
    if not is_nan.any():
        return
    is_nan = is_nan.any(tuple(range(-event_rank, 0))) & plain(True if mask is None else mask)
    if is_nan.any():
        place = f" at index {', '.join(map(str, np.argwhere(is_nan)[0]))}" if is_nan.ndim else ""
        raise DpplError(
            f"the value observed at the site `{name}` is NaN{place}; leave a missing value out, "
            "mask it, or give the data the type `Option`, and use `observeSome`"
        )
