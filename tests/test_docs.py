"""Runs the code in the manual.

A block of `dppl`, `mc` or `csv` with a name is saved as that file. Programs have to compile, unless
marked `rejected`. `python` blocks run. In a `console` block, the command has to print what is
shown, up to its digits. `sh` blocks, which install things or only show usage, are not run.
"""

import re
import shlex
import sys
import textwrap
from itertools import groupby

import pytest

import dppl2pyro
from dppl2pyro import builtins, methods
from dppl2pyro.cli.arguments import _run_parser
from support import ROOT, rejection

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w+)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def without_numbers(text):
    return re.sub(r"-?\d[\d.]*(e[-+]\d+)?", "0", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_and_generated_output(page, cli, folder, monkeypatch, request):
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "yeast", raising=False)
    variables = {}

    def run(block):
        _, kind, notes, text = block.groups()
        text, notes = textwrap.dedent(text), notes.split()
        if kind == "python" and notes[:1] == ["from"]:
            assert text in cli(notes[1])[1]
        elif kind == "python":
            exec(text, variables)  # noqa: S102
        elif kind == "console":
            command, _, shown = text.partition("\n")
            status, output, messages = cli(*shlex.split(command)[2:])
            assert status == 0 or "error:" in messages
            if request.config.getoption("--refresh"):
                return f"```console\n{command}\n{messages}{output}```"
            assert without_numbers(messages + output) == without_numbers(shown)
        elif kind in ("dppl", "mc"):
            check = rejection if "rejected" in notes else dppl2pyro.transpile
            assert check(text, f"example.{kind}")
        if kind != "python" and notes and "." in notes[0]:
            (folder / notes[0]).write_text(text, encoding="utf-8")
        return block.group()

    text = page.read_text(encoding="utf-8")
    if (refreshed := BLOCK.sub(run, text)) != text:
        page.write_text(refreshed, encoding="utf-8")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_generated_table_of_builtins(golden):
    lines = []
    for group, rows in groupby(
        {**builtins.COMMON, **builtins.MIKING_ONLY}.values(), lambda row: row.group
    ):
        lines += ["", f"## {group}", "", "| name | type | meaning |", "|---|---|---|"]
        lines += [f"| `{row.name}` | `{row.type}` | {row.doc} |" for row in rows]
    page = ROOT / "docs" / "builtins.md"
    start, end = "<!-- generated from the table of built-ins -->", "<!-- end of generated text -->"
    text = page.read_text(encoding="utf-8")
    golden(
        page,
        "\n".join([text.partition(start)[0] + start, *lines, "", end + text.partition(end)[2]]),
    )


def test_every_option_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    flags = [flag for action in _run_parser()._actions[1:] for flag in action.option_strings]
    kinds = [*methods.INFERENCE.values(), *methods.ODE.values()]
    words = [
        *flags,
        *(kind.name for kind in kinds),
        *(field for kind in kinds for field in kind.fields),
    ]
    assert [word for word in words if f"`{word}" not in manual] == []
