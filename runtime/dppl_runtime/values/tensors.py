"""Looking at tensors that may sit inside `torch.func` transforms.

All uses of torch's private interfaces are in this file.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad

from dppl_runtime.context import context
from dppl_runtime.threads import process_wide

outside_transforms = torch._C._DisableFuncTorch
forward_mode_enabled = forward_ad._set_fwd_grad_enabled
_load_decompositions = forward_ad._maybe_load_decompositions

_JVP, _VMAP = _functorch.TransformType.Jvp, _functorch.TransformType.Vmap
_REVERSE_ORDERS = 4  # `backward` with `create_graph` does not say how often it will be repeated

_LIBRARY = torch.library.Library("aten", "IMPL")  # what it registers lasts as long as it does
_in_jvp: list[int] = []  # a thread's number, once for each level of `jvp` that it is in


def jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`torch.func.jvp`, for one thread at a time, and without its slow start."""
    with process_wide:
        _use_quick_shape_rules()
        if not context.inside:
            load_all_forward_rules()
        loader = forward_ad._maybe_load_decompositions
        try:
            _in_jvp.append(threading.get_ident())
            forward_ad._maybe_load_decompositions = lambda: None
            return torch.func.jvp(function, primals, tangents)[:2]
        finally:
            forward_ad._maybe_load_decompositions = loader
            _in_jvp.pop()


def _dual_level() -> int:
    """As this thread sees it. torch has one for all, and another may be entering or leaving it."""
    while (level := forward_ad._current_level) >= 0:
        if owner := _in_jvp[:1]:
            return level if owner[0] == threading.get_ident() else -1
        if level == forward_ad._current_level and not _in_jvp:
            break  # a caller's own
    return level


@cache
def load_all_forward_rules() -> None:
    """Those for the gradients of some layers, which only a caller's own function can need.

    torch compiles them at its first `jvp`, for a quarter of a second, and warns of its own `jit`.
    """
    with process_wide, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        _load_decompositions()


@cache
def _use_quick_shape_rules() -> None:
    for name in ("add", "sub", "mul", "div"):
        operator = getattr(torch.ops.aten, name).Tensor
        _LIBRARY.impl(operator, _shape_rule(operator), "Meta", allow_override=True)


def _shape_rule(operator: Any) -> Callable[..., Tensor]:
    """The tangent of a constant is a zero without storage, for which torch asks a shape rule.

    Its own rules are for symbolic shapes: each call takes a third of a millisecond, and the first
    imports its compiler, for a second or two. Inside `jvp`, floats of one type need none of that.
    """
    general = operator.py_kernels[torch._C.DispatchKey.Meta]

    def rule(a: Any, b: Any, **options: Any) -> Tensor:
        tensors = [x for x in (a, b) if type(x) not in (float, int)]
        is_simple = _in_jvp[:1] == [threading.get_ident()] and tensors
        if not (is_simple and all(type(x) is Tensor and x.dtype is torch.float64 for x in tensors)):
            return general(a, b, **options)
        return tensors[0].new_empty(np.broadcast_shapes(*[x.shape for x in tensors]))

    return rule


def _transforms() -> list[object]:
    return [interpreter.key() for interpreter in _functorch.get_interpreter_stack() or ()]


def is_under_vmap() -> bool:
    return _VMAP in _transforms()


def is_under_jvp() -> bool:
    return _dual_level() >= 0


def transform_depth() -> int:
    """How many `torch.func` transforms, or dual levels, are active."""
    return _functorch.maybe_current_level() or _dual_level() + 1


def is_directly_under_jvp() -> bool:
    innermost = _functorch.peek_interpreter_stack()
    return innermost is not None and innermost.key() == _JVP


def carries_derivative(tensor: Tensor) -> bool:
    """Whether turning the tensor into a Python number could lose something."""
    return tensor.requires_grad or transform_depth() > 0 or torch.jit.is_tracing()


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))


def is_vmapped(tensor: Tensor) -> bool:
    return any(map(_functorch.is_batchedtensor, _layers(tensor)))


def needs_reverse(tensor: Tensor) -> bool:
    """Whether reverse mode may pass through it, at any level."""
    with outside_transforms():
        return any(layer.requires_grad for layer in _layers(tensor))


def derivative_order(tensor: Tensor) -> int:
    """How often the tensor may be differentiated."""
    transforms = _transforms()
    orders = len(transforms) - transforms.count(_VMAP)
    is_dual = is_under_jvp() and _JVP not in transforms
    return orders + is_dual + _REVERSE_ORDERS * torch.func.debug_unwrap(tensor).requires_grad


def jets(tensor: Tensor) -> list[Tensor | None]:
    """The bare value, then its tangent for each set of forward-mode levels; None stands for 0."""
    return _jets(tensor, _JVP not in _transforms() and is_under_jvp())


def _jets(tensor: Tensor | None, is_dual: bool) -> list[Tensor | None]:
    if _functorch.peek_interpreter_stack() is None:
        return [None if p is None else p.detach() for p in _halves(tensor, is_dual)]
    interpreter = pyfunctorch.retrieve_current_functorch_interpreter()
    level, found = interpreter.level(), []
    for part in _halves(tensor, interpreter.key() == _JVP):
        axis = -1
        if part is not None and _functorch.maybe_get_level(part) == level:
            axis, part = _functorch.maybe_get_bdim(part), _functorch.get_unwrapped(part)
        with interpreter.lower():
            inner = _jets(part, is_dual)
        found += [
            p if p is None or axis < 0 else _functorch._add_batch_dim(p, axis, level) for p in inner
        ]
    return found


def _halves(tensor: Tensor | None, has_tangent: bool) -> list[Tensor | None]:
    if not has_tangent:
        return [tensor]
    return [None, None] if tensor is None else list(forward_ad.unpack_dual(tensor))


def on_the_way_back(tensor: Tensor, hook: Callable[..., Any], count: int) -> None:
    """Have reverse mode call `hook` after each of the last operations that made the tensor."""
    with outside_transforms():
        nodes = [layer.grad_fn for layer in _layers(tensor) if layer.grad_fn]
    for node in nodes:
        node.register_hook(hook)
        earlier = [other for other, _ in node.next_functions if other and other.next_functions]
        nodes += earlier[: max(0, count - len(nodes))]


def plain(value: Any) -> np.ndarray:
    """The numbers alone. Under a caller's `vmap` that is those of all mapped calls."""
    if not isinstance(value, Tensor):
        return np.asarray(value)
    if _functorch.maybe_current_level() is None and not value.requires_grad:
        return torch.func.debug_unwrap(value).numpy(force=True)
    with outside_transforms():
        return torch.func.debug_unwrap(value).numpy(force=True)


def settled(tensor: Tensor) -> Any:
    """A Python number for a tensor that holds one number and nothing else; otherwise the tensor."""
    if tensor.dim() or is_vmapped(tensor):
        return tensor
    return tensor if tensor.is_floating_point() and carries_derivative(tensor) else tensor.item()


def as_float(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value if value.dtype is torch.float64 else value.to(torch.float64)
    return torch.scalar_tensor(float(value), dtype=torch.float64)


def as_tensors(values: Any) -> list[Tensor]:
    """Numbers as tensors of one type: float64 if any of them is a float."""
    if any(type(v) is float or isinstance(v, Tensor) and v.is_floating_point() for v in values):
        return [as_float(value) for value in values]
    return [torch.as_tensor(value) for value in values]
