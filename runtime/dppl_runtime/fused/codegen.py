"""Graphs to machine code, through numba.

A graph enters numba as an intrinsic that writes its LLVM instructions. No source text is made, so
nothing that a user wrote can become code, and large graphs skip numba's slow type inference.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, register_jitable

from dppl_runtime.distributions import brownian
from dppl_runtime.fused.cache import DiskCache
from dppl_runtime.fused.step import STRIDE
from dppl_runtime.graphs.graph import Node
from dppl_runtime.values import special

DOUBLE, DOUBLES = ir.DoubleType(), types.CPointer(types.float64)
_ZERO = ir.Constant(DOUBLE, 0.0)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_LLVM = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "trunc": "trunc", "pow": "pow"}
_LIBM = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "log1p", "lgamma")
_COMPILED = {"digamma": special.digamma, "log_ndtr": special.log_ndtr}

ARITIES = {
    **dict.fromkeys([*_ARITHMETIC, *_COMPARISONS, "ne", "and", "or", "max", "scale", "pow"], 2),
    **dict.fromkeys([*_LIBM, *_COMPILED, "sqrt", "abs", "floor", "trunc", "neg", "not"], 1),
    "detach": 1,
    "fresh": 1,
    "select": 3,
}

for _helper in (brownian.mixed, brownian.hashed, brownian.normal, brownian.tent):
    register_jitable(error_model="numpy", forceinline=True)(_helper)


def emit(context: Any, builder: ir.IRBuilder, op: str, operands: list[Any]) -> Any:
    """The instructions for one operation of `ARITIES`."""

    def truth(value: Any) -> Any:
        return builder.fcmp_unordered("!=", value, _ZERO)

    def number(condition: Any) -> Any:
        return builder.uitofp(condition, DOUBLE)

    signature = types.float64(*[types.float64] * len(operands))
    if op in _ARITHMETIC:
        return getattr(builder, _ARITHMETIC[op])(*operands)
    if op in _COMPARISONS:
        return number(builder.fcmp_ordered(_COMPARISONS[op], *operands))
    if op in _LLVM:
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{_LLVM[op]}.f64")
        return builder.call(function, operands)
    if op in _LIBM:
        return context.get_function(getattr(math, op), signature)(builder, operands)
    if op in _COMPILED:
        return context.compile_internal(builder, _COMPILED[op], signature, operands)
    first, last = operands[0], operands[-1]
    match op:
        case "ne":
            return number(builder.fcmp_unordered("!=", first, last))
        case "and" | "or":
            return number(getattr(builder, f"{op}_")(truth(first), truth(last)))
        case "not":
            return number(builder.not_(truth(first)))
        case "max":
            return builder.select(builder.fcmp_ordered(">", first, last), first, last)
        case "scale":
            return builder.select(truth(first), builder.fmul(first, last), _ZERO)
        case "select":
            return builder.select(truth(first), *operands[1:])
    assert op in ("detach", "fresh"), op
    return first


@cache
def compile_step(nodes: tuple[Node, ...], stores: tuple[tuple[int, int], ...]) -> Any:
    """A C function `step(work, lanes, table)` that takes one step for each lane of a block."""

    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[Any]) -> Any:
        work, lane, table = arguments
        column = builder.gep(work, [lane], inbounds=True)

        def place(row: int) -> Any:
            return builder.gep(column, [ir.Constant(lane.type, row * STRIDE)], inbounds=True)

        values: list[Any] = []
        for op, operands, detail in nodes:
            given = [values[operand] for operand in operands]
            if op == "constant":
                values.append(ir.Constant(DOUBLE, detail))
            elif op == "input":
                values.append(builder.load(place(detail)))
            elif op == "wiener":
                signature = types.float64(types.float64, types.float64, DOUBLES)
                path = context.compile_internal(
                    builder, brownian.path_at, signature, [*given, table]
                )
                values.append(path)
            else:
                values.append(emit(context, builder, op, given))
        for row, node in stores:
            builder.store(values[node], place(row))
        return context.get_dummy_value()

    @intrinsic
    def one_lane(_: Any, work: Any, lane: Any, table: Any) -> tuple[Any, Callable[..., Any]]:
        return types.void(work, lane, table), write

    def step(work: Any, lanes: int, table: Any) -> None:
        for lane in range(lanes):
            one_lane(work, lane, table)  # type: ignore[call-arg]

    disk = DiskCache(step, (nodes, stores))
    kernel: Any = CFunc(
        step, ((DOUBLES, types.int64, DOUBLES), types.void), {}, {"error_model": "numpy"}
    )
    kernel._cache = disk
    kernel.compile()
    return kernel
