"""A compiled interpreter of graphs, for log densities.

A log density is long and runs for one point at a time. An interpreter takes a few nanoseconds for
each operation, far less than the sampler spends around it, and needs no compiling for a new model.
"""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dppl_runtime.fused.cache import compiled
from dppl_runtime.fused.codegen import ARITIES, DOUBLE, emit

OPCODES = {op: code for code, op in enumerate(ARITIES)}


@intrinsic
def _apply(_: Any, opcode: Any, a: Any, b: Any, c: Any) -> Any:
    def write(context: Any, builder: ir.IRBuilder, _: Any, arguments: list[Any]) -> Any:
        result, end = cgutils.alloca_once(builder, DOUBLE), builder.append_basic_block()
        switch = builder.switch(arguments[0], end)
        for op, code in OPCODES.items():
            block = builder.append_basic_block()
            switch.add_case(ir.Constant(arguments[0].type, code), block)
            builder.position_at_end(block)
            builder.store(emit(context, builder, op, list(arguments[1 : 1 + ARITIES[op]])), result)
            builder.branch(end)
        builder.position_at_end(end)
        return builder.load(result)

    return types.float64(opcode, a, b, c), write


@cache
def machine() -> Any:
    def run(code: Any, values: Any) -> None:
        """Each row of `code` is an opcode, where its result goes, and where three operands are."""
        for row in range(len(code)):
            a, b, c = values[code[row, 2]], values[code[row, 3]], values[code[row, 4]]
            values[code[row, 1]] = _apply(code[row, 0], a, b, c)  # type: ignore[call-arg]

    return compiled(run, types.void(types.int64[:, ::1], types.float64[::1]), "machine")
