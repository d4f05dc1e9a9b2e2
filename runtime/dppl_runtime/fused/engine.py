"""The fused engine's way in: trace the problem, then run its kernel."""

from typing import Any

import torch
from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import changed, context
from dppl_runtime.errors import DpplError
from dppl_runtime.fused.bridge import run_kernel
from dppl_runtime.fused.kernel import Faulted, Kernel, check_size
from dppl_runtime.fused.step import System, step_of
from dppl_runtime.graphs.tracing import Symbol, Trace, Untraceable
from dppl_runtime.solvers.methods import ErrorControlled
from dppl_runtime.solvers.problem import Problem, Solution
from dppl_runtime.solvers.reference import as_solution
from dppl_runtime.values import ops


def solve_fused(problem: Problem) -> Solution | None:
    """None if the program stops with an error, which the reference engine then reports."""
    outer = context.trace
    if torch.jit.is_tracing():
        raise Untraceable("`torch.jit` is tracing it")
    try:
        kernel, captured = _traced(problem)
        slots = [*problem.times, *problem.start, *captured]
        if outer:
            return _recorded(outer, kernel, slots)
        slots = [unwrap(slot) for slot in slots]
        if any(isinstance(slot, Tensor) and slot.device.type != "cpu" for slot in slots):
            raise Untraceable("it has tensors on another device than the CPU")
        return as_solution(*run_kernel(kernel, slots))
    except Faulted:
        if outer:
            outer.refuse("it fails")
        return None


def _traced(problem: Problem) -> tuple[Kernel, list[Any]]:
    trace, size = Trace(), len(problem.start)
    ok, faults = None, []
    try:
        with changed(trace=trace, scopes=trace):
            state = [trace.input(("state", index)) for index in range(size)]
            slopes = trace.scope(problem.slope, (trace.input("time"), *state))
            faults.append(trace.fault)
            trace.fault = trace.graph.constant(0)
            if isinstance(problem.method, ErrorControlled):
                compared = [trace.input(("compared", index)) for index in range(2 * size)]
                ok = trace.symbol(
                    trace.scope(problem.is_ok, (compared[:size], compared[size:]))
                ).node
    except DpplError:
        raise Faulted from None
    outputs = tuple([trace.symbol(slope).node for slope in slopes])
    system = System(
        tuple(trace.graph.nodes),
        outputs,
        ok,
        (faults[0], trace.fault),
        len(trace.captured),
        problem.method._tableau,
    )
    step = step_of(system)
    check_size(step)
    return Kernel(step, problem.method, len(problem.times) - 1), trace.captured


def _recorded(trace: Trace, kernel: Kernel, slots: list[Any]) -> Solution:
    """The solve as one node of a log density's graph."""
    graph = trace.graph
    solve = graph.add("solve", *[trace.symbol(slot).node for slot in slots], detail=kernel)
    states = [
        [Symbol(trace, graph.add("state", solve, detail=(end, i))) for i in range(kernel.width)]
        for end in range(kernel.ends)
    ]
    succeeded = True
    for value in states[-1]:  # what has failed stays failed
        succeeded = succeeded & ops.is_finite(value)
    return Solution(states, succeeded, Symbol(trace, graph.add("stopped", solve)))
