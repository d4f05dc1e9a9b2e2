"""Primitive operations, with IEEE meaning, on every kind of number.

A number of the language is a Python number, a tensor, a `Batch` with one value for each particle,
or a `Symbol` of the fused engine. The last two are `Lifted`: they take over any operation that
they meet. Everything else in the runtime is written once, in terms of these operations.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, overload

import torch
from torch import Tensor

from dppl_runtime.values import overflow, special
from dppl_runtime.values.tensors import as_float, as_tensors, plain, settled

if TYPE_CHECKING:
    from dppl_runtime.values.kinds import Number, SomeNumber, Truth

PLAIN = frozenset({float, int, bool})


@dataclass(frozen=True, slots=True)
class Op:
    name: str
    scalar: Callable[..., SomeNumber]
    tensor: Callable[..., SomeNumber]

    def __post_init__(self) -> None:
        BY_NAME.setdefault(self.name, self)


BY_NAME: dict[str, Op] = {}  # a graph knows its operations by name


def apply(op: Op, arguments: tuple[object, ...]) -> SomeNumber:
    owner, has_tensor = None, False
    for argument in arguments:
        if type(argument) in PLAIN:
            continue
        if isinstance(argument, Lifted):
            if owner is None or argument.priority > owner.priority:
                owner = argument
        elif isinstance(argument, Tensor):
            has_tensor = True
    if owner is not None:
        return owner.apply(op, arguments)
    return op.tensor(*arguments) if has_tensor else op.scalar(*arguments)


def _infix(
    function: Callable[..., SomeNumber], name: str, scalar: Callable[..., Number] | None = None
) -> Op:
    def tensor(a: SomeNumber, b: SomeNumber) -> Tensor:
        if type(b) is float and not a.is_floating_point():
            a = as_float(a)  # torch would promote to float32
        elif type(a) is float and not b.is_floating_point():
            b = as_float(b)
        return function(a, b)

    return Op(name, scalar or function, tensor)


def _forward(op: Op) -> Callable[[Lifted, SomeNumber], Number]:
    return lambda self, other: apply(op, (self, other))


def _reflected(op: Op) -> Callable[[Lifted, SomeNumber], Number]:
    return lambda self, other: apply(op, (other, self))


def _test(op: Op) -> Callable[[Lifted, SomeNumber], Truth]:
    return lambda self, other: apply(op, (self, other))


def _reflected_test(op: Op) -> Callable[[Lifted, SomeNumber], Truth]:
    return lambda self, other: apply(op, (other, self))


_ADD, _SUB, _MUL = (_infix(getattr(operator, name), name) for name in ("add", "sub", "mul"))
_AND, _OR = Op("and", operator.and_, operator.and_), Op("or", operator.or_, operator.or_)
_DIV = Op("div", special.div, overflow.quotient)
_NEG = Op("neg", operator.neg, operator.neg)
ABS = Op("abs", abs, abs)  # for numbers without derivatives


class Lifted:
    """A number that stands for many, or for one not known yet."""

    __slots__ = ()
    priority = 0
    __array_ufunc__ = None

    @property
    def is_doubted(self) -> bool:
        """Whether the audit follows what is computed from it."""
        return False

    def apply(self, op: Op, arguments: tuple[SomeNumber, ...]) -> SomeNumber:
        raise NotImplementedError

    def has_no_zero(self) -> bool:
        """Whether that is known, so that a division needs no guard."""
        return False

    __add__, __radd__ = _forward(_ADD), _reflected(_ADD)
    __sub__, __rsub__ = _forward(_SUB), _reflected(_SUB)
    __mul__, __rmul__ = _forward(_MUL), _reflected(_MUL)
    __truediv__, __rtruediv__ = _forward(_DIV), _reflected(_DIV)
    __and__, __rand__ = _test(_AND), _reflected_test(_AND)
    __or__, __ror__ = _test(_OR), _reflected_test(_OR)
    __lt__, __le__ = _test(_infix(operator.lt, "lt")), _test(_infix(operator.le, "le"))
    __gt__ = _reflected_test(_infix(operator.lt, "lt"))
    __ge__ = _reflected_test(_infix(operator.le, "le"))
    __eq__: Callable[[Lifted, object], Any]  # a `Truth`, where `object` promises a `bool`
    __ne__: Callable[[Lifted, object], Any]
    __eq__, __ne__ = _test(_infix(operator.eq, "eq")), _test(_infix(operator.ne, "ne"))
    __hash__ = object.__hash__

    def __neg__(self) -> Number:
        return apply(_NEG, (self,))


class _Unary(Protocol):
    """A function whose result is of the same kind as its argument."""

    @overload
    def __call__(self, x: float, /) -> float: ...
    @overload
    def __call__(self, x: Tensor, /) -> Tensor: ...
    @overload
    def __call__(self, x: Number, /) -> Number: ...


def _unary(
    name: str, scalar: Callable[[float], float], tensor: Callable[[Tensor], Tensor]
) -> _Unary:
    op = Op(name, scalar, lambda x: tensor(as_float(x)))

    def function(x: Number) -> SomeNumber:
        return scalar(x) if type(x) is float else apply(op, (x,))

    return function


def _periodic(function: Callable[[float], float]) -> Callable[[float], float]:
    return lambda x: math.nan if math.isinf(x) else function(x)


def _floor(x: float) -> float:
    return float(math.floor(x)) if math.isfinite(x) else x


def _power(x: float, y: float) -> float:
    try:
        return math.pow(x, y)
    except (OverflowError, ValueError):
        return torch.pow(as_float(x), as_float(y)).item()


sin = _unary("sin", _periodic(math.sin), torch.sin)
cos = _unary("cos", _periodic(math.cos), torch.cos)
tan = _unary("tan", _periodic(math.tan), torch.tan)
tanh = _unary("tanh", math.tanh, lambda x: overflow.cut_if_huge(x).tanh())
atan = _unary("atan", math.atan, lambda x: overflow.cut_if_huge(x).atan())
exp = _unary("exp", special.exp, overflow.exponential)
expm1 = _unary("expm1", special.expm1, overflow.exponential_less_one)
erf = _unary("erf", math.erf, lambda x: overflow.cut_if_huge(x).erf())
log = _unary("log", special.log, torch.log)
log1p = _unary("log1p", special.log1p, torch.log1p)
sqrt = _unary("sqrt", special.sqrt, torch.sqrt)
lgamma = _unary("lgamma", special.lgamma, torch.lgamma)
log_ndtr = _unary("log_ndtr", special.log_ndtr, torch.special.log_ndtr)
floor = _unary("floor", _floor, lambda x: x.detach().floor())
stair = _unary("stair", _floor, lambda x: x.detach().floor())  # a `floor` that solvers stop at
detach = _unary("detach", float, Tensor.detach)
to_float = _unary("copy", float, lambda x: x)

_POW = Op("pow", _power, overflow.power)
_POLYGAMMA = Op("polygamma", special.polygamma, lambda n, x: torch.polygamma(int(n), as_float(x)))
_KINK = _infix(operator.lt, "kink")
_NOT = Op("not", operator.not_, torch.logical_not)
_TO_INT = Op("copy", int, lambda x: settled(x.detach().to(torch.int64)))


def div(a: Number, b: Number) -> Number:
    return a / b if type(b) is float and b else apply(_DIV, (a, b))


def power(x: Number, y: Number) -> Number:
    return apply(_POW, (x, y))


def kink(a: Number, b: Number) -> Truth:
    """`a < b`, where it chooses between two pieces that meet. Solvers stop where it flips."""
    return apply(_KINK, (a, b))


def negation(condition: Truth) -> Truth:
    return apply(_NOT, (condition,))


def to_int(whole: Number) -> SomeNumber:
    return apply(_TO_INT, (whole,))


def _select_tensors(condition: bool | Tensor, a: float | Tensor, b: float | Tensor) -> Number:
    if type(condition) is bool:
        return a if condition else b
    then, otherwise = as_tensors((a, b))
    return torch.where(condition, then, otherwise)


def _pick_tensors(index: SomeNumber, *values: float | Tensor) -> Number:
    if not isinstance(index, Tensor):
        return values[index]
    if all(type(value) is float for value in values):
        return torch.tensor(values, dtype=torch.float64, device=index.device)[index]
    index, *columns = torch.broadcast_tensors(index, *as_tensors(values))
    return torch.stack(columns).gather(0, index.unsqueeze(0)).squeeze(0)


_SELECT = Op("select", lambda condition, a, b: a if condition else b, _select_tensors)
_PICK = Op("pick", lambda index, *values: values[index], _pick_tensors)


@overload
def select(condition: Truth, a: Truth, b: Truth) -> Truth: ...  # type: ignore[overload-overlap]
@overload
def select(condition: Truth, a: Number, b: Number) -> Number: ...
def select(condition: Truth, a: Number, b: Number) -> Number:
    if type(condition) is bool:
        return a if condition else b
    return apply(_SELECT, (condition, a, b))


def pick(index: Number, values: Iterable[Number]) -> Number:
    """`values[index]`, for an index that is in range."""
    return apply(_PICK, (index, *values))


def holds(condition: Truth) -> bool:
    """For checks that raise: a tensor must hold everywhere; a batch splits off where it fails."""
    return bool(plain(condition).all()) if isinstance(condition, Tensor) else bool(condition)


def anywhere(condition: Truth) -> bool:
    return bool(plain(condition).any() if isinstance(condition, Tensor) else condition)


def is_finite(x: Number) -> Truth:
    return (x > -math.inf) & (x < math.inf)


def is_number(value: object) -> bool:
    return type(value) in PLAIN or isinstance(value, (Lifted, Tensor))
