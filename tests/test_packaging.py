"""The built package works away from the checkout."""

import os
import shutil
import site

from support import EXAMPLES, ROOT, python


def test_an_installed_wheel_compiles_and_runs(folder):
    for name in ("transpiler", "runtime"):
        shutil.copytree(
            ROOT / name,
            folder / "source" / name,
            ignore=shutil.ignore_patterns("*.egg-info", "__pycache__"),
        )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder / "source")
    installed = python("-m", "pip", "install", "--no-deps", "--target", "site", "./source")
    assert installed.returncode == 0, installed.stderr
    (folder / "m.mc").write_text(
        'include "ext/dist-ext.mc" mexpr (logFactorial 1, poissonPmf 0. 0)'
    )
    # `-S` leaves out the path files by which the checkout itself is installed.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(["site", *site.getsitepackages()])}
    assert python("-S", "-m", "dppl2pyro", "run", "m.mc", env=environment).stdout == "(0.0, 1.0)\n"
    assert (
        "def model"
        in python("-S", "-m", "dppl2pyro", EXAMPLES / "regression.dppl", env=environment).stdout
    )
