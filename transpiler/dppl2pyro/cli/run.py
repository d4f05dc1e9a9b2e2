"""`dppl2pyro run`: from its flags to the options of the runtime's `run_program`."""

from argparse import Namespace
from typing import Any

from dppl_runtime.script import OptionError, Options, run_program

from dppl2pyro.check import Checked
from dppl2pyro.check import shapes as s
from dppl2pyro.cli.arguments import OPTIONS, UsageError, flag_of, options_of
from dppl2pyro.cli.saved import output_of
from dppl2pyro.compiler import Compiled
from dppl2pyro.diagnostics import did_you_mean, listing
from dppl2pyro.lower.module import Entry
from dppl2pyro.syntax import tree as t


def run(checked: Checked, compiled: Compiled, arguments: Namespace) -> int:
    entry = _entry(compiled, arguments)
    count, sweeps = _cppl_arguments(arguments, entry)
    method, counts = _method(arguments, count)
    options = Options(
        entry=entry.attribute if entry else None,
        parameters=entry.parameters if entry else None,
        is_random=bool(entry and entry.is_random),
        draws=_draws(checked, arguments.entry, entry) if entry and arguments.entry else {},
        files=arguments.data,
        given=dict(arguments.set),
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        method=method,
        counts=counts,
        init=arguments.init,
        sweeps=sweeps,
        seed=arguments.seed,
        engine=arguments.engine,
        audit=not arguments.no_audit,
        test=arguments.test,
        argv=[arguments.file, *arguments.program_arguments],
        jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        output=output_of(arguments),
    )
    try:
        return run_program(compiled.module, options)
    except OptionError as error:
        raise UsageError(error) from None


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


def _method(arguments: Namespace, count: int | None) -> tuple[str | None, dict[str, Any]]:
    given = {name: value for name in OPTIONS if (value := vars(arguments).get(name)) is not None}
    if arguments.predict == "prior" and not arguments.method and "samples" in given:
        given["particles"] = given.pop("samples")
    if not (given or arguments.method or count is not None):
        return None, {}
    method = arguments.method or "Importance"
    known = options_of(method)
    size = next((name for name in ("iterations", "particles") if name in known), "samples")
    if count is not None:
        given[size] = count
    if "particles" in given and "particles" not in known and size in known and size not in given:
        given[size] = given.pop("particles")  # as in cppl, where it counts any method's samples
    for name in given.keys() - known:
        flags = listing([f"`{flag_of(option)}`" for option in known]) if known else "no options"
        raise UsageError(f"{method} has no `{flag_of(name)}`; it takes {flags}")
    return method, given


def _draws(checked: Checked, name: str, entry: Entry) -> dict[str, tuple[str, Any]]:
    """The type of the values of each parameter that is a distribution, which no hint tells."""
    shapes = [checked.shapes.of[binder] for binder in checked.signatures if binder.name == name]
    shape = next((shape for shape in shapes[::-1] if s.head_of(shape) == "->"), s.UNIT)
    found = {}
    for parameter in entry.parameters or ():
        own, shape = s.parts_of(shape)
        if s.head_of(own) == "Dist":
            (value,) = s.parts_of(own)
            found[parameter] = s.show(value), _form(value)
    return found


def _form(shape: s.Shape) -> Any:
    """A shape as plain data; `dppl_runtime.data.fits` has the notation."""
    shape = s.follow(shape)
    fields: dict[Any, Any] = {label: _form(part) for label, part in s.fields_of(shape).items()}
    if isinstance(shape, s.Unknown):
        return {**fields, ...: None} if fields else "number" if shape.numeric else None
    if isinstance(shape.head, tuple):
        return fields
    if isinstance(shape.head, t.TypeDecl):
        return "variant"
    return [_form(shape.parts[0])] if shape.head == "[]" else shape.head
