"""What a caller's `poutine.scale` and `poutine.mask` make of a sample statement.

As in Pyro, they raise the density of a site to a power, which is 0 where it is masked. A run stops
each message, so it has to apply that power itself.
"""

from typing import Any

import torch
from pyro.distributions import Unit
from torch import Tensor

from dppl_runtime.errors import DpplError, current_line
from dppl_runtime.values.kinds import SomeNumber
from dppl_runtime.values.tensors import as_float, settled


def power_of(message: Any) -> SomeNumber | None:
    """None if it is 1. It is a tensor only if it differs between the site's elements."""
    scale, mask = message["scale"], message["mask"]
    if mask is not None:
        scale = scale * (as_float(mask) if isinstance(mask, Tensor) else float(mask))
    if isinstance(scale, Tensor) and scale.numel() == 1:
        scale = scale.item()
    is_one = bool((scale == 1).all()) if isinstance(scale, Tensor) else is_exactly(scale, 1)
    return None if is_one else scale


def is_exactly(power: SomeNumber | None, number: int) -> bool:
    return isinstance(power, int | float) and power == number


def scaled_sum(log_densities: Tensor, power: SomeNumber) -> SomeNumber:
    """What is masked may be anything, NaN too."""
    if not isinstance(power, Tensor):
        return settled(log_densities.sum()) * power
    return settled(torch.where(power != 0, log_densities * power, 0.0).sum())


def log_factor(unit: Unit, power: SomeNumber | None, name: str) -> SomeNumber:
    factor: Any = unit.log_factor
    if not hasattr(factor, "number"):  # see `log_weight`
        return scaled_sum(as_float(factor), 1.0 if power is None else power)
    return factor.number if power is None else factor.number * one_number(power, name)


def one_number(power: SomeNumber, name: str) -> SomeNumber:
    if isinstance(power, Tensor):
        raise DpplError(
            f"the site `{name}` has one value, but a scale or mask of shape {(*power.shape,)}; "
            "under `infer` a `plate` is a `map`, so pass the model only the data that count",
            current_line(),
        )
    return power


def check_draw(name: str, power: SomeNumber) -> None:
    if bool((power == 0).any()) if isinstance(power, Tensor) else is_exactly(power, 0):
        raise DpplError(
            f"the draw `{name}` is masked, which leaves it without a prior; "
            "under `infer`, mask only observations and factors",
            current_line(),
        )


def check_subsample(plate: Any, name: str) -> None:
    if (plate.subsample_size or plate.size) < plate.size:
        raise DpplError(
            f"the plate `{name}` takes a random subsample, with which `infer` would "
            "give another posterior; leave out `subsample_size`, or use Pyro's own `SVI`"
        )
