"""Running a program for a person at a terminal: `python model.py`, and `dppl2pyro run`.

What only some flags need is imported where they are handled.
"""

from __future__ import annotations

import os
import secrets
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import TYPE_CHECKING, Any, get_args

import pyro

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.calling.hints import is_function
from dppl_runtime.context import Settings, changed, context, engine
from dppl_runtime.errors import DpplError, DpplWarning
from dppl_runtime.inference import methods
from dppl_runtime.inference.infer import infer
from dppl_runtime.inference.predictive import predict
from dppl_runtime.results.comparison import compare
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.queries import empirical
from dppl_runtime.results.summary import cppl_lines
from dppl_runtime.utest import TestReport
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.text import show, text

if TYPE_CHECKING:
    from dppl_runtime.data.fits import Form


@dataclass(frozen=True, kw_only=True)
class Output:
    """What becomes of a result."""

    format: str = "table"
    predict: str | None = None
    out: str | None = None
    plot: str | None = None
    kind: str = "all"  # of the plot, as are `x` and `by`
    x: str | None = None
    by: str | None = None


@dataclass(frozen=True, kw_only=True)
class Options:
    """What `dppl2pyro run` asks for. Most fields are its flags, which the manual describes."""

    entry: str | None = None  # an attribute of the module; None to run nothing
    parameters: Sequence[str] | None = None  # by their names in the source; None for a value
    is_random: bool = False
    draws: Mapping[str, tuple[str, Form]] = field(default_factory=dict)  # see `bind`

    files: Sequence[tuple[str, Sequence[str]]] = ()  # each with the sheets that are chosen of it
    given: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None

    method: str | None = None
    counts: Mapping[str, Any] = field(default_factory=dict)  # the method's options
    init: str | None = None  # a file
    sweeps: int = 1
    seed: int | None = None
    engine: str | None = None
    audit: bool = True
    test: bool = False
    argv: Sequence[str] = ("model",)
    jobs: int | None = None
    scheduler: str | None = None

    output: Output = Output()


class OptionError(Exception):
    """The options ask for something impossible. Nothing has been run."""


def run_program(load: Callable[[], ModuleType], options: Options) -> int:
    """Run a generated module as the options say, print the result, and give the exit status."""
    try:
        engine()
        method = getattr(methods, options.method)(**options.counts) if options.method else None
        init = _starts(options.init) if options.init else None
    except DpplError as error:
        raise OptionError(error) from None
    _check_destinations(options.output)
    return reported(lambda: _run(_program(load(), options), method, init, options))


def _starts(path: str) -> Any:
    from dppl_runtime.data.fits import read_starts

    return read_starts(path)


def show_saved(path: str, output: Output) -> int:
    _check_destinations(output)
    return reported(lambda: _present(Posterior.load(path), output))


def compare_saved(paths: Sequence[str]) -> int:
    return reported(lambda: print(compare({path: Posterior.load(path) for path in paths})))


def _check_destinations(output: Output) -> None:
    try:
        if output.out:
            from dppl_runtime.results import storage

            storage.check_destination(output.out)
        if output.plot:
            from dppl_runtime.results import plots

            plots.check_destination(output.plot, output.kind)
    except DpplError as error:
        raise OptionError(error) from None


def _program(module: ModuleType, options: Options) -> Callable[[], Any]:
    entry = options.entry
    if entry is None:
        return tuple
    if options.parameters is None:
        return lambda: getattr(module, entry)
    from dppl_runtime.data.binding import Data, bind

    function = getattr(module, entry)
    *hints, result = function.__annotations__.values()
    data = Data(options.files, options.given, options.encoding, options.decimal)
    values = bind(dict(zip(options.parameters, hints)), data, options.draws)
    returns_model = is_function(result) and get_args(result)[0] in ([Any], [tuple[()]])

    def model() -> Any:
        return text(function(*values)) if result is str else function(*values)

    def program() -> Any:
        if not (options.is_random or returns_model):
            return function(*values)
        with guarded():
            chosen = model if options.is_random else function(*values)
            return _prior(chosen) if options.output.predict == "prior" else infer(chosen)

    return program


def _prior(source: Any) -> Posterior:
    """As many simulations as the flags ask samples of a method."""
    method = context.settings.default_method()
    count = getattr(method, "samples", None) or getattr(method, "particles", None)
    return predict(source, "prior", count) if count else predict(source, "prior")


def _run(program: Callable[[], Any], method: Any, init: Any, options: Options) -> int:
    pyro.set_rng_seed(secrets.randbits(32) if options.seed is None else options.seed)
    tests, result = TestReport() if options.test else None, None
    with _workers(options) as executor:
        settings = Settings(
            engine=options.engine,
            method=method,
            executor=executor,
            argv=options.argv,
            tests=tests,
            audit=options.audit,
            init=init,
        )
        try:
            with changed(settings=settings):
                for _ in range(options.sweeps):
                    _present(result := program(), options.output)
        finally:
            if tests:
                sys.stdout.flush()
                print(tests, file=sys.stderr)
    if method and not settings.asked:
        print(
            "warning: the options for inference had no effect: they apply to a program "
            "that is itself the model, and to an `infer` without a method",
            file=sys.stderr,
        )
    if init and isinstance(result, Posterior) and "init" not in result._facts.options:
        print(f"warning: `--init` has no effect on {result.method}", file=sys.stderr)
    return 1 if tests and tests.failures else 0


def _workers(options: Options) -> AbstractContextManager[Any]:
    if not options.scheduler and (options.jobs or 1) <= 1:
        return nullcontext()
    from dppl_runtime.inference.workers import dask_cluster, local_processes

    return (
        dask_cluster(options.scheduler) if options.scheduler else local_processes(options.jobs or 1)
    )


def _present(result: Any, output: Output) -> None:
    is_posterior = isinstance(result, Posterior)
    if output.predict and not is_posterior:
        raise DpplError("`--predict` needs a model, or the result of `infer`")
    if output.predict and result._facts.predictive != output.predict:
        result = _prior(result) if output.predict == "prior" else predict(result)
    if is_posterior and output.format == "cppl":
        sys.stdout.writelines(cppl_lines(result))
    else:
        print_result(result)
    with guarded():
        if output.out or output.plot:
            posterior = result if is_posterior else empirical([(0.0, result)])
        if output.out:
            posterior.save(output.out)
        if output.plot:
            posterior.plot(output.plot, kind=output.kind, x=output.x, by=output.by)


def run_script(main: Callable[[], Any], is_model: bool = False) -> None:
    """Print the result of `main`, or its posterior if it is a model, and exit on a failure."""
    with changed(settings=replace(context.settings, argv=sys.argv)):
        status = reported(lambda: print_result(infer(main) if is_model else main()))
    if status:
        sys.exit(status)


def print_result(result: Any) -> None:
    with guarded():
        if isinstance(result, Posterior):
            result._check_alive()
            print(result)
        elif flatten(result) != flatten(()):
            print(show(result))
            for leaf in result if type(result) in (tuple, list) else ():
                if isinstance(leaf, Posterior):
                    print(f"\n{leaf}")


def reported(action: Callable[[], Any]) -> int:
    """The exit status of an action, with its warnings and its failure as plain lines."""

    def show_warning(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, DpplWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            sys.stderr.write(warnings.formatwarning(message, category, *where[:2]))

    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            status = action()
            sys.stdout.flush()
        except DpplError as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
    return status or 0
