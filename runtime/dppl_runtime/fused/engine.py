"""The fused engine's way in: run the kernel of a traced problem, or record it in a log density."""

import torch
from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context
from dppl_runtime.fused.bridge import run_kernel
from dppl_runtime.fused.kernel import REPORT, Faulted, Kernel
from dppl_runtime.fused.ticks import Plan
from dppl_runtime.graphs.graph import Function
from dppl_runtime.graphs.tracing import Trace, Untraceable
from dppl_runtime.solvers.control import Status
from dppl_runtime.solvers.problem import Problem, Report, Solution
from dppl_runtime.solvers.reference import as_solution
from dppl_runtime.values.kinds import Number


def obstacle(problem: Problem) -> str:
    """Completes "… cannot be fused, because"; empty if it can."""
    traced = problem.traced
    if torch.jit.is_tracing():
        return "`torch.jit` is tracing it"
    if reason := traced.refusal or _python_in(traced.equations.function, traced.equations.ok):
        return reason
    numbers = map(unwrap, [*problem.start, *problem.times, *traced.captured])
    if any(isinstance(x, Tensor) and x.device.type != "cpu" for x in numbers):
        return "it has tensors on another device than the CPU"
    return ""


def _python_in(*functions: Function | None) -> str:
    for function in functions:
        for op, _, detail in function.nodes if function and "call" in function.ops else ():
            if op == "call" or isinstance(detail, Function) and "call" in detail.ops:
                return detail.reason if op == "call" else _python_in(detail)
    return ""


def solve_fused(problem: Problem) -> Solution | None:
    """None if the program stops with an error, which the reference engine then reports."""
    traced, method = problem.traced, problem.method
    if traced.is_faulty and not context.trace:
        return None
    if reason := obstacle(problem):
        raise Untraceable(reason)
    plan = Plan(traced.equations, method._form(), method)
    kernel = Kernel(plan, len(problem.times) - 1, problem.doubts)
    slots = [*problem.settings, *problem.start, *traced.captured, *problem.times]
    if isinstance(context.trace, Trace):
        return _recorded(context.trace, kernel, slots)
    try:
        return as_solution(*run_kernel(kernel, list(map(unwrap, slots))))
    except Faulted:
        return None


def _recorded(trace: Trace, kernel: Kernel, slots: list[Number]) -> Solution:
    """The solve as one node of a log density's graph."""
    solve = trace.graph.add("solve", *trace.nodes(slots), detail=kernel)
    trace.has_solves = True
    parts = trace.symbols(trace.graph.parts(solve, kernel.results + REPORT))
    report = Report(*parts[kernel.results :])
    trace.fail_if(report.status == float(Status.FAULTED))
    return Solution(
        [parts[at : at + kernel.width] for at in range(0, kernel.results, kernel.width)], report
    )
