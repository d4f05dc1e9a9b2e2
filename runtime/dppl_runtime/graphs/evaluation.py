"""Running a graph on floats and tensors, so that every torch transform sees through it."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from dppl_runtime.graphs.derivatives import jacobian_of
from dppl_runtime.graphs.graph import SWITCHES, Function
from dppl_runtime.graphs.linear import applied, attached, inverted
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth
from dppl_runtime.values.overflow import NEGLIGIBLE
from dppl_runtime.values.tensors import settled


def evaluate(function: Function, arguments: Sequence[Number]) -> list[Number]:
    values: list[Number] = []
    for op, operands, detail in function.nodes:
        given = [values[operand] for operand in operands]
        if op in _OWN:
            values.append(_OWN[op](detail, *given))
        elif op == "input":
            values.append(arguments[detail])
        else:
            values.append(ops.apply(ops.BY_NAME[SWITCHES.get(op, op)], tuple(given)))
    return [values[output] for output in function.outputs]


def truth(x: Number) -> Truth:
    """A `bool`, or a tensor of them."""
    return settled(x != 0) if isinstance(x, Tensor) and not torch.jit.is_tracing() else x != 0


def _scale(_: None, a: SomeNumber, b: Number) -> Number:
    is_lost = truth((abs(a) < NEGLIGIBLE) & ops.negation(ops.is_finite(a * b)))
    return a * ops.select(is_lost, 0.0, b)


def _truncated(_: None, x: float | Tensor) -> Number:
    return x.detach().trunc() if isinstance(x, Tensor) else x - math.fmod(x, 1) if x - x == 0 else x


def _loop(body: Function, go: Number, *operands: Number) -> list[Number]:
    count, go = len(body.outputs) - 1, truth(go)
    carried, fixed = list(operands[:count]), operands[count:]
    while ops.anywhere(go):
        again, *following = evaluate(body, [*carried, *fixed])
        carried = [ops.select(go, new, old) for new, old in zip(following, carried)]
        go = go & truth(again)
    return carried


def _implicit(function: Function, *operands: Number) -> list[Number]:
    size = len(function.outputs)
    root, fixed = list(operands[:size]), list(operands[size:])

    def solver() -> Callable[[Sequence[Number]], list[Number]]:
        jacobian, pattern = jacobian_of(function, size)
        entries = list(map(ops.detach, evaluate(jacobian, root + fixed)))
        return partial(applied, inverted(size, pattern, entries))

    return attached(lambda x: evaluate(function, x + fixed), root, solver)


_OWN: dict[str, Callable[..., SomeNumber]] = {
    "constant": lambda value: value,
    "part": lambda place, results: results[place],
    "select": lambda _, condition, a, b: ops.select(truth(condition), a, b),
    "and": lambda _, a, b: truth(a) & truth(b),
    "or": lambda _, a, b: truth(a) | truth(b),
    "not": lambda _, a: ops.negation(truth(a)),
    "madd": lambda _, a, b, c: a * b + c,
    "scale": _scale,
    "wiener": lambda _, seed, time: ops.apply(ops.BY_NAME["wiener"], (seed, ops.detach(time))),
    "trunc": _truncated,
    "loop": _loop,
    "implicit": _implicit,
    "factor": lambda form, *entries: inverted(form[0], form[1], entries),
    "linear": lambda transposed, inverse, *b: applied(inverse.mT if transposed else inverse, b),
    "call": lambda call, *arguments: call.function(arguments),
}
