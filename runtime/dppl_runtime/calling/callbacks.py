"""A Python function or a `torch.nn.Module`, where the program expects a function."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import get_args, get_origin

import torch
from torch import Tensor, nn

from dppl_runtime.batching.batch import rewrap, unwrap
from dppl_runtime.calling.currying import partial
from dppl_runtime.context import apart, context
from dppl_runtime.graphs.calls import Call, on_tensors
from dppl_runtime.graphs.tracing import Symbol, Trace
from dppl_runtime.values.kinds import Hint, Routine, Value
from dppl_runtime.values.nests import Composite, flatten, leaves_like, map_numbers, parts, unflatten
from dppl_runtime.values.ops import is_number
from dppl_runtime.values.tensors import as_float, is_under_jvp, load_all_forward_rules


def adapt(
    function: Routine, parameters: list[Hint], result: Hint, accept: Callable[[Value], Value]
) -> Routine:
    module = getattr(function, "__globals__", {}).get("__name__", "")
    if module.startswith("dppl_runtime.") or isinstance(function, Composite):
        return function  # generated, or made by the runtime

    def invoke(given: list[Value]) -> Value:
        if is_under_jvp():
            load_all_forward_rules()
        if isinstance(function, nn.Module):
            value = _call_module(function, given, result)
        else:
            value = _call_function(function, given)
        return accept(map_numbers(lambda x: rewrap(x) if isinstance(x, Tensor) else x, value))

    def callback(*arguments: Value) -> Value:
        if len(arguments) < len(parameters) and arguments:
            return partial(callback, *arguments)
        given = list(arguments[: len(parameters)])
        if given and get_origin(parameters[-1]) is tuple and not get_args(parameters[-1]):
            given.pop()
        if isinstance(context.trace, Trace):
            value = _recorded(context.trace, function, invoke, given, parameters)
        else:
            value = invoke(given)
        return value(*arguments[len(parameters) :]) if len(arguments) > len(parameters) else value

    return callback


def is_callback(value: Value) -> bool:
    """Whether it is a caller's own function or object, which may do anything, and may change."""
    home = getattr(value, "__globals__", {}).get("__name__", "")
    return callable(value) and (home == __name__ or not home.startswith("dppl_runtime."))


def _recorded(
    trace: Trace,
    function: Routine,
    invoke: Callable[[list[Value]], Value],
    given: list[Value],
    hints: Hint,
) -> Value:
    """A function from floats to floats as one node, so that the switches around it are seen."""
    reason = f"it calls a Python {type(function).__name__} of the caller's"
    leaves, outline = flatten(given)
    if not (trace.calls_python and all(map(_is_float, leaves))) or _has_integers(hints):
        trace.refuse(reason)
    sample = [0.5 + 0.01 * place for place in range(len(leaves))]
    try:
        with apart(), torch.no_grad():
            results, form = flatten(invoke(unflatten(outline, sample)))
    except Exception:  # noqa: BLE001  (it has only been tried to learn the form of its result)
        trace.refuse(reason)
    if not all(map(_is_float, results)):
        trace.refuse(reason)

    def flat(*numbers: Value) -> list[Value]:
        return leaves_like(form, invoke(unflatten(outline, numbers)), "two results of a function")

    call = Call(on_tensors(flat), len(results), reason)
    if isinstance(function, nn.Module) and given and len(leaves) - len(given) + 1 == len(results):
        stacked, others = _on_vectors(function), len(given) - 1
        with suppress(Exception), torch.no_grad():
            vector = stacked(sample[:others], torch.tensor(sample[others:], dtype=torch.float64))
            if torch.equal(vector, torch.stack(results)):
                call = replace(call, stacked=stacked, width=len(results))
    node = trace.graph.add("call", *trace.nodes(leaves), detail=call)
    return unflatten(form, trace.symbols(trace.graph.parts(node, len(results))))


def _is_float(value: object) -> bool:
    value = unwrap(value)
    return (
        value.is_floating_point() if isinstance(value, Tensor) else type(value) in (float, Symbol)
    )


def _has_integers(hints: Hint) -> bool:
    """A symbol does not know whether it stands for one."""
    return any(
        hint in (int, bool) or _has_integers(get_args(hint) or getattr(hint, "fields", {}).values())
        for hint in hints
    )


def _precision(module: nn.Module) -> torch.dtype:
    return next((p.dtype for p in module.parameters() if p.is_floating_point()), torch.float64)


def _is_stock(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


def _on_vectors(module: nn.Module) -> Callable[[Sequence[Value], Tensor], Tensor]:
    """`_call_module`'s first choice, for a last argument whose floats lie along a first axis."""
    dtype, is_stock = _precision(module), _is_stock(module)

    def call(others: Sequence[Value], vector: Tensor) -> Tensor:
        is_batch = vector.dim() > 1
        features = (vector.movedim(0, -1) if is_batch else vector).to(dtype)
        scalars = [as_float(x).to(features) for x in others]
        if is_stock and scalars:
            columns = [x.expand(features.shape[:-1]).unsqueeze(-1) for x in scalars]
            features, scalars = torch.cat([*columns, features], -1), []
        output = as_float(module(*scalars, features))
        return output.movedim(-1, 0) if output.dim() > 1 else output

    return call


def _as_tensors(values: list[Value], dtype: torch.dtype) -> list[Value]:
    def convert(value: Value) -> Value:
        value = unwrap(value)
        is_float = type(value) is float or isinstance(value, Tensor) and value.is_floating_point()
        return as_float(value).to(dtype) if is_float else value

    return map_numbers(convert, values)


def _call_function(function: Routine, arguments: list[Value]) -> Value:
    """Floats arrive as float64 tensors: `math.sin` would drop a derivative without a word."""
    arguments = _as_tensors(arguments, torch.float64)
    code = getattr(function, "__code__", None)
    is_curried = code and not code.co_flags & 0x04 and not hasattr(function, "__self__")
    if is_curried and code and code.co_argcount < len(arguments):
        first = function(*arguments[: code.co_argcount])
        return _call_function(first, arguments[code.co_argcount :]) if callable(first) else first
    return function(*arguments)


def _call_module(module: nn.Module, arguments: list[Value], result: Hint) -> Value:
    """Call a module in its own precision, with the floats of each nest along the last axis.

    A stock layer or `Sequential` has one input, and gets all the floats there.
    """
    dtype = _precision(module)
    arguments = _as_tensors(arguments, dtype)
    batch = torch.broadcast_shapes(
        *[x.shape for x in flatten(arguments)[0] if isinstance(x, Tensor)]
    )

    def features(value: Value) -> Tensor:
        leaves = [torch.as_tensor(leaf, dtype=dtype).expand(batch) for leaf in flatten(value)[0]]
        return torch.stack(leaves, -1)

    if _is_stock(module):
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


def _second_try(module: nn.Module, error: Exception, conventions: list[list[Value]]) -> Value:
    """A `forward` may instead want the values as they are, or a last axis on each scalar too."""
    for arguments in conventions:
        try:
            return module(*arguments)
        except (TypeError, RuntimeError, IndexError):
            continue
    raise error
