"""Native work on several threads. The caller only waits, so that Ctrl-C reaches it."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
import torch

_Result = TypeVar("_Result")
_LOOK = 0.1  # seconds


def thread_count() -> int:
    return torch.get_num_threads()


def in_threads(
    work: Callable[..., _Result],
    arguments: Sequence[Sequence[Any]],
    stop: np.ndarray,
    meanwhile: Callable[[], None] = lambda: None,
) -> list[_Result]:
    """`stop` is a flag that the work looks at. An interrupt or an error sets it for a while."""
    pool = ThreadPoolExecutor(thread_count())
    try:
        futures = [pool.submit(work, *given) for given in arguments]
        while pending := wait(futures, _LOOK, FIRST_EXCEPTION).not_done:
            for future in set(futures) - pending:
                future.result()
            meanwhile()
        return [future.result() for future in futures]
    finally:
        stop[0] = 1
        pool.shutdown(cancel_futures=True)
        stop[0] = 0
