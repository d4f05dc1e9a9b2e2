"""`dppl2pyro run`: the one part of the compiler's package that imports the runtime."""

import secrets
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

import dppl_runtime as rt
import pyro
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.calling.hints import is_function
from dppl_runtime.context import Settings, changed, engine
from dppl_runtime.data.binding import DataFile, bind
from dppl_runtime.inference.workers import dask_cluster, local_processes
from dppl_runtime.results import plots, storage
from dppl_runtime.results.summary import cppl_lines
from dppl_runtime.script import print_result, reported
from dppl_runtime.utest import TestReport
from dppl_runtime.values.text import text

from dppl2pyro.cli.arguments import COUNTS, UsageError
from dppl2pyro.compiler import Compiled
from dppl2pyro.diagnostics import did_you_mean, listing
from dppl2pyro.lower.module import Entry


def run(compiled: Compiled, arguments: Namespace) -> int:
    entry = _entry(compiled, arguments)
    count, sweeps = _cppl_arguments(arguments, entry)
    try:
        engine()
        method = _method(arguments, count)
        if arguments.out:
            storage.check_destination(arguments.out)
        if arguments.plot:
            plots.check_destination(arguments.plot)
    except rt.DpplError as error:
        raise UsageError(error) from None

    def action() -> int:
        program = _program(compiled, entry, arguments)
        pyro.set_rng_seed(secrets.randbits(32) if arguments.seed is None else arguments.seed)
        with ExitStack() as stack:
            executor = None
            if arguments.scheduler:
                executor = stack.enter_context(dask_cluster(arguments.scheduler))
            elif (arguments.jobs or 1) > 1:
                executor = stack.enter_context(local_processes(arguments.jobs))
            report = TestReport() if arguments.test else None
            argv = [arguments.file, *arguments.program_arguments]
            settings = Settings(arguments.engine, method, executor, argv, report)
            stack.enter_context(changed(settings=settings))
            if report:
                stack.callback(_print_tests, report)
            for _ in range(sweeps):
                _present(program(), arguments)
        if method and not settings.asked:
            print(
                "warning: the options for inference had no effect: they apply to a program "
                "that is itself the model, and to an `infer` without a method",
                file=sys.stderr,
            )
        return 1 if report and report.failures else 0

    return reported(action)


def _entry(compiled: Compiled, arguments: Namespace) -> Entry | None:
    name, entries = arguments.entry, compiled.entries
    has_data = arguments.data or arguments.set
    functions = [f"`{key}`" for key, entry in entries.items() if entry.is_random] or ["a function"]
    if name is None and (has_data or compiled.main is None and not arguments.test):
        why = (
            "`--data` and `--set` fill a function's parameters"
            if has_data
            else f"{arguments.file} has no main expression"
        )
        raise UsageError(f"{why}; name {listing(functions, 'or')} with `--entry`")
    if name is not None and name not in entries:
        advice = did_you_mean(name, entries) or f"name {listing(functions, 'or')}"
        raise UsageError(f"{arguments.file} declares no `{name}`; {advice}")
    return entries[name] if name else compiled.main


def _cppl_arguments(arguments: Namespace, entry: Entry | None) -> tuple[int | None, int]:
    """An executable of cppl takes the number of particles, and then the number of sweeps."""
    words = arguments.program_arguments[:2]
    if arguments.format != "cppl" or not (entry and entry.is_random and words):
        return None, 1
    if not all(word.isdecimal() for word in words):
        raise UsageError(
            "with `--format cppl`, the arguments are the numbers of particles and sweeps"
        )
    return int(words[0]), int(words[1]) if words[1:] else 1


def _method(arguments: Namespace, count: int | None) -> Any:
    given = {
        name: getattr(arguments, name) for name in COUNTS if getattr(arguments, name) is not None
    }
    if not (given or arguments.method or count is not None):
        return None
    kind = getattr(rt, arguments.method or "Importance")
    known = [field.name for field in fields(kind) if field.name in COUNTS]
    size = next(name for name in ("iterations", "particles", "samples") if name in known)
    if count is not None:
        given[size] = count
    if "particles" in given and "particles" not in known and size not in given:
        given[size] = given.pop(
            "particles"
        )  # as in cppl, where it counts the samples of any method
    for name in given.keys() - known:
        raise UsageError(
            f"{kind.__name__} has no `--{name}`; it takes {listing([f'`--{k}`' for k in known])}"
        )
    return kind(**given)


def _program(compiled: Compiled, entry: Entry | None, arguments: Namespace) -> Callable[[], Any]:
    module = compiled.module()
    if entry is None:
        return tuple
    if entry.parameters is None:
        return lambda: getattr(module, entry.attribute)
    function = getattr(module, entry.attribute)
    *hints, result = function.__annotations__.values()
    data = (
        DataFile(Path(arguments.data), arguments.encoding, arguments.decimal)
        if arguments.data
        else None
    )
    values = bind(dict(zip(entry.parameters, hints)), data, dict(arguments.set))
    returns_model = is_function(result) and get_args(result)[0] in ([Any], [tuple[()]])

    def model() -> Any:
        return text(function(*values)) if result is str else function(*values)

    def program() -> Any:
        if not (entry.is_random or returns_model):
            return function(*values)
        with guarded():
            return rt.infer(model if entry.is_random else function(*values))

    return program


def _present(result: Any, arguments: Namespace) -> None:
    is_posterior = isinstance(result, rt.Posterior)
    if is_posterior and arguments.format == "cppl":
        sys.stdout.writelines(cppl_lines(result))
    else:
        print_result(result)
    with guarded():
        if arguments.out or arguments.plot:
            posterior = result if is_posterior else rt.Empirical([(0.0, result)])
        if arguments.out:
            posterior.save(arguments.out)
        if arguments.plot:
            posterior.plot(arguments.plot)


def _print_tests(report: TestReport) -> None:
    places = Counter(failure.partition("\n")[0] for failure in report.failures)
    firsts = {failure.partition("\n")[0]: failure for failure in reversed(report.failures)}
    sys.stdout.flush()
    for place, count in places.items():
        print(
            firsts[place] + (f"\n  and {count - 1} more times" if count > 1 else ""),
            file=sys.stderr,
        )
    print(f"utests: {report.passed} passed, {len(report.failures)} failed", file=sys.stderr)
