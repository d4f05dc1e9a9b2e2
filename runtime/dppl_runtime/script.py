"""Running a program for a person at a terminal: `python model.py`, and `dppl2pyro run`."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.context import changed, context
from dppl_runtime.errors import DpplError, DpplWarning
from dppl_runtime.inference.infer import infer
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.text import show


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
