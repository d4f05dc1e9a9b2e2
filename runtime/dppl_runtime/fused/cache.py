"""Compiled kernels on disk.

An entry is one file, named by all that its code depends on. It is written under another name and
then renamed, and it starts with a checksum. So concurrent runs see whole entries or none, and
any trouble with the cache costs a compilation, nothing more.
"""

import hashlib
import os
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from dppl_runtime.errors import DpplError
from dppl_runtime.files import write_atomically

_PACKAGE = Path(__file__).parent.parent
_COMPILED_FROM = (
    "fused/*.py",
    "graphs/*.py",
    "solvers/*.py",
    "distributions/brownian.py",
    "values/special.py",
)


def cache_folder() -> Path:
    if chosen := os.environ.get("DPPL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dppl2pyro"


@cache
def _toolchain() -> bytes:
    processor = cpu_target.target_context.codegen().magic_tuple()
    digest = hashlib.sha256(
        repr((sys.version, numba.__version__, llvmlite.__version__, processor)).encode()
    )
    for pattern in _COMPILED_FROM:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.digest()


class DiskCache(NullCache):
    """Takes the place of numba's own cache for one function, which it also gives a unique name."""

    def __init__(self, function: Any, identity: object) -> None:
        self._key = hashlib.sha256(_toolchain() + repr(identity).encode()).hexdigest()[:40]
        function.__qualname__ = f"{function.__name__}_{self._key}"  # the symbol in machine code

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._key.encode() + payload).digest()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            data = (cache_folder() / f"{self._key}.kernel").read_bytes()
        except (OSError, RuntimeError):
            return None
        if data[:32] != self._checksum(data[32:]):
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(data[32:]))

    def save_overload(self, signature: Any, result: Any) -> None:
        payload = serialize.dumps(result._reduce())
        with suppress(OSError, RuntimeError, DpplError):
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            with write_atomically(cache_folder() / f"{self._key}.kernel") as path:
                path.write_bytes(self._checksum(payload) + payload)


def compiled(function: Any, signature: Any, identity: object) -> Any:
    """`numba.njit` for one signature, without the GIL, and kept on disk."""
    disk = DiskCache(function, identity)
    dispatcher: Any = numba.njit(function, nogil=True, error_model="numpy")
    dispatcher._cache = disk
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    return dispatcher
