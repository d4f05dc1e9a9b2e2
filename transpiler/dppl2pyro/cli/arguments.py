"""The command line's grammar. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from collections.abc import Callable
from typing import Any

from dppl2pyro._version import VERSION
from dppl2pyro.diagnostics import did_you_mean, listing
from dppl2pyro.methods import CPPL_NAMES, INFERENCE

# The methods' options that have a flag, by their Python names. `methods.py` says whose they are.
OPTIONS = {
    "particles": "for any other method, its samples",
    "iterations": "in each chain",
    "samples": "in each chain; also how many `--predict prior` simulates",
    "warmup": "iterations before the samples",
    "chains": "",
    "steps": "",
    "target_accept": "raise it towards 1 against divergences",
    "max_depth": "of a tree, which has up to 2^N steps",
}
_METHODS = [name for name in INFERENCE if name != "Default"]
# Abbreviations keep their meaning when a new flag begins with the same letters.
_ABBREVIATIONS = {
    "--i": "--iterations",
    "--m": "--method",
    "--t": "--test",
    "--pl": "--plot",
    "--plo": "--plot",
}

_COMPILE_EXAMPLES = """\
other commands (each has its own --help):
  dppl2pyro check FILE    check the types, and write nothing
  dppl2pyro run FILE      compile, run, and print the result
  dppl2pyro show FIT      print, plot or convert a saved fit
  dppl2pyro compare FIT FIT...
                          rank saved fits by how well they predict

examples:
  dppl2pyro model.dppl -o model.py
  dppl2pyro check model.dppl --types
  dppl2pyro run model.dppl --entry model --data counts.csv --method NUTS --plot fit.png

exit status: 0 done, 1 the program is wrong or failed, 2 wrong usage"""

_RUN_EXAMPLES = """\
examples:
  dppl2pyro run model.dppl --seed 1
  dppl2pyro run model.dppl --entry model --data counts.csv --set noise=0.2 --out fit.json
  dppl2pyro run model.dppl --entry forecast --set fit=fit.json --set days=30
  dppl2pyro run model.dppl --method NUTS --chains 4 --plot fit.png
  dppl2pyro run model.dppl --entry model --data counts.csv --predict prior --plot prior.png
  dppl2pyro run coin.mc --method smc-bpf --format cppl -- 1000"""


class UsageError(Exception):
    """The command line asks for something impossible."""


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def options_of(method: str) -> list[str]:
    return [
        field.keyword for field in INFERENCE[method].fields.values() if field.keyword in OPTIONS
    ]


def _command(name: str, description: str, examples: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"dppl2pyro {name}".strip(),
        description=description,
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(command=name or "compile")
    parser.add_argument("--version", action="version", version=f"dppl2pyro {VERSION}")
    return parser


def _parser(name: str, description: str, examples: str) -> argparse.ArgumentParser:
    """Of a command that takes a program."""
    parser = _command(name, description, examples)
    parser.add_argument("file", metavar="FILE", help="a .dppl program, or one for Miking (.mc)")
    parser.add_argument("--dialect", choices=["dppl", "miking"], help="override the file's ending")
    parser.add_argument(
        "-I",
        dest="include_dirs",
        metavar="DIR",
        action="append",
        default=[],
        help="look for includes here too",
    )
    return parser


def _whole(least: int, most: int | None = None) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.isdecimal() or int(text) < least or most is not None and int(text) > most:
            allowed = f"from {least} to {most}" if most else f"of at least {least}"
            raise argparse.ArgumentTypeError(f"has to be a whole number {allowed}, not {text}")
        return int(text)

    return convert


def _method(text: str) -> str:
    known = {**{name.lower(): name for name in _METHODS}, **CPPL_NAMES}
    if text.lower() not in known:
        advice = did_you_mean(text, [*_METHODS, *CPPL_NAMES]) or f"there are {listing(_METHODS)}"
        raise argparse.ArgumentTypeError(f"unknown method `{text}`; {advice}")
    return known[text.lower()]


def _assignment(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not (name and sign):
        raise argparse.ArgumentTypeError(f"has to be NAME=VALUE, not `{text}`")
    return name.strip(), value


class _InOrder(argparse.Action):
    """Collects `--data` and `--sheet` in one list, since their order pairs them."""

    def __call__(self, _: Any, arguments: argparse.Namespace, value: Any, flag: Any = None) -> None:
        arguments.data = [*arguments.data, (flag, value)]


def _with_sheets(flags: list[tuple[str, str]]) -> list[tuple[str, list[str]]]:
    """A sheet belongs to the file before it, or else to the first."""
    files: list[tuple[str, list[str]]] = [(value, []) for flag, value in flags if flag == "--data"]
    seen = 0
    for flag, value in flags:
        if flag == "--data":
            seen += 1
        elif files:
            files[max(0, seen - 1)][1].append(value)
        else:
            raise UsageError("`--sheet` needs a workbook; give it with `--data`")
    return files


def _run_parser() -> argparse.ArgumentParser:
    parser = _parser(
        "run", "Compile a program, run it, and print its value or posterior.", _RUN_EXAMPLES
    )
    parser.usage = "dppl2pyro run FILE [options] [-- ARGS]"
    parser.add_argument(
        "--seed", type=_whole(0, 2**32 - 1), metavar="N", help="make the run repeatable"
    )
    parser.add_argument("--test", action="store_true", help="run the program's utests")
    parser.add_argument(
        "--engine", choices=["auto", "fused", "torchdiffeq"], help="for ODEs (auto)"
    )
    parser.add_argument(
        "--no-audit",
        action="store_true",
        help="do not check posteriors for undefined operations and solver error",
    )
    add = parser.add_argument_group("inference, where the program names no method").add_argument
    add("--method", type=_method, metavar="M", help=f"{', '.join(_METHODS)}, or a name of cppl's")
    types = {f.keyword: f.type for kind in INFERENCE.values() for f in kind.fields.values()}
    for name, note in OPTIONS.items():
        if owners := [method for method in _METHODS if name in options_of(method)]:
            is_count = types[name] == "Int"
            add(
                flag_of(name),
                type=_whole(int(name != "warmup")) if is_count else float,
                metavar="N" if is_count else "X",
                help="; ".join(filter(None, [f"of {listing(owners)}", note])),
            )
    add("--init", metavar="FILE", help="starting values: a JSON object, by the names of draws")
    add = parser.add_argument_group("data").add_argument
    add("--entry", metavar="NAME", help="run this declaration, not the main expression")
    add(
        "--data",
        action=_InOrder,
        default=[],
        metavar="FILE",
        help="CSV, Excel or JSON for the entry's parameters; may be repeated",
    )
    add(
        "--sheet",
        action=_InOrder,
        dest="data",
        metavar="NAME",
        help="read only this sheet of the workbook before it; may be repeated",
    )
    add(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one parameter; for a Dist, the file of a saved posterior",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the data's decimal mark, if unclear")
    add("--encoding", metavar="NAME", help="the data's encoding, if unclear, such as cp1250")
    _add_results(parser, ["prior", "posterior"])
    add = parser.add_argument_group("workers").add_mutually_exclusive_group().add_argument
    add(
        "--jobs", type=_whole(1, 1024), metavar="N", help="processes for particle chunks and chains"
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for the same")
    return parser


def _add_results(parser: argparse.ArgumentParser, predictions: list[str]) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--predict", choices=predictions, help="give simulated observations as the result")
    add("--out", metavar="FILE", help="save the posterior: .json, .csv, or .nc for ArviZ")
    add("--plot", metavar="FILE", help="draw the posterior: .png, .svg or .pdf")
    add(
        "--plot-kind",
        choices=["all", "data", "result", "trace", "pairs"],
        help="the data over the fit, the result, both (all), or the chains",
    )
    add("--plot-x", metavar="COLUMN", help="draw the data along this column")
    add("--plot-by", metavar="COLUMN", help="draw a panel for each value of this column")
    add("--format", choices=["table", "cppl"], default="table", help="how to print it (table)")


def parse(words: list[str]) -> argparse.Namespace:
    arguments = _parsed(words)
    for name in ("plot_kind", "plot_x", "plot_by"):
        if getattr(arguments, name, None) and not arguments.plot:
            raise UsageError(f"`{flag_of(name)}` needs a picture; name its file with `--plot`")
    return arguments


def _spelt_out(word: str) -> str:
    flag, sign, value = word.partition("=")
    return _ABBREVIATIONS.get(flag, flag) + sign + value


def _parsed(words: list[str]) -> argparse.Namespace:
    if words[:1] == ["show"]:
        example = "example:\n  dppl2pyro show fit.json --plot chains.png --plot-kind trace"
        parser = _command("show", "Print, plot or convert a saved fit.", example)
        parser.add_argument("fits", metavar="FIT", nargs=1, help="a .json or .nc file of --out")
        _add_results(parser, ["posterior"])
        return parser.parse_args(words[1:])
    if words[:1] == ["compare"]:
        parser = _command(
            "compare",
            "Rank fits of the same data by leave-one-out cross-validation.",
            "example:\n  dppl2pyro compare linear.json saturating.json",
        )
        parser.add_argument("fits", metavar="FIT", nargs="+", help="a .json or .nc file of --out")
        return parser.parse_args(words[1:])
    if words[:1] == ["run"]:
        end = words.index("--") if "--" in words else len(words)
        arguments = _run_parser().parse_args(list(map(_spelt_out, words[1:end])))
        arguments.program_arguments = words[end + 1 :]
        arguments.data = _with_sheets(arguments.data)
        return arguments
    if words[:1] == ["check"]:
        parser = _parser(
            "check", "Check a program's types.", "example:\n  dppl2pyro check model.dppl --types"
        )
        parser.add_argument("--types", action="store_true", help="print each top-level name's type")
        return parser.parse_args(words[1:])
    parser = _parser(
        "", "Compile CoreDPPL to readable Python on Pyro and PyTorch.", _COMPILE_EXAMPLES
    )
    parser.add_argument("-o", "--output", metavar="FILE", help="where to write (standard output)")
    return parser.parse_args(words)
