import os

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings


def pytest_addoption(parser):
    parser.addoption(
        "--refresh", action="store_true", help="rewrite golden files and generated docs"
    )
    parser.addoption(
        "--programs", type=int, help="try this many new random programs, not the seeded few"
    )


def pytest_configure(config):
    programs = config.getoption("--programs")
    settings.register_profile(
        "project",
        max_examples=programs or 100,
        derandomize=not programs,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    settings.load_profile("project")
    os.environ.pop("DPPL_ENGINE", None)
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """One new cache for the whole run, which the workers of pytest-xdist share."""
    base = tmp_path_factory.getbasetemp()
    os.environ["DPPL_CACHE_DIR"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "kernels"
    )


@pytest.fixture(autouse=True)
def seeded():
    pyro.set_rng_seed(0)


@pytest.fixture
def golden(request):
    def compare(path, text):
        if request.config.getoption("--refresh"):
            path.write_text(text, encoding="utf-8")
        assert text == path.read_text(encoding="utf-8"), "if this is intended, run `make refresh`"

    return compare


@pytest.fixture(params=["torchdiffeq", "fused"])
def engine(request, monkeypatch):
    monkeypatch.setenv("DPPL_ENGINE", request.param)
    return request.param


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder, capsys):
    """Runs the command line in this process and an empty folder: (status, output, messages)."""
    from dppl2pyro.cli import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as exit:
            status = exit.code
        return (status, *capsys.readouterr())

    return run
