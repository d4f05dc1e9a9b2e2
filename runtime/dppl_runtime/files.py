"""Writing files so that a reader, or a crash, never leaves half of one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dppl_runtime.errors import DpplError


def check_writable(path: str | os.PathLike[str]) -> None:
    """Find a bad destination before the work that would fill it."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise DpplError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise DpplError(f"cannot write {path}: the folder {Path(path).parent} does not exist")
    with _reported(path):
        probe = _beside(target)
        probe.touch(exist_ok=False)
        probe.unlink()


@contextmanager
def write_atomically(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path to write, which replaces `path` if the block ends well."""
    target = Path(os.path.realpath(path))
    if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe must not be replaced
        with _reported(path):
            yield Path(path)
        return
    temporary = _beside(target)
    try:
        with _reported(path):
            yield temporary
            if target.is_file():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}{target.suffix[:10]}")


@contextmanager
def _reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DpplError(f"cannot write {path}: {error.strerror or error}") from None
