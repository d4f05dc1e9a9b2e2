"""Values for a function's parameters, from data files and from `--set`, checked by their types."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dppl_runtime.calling.hints import describe
from dppl_runtime.data import workbooks
from dppl_runtime.data.columns import Columns, check_fits_a_table, columns_of
from dppl_runtime.data.dates import in_days
from dppl_runtime.data.fits import Form, load_fit
from dppl_runtime.data.objects import Keys, from_flag
from dppl_runtime.data.tables import folded, mentions, read_table, read_text, table_of
from dppl_runtime.errors import DpplError, warn
from dppl_runtime.values.kinds import Hint, Value


@dataclass(frozen=True)
class Data:
    files: Sequence[tuple[str, Sequence[str]]] = ()  # each with the sheets that are chosen of it
    given: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None


@dataclass(frozen=True, eq=False)
class _Source:
    file: str
    title: str  # of the sheet, or the file's name without its ending
    content: Columns | Keys


def bind(
    parameters: dict[str, Hint], data: Data, draws: Mapping[str, tuple[str, Form]]
) -> list[Value]:
    """An argument for each parameter, which comes with its type hint.

    `draws` has the parameters that are distributions, with the type of their values.
    """
    for name in data.given.keys() - parameters.keys():
        known = ", ".join(f"`{parameter}`" for parameter in parameters) or "none"
        raise DpplError(f"--set {name}: there is no such parameter; the function has {known}")
    for name in draws.keys() - data.given.keys():
        raise DpplError(
            f"the parameter `{name}` is a distribution; give a posterior that `--out` has saved, "
            f"as `--set {name}=FILE`"
        )
    wanted = {name: hint for name, hint in parameters.items() if name not in data.given}
    sources = [source for file in data.files for source in _open(*file, data, wanted)]
    arguments, used = [], set()
    for name, hint in parameters.items():
        if name in draws:
            arguments.append(load_fit(name, data.given[name], draws[name]))
        elif name in data.given:
            arguments.append(from_flag(name, data.given[name], hint))
        else:
            holders = _holders(name, hint, sources)
            arguments.append(_agreed(name, hint, holders))
            used.update(holders)
    for source in filter(used.__contains__, sources):
        source.content.finish()
    for file, _ in data.files if len(data.files) > 1 else ():
        if all(source.file != file for source in used):
            warn(f"no parameter is taken from {file}")
    return in_days(arguments)


def _open(file: str, sheets: Sequence[str], data: Data, wanted: dict[str, Hint]) -> list[_Source]:
    path = Path(file)
    names = [*wanted, *(column for item in wanted.items() for column in columns_of(*item))]
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DpplError(f"cannot read {path}: {error.strerror}") from None
    if workbooks.is_workbook(raw):
        found = workbooks.read_sheets(raw, path, sheets)
        titles = [title for title, rows in found.items() if mentions(rows, names)]
        titles = titles or [title for title, rows in found.items() if rows]
        if not titles:
            raise DpplError(f"{path} is empty")
        tables = {t: table_of(found[t], f"{path}, sheet `{t}`", "", names) for t in titles}
        return [_Source(file, t, Columns(tables[t], wanted, data.decimal, "")) for t in titles]
    if sheets:
        raise DpplError(f"--sheet {sheets[0]}: {path} is no Excel workbook")
    text, guessed = read_text(raw, path, data.encoding, names)
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return [_Source(file, path.stem, Keys(text, str(path), list(wanted)))]
    table = read_table(text, str(path), names)
    return [_Source(file, path.stem, Columns(table, wanted, data.decimal, guessed))]


def _holders(name: str, hint: Hint, sources: list[_Source]) -> list[_Source]:
    """Of those that have the parameter, a file or sheet that is named after it wins."""
    holders = [source for source in sources if not source.content.lacks(name, hint)]
    if not holders:
        raise _not_found(name, hint, [source.content for source in sources])
    return [source for source in holders if folded(source.title) == folded(name)] or holders


def _agreed(name: str, hint: Hint, holders: list[_Source]) -> Value:
    first, *others = holders
    value = first.content.value_for(name, hint)
    for other in others:
        if other.content.value_for(name, hint) != value:
            choice = "choose a sheet with `--sheet`, " if first.file == other.file else ""
            raise DpplError(
                f"`{name}` could come from {first.content.name} or from {other.content.name}, "
                f"which differ; {choice}rename it in one, or name the right one `{name}`"
            )
    return value


def _not_found(name: str, hint: Hint, contents: list[Columns | Keys]) -> DpplError:
    what = f"the parameter `{name} : {describe(hint)}`"
    if not contents:
        return DpplError(f"{what} has no value; give `--data FILE` or `--set {name}=VALUE`")
    if all(isinstance(content, Columns) for content in contents):
        check_fits_a_table(name, hint)
    nearest = min(contents, key=lambda content: len(content.lacks(name, hint)))
    lacking = nearest.lacks(name, hint)[0]
    if lacking != name:  # the fields of a record have to be together
        contents, what = [nearest], f"the field `{lacking}` of `{name}`"
    offered = list(dict.fromkeys(word for content in contents for word in content.offered if word))
    near = difflib.get_close_matches(lacking, offered, 1)
    listed = ", ".join(f"`{word}`" for word in offered[:12]) or "nothing"
    advice = f"did you mean `{near[0]}`?" if near else f"add it, or give `--set {name}=VALUE`"
    places = " and ".join(content.name for content in contents)
    verb = "have" if len(contents) > 1 else "has"
    return DpplError(f"{places} {verb} nothing for {what}, only {listed}; {advice}")
