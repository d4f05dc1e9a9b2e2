"""`@rt.function`, `@rt.model` and values that are computed on first use."""

import zlib
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import torch

from dppl_runtime.batching.calls import CALLERS, TailCall, call, finished
from dppl_runtime.calling.boundary import call_from_python, guarded
from dppl_runtime.calling.currying import partial
from dppl_runtime.calling.elementwise import DiffersInForm, cannot_branch, elementwise
from dppl_runtime.calling.groups import current_recorder
from dppl_runtime.calling.hints import export
from dppl_runtime.context import apart, context, followed, users_seed
from dppl_runtime.values.kinds import Value

_Result = TypeVar("_Result")
# Arguments are curried and converted, so a checker must not hold a caller to the parameters' hints.
_Function = Callable[..., _Result]


def function(body: _Function[_Result]) -> _Function[_Result]:
    """Mark a deterministic function.

    Called from Python, it converts its arguments as its type hints say, and names the source line
    of a failure. Called from generated code, it is curried, and particles that take different
    branches inside it are together again when it returns.
    """
    return _decorated(body, False)


def model(body: _Function[_Result]) -> _Function[_Result]:
    """Mark a random function. It is `function`, and also numbers the repeats of a site's name."""
    return _decorated(body, True)


def _decorated(body: Any, is_random: bool) -> Value:
    arity = body.__code__.co_argcount

    @wraps(body)
    def wrapper(*arguments: Value, **keywords: Value) -> Value:
        if keywords or not context.inside:
            return call_from_python(wrapper, is_random, arguments, keywords)
        if len(arguments) != arity:
            return _curried(wrapper, arity, arguments)
        if (scopes := context.scopes) is not None:
            return scopes.scope(followed(body), arguments)
        try:
            result = CALLERS[arity](body, arguments)
            return finished(result) if type(result) is TailCall else result
        except (RuntimeError, TypeError) as error:
            if is_random or not cannot_branch(error, arguments):
                raise
            try:
                return elementwise(body, arguments)
            except DiffersInForm:
                if context.in_pyro and current_recorder():
                    raise error from None
                raise

    return wrapper


def _curried(wrapper: Any, arity: int, arguments: tuple[Value, ...]) -> Value:
    if len(arguments) > arity:
        return call(call(wrapper, arguments[:arity]), arguments[arity:]) if arity else wrapper()
    if not arguments or len(arguments) == arity - 1 and wrapper.__wrapped__.__defaults__:
        return call(wrapper, (*arguments, ()))
    return partial(wrapper, *arguments)


class Lazy:
    """A declaration that takes work. It is computed when first called, apart from any run."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute = compute
        self._known: list[Value] = []

    def __call__(self) -> Value:
        if not self._known:
            seed = users_seed()
            with apart(repeats=1, seed=seed), guarded(), torch.random.fork_rng([]):
                # A stream of its own: whichever worker gets here, and whenever, computes the same.
                torch.manual_seed(seed ^ zlib.crc32(self._compute.__name__.encode()))
                self._known.append(self._compute())
        return self._known[0]

    def exported(self) -> Value:
        return export(self(), self._compute.__annotations__.get("return", Any), False)


def on_first_use(**declarations: Lazy) -> Callable[[str], Value]:
    """A module's `__getattr__`, which makes attributes of its lazy declarations."""

    def module_getattr(name: str) -> Value:
        if name not in declarations:
            raise AttributeError(f"the module has no attribute {name!r}")
        return declarations[name].exported()

    return module_getattr
