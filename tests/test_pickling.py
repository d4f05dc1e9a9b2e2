"""What `load` gives can be sent to another process with plain `pickle`."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import dppl_runtime as rt
import pytest
import torch
from pyro.infer import MCMC, NUTS

import dppl2pyro
from support import python

SOURCE = """type Side con Left : Float -> Side con Right : () -> Side
let scale = foldl (lam a. lam b. a + b) 0. [1., 2.]
let size = lam side. match side with Left x then scale * x else 0.
let nth = lam i. get [1.] i
let side = lam. Left (assume (Gaussian 0. 1.))
let model = lam y. let x = assume (Gaussian 0. 1.) in observe y (Gaussian x 1.); x
"""
ELSEWHERE = """
import pickle, sys
left, size, nth = pickle.load(open("sent", "rb"))
print(size(left))
try:
    nth(4)
except Exception as error:
    print(error)
print("dppl2pyro" in sys.modules)
pickle.dump((type(left)(5.0), size), open("returned", "wb"))
"""


@pytest.fixture
def m(folder):
    (folder / "m.dppl").write_text(SOURCE)
    return dppl2pyro.load("m.dppl")


def test_functions_and_variants_go_there_and_back(m, folder):
    again = dppl2pyro.load("m.dppl")
    with ThreadPoolExecutor(1) as worker, rt.settings(executor=worker):  # sends classes by value
        assert isinstance(rt.infer(m.side, rt.Importance(3)).samples[0], m.Left)
    (folder / "m.dppl").unlink()
    (folder / "sent").write_bytes(pickle.dumps((m.Left(2.0), m.size, m.nth)))
    value, error, has_compiler = python("-c", ELSEWHERE).stdout.splitlines()
    assert (value, has_compiler) == ("6.0", "False")
    assert error.startswith("m.dppl:4: index")
    left, size = pickle.loads((folder / "returned").read_bytes())
    assert type(left) is m.Left and size is m.size
    assert pickle.loads(pickle.dumps(again.size)) is again.size is not m.size


def test_a_saved_posterior_of_variants_pickles(m):
    rt.Empirical([(0.0, m.Left(1.0))]).save("p.json")
    (left,) = pickle.loads(pickle.dumps(rt.Posterior.load("p.json"))).samples
    assert isinstance(left, m.Left) and left.value == 1


def test_pyro_runs_chains_in_spawned_processes(m, monkeypatch):
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 3)  # or Pyro goes one by one
    chains = MCMC(NUTS(m.model), 150, 50, num_chains=2, mp_context="spawn", disable_progbar=True)
    assert type(chains.sampler).__name__ == "_MultiSampler"
    chains.run(torch.tensor(4.0))
    draws = chains.get_samples(group_by_chain=True)["x"]
    assert draws.shape == (2, 150)
    assert float(draws.mean()) == pytest.approx(2, abs=0.35)
