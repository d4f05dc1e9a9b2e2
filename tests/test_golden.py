"""Generated code and messages, byte for byte. `make refresh` rewrites the expected files."""

import ast
import math
import runpy
import sys
from pathlib import Path

import dppl_runtime as rt
import pytest

import dppl2pyro
from dppl2pyro.cli import main
from support import EXAMPLES, numbers, python, quietly

GOLDEN = Path(__file__).parent / "golden"
SOURCES = {
    path.stem: path
    for folder in (EXAMPLES, GOLDEN / "programs")
    for path in sorted(folder.iterdir())
    if path.suffix in (".dppl", ".mc")
}
RESULTS = {
    "data": (6.0, (4.0, 6.0), 3.0),
    "loops": (6, True, 13.0, [5.0], [10, 11, 12]),
    "names": (pytest.approx(math.exp(-2), abs=1e-7), 0.0),
    "library": ("1+2", math.inf),
}
# The modules without a main expression.
CALLS = {
    "lotka_volterra": lambda m: m["lotkaVolterra"](1.5, 0.0, m["start"]),
    "logistic": lambda m: m["model"]([0, 1], [2, 3]),
    "predator_prey": lambda m: m["model"]([0, 1], [30, 40], [6, 7]),
    "doses": lambda m: m["model"]([1, 2], [1, 3]),
    "enzyme": lambda m: m["model"]([1, 2], [0.4, 0.8]),
    "oscillator": lambda m: m["positions"](lambda speed: 0.1 * speed, [1.0]),
    "decay": lambda m: m["patient"](0.5, [1.0], [6.0]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_golden_code(name, golden):
    text = dppl2pyro.transpile(SOURCES[name].read_text(encoding="utf-8"), SOURCES[name])
    golden(GOLDEN / "generated" / f"{name}.py", text)
    assert max(map(len, text.splitlines())) <= 100
    imported = {
        (node.module if isinstance(node, ast.ImportFrom) else node.names[0].name).split(".")[0]
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Import | ast.ImportFrom)
    }
    assert imported <= {"dppl_runtime", "pyro", "torch", *sys.stdlib_module_names}


@quietly
@pytest.mark.parametrize("name", SOURCES)
def test_each_expected_module_runs(name):
    attributes = runpy.run_path(str(GOLDEN / "generated" / f"{name}.py"))
    result = CALLS[name](attributes) if name in CALLS else attributes["main"]()
    if name in RESULTS:
        assert result == RESULTS[name]
    else:
        values = numbers(result.mean if isinstance(result, rt.Posterior) else result)
        assert len(values) and all(map(math.isfinite, values))


def test_expected_modules_pass_ruffs_default_rules():
    result = python(
        "-m", "ruff", "check", "--isolated", "--no-cache", GOLDEN / "generated", cwd=GOLDEN
    )
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    "path",
    sorted(p for p in (GOLDEN / "messages").iterdir() if p.suffix != ".txt"),
    ids=lambda p: p.stem,
)
def test_golden_message(path, golden, monkeypatch, capsys):
    monkeypatch.chdir(path.parent)
    status = main(["check", path.name])
    golden(path.with_suffix(".txt"), capsys.readouterr().err)
    assert status == (0 if path.stem.startswith("warning") else 1)
