"""Compiled code on disk.

An entry is one file, named by all that its code depends on. It is written under another name and
then renamed, and it starts with a checksum. So concurrent runs see whole entries or none, and
any trouble with the cache costs a compilation, nothing more.
"""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from dppl_runtime.errors import DpplError
from dppl_runtime.files import write_atomically

LARGEST = 256 * 2**20  # bytes; beyond it, the entries that were not used for longest go


def cache_folder() -> Path:
    if chosen := os.environ.get("DPPL_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dppl2pyro"


@cache
def _toolchain() -> str:
    import llvmlite
    import llvmlite.binding as llvm

    processor = llvm.get_process_triple(), llvm.get_host_cpu_name(), features()
    return repr((llvmlite.__version__, llvm.llvm_version_info, processor))


@cache
def features() -> str:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def key_of(text: str) -> str:
    return hashlib.sha256((_toolchain() + text).encode()).hexdigest()[:40]


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def read(key: str) -> bytes | None:
    try:
        data = (path := cache_folder() / f"{key}.kernel").read_bytes()
    except (OSError, RuntimeError):
        return None
    with suppress(OSError):
        os.utime(path)
    return data[32:] if data[:32] == _checksum(key, data[32:]) else None


def write(key: str, payload: bytes) -> None:
    with suppress(OSError, RuntimeError, DpplError):
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(cache_folder() / f"{key}.kernel") as path:
            path.write_bytes(_checksum(key, payload) + payload)
        _evict()


def _evict() -> None:
    entries = [(path.stat(), path) for path in cache_folder().glob("[0-9a-f]*.kernel")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > LARGEST:
            path.unlink()
