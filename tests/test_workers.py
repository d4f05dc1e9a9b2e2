"""Processes and a Dask cluster on loopback give the result of a run in one process."""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import dppl_runtime as rt
import pyro
import pytest
from distributed import LocalCluster

import dppl2pyro
from support import python, quietly

SOURCE = """
type Side con Left : Float -> Side con Right : () -> Side
let prior = infer (Importance {particles = 50}) (lam. assume (Gaussian 0. 1.))
let model = lam.
  let x = assume prior + assume (Gaussian 0. 1.) in
  observe 1. (Gaussian x 1.);
  if x < 0. then Left x else Right ()
let smooth = lam. let x = assume (Gaussian 0. 1.) in observe 1. (Gaussian x 1.); x
let failing = lam. get [1.] (assume (Poisson 1.))
"""
SLOW = """
mexpr
let x = assume (Gaussian 0. 1.) in
(if fileExists "busy" then () else writeFile "busy" "");
observe 1. (Gaussian x 1.);
x
"""
SLOW_RUN = [
    "run",
    "slow.mc",
    "--seed",
    1,
    "--method",
    "TraceMCMC",
    "--iterations",
    8000,
    "--chains",
    4,
]


@pytest.fixture
def results(folder, monkeypatch):
    """Runs some inferences of a module whose file no worker can find."""
    (folder / "gone.py").write_text(dppl2pyro.transpile(SOURCE, "gone.dppl"))
    code = compile((folder / "gone.py").read_text(), str(folder / "gone.py"), "exec")
    (folder / "gone.py").unlink()

    def run(executor):
        m = importlib.util.module_from_spec(importlib.machinery.ModuleSpec("gone", None))
        monkeypatch.setitem(sys.modules, "gone", m)
        exec(code, vars(m))  # noqa: S102
        pyro.set_rng_seed(4)
        with rt.settings(executor=executor):
            with pytest.raises(rt.DpplError, match="gone.dppl:9: index"):
                rt.infer(m.failing)
            found = [
                rt.infer(m.model, rt.Importance(20_000)),
                rt.infer(m.model, rt.TraceMCMC(50, chains=3)),
            ]
            found.append(rt.infer(m.smooth, rt.NUTS(10, 10, chains=2)))
        assert all(isinstance(side, m.Left | m.Right) for side in found[0].samples[:50])
        return [(result.samples, result.log_weights.tolist()) for result in found]

    return run


@quietly
def test_any_executor(results):
    alone = results(None)
    with ThreadPoolExecutor(3) as threads:
        assert results(threads) == alone
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert results(processes) == alone


def kill_one_when_busy(folder, process_ids):
    killed = []

    def watch():
        deadline = time.monotonic() + 200
        while not (folder / "busy").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        killed.append(process_ids()[0])
        os.kill(killed[0], signal.SIGKILL)

    threading.Thread(target=watch, daemon=True).start()
    return killed


@pytest.fixture
def expected(cli, folder):
    (folder / "slow.mc").write_text(SLOW)
    result = cli(*SLOW_RUN)
    (folder / "busy").unlink()
    assert result[0] == 0
    return result


def test_jobs_with_a_worker_killed(cli, folder, expected):
    before = set(multiprocessing.active_children())
    killed = kill_one_when_busy(
        folder, lambda: [p.pid for p in set(multiprocessing.active_children()) - before]
    )
    assert cli(*SLOW_RUN, "--jobs", 2) == expected
    assert killed


def local_cluster(workers, **scheduler):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", **scheduler},
    )


def test_a_cluster_with_a_worker_killed(cli, folder, expected):
    with local_cluster(2) as cluster:
        killed = kill_one_when_busy(
            folder, lambda: [nanny.pid for nanny in cluster.workers.values()]
        )
        assert cli(*SLOW_RUN, "--scheduler", cluster.scheduler_address)[:2] == expected[:2]
    assert killed


def test_a_cluster_that_gives_up_is_an_error():
    with (
        local_cluster(1, allowed_failures=0) as cluster,
        cluster.get_client() as client,
        rt.settings(executor=client.get_executor(pure=False)),
        pytest.raises(rt.DpplError, match="died, and the cluster gave up"),
    ):
        rt.infer(lambda: os._exit(1), rt.Importance(1))


DEEP = """
type List con Nil : () -> List con Cons : (Float, List) -> List
let chain = lam n. foldl (lam rest. lam x. Cons (x, rest)) (Nil ()) (create n (lam. 1.))
recursive let total = lam sum. lam list.
  match list with Cons (x, rest) then total (sum + x) rest else sum
end
let there = lam n. let list = chain n in
  expectation (infer (Importance {particles = 1}) (lam. total 0. list))
let back = lam n. infer (Importance {particles = 1}) (lam. chain n)
"""
ON_SMALL_STACKS = """
import threading
from concurrent.futures import ThreadPoolExecutor
import dppl2pyro, dppl_runtime as rt

def main():
    m = dppl2pyro.load("deep.dppl")
    with ThreadPoolExecutor(1) as worker, rt.settings(executor=worker):
        print(m.there(100_000))
        link, length = m.back(100_000).samples[0], 0
        while isinstance(link, m.Cons):
            link, length = link.value[1], length + 1
        print(length)
        nest = ()
        for _ in range(1_000_000):
            nest = (nest,)
        try:
            rt.infer(lambda: len(nest))
        except rt.DpplError as error:
            print("nested too deeply" in str(error))

threading.stack_size(2**20)
ThreadPoolExecutor(1).submit(main).result()
"""


def test_deep_values_travel_on_small_stacks(folder):
    (folder / "deep.dppl").write_text(DEEP)
    done = python("-c", ON_SMALL_STACKS)
    assert (done.returncode, done.stdout.split()) == (0, ["100000.0", "100000", "True"])


def test_a_task_that_the_executor_drops_is_an_error():
    class Dropping(Executor):
        def submit(self, *arguments):
            future = Future()
            future.cancel()
            return future

    with rt.settings(executor=Dropping()), pytest.raises(rt.DpplError, match="was shut down"):
        rt.infer(lambda: 1.0)
