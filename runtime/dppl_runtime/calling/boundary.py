"""The way into generated code from Python."""

import inspect
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor

from dppl_runtime import limits
from dppl_runtime.calling import hints
from dppl_runtime.calling.callbacks import is_callback
from dppl_runtime.calling.currying import call
from dppl_runtime.calling.elementwise import is_branch_error
from dppl_runtime.calling.jit import Tracing
from dppl_runtime.calling.sites import Sites, current_sites
from dppl_runtime.context import changed, context, followed
from dppl_runtime.errors import DpplError, Unbatchable, located
from dppl_runtime.threads import _PYRO_STACK, own_handlers
from dppl_runtime.values.columns import Rows, tensors_in
from dppl_runtime.values.kinds import Hint, Routine, Value
from dppl_runtime.values.nests import map_numbers, parts
from dppl_runtime.values.ops import PLAIN
from dppl_runtime.values.tensors import carries_derivative, transform_depth

_POWERS = ScaleMessenger, MaskMessenger  # handlers without a memory, which may see a site twice


class _DeepRecursion:
    """Raises Python's recursion limit while any thread runs generated code."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._before = 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._before = sys.getrecursionlimit()
                sys.setrecursionlimit(max(self._before, limits.PYTHON_FRAMES))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                sys.setrecursionlimit(self._before)


deep_recursion = _DeepRecursion()


@contextmanager
def guarded(inside: bool = True) -> Iterator[None]:
    """Run generated code: deep recursion is allowed, and each failure names its source line."""
    try:
        with deep_recursion, own_handlers(), changed(inside=inside):
            yield
        return
    except DpplError as error:
        located(error, error)
        raise
    except (RuntimeError, TypeError, MemoryError, OverflowError) as error:
        if not (message := _explanation(error)):
            raise
        failure = located(DpplError(message), error)
    raise failure  # outside the handler, which would keep a million frames alive


def _explanation(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return f"recursion is deeper than the limit of {limits.CALL_DEPTH:,} calls"
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OverflowError):
        return f"a number is too large: {error}"
    if is_branch_error(error):
        return (
            "this branches on a tensor whose elements would go different ways; move the branch "
            "into a deterministic function of that value, or into the function of a `plate`"
        )
    if "must match the size of tensor" in str(error) or "Shape mismatch" in str(error):
        return f"the shapes of the arguments do not broadcast: {error}"
    return ""


def call_from_python(
    wrapper: Any, is_random: bool, arguments: tuple[Value, ...], keywords: dict[str, Value]
) -> Value:
    body = wrapper.__wrapped__
    names = body.__code__.co_varnames[: body.__code__.co_argcount]
    if keywords:
        arguments = inspect.signature(body).bind(*arguments, **keywords).args
    annotations = body.__annotations__
    wanted = [(f"`{name}` of `{body.__name__}`", annotations.get(name, Any)) for name in names]
    if body.__defaults__ and len(arguments) == len(names) - 1:
        arguments = (*arguments, ())
    elif (
        len(arguments) == len(names) + 1 and isinstance(arguments[-1], tuple) and not arguments[-1]
    ):
        arguments = arguments[:-1]  # the last `()` of the source, which need not be given
    if 0 < len(arguments) < len(names):  # unlike a closure, this can be pickled
        return partial(_with_the_rest, wrapper, is_random, arguments)
    return enter(wrapper, wanted, annotations.get("return", Any), arguments, is_random)


def _with_the_rest(wrapper: Any, is_random: bool, first: tuple[Value, ...], *rest: Value) -> Value:
    return call_from_python(wrapper, is_random, first + rest, {})


def enter(
    function: Routine,
    wanted: list[tuple[str, Hint]],
    result_hint: Hint,
    arguments: tuple[Value, ...],
    is_random: bool,
) -> Value:
    """Convert the arguments, make the call, and convert its result."""
    if not arguments and wanted:
        raise TypeError(f"missing argument {wanted[0][0]}")
    if len(arguments) > len(wanted):
        if not (hints.is_function(result_hint) or result_hint is Any):
            raise TypeError(f"expected {len(wanted)} arguments, but got {len(arguments)}")
        first, rest = arguments[: len(wanted)], arguments[len(wanted) :]
        return enter(function, wanted, result_hint, first, is_random)(*rest)
    if len(arguments) < len(wanted):
        return lambda *rest: enter(function, wanted, result_hint, arguments + rest, is_random)
    run = context.run
    with ExitStack() as stack:
        stack.enter_context(guarded())
        if is_random and not run and _PYRO_STACK:
            stack.enter_context(changed(in_pyro=True))
        values = [hints.accept(value, hint, name) for value, (name, hint) in zip(arguments, wanted)]
        leaves = list(_leaves(values))
        device = next((leaf.device for leaf in leaves if isinstance(leaf, Tensor)), None)
        if device and device != torch.get_default_device():
            stack.enter_context(device)  # for the tensors that are made on the way
        is_direct = run and next(h for h in reversed(_PYRO_STACK) if type(h) not in _POWERS) is run
        if run and not is_direct and context.lanes:
            raise Unbatchable("the model is wrapped in Pyro handlers of its own")
        has_sites = is_random or any(map(callable, leaves))
        if has_sites and not is_direct and not current_sites():
            stack.enter_context(Sites([leaf for leaf in leaves if isinstance(leaf, Tensor)]))
        if torch.jit.is_tracing():
            stack.enter_context(Tracing())
        has_tensors, calls = (
            any(isinstance(leaf, Tensor) for leaf in leaves),
            has_sites and context.calls,
        )
        if has_tensors and context.rows and not transform_depth():  # they are data, and no more
            values = map_numbers(_as_data, values)
        if calls and run and _PYRO_STACK[-1] is run and not any(map(is_callback, leaves)):
            calls.entered(function, values, has_tensors)
        elif calls:
            calls.spoil()
        result = call(followed(function), values)
        if not (context.lanes or context.trace):
            result = hints.export(result, result_hint, has_tensors)
        if calls:
            calls.returned(result)
        return result


def _leaves(values: Sequence[Value]) -> Iterator[Value]:
    """The tensors and functions among the arguments. Of a sequence's tensor, one entry."""
    for value in values:
        if type(value) in PLAIN:
            continue
        if isinstance(value, Rows):
            yield from [t.new_empty(()) for t, _ in tensors_in(value) if carries_derivative(t)]
        elif type(value) is list and PLAIN.issuperset(map(type, value)):
            continue
        elif found := parts(value):
            yield from _leaves(found[1])
        else:
            yield value


def _as_data(leaf: Value) -> Value:
    return leaf.item() if isinstance(leaf, Tensor) and not leaf.dim() else leaf
