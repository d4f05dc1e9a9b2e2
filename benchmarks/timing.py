"""Timing and reporting, shared by the benchmarks."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dppl2pyro

HERE = Path(__file__).parent
EXAMPLES = HERE.parent / "examples"
_ENOUGH_SECONDS = 5


def timed(action):
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def best(action, most=7):
    """The shortest of up to `most` runs; a slow action gets fewer."""
    times = []
    while len(times) < most and sum(times) < _ENOUGH_SECONDS:
        times.append(timed(action)[0])
    return min(times)


def module_of(source):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.dppl")
        path.write_text(source, encoding="utf-8")
        return dppl2pyro.load(path)


@dataclass
class Timing:
    first: float
    repeated: float
    answer: Any


def in_new_process(module, name, *arguments, repeats=7):
    """Time a contender with empty caches. Its imports are done before the clock starts."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((module, name, arguments, repeats)))
        environment = {**os.environ, "DPPL_CACHE_DIR": folder, "JAX_ENABLE_X64": "1"}
        environment["EQX_ON_ERROR"] = "nan"  # a failed solve is a rejection for NumPyro too
        subprocess.run([sys.executable, __file__, job], env=environment, check=True)
        return Timing(*pickle.loads(job.read_bytes()))


def report(work, ratio, target=None, at_most=False, detail=""):
    """Print one ratio, and whether it meets its target."""
    verdict = ""
    if target is not None:
        is_met = ratio <= target if at_most else ratio >= target
        verdict = f"{'met' if is_met else 'MISSED'}: at {'most' if at_most else 'least'} {target}"
    print(f"{work:58} {ratio:8.2f}x  {verdict:22} {detail}", flush=True)


def _contend(job):
    module, name, arguments, repeats = pickle.loads(job.read_bytes())
    contender = getattr(__import__(module), name)
    first, (action, answer) = timed(lambda: ((action := contender(*arguments)), action()))
    repeated = best(action, repeats) if repeats else first
    job.write_bytes(pickle.dumps((first, repeated, getattr(action, "read", lambda x: x)(answer))))


if __name__ == "__main__":
    _contend(Path(sys.argv[1]))
