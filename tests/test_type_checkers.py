"""mypy and pyright accept the generated examples, and the manual's uses of them."""

import json
import os
import re
import shutil
import sys
import textwrap

import pytest

import dppl2pyro
from support import ROOT, python
from test_docs import BLOCK

USES = """
import numpy as np
import torch

import data
import decay
import logistic
import posterior_sensitivity

rate = torch.tensor(0.4, requires_grad=True)
logistic.growth(rate, 66, 2.4, np.arange(3.0))[1].backward()
print(decay.patient(0.5, torch.ones(3), None) + 1.0)
print(data.moved({"position": rate, "speed": 2}).position.item())
print(posterior_sensitivity.model().sensitivity[0])
"""
# Large packages that no hint of ours mentions. Reading them would take most of the time.
UNREAD = re.sub(
    r"\s+",
    ".*,",
    """arviz distributed IPython jax llvmlite matplotlib numba pandas scipy sympy xarray torchgen
    torch._dynamo torch._export torch._functorch torch._inductor torch.ao torch.distributed
    torch.export torch.fx torch.onnx torch.testing torch.utils.*""",
)


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    for path in (ROOT / "tests/golden/generated").glob("*.py"):
        shutil.copy(path, folder / path.name)
    (folder / "uses.py").write_text(USES, encoding="utf-8")
    for page in (ROOT / "README.md", ROOT / "docs/tutorial.md", ROOT / "docs/python.md"):
        code = []
        for _, kind, notes, text in BLOCK.findall(page.read_text(encoding="utf-8")):
            if kind == "dppl" and notes.strip().endswith(".dppl"):
                stem = notes.strip().removesuffix(".dppl")
                stem += "_of_the_manual" * (folder / f"{stem}.py").exists()
                (folder / f"{stem}.py").write_text(dppl2pyro.transpile(text), encoding="utf-8")
            elif kind == "python" and not notes:
                code.append(textwrap.dedent(text))
        (folder / f"page_{page.stem}.py").write_text("\n".join(code), encoding="utf-8")
    return folder


def test_mypy(project):
    sources = os.pathsep.join(str(ROOT / part) for part in ("runtime", "transpiler"))
    settings = f"[mypy]\nfollow_imports = silent\n[mypy-{UNREAD}]\nfollow_imports = skip\n"
    (project / "mypy.ini").write_text(settings, encoding="utf-8")
    options = ["--cache-dir", ROOT / ".mypy_cache" / "generated"]
    result = python(
        "-m", "mypy", *options, ".", cwd=project, env=os.environ | {"MYPYPATH": sources}
    )
    assert result.returncode == 0, result.stdout


def test_pyright(project):
    settings = {"extraPaths": [str(ROOT / "runtime"), str(ROOT / "transpiler")]}
    (project / "pyrightconfig.json").write_text(json.dumps(settings), encoding="utf-8")
    quiet = os.environ | {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}  # or it looks for a newer version
    result = python("-m", "pyright", "--pythonpath", sys.executable, cwd=project, env=quiet)
    assert result.returncode == 0, result.stdout
