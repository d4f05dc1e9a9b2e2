"""Messages name the source line, also after a generated file is edited."""

import importlib.util

import dppl_runtime as rt
import pytest

import dppl2pyro

SOURCE = """let first = lam i.
  get [1.] i
let second = lam xs.
  map (lam i. get [2.] i) xs
let late =
  get [3.] (length (create 4 (lam i. first 0)))
let doubtful = lam.
  infer (Importance {particles = 500})
    (lam. let x = assume (Gaussian 0. 1.) in observe 9. (Gaussian x 0.1); x)
"""
EDITS = {
    "none": lambda text: text,
    "a licence": lambda text: "# Copyright\n# and licence\n" + text,
    "lines between functions": lambda text: text.replace("\n\n\n", "\n\n# note\n\n\n"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_edits_around_functions_shift_nothing(folder, edit):
    (folder / "m.py").write_text(EDITS[edit](dppl2pyro.transpile(SOURCE, "m.dppl")))
    m = imported("m.py")
    for line, action in {
        2: lambda: m.first(5),
        4: lambda: m.second([5]),
        6: lambda: m.late,
    }.items():
        with pytest.raises(rt.DpplError, match=f"^m.dppl:{line}: index"):
            action()
    with pytest.warns(rt.DpplWarning, match="^m.dppl:8: "):
        m.doubtful()


def test_a_table_of_python_lines_is_still_read(folder):
    (folder / "m.py").write_text(
        "import dppl_runtime as rt\n"
        "@rt.function\n"
        "def first(i: int):\n"
        "    return rt.get([1.0], i)\n"
        '_SOURCE_LINES = {"m.dppl": {4: 17}}\n'
    )
    with pytest.raises(rt.DpplError, match="^m.dppl:17: index"):
        imported("m.py").first(5)


def imported(path):
    spec = importlib.util.spec_from_file_location("m", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
