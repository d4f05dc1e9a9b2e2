"""The command line's grammar. It imports nothing heavy, so that `--help` answers at once."""

import argparse
from collections.abc import Callable
from typing import Any

from dppl2pyro._version import VERSION
from dppl2pyro.diagnostics import did_you_mean, listing
from dppl2pyro.methods import CPPL_NAMES, INFERENCE

COUNTS = {
    "particles": "of Importance, BPF, APF and PIMH; for other methods, the samples",
    "iterations": "of each Metropolis-Hastings chain",
    "samples": "of each NUTS chain, or of SVI",
    "warmup": "iterations of NUTS before its samples",
    "chains": "of NUTS and the Metropolis-Hastings methods",
    "steps": "of SVI",
}
_METHODS = [name for name in INFERENCE if name != "Default"]

_COMPILE_EXAMPLES = """\
other commands (each has its own --help):
  dppl2pyro check FILE    check the types, and write nothing
  dppl2pyro run FILE      compile, run, and print the result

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
  dppl2pyro run model.dppl --method NUTS --chains 4 --jobs 2 --plot fit.png
  dppl2pyro run coin.mc --method smc-bpf --format cppl -- 1000"""


class UsageError(Exception):
    """The command line asks for something impossible."""


def _parser(name: str, description: str, examples: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"dppl2pyro {name}".strip(),
        description=description,
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(command=name or "compile")
    parser.add_argument("file", metavar="FILE", help="a .dppl program, or one for Miking (.mc)")
    parser.add_argument("--version", action="version", version=f"dppl2pyro {VERSION}")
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
    for name, meaning in COUNTS.items():
        add(f"--{name}", type=_whole(int(name != "warmup")), metavar="N", help=meaning)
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
    add = parser.add_argument_group("results").add_argument
    add("--out", metavar="FILE", help="save the posterior: .json, .csv, or .nc for ArviZ")
    add("--plot", metavar="FILE", help="draw the posterior: .png, .svg or .pdf")
    add("--format", choices=["table", "cppl"], default="table", help="how to print it (table)")
    add = parser.add_argument_group("workers").add_mutually_exclusive_group().add_argument
    add(
        "--jobs", type=_whole(1, 1024), metavar="N", help="processes for particle chunks and chains"
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, for the same")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    if words[:1] == ["run"]:
        end = words.index("--") if "--" in words else len(words)
        arguments = _run_parser().parse_args(words[1:end])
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
