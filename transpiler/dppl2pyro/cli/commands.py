"""What all commands share, and the two that need no runtime: compiling and checking."""

import gc
import os
import shutil
import sys
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from dppl2pyro.check import Checked
from dppl2pyro.cli.arguments import UsageError
from dppl2pyro.compiler import check_source, translate
from dppl2pyro.diagnostics import CompileError, Diagnostic, printable, render
from dppl2pyro.syntax.source import from_text, read_text


def perform(arguments: Namespace) -> int:
    if arguments.command in ("show", "compare"):
        _protect(arguments, dict.fromkeys(arguments.fits, "posterior"))
        _load_runtime()
        from dppl2pyro.cli.saved import perform_on_saved

        return perform_on_saved(arguments)
    try:
        checked = check_source(
            from_text(_read(arguments.file), arguments.file, arguments.dialect),
            arguments.include_dirs,
        )
        _report(checked.warnings)
        if arguments.command == "check":
            return _print_types(checked) if arguments.types else 0
        _protect_inputs(arguments, checked)
        compiled = translate(checked)
    except CompileError as error:
        _report(error._diagnostics)
        return 1
    if arguments.command == "run":
        _load_runtime()
        from dppl2pyro.cli.run import run

        return run(checked, compiled, arguments)
    if arguments.output in (None, "-"):
        sys.stdout.buffer.write(compiled.python.encode())
        sys.stdout.flush()
    else:
        _write(arguments.output, compiled.python.encode())
    return 0


def _load_runtime() -> None:
    """torch makes a million objects that last, which the garbage collector would visit in vain."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        import_module("dppl_runtime")
        gc.freeze()
    finally:
        gc.enable()


def _read(name: str) -> str:
    try:
        return read_text(Path(name))
    except OSError as error:
        raise UsageError(f"cannot read {printable(name)}: {error.strerror}") from None


def _report(diagnostics: Sequence[Diagnostic]) -> None:
    colour = (
        sys.stderr.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    )
    if diagnostics:
        print(render(diagnostics, colour), file=sys.stderr)


def _print_types(checked: Checked) -> int:
    for binder, signature in checked.signatures.items():
        if not binder.span.source.is_library:
            print(printable(f"{binder.name} : {signature}"))
    return 0


def _protect_inputs(arguments: Namespace, checked: Checked) -> None:
    inputs = {s.name: "source" for s in checked.program.comments if not s.is_library}
    inputs |= {name: "data file" for name, _ in getattr(arguments, "data", ())}
    inputs |= {value: "posterior" for _, value in getattr(arguments, "set", ())}
    inputs |= {name: "starting values" for name in [getattr(arguments, "init", None)] if name}
    _protect(arguments, inputs)


def _protect(arguments: Namespace, inputs: dict[str, str]) -> None:
    for output in filter(
        None, [getattr(arguments, flag, None) for flag in ("output", "out", "plot")]
    ):
        for name, kind in inputs.items():
            if os.path.exists(output) and os.path.exists(name) and os.path.samefile(output, name):
                raise UsageError(f"writing {output} would overwrite the {kind} {name}")


def _write(name: str, data: bytes) -> None:
    """All or nothing. The runtime has the like, but importing that would import torch."""
    target = Path(os.path.realpath(name))
    temporary = target.with_name(f".{os.getpid()}.{target.name[-100:]}")
    try:
        if os.path.exists(name) and not os.path.isfile(name):  # a device must not be replaced
            Path(name).write_bytes(data)
            return
        try:
            with temporary.open("xb") as file:
                file.write(data)
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"cannot write {printable(name)}: {error.strerror}") from None
