"""Executors for the command line: local processes, or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch

from dppl_runtime.errors import DpplError, missing_extra

_RESTARTS = 3
_SECONDS_TO_CONNECT = 10


def _prepare_worker(threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends its workers
    torch.set_num_threads(threads)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class _RestartingPool(Executor):
    """A process pool that starts again when a worker dies, and repeats the unfinished tasks."""

    def __init__(self, jobs: int) -> None:
        self._jobs, self._restarts = jobs, _RESTARTS
        self._pool = self._start()
        self.waiting: list[_Retried] = []

    def _start(self) -> ProcessPoolExecutor:
        threads = max(1, torch.get_num_threads() // self._jobs)
        spawn = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(self._jobs, spawn, _prepare_worker, (threads,))

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Any:
        return _Retried(self, function, arguments)

    def restart(self) -> bool:
        if not self._restarts:
            return False
        self.stop()
        self._pool, self._restarts = self._start(), self._restarts - 1
        for task in self.waiting:
            if task.future.cancelled() or isinstance(task.future.exception(), BrokenExecutor):
                task.send()
        return True

    def stop(self) -> None:
        for process in list((self._pool._processes or {}).values()):
            process.kill()
        self._pool.shutdown(cancel_futures=True)


class _Retried:
    """As much of a future as the caller of `submit` uses."""

    def __init__(self, owner: _RestartingPool, function: Any, arguments: tuple[Any, ...]) -> None:
        self._owner, self._call = owner, (function, *arguments)
        owner.waiting.append(self)
        self.send()

    def send(self) -> None:
        try:
            self.future = self._owner._pool.submit(*self._call)
        except BrokenExecutor as error:
            self.future = Future()
            self.future.set_exception(error)

    def cancel(self) -> None:
        self._owner.waiting.remove(self)

    def result(self) -> Any:
        while isinstance(self.future.exception(), BrokenExecutor) and self._owner.restart():
            pass
        return self.future.result()


@contextmanager
def local_processes(jobs: int) -> Iterator[Executor]:
    pool = _RestartingPool(jobs)
    try:
        yield pool
    finally:
        pool.stop()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("`--scheduler`", "distributed", "dask") from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DpplError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
