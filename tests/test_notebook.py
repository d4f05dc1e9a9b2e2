"""`%%dppl` cells, and how errors look, in an IPython shell."""

import pickle
import re
import sys

import dppl_runtime as rt
import pytest
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

import dppl2pyro
from support import ROOT, python


@pytest.fixture
def shell(folder, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(folder / "ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # which a shell replaces
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    shell.run_cell("%load_ext dppl2pyro")
    yield shell
    InteractiveShell.clear_instance()


@pytest.fixture
def value(shell):
    def run(cell):
        outcome = shell.run_cell(cell)
        outcome.raise_error()
        return outcome.result

    return run


@pytest.fixture
def shown(shell, capsys):
    def run(cell):
        capsys.readouterr()
        shell.run_cell(cell)
        return re.sub(r"\x1b\[[\d;]*m", "", "".join(capsys.readouterr()))

    return run


def test_cells_define_names_and_build_on_each_other(value):
    value("%%dppl\nlet k = 2.\nlet scaled = lam x. k * x")
    value("%%dppl\nlet slope = lam x. diff scaled x 1.\nlet k = 10.")
    assert value("scaled(3.0), slope(1.0), k") == (6, 2, 10)
    assert value("%%dppl\nscaled k") == 20
    value("%%dppl\nlet scaled = lam x. k * x")
    assert value("%%dppl\n(scaled 1., slope 1.)") == (10, 2)
    assert value("%%dppl --dialect miking\nmexpr divf 1. 0.") == float("inf")


def test_a_cell_that_is_a_model_gives_its_posterior(value):
    fit = value("%%dppl\nlet x = assume (Gaussian 0. 1.) in observe 2. (Gaussian x 1.); x")
    assert isinstance(fit, rt.Posterior) and fit.mean == pytest.approx(1, abs=0.1)
    assert value("%%dppl\n1 + 1") == 2


def test_variants_and_computed_values_are_shared(value, shown, folder):
    first = """%%dppl
include "option.mc"
type Side con Left : Float -> Side con Right : () -> Side
let (a, b) = printLn "computing"; (Left 1., Some 2.)"""
    assert shown(first) == "computing\n"
    second = """%%dppl
include "option.mc"
let size = lam side. lam o. match (side, o) with (Left x, Some y) then x + y else 0.
let both = size a b"""
    assert shown(second) == ""
    assert value("both, size(a, b), size(Left(5.0), Some(1.0))") == (3, 3, 6)
    (folder / "sent").write_bytes(pickle.dumps(value("size, a, b")))
    elsewhere = "import pickle; f, *rest = pickle.load(open('sent', 'rb')); print(f(*rest))"
    assert python("-c", elsewhere).stdout == "3.0\n"


def test_a_wrong_cell_shows_its_error_and_changes_nothing(value, shown):
    value("%%dppl\nlet g = lam x. x + 1.")
    text = shown("%%dppl\nlet g = 1\nlet h = nope")
    assert re.match(r"<dppl \d>:3:9: error: .*`nope`.*\n  3 \| let h = nope\n", text)
    assert "Traceback" not in text and ".py" not in text
    assert value("%%dppl\ng 1.") == 2


def test_a_failure_shows_the_source_line_and_the_users_frames(value, shown, folder, monkeypatch):
    source = "let k = 1\nlet nth = lam i.\n  get [1.] i\n"
    (folder / "m.dppl").write_text(source)
    (folder / "written.py").write_text(dppl2pyro.transpile(source, "m.dppl"))
    monkeypatch.syspath_prepend(folder)
    for start in (
        "import dppl2pyro; nth = dppl2pyro.load('m.dppl').nth",
        "from written import nth",
    ):
        value(start)
        text = shown("def mine():\n    return nth(7)\nmine()")
        assert re.search(
            r"return nth\(7\)\nDpplError: m.dppl:3: .*\n  3 \|   get \[1.\] i\n$", text
        )
        assert text.count("File ") == 2
    value(f"%%dppl\n{source}")
    assert shown("%%dppl\nnth 7").endswith("\n  4 |   get [1.] i\n")


def test_the_cells_of_the_manual(value):
    page = (ROOT / "docs" / "notebooks.md").read_text(encoding="utf-8")
    *_, fit = map(value, re.findall(r"```ipython\n(.*?)```", page, re.DOTALL))
    assert fit.mean == pytest.approx(0.92, abs=0.05)  # exp(-0.92) is 0.4


def test_a_declaration_that_prints_outlasts_a_model(value):
    value('%%dppl\nlet k = printLn "once"; 2.')
    value("%%dppl\nassume (Gaussian 0. 1.)")
    assert value("%%dppl\nk") == 2
