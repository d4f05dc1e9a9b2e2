"""Compile CoreDPPL to readable Python on Pyro and PyTorch.

The names here are the whole public interface; submodules are private. Compiling imports no torch.
"""

from typing import TYPE_CHECKING, Any

from dppl2pyro._version import VERSION as __version__
from dppl2pyro.diagnostics import CompileError, CompileWarning

if TYPE_CHECKING:
    from dppl2pyro.compiler import load, transpile

__all__ = ["CompileError", "CompileWarning", "__version__", "load", "transpile"]


def load_ipython_extension(shell: Any) -> None:
    """What `%load_ext dppl2pyro` calls. It adds the cell magic `%%dppl`."""
    from dppl2pyro.notebook import Notebook

    shell.register_magic_function(Notebook(shell.user_ns).run_cell, "cell", "dppl")


def __getattr__(name: str) -> Any:
    """The compiler is imported on first use, so that `--help` answers at once."""
    if name in ("load", "transpile"):
        from dppl2pyro import compiler

        return getattr(compiler, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
