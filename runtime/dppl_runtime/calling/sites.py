"""What a generated model needs to be an ordinary Pyro model."""

import math
from collections.abc import Sequence
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Size, Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.calling.jit import mark_drawn
from dppl_runtime.calling.naming import SiteNames, names_of_this_run
from dppl_runtime.calling.site_checks import check_conditioned, check_for_nan, misfit
from dppl_runtime.context import context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.distributions.encoding import as_tensor
from dppl_runtime.distributions.twins import Twin
from dppl_runtime.errors import DpplError
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values import ops
from dppl_runtime.values.absent import Absent
from dppl_runtime.values.axes import broadcast
from dppl_runtime.values.nests import decided
from dppl_runtime.values.tensors import as_float


class Sites(Messenger):
    """The innermost of a caller's handlers.

    Those outside it see unique names, Pyro's distributions and tensors, and the program sees its
    own values.
    """

    def __init__(self, given: Sequence[Tensor] = ()) -> None:
        """`given` are the tensors that the caller has passed for numbers."""
        self.names: SiteNames = names_of_this_run()
        self.device = given[0].device if given else None
        # No plate may take a dimension along which an argument varies.
        self.callers_dims = {d for x in given for d in range(-x.dim(), 0) if x.shape[d] != 1}
        self.enumerated: dict[int, list[int]] = {}  # by a draw's own dimension, its plates'
        # A handler may send sites of its own while it works on one of ours. Those are left alone.
        self._current: Any = None
        self._sent: Any = None  # that site as it left here
        self._distribution: Any = None

    @property
    def is_busy(self) -> bool:
        return self._current is not None

    def _pyro_sample(self, message: Any) -> None:
        if self.is_busy or site_is_subsample(message):
            return
        if not context.run:
            self._distribution = message["fn"] = decided(message["fn"])
            if isinstance(self._distribution, Distribution):
                self._to_pyro(message, self._distribution)
        message["name"] = self.names.next(message["name"])
        if context.run:
            check_conditioned(message["name"], message["fn"])
        self._current, self._sent = message, dict(message)

    def _to_pyro(self, message: Any, distribution: Distribution) -> None:
        message["fn"] = distribution._for_site()
        if type(message["value"]) is Absent:
            message["value"], message["is_observed"] = None, False
        elif message["is_observed"]:
            value = message["value"] = distribution._encode(message["value"])
            if isinstance(value, Tensor) and not value.dim():  # the same for all elements
                frames = [frame for frame in message["cond_indep_stack"] if frame.dim]
                shapes = [Size([frame.size, *[1] * (-1 - frame.dim)]) for frame in frames]
                message["value"] = value.expand(broadcast(*shapes)) if shapes else value

    def _pyro_post_sample(self, message: Any) -> None:
        if message is not self._current:
            return
        self._current = None
        if context.run:
            return
        if (dim := message["infer"].get("_enumerate_dim")) is not None:
            self.enumerated[dim] = [frame.dim for frame in message["cond_indep_stack"]]
        if message["mask"] is not self._sent["mask"] and isinstance(message["mask"], Tensor):
            self._check_mask(message)
        if isinstance(self._distribution, Distribution):
            if message["is_observed"] and self._distribution._parameters:
                self._check_value(message)
            if self.device is None and isinstance(message["value"], Tensor):
                self.device = message["value"].device
            if not self._sent["is_observed"]:  # the program has no use for what it observes
                message["value"] = self._distribution._decode(message["value"])
                if torch.jit.is_tracing():
                    mark_drawn(message["value"])

    def _check_value(self, message: Any) -> None:
        name, value, sent = self._sent["name"], message["value"], self._sent["fn"]
        value = value if isinstance(value, Tensor) else as_tensor(value)
        if not isinstance(message["fn"], Twin | Distribution):
            return  # a reparameteriser has worked the value out
        if message["value"] is not self._sent["value"] and (
            reason := misfit("a value", name, value.shape, [sent.batch_shape], sent.event_shape)
        ):
            raise DpplError(reason)
        check_for_nan(name, value, message["mask"], len(sent.event_shape))

    def _check_mask(self, message: Any) -> None:
        sent, distribution = self._sent, message["fn"]
        known = [sent["fn"].batch_shape]
        if isinstance(sent["mask"], Tensor):
            known.append(sent["mask"].shape)
        if isinstance(value := sent["value"], Tensor):
            known.append(value.shape[: value.dim() - len(sent["fn"].event_shape)])
        reason = misfit("a mask", sent["name"], message["mask"].shape, known, Size())
        if reason and sent["is_observed"]:
            raise DpplError(reason)
        if reason and getattr(self._distribution, "_parameters", None):
            distribution._refusal = reason  # a mask for the data is harmless until this is scored


def current_sites() -> Sites | None:
    """That of the current run, if it has one."""
    found = (h for h in reversed(_PYRO_STACK) if isinstance(h, Sites) or h is context.run)
    return sites if isinstance(sites := next(found, None), Sites) else None


def log_weight(r: Any) -> Tensor:
    """A log weight for `pyro.factor`, which by itself would round a Python float to float32."""
    if context.run is None:
        r = as_float(r)
        return torch.where(r.isnan(), -math.inf, r)
    # `pyro.factor` takes only tensors, so a number of any kind rides along on an empty one.
    carrier = torch.zeros(())
    carrier.number = r  # type: ignore[attr-defined]
    return carrier


def weight(r: Any) -> Tensor:
    """The log weight that multiplies by `max(r, 0)`."""
    is_zero = r <= 0
    return log_weight(ops.select(is_zero, -math.inf, ops.log(ops.select(is_zero, 1.0, r))))


def resample() -> None:
    """Let a particle filter resample here. Other methods pass on."""
    if context.run:
        context.run.resample()


def zero_weight(where: Any, name: str) -> None:
    """Under a caller's Pyro handlers, give weight 0 where a condition holds."""
    pyro.factor(name, as_float(ops.select(unwrap(where), -math.inf, 0.0)))
