"""What only programs written for Miking use: IEEE arithmetic, references, files and the clock."""

import math
import os
import re
import sys
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from dppl_runtime import effects
from dppl_runtime.batching.merging import Objects
from dppl_runtime.context import context, is_rerun
from dppl_runtime.distributions.base import new_seed
from dppl_runtime.distributions.discrete import UniformDiscrete
from dppl_runtime.errors import DpplError
from dppl_runtime.files import write_atomically
from dppl_runtime.inference.runs import BatchRun, draw_one
from dppl_runtime.values import ops, special
from dppl_runtime.values.arithmetic import ieee_power as pow
from dppl_runtime.values.kinds import SomeNumber, Value
from dppl_runtime.values.nests import decided, flatten
from dppl_runtime.values.ops import atan, div, log
from dppl_runtime.values.ops import lgamma as log_gamma
from dppl_runtime.values.sequences import indices
from dppl_runtime.values.tensors import as_float, carries_derivative, is_vmapped, plain
from dppl_runtime.values.text import float_to_string, show, text

__all__ = ["atan", "div", "log", "log_gamma", "pow"]

_Text = Sequence[Any]
_FLOAT = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?(inf|infinity|nan)")


def _rounded_sqrt(x: Tensor) -> Tensor:
    """torch's root can be a bit off, and Miking's tests compare roots and their slopes exactly."""
    x = as_float(x)
    if is_vmapped(x):
        return x.sqrt()
    with np.errstate(invalid="ignore"):
        exact = torch.tensor(np.sqrt(plain(x)))
    if not carries_derivative(x):
        return exact
    root = x.sqrt()
    corrected = root + (exact - root.detach())
    # √x = √x₀ + (x - x₀) / (√x + √x₀), whose slope at x₀ is then dx / (2 √x₀) to the last bit.
    is_regular = (exact > 0) & exact.isfinite()
    return torch.where(is_regular, exact + (x - x.detach()) / (corrected + exact), root)


_SQRT = ops.Op("sqrt", special.sqrt, _rounded_sqrt)


def sqrt(x: SomeNumber) -> SomeNumber:
    return ops.apply(_SQRT, (x,))


def smooth_div(a: SomeNumber, b: SomeNumber) -> SomeNumber:
    """`a / b`, times a smooth step that rises from 0 at `b = 0.5` to 1 at `b = 1`."""
    is_between = (b > 0.5) & (b < 1)
    middle = ops.select(is_between, b, 0.75)
    rise, fall = ops.exp(div(-1.0, middle - 0.5)), ops.exp(div(-1.0, 1 - middle))
    step = ops.select(is_between, div(rise, rise + fall), 1.0)
    return ops.select(b <= 0.5, 0.0, div(a * step, ops.select(b <= 0.5, 1.0, b)))


def make(count: SomeNumber, value: Value) -> list[Value]:
    return [value] * len(indices(count))


def _shift(count: SomeNumber) -> int:
    if not 0 <= (count := count.__index__()) <= 63:
        raise DpplError(f"cannot shift by {count} bits")
    return count


def shift_left(n: SomeNumber, count: SomeNumber) -> SomeNumber:
    return n * 2 ** _shift(count)


def shift_right(n: SomeNumber, count: SomeNumber) -> int:
    return n.__index__() >> _shift(count)


def char_to_int(character: Value) -> int:
    return ord(decided(character))


def int_to_char(code: SomeNumber) -> str:
    if not 0 <= (code := code.__index__()) <= sys.maxunicode or 0xD800 <= code <= 0xDFFF:
        raise DpplError(f"{code} is not the code of a character")
    return chr(code)


def is_float(characters: _Text) -> bool:
    return bool(_FLOAT.fullmatch(text(characters).lower()))


def string_to_float(characters: _Text) -> float:
    if not is_float(characters):
        raise DpplError(f"{show(text(characters))} is not a float")
    return float(text(characters))


class _Reference:
    """Made in a batch, it keeps its value with the lanes, which split, merge and resample it."""

    def __init__(self, value: Value) -> None:
        self.lanes, self.value, self.is_on_worker = context.lanes, value, context.is_worker
        if self.lanes:
            self.lanes.write(self, value)

    def read(self) -> Value:
        if self.lanes is None:
            return _shadows().get(self, self.value)
        if not self.lanes.is_running:
            raise DpplError("a reference that a model made cannot be used after its `infer`")
        value = self.lanes.part.store[self]
        return value.columns() if type(value) is Objects else value

    def __repr__(self) -> str:
        return "<reference>"


def _shadows() -> dict[Hashable, Value]:
    """A rerun writes here, so that a reference from outside the model is not written twice."""
    shadows = context.audit.shadows if context.audit else None
    return {} if shadows is None else shadows


def ref(value: Value) -> _Reference:
    if context.trace:
        context.trace.refuse("it makes a reference")
    return effects.once(_Reference, value)


def deref(reference: Value) -> Value:
    reference = decided(reference)
    return reference.read() if context.trace else effects.once(reference.read)


def modref(reference: Value, value: Value) -> None:
    reference = decided(reference)
    if reference.lanes is not context.lanes or context.trace:
        effects.in_order("writes a reference that was made outside it")
    if context.is_worker and not reference.is_on_worker:
        raise DpplError("a worker cannot write a reference that was made outside the model")
    if reference.lanes:
        effects.once(reference.lanes.write, reference, value)
    elif is_rerun():
        _shadows()[reference] = value
    else:
        reference.value = value


def random_int(low: SomeNumber, high: SomeNumber) -> SomeNumber:
    if not ops.holds(low < high):
        raise DpplError("`randIntU a b` needs `a` below `b`")
    return draw(UniformDiscrete(low, high - 1))


def draw(distribution: Value) -> Value:
    """A draw that is no Pyro site, so that no method can keep, score or move it."""
    run, distribution = context.run, decided(distribution)
    flatten(distribution)
    if not ops.holds(distribution._is_valid()):
        raise DpplError(distribution._complaint())
    if run:
        run.uses_untraced_randomness("random numbers that are not drawn by `assume`")
    if isinstance(run, BatchRun):
        return effects.once(lambda: distribution._from_draw(run.choose(distribution)))
    rng = run.rng if run else np.random.default_rng(new_seed())
    return distribution._from_draw(draw_one(distribution, rng))


def log_density(distribution: Value, value: Value) -> SomeNumber:
    distribution = decided(distribution)
    valid = distribution._is_valid()
    density = math.nan if valid is False else distribution._log_density(value)
    return ops.select(valid, density, math.nan)


def set_seed(seed: SomeNumber) -> None:
    if context.run:
        raise DpplError("`randSetSeed` inside a model would make all its runs the same")
    pyro.set_rng_seed(seed % 2**32)


def argv() -> list[str]:
    return list(context.settings.argv)


def print_error(characters: _Text) -> None:
    effects.write(characters, stream="stderr")


def debug_print(value: Value) -> None:
    effects.write(show(value, float_to_string))


def flush(_: Any = ()) -> None:
    sys.stdout.flush()
    sys.stderr.flush()


def _on_file(what: str, name: _Text, action: Callable[[Path], Any]) -> Value:
    path = Path(text(name))
    try:
        return effects.once(action, path)
    except (OSError, ValueError) as error:
        raise DpplError(f"cannot {what} {path}: {getattr(error, 'strerror', error)}") from None


def read_file(name: _Text) -> str:
    return _on_file("read", name, lambda path: path.read_text("utf-8"))


def file_exists(name: _Text) -> bool:
    return _on_file("find", name, os.path.exists)


def write_file(name: _Text, content: _Text) -> None:
    def write(path: Path) -> None:
        with write_atomically(path) as temporary:
            temporary.write_bytes(written.encode())

    effects.in_order("writes a file")
    written = text(content)
    if not is_rerun():
        _on_file("write", name, write)


def delete_file(name: _Text) -> None:
    effects.in_order("deletes a file")
    if not is_rerun():
        _on_file("delete", name, lambda path: path.unlink(missing_ok=True))


def wall_time_ms(_: Any = ()) -> float:
    return effects.once(lambda: time.time() * 1000)


def exit(status: SomeNumber) -> Value:
    raise SystemExit(status.__index__())
