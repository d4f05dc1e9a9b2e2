"""A Python function or a `torch.nn.Module`, where the program expects a function."""

from collections.abc import Callable
from typing import Any, get_args, get_origin

import torch
from torch import Tensor, nn

from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.calling.currying import partial
from dppl_runtime.context import context
from dppl_runtime.values.nests import Composite, flatten, map_numbers, parts
from dppl_runtime.values.ops import is_number
from dppl_runtime.values.tensors import as_float


def adapt(
    function: Any, parameters: list[Any], result: Any, accept: Callable[[Any], Any]
) -> Callable[..., Any]:
    module = getattr(function, "__globals__", {}).get("__name__", "")
    if module.startswith("dppl_runtime.") or isinstance(function, Composite):
        return function  # generated, or made by the runtime

    def callback(*arguments: Any) -> Any:
        if len(arguments) < len(parameters) and arguments:
            return partial(callback, *arguments)
        if context.trace:
            context.trace.refuse(f"it calls a Python {type(function).__name__} of the caller's")
        given = list(arguments[: len(parameters)])
        if given and get_origin(parameters[-1]) is tuple and not get_args(parameters[-1]):
            given.pop()
        if isinstance(function, nn.Module):
            value = _call_module(function, given, result)
        else:
            value = _call_function(function, given)
        value = accept(map_numbers(lambda x: rewrap(x) if isinstance(x, Tensor) else x, value))
        return value(*arguments[len(parameters) :]) if len(arguments) > len(parameters) else value

    return callback


def _as_tensors(values: list[Any], dtype: torch.dtype) -> list[Any]:
    def convert(value: Any) -> Any:
        value = unwrap(value)
        is_float = type(value) is float or isinstance(value, Tensor) and value.is_floating_point()
        return as_float(value).to(dtype) if is_float else value

    return map_numbers(convert, values)


def _call_function(function: Any, arguments: list[Any]) -> Any:
    """Floats arrive as float64 tensors: `math.sin` would drop a derivative without a word."""
    arguments = _as_tensors(arguments, torch.float64)
    code = getattr(function, "__code__", None)
    is_curried = code and not code.co_flags & 0x04 and not hasattr(function, "__self__")
    if is_curried and code and code.co_argcount < len(arguments):
        first = function(*arguments[: code.co_argcount])
        return _call_function(first, arguments[code.co_argcount :]) if callable(first) else first
    return function(*arguments)


def _call_module(module: nn.Module, arguments: list[Any], result: Any) -> Any:
    """Call a module in its own precision, with the floats of each nest along the last axis.

    A stock layer or `Sequential` has one input, and gets all the floats there.
    """
    dtype = next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float64)
    arguments = _as_tensors(arguments, dtype)
    batch = torch.broadcast_shapes(
        *[x.shape for x in flatten(arguments)[0] if isinstance(x, Tensor)]
    )

    def features(value: Any) -> Tensor:
        leaves = [torch.as_tensor(leaf, dtype=dtype).expand(batch) for leaf in flatten(value)[0]]
        return torch.stack(leaves, -1)

    if type(module).__module__.startswith("torch.nn."):
        output = module(features(arguments))
    else:
        stacked = [x if is_number(x) or not parts(x) else features(x) for x in arguments]
        try:
            output = module(*stacked)
        except (TypeError, RuntimeError, IndexError) as error:
            output = _second_try(module, error, [arguments, [features(x) for x in arguments]])
    if not isinstance(output, Tensor) or output.dim() <= len(batch):
        return output
    if get_origin(result) is not list and output.shape[-1] == 1:
        return output.squeeze(-1)
    is_tuple = get_origin(result) is not list and not (arguments and type(arguments[-1]) is list)
    return output.unbind(-1) if is_tuple else list(output.unbind(-1))


def _second_try(module: nn.Module, error: Exception, conventions: list[list[Any]]) -> Any:
    """A `forward` may instead want the values as they are, or a last axis on each scalar too."""
    for arguments in conventions:
        try:
            return module(*arguments)
        except (TypeError, RuntimeError, IndexError):
            continue
    raise error
