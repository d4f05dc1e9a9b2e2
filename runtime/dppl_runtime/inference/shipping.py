"""Tasks and their outcomes as bytes, however deep their values are."""

import io
import linecache
import pickle
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from types import FunctionType, ModuleType
from typing import Any, TypeVar

import cloudpickle

from dppl_runtime import errors
from dppl_runtime.errors import DpplError
from dppl_runtime.modules import NameWithCode

_Result = TypeVar("_Result")

_STACK_BYTES = 255 * 2**20  # the most that Windows allows; only what is used takes memory
_PICKLE_LEVELS = 750_000  # they fit in 200 MB; a link of a variant's chain takes a few
_stack_size_is_ours = threading.Lock()
_one_pickle_at_a_time = threading.RLock()  # the recursion limit is shared by all threads


def on_large_stack(action: Callable[[], _Result]) -> _Result:
    """Pickling, hashing and comparing recurse on the C stack, of which a thread may have little."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(action())
        except BaseException as error:  # noqa: BLE001
            future.set_exception(error)

    with _stack_size_is_ours:
        before = threading.stack_size(_STACK_BYTES)
        try:
            threading.Thread(target=run, daemon=True).start()
        except RuntimeError as error:
            raise DpplError(f"out of memory or threads for a worker's task: {error}") from None
        finally:
            threading.stack_size(before)
    return future.result()


def packed(value: object) -> bytes:
    return on_large_stack(lambda: _pickled(value))


def unpacked(payload: bytes) -> Any:
    """A class that comes back sets its attributes anew, which no other thread may be reading."""
    with _one_pickle_at_a_time:
        return pickle.loads(payload)


def _pickled(value: object) -> bytes:
    file = io.BytesIO()
    with _one_pickle_at_a_time:
        pickler, limit = _Pickler(file), sys.getrecursionlimit()
        sys.setrecursionlimit(_PICKLE_LEVELS)
        try:
            pickler.dump(value)
        except (pickle.PicklingError, TypeError, RecursionError) as error:
            is_deep = isinstance(error.__cause__ or error, RecursionError)
            reason = "it is nested too deeply; use a sequence, or no workers" if is_deep else error
            failure = DpplError(f"this cannot be sent between processes: {reason}")
        else:
            return file.getvalue()
        finally:
            sys.setrecursionlimit(limit)
            for module in pickler.by_value:
                cloudpickle.unregister_pickle_by_value(module)
    raise failure


class _Pickler(cloudpickle.Pickler):
    """Sends generated code by value, with its line tables, so that workers need no model file."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.by_value: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if type(value) is NameWithCode:  # a class that comes back sets its `__module__` anew
            return NameWithCode, (str(value),), vars(value)
        if isinstance(value, FunctionType | type):
            module = sys.modules.get(value.__module__)
            is_known = value.__module__ in cloudpickle.list_registry_pickle_by_value()
            if module and _is_generated(module) and not is_known:
                cloudpickle.register_pickle_by_value(module)
                self.by_value.append(module)
        if isinstance(value, FunctionType) and errors.LINE_TABLE in value.__globals__:
            names = value.__globals__
            kept = {"__name__": names["__name__"], errors.LINE_TABLE: errors.places(names)}
            if id(names) not in self.globals_ref:  # though no code names them
                text = "".join(linecache.getlines(value.__code__.co_filename))
                self.globals_ref[id(names)] = {**kept, errors.PYTHON_TEXT: text}
        return super().reducer_override(value)


def _is_generated(module: ModuleType) -> bool:
    return errors.LINE_TABLE in vars(module) or type(module.__name__) is NameWithCode
