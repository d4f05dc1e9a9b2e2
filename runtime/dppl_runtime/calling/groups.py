"""The function of a vectorised plate, when its elements go different ways.

It first runs once for all. If it meets a branch that they would not take alike, it runs again for
each *group* that does, replaying the sites so far from a tape. A group sees tensors of the full
shape, in which the other entries are copies of one of its own, so nothing is computed, and nothing
fails, that no element asks for.

Groups do not send their sites to Pyro. Each notes its observations, and stops at a draw. Then what
they asked for at one place of the program becomes one site, masked to those that got there.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import reduce
from itertools import takewhile
from operator import or_
from traceback import walk_stack
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import Unit
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode

from dppl_runtime.calling.elementwise import is_branch_error
from dppl_runtime.calling.jit import check_branch
from dppl_runtime.calling.sites import Sites
from dppl_runtime.errors import LINE_TABLE, DpplError
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values.columns import Split, uniform
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.masks import merged, narrowed, resized
from dppl_runtime.values.nests import decided, flatten
from dppl_runtime.values.tensors import plain


class _Deciding(TorchFunctionMode):
    """Lets Python branch on a tensor whose entries agree, and splits where they do not."""

    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function in (Tensor.__bool__, Tensor.__index__) and arguments[0].dim():
            check_branch(arguments[0])
            return (bool if function is Tensor.__bool__ else int)(uniform(arguments[0]))
        return function(*arguments, **(keywords or {}))


class _Waits(BaseException):
    """A group has come to a draw."""


class Recorder(Messenger):
    """Keeps the value of each site, and the result of each inner plate, of one run."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.position = sites, 0
        self.tape: list[Value] = []
        self.plates: dict[int, tuple[int, Any]] = {}  # by start on the tape: the end, the result

    def _pyro_post_sample(self, message: Any) -> None:
        if not (self.sites.is_busy or site_is_subsample(message)):
            self.tape.append(message["value"])
            self.position += 1

    def seen(self, value: Value) -> Value:
        return value

    def once(self, inner_plate: Callable[[], Any]) -> Value:
        """For fewer elements an inner plate might have other sites, so it is not run again."""
        start = self.position
        if start in self.plates:
            self.position, result = self.plates[start]
            return self.seen(result)
        self.tape += [None] * (start == len(self.tape))
        self.position += 1
        result = inner_plate()
        self.plates[start] = self.position, result
        return result


@dataclass(frozen=True)
class _Request:
    """A site that a group has come to."""

    place: tuple[Any, ...]  # in the program's order: the calls that lead there, and which visit
    form: Hashable  # requests can share a site only if they agree in this
    name: str
    given: tuple[
        Value, Value
    ]  # the distribution or a factor's log weight; what is observed, or None
    members: Tensor
    mask: Tensor | None  # from inner plates
    frames: tuple[CondIndepStackFrame, ...]  # of inner plates


class _Group(Recorder):
    def __init__(self, members: Tensor, parent: Recorder, observations: list[_Request]) -> None:
        super().__init__(parent.sites)
        self.members, self.observations = members, observations
        self.tape, self.plates = list(parent.tape), dict(parent.plates)
        self.visits: Counter[Any] = Counter(getattr(parent, "visits", ()))

    def run(self, function: Callable[[Value], Value], element: Value) -> Value:
        self.position = 0
        function, element = self.seen((function, element))
        with self, _Deciding():
            result = function(element)
        return () if result is None else result

    def seen(self, value: Value) -> Value:
        return narrowed(value, self.members)

    def parts(self, split: Split) -> list[_Group]:
        keys, members = np.broadcast_arrays(split.keys, plain(self.members))
        if len(found := np.unique(keys[members])) < 2:
            raise DpplError("this branches on a value that the plate cannot take apart; use `map`")
        masks = [torch.as_tensor(members & (keys == key), device=split.device) for key in found]
        return [_Group(mask, self, self.observations) for mask in masks]

    def _pyro_post_sample(self, message: Any) -> None:
        pass

    def _pyro_sample(self, message: Any) -> None:
        message["stop"] = True
        if site_is_subsample(message):
            return
        if self.position == len(self.tape):
            request = self._request(message)
            if not message["is_observed"]:
                raise _Waits(request)
            self.observations.append(request)
            self.tape.append(None)
        elif not message["is_observed"]:
            sizes = {frame.dim: frame.size for frame in message["cond_indep_stack"]}
            message["value"] = self.seen(resized(self.tape[self.position], sizes))
        self.position += 1

    def _request(self, message: Any) -> _Request:
        distribution, frames = decided(message["fn"]), message["cond_indep_stack"]
        is_factor = type(distribution) is Unit
        given = (distribution.log_factor, None) if is_factor else (distribution, message["value"])
        leaves, outline = flatten(given)
        others = [id(x) for x in leaves if not isinstance(x, Tensor | float | int)]
        form = message["name"], outline, *others, *[(f.name, f.dim) for f in frames]
        inside = takewhile(
            lambda frame: frame.f_code is not _Group.run.__code__,
            (frame for frame, _ in walk_stack(sys._getframe())),
        )
        calls = tuple([frame.f_lasti for frame in inside if LINE_TABLE in frame.f_globals][::-1])
        self.visits[calls] += 1
        place = calls, self.visits[calls]
        return _Request(place, form, message["name"], given, self.members, message["mask"], frames)


def current_recorder() -> Recorder | None:
    found = next((h for h in reversed(_PYRO_STACK) if isinstance(h, Recorder | Sites)), None)
    return found if isinstance(found, Recorder) else None


def plate_name(written: str, sites: Sites) -> str:
    """The plate of a group is not yet one that Pyro will see."""
    is_real = not any(type(handler) is _Group for handler in _PYRO_STACK)
    return sites.names.next(written) if is_real else written


def run_in_groups(function: Callable[[Value], Value], element: Value, sites: Sites) -> Value:
    try:
        with Recorder(sites) as first:
            return function(element)
    except (RuntimeError, TypeError) as error:
        if sites.is_busy or not is_branch_error(error):
            raise
    sender = _Sender(sites)
    observations: list[_Request] = []
    ready = [_Group(torch.tensor(True, device="cpu"), first, observations)]
    waiting: list[tuple[_Request, _Group]] = []
    finished: list[tuple[Tensor, Value]] = []
    while ready:
        group = ready.pop()
        try:
            finished.append((group.members, group.run(function, element)))
        except Split as split:
            ready += group.parts(split)
        except _Waits as waits:
            waiting.append((waits.args[0], group))
        if waiting and not ready:
            requests = _as_sites([request for request, _ in waiting])[0]
            value, served = sender.send(requests, is_draw=True), set(map(id, requests))
            ready = [group for request, group in waiting if id(request) in served]
            waiting = [pair for pair in waiting if id(pair[0]) not in served]
            for group in ready:
                group.tape.append(value)
    for requests in _as_sites(observations):
        sender.send(requests, is_draw=False)
    return merged(finished)


def _as_sites(requests: list[_Request]) -> list[list[_Request]]:
    """Those that belong together, in the program's order."""
    sites: dict[Hashable, list[_Request]] = {}
    for request in sorted(requests, key=lambda request: request.place):
        sites.setdefault((request.place, request.form), []).append(request)
    return list(sites.values())


class _Sender:
    """Sends requests to Pyro as one site, inside the plates that they were made in."""

    def __init__(self, sites: Sites) -> None:
        self._sites = sites
        self._plates: dict[tuple[str, Any, int], pyro.plate] = {}

    def send(self, requests: list[_Request], is_draw: bool) -> Value:
        first = requests[0]
        sizes = {
            frame.dim: max(request.frames[level].size for request in requests)
            for level, frame in enumerate(first.frames)
        }
        distribution, value = merged([(r.members, resized(r.given, sizes)) for r in requests])
        with ExitStack() as stack:
            for frame in first.frames:
                stack.enter_context(self._plate(frame.name, frame.dim, sizes[frame.dim]))
            if is_draw:  # not masked, for the reason that padding is not
                return pyro.sample(first.name, distribution)
            mask: Any = reduce(or_, [_mask_of(request, sizes) for request in requests])
            if not plain(mask).all():
                stack.enter_context(pyro.poutine.mask(mask=mask))
            if isinstance(distribution, Tensor):
                return pyro.factor(first.name, distribution)
            return pyro.sample(first.name, distribution, obs=value)

    def _plate(self, name: str, dim: Any, size: int) -> pyro.plate:
        if (name, dim, size) not in self._plates:
            self._plates[name, dim, size] = pyro.plate(plate_name(name, self._sites), size, dim=dim)
        return self._plates[name, dim, size]


def _mask_of(request: _Request, sizes: dict[Any, int]) -> Tensor:
    mask = request.members
    if request.mask is not None:
        mask = mask & resized(request.mask, sizes)
    for frame in request.frames:
        if frame.dim and frame.size < sizes[frame.dim]:
            index = torch.arange(sizes[frame.dim], device=mask.device)
            mask = mask & (index < frame.size).reshape(-1, *[1] * (-1 - frame.dim))
    return mask
