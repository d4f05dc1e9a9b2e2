"""Several threads fit at once, and none sees the state of another."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dppl_runtime as rt
import pyro
import pyro.distributions as dist
import pytest
import torch
from dppl_runtime.context import is_rerun
from dppl_runtime.values.tensors import transform_depth
from pyro import poutine

from support import module, near

MEAN = """let model = lam y.
  let mean = assume (Gaussian 0. 1.) in
  plate (lam y. observe y (Gaussian mean 1.)) [y];
  diff1A (lam x. 0.5 * x * x) mean
"""
PATIENCE = 20


@pytest.fixture(autouse=True)
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    yield
    sys.setswitchinterval(before)
    assert not poutine.runtime._PYRO_STACK


def side_by_side(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


@pytest.mark.parametrize(
    "method",
    [rt.LightweightMCMC(1000), rt.BPF(3000), rt.NUTS(600, 150), rt.SVI(200, 1000)],
    ids=lambda method: type(method).__name__,
)
def test_two_threads_fit_at_once(method):
    model = module(MEAN).model
    means = side_by_side(
        *[lambda y=y: rt.infer(lambda: model(y), method).mean for y in (1.5, -1.5)]
    )
    assert near(means, [0.75, -0.75], 0.2)


def test_threads_that_are_inside_the_same_plate_at_the_same_time():
    meeting = threading.Barrier(2, timeout=PATIENCE)

    def meet():
        if not is_rerun():
            meeting.wait()

    def fit(y):
        def model():
            x = pyro.sample("x", rt.Gaussian(0.0, 1.0))
            with pyro.plate("rows", dim=-1):
                meet()
                pyro.sample("y", rt.Gaussian(x, 1.0), obs=y)
                meet()
            return x

        return rt.infer(model, rt.Importance(4000)).mean

    assert near(side_by_side(lambda: fit(2.0), lambda: fit(-2.0)), [1, -1], 0.1)


def while_paused(pausing, meanwhile):
    """Runs `meanwhile` while another thread is at the place where `pausing` calls its argument."""
    arrived, released = threading.Event(), threading.Event()

    def other():
        assert arrived.wait(PATIENCE)
        try:
            return meanwhile()
        finally:
            released.set()

    return side_by_side(lambda: pausing(lambda: arrived.set() or released.wait(PATIENCE)), other)


def test_a_fit_takes_no_draw_of_another_threads_pyro():
    def fit(pause):
        return rt.infer(lambda: pause() and pyro.sample("x", rt.Gaussian(3.0, 0.01))).mean

    traced = poutine.trace(lambda: pyro.sample("z", dist.Normal(0.0, 1.0)))
    mean, trace = while_paused(fit, traced.get_trace)
    assert near(mean, 3, 0.01) and trace.stochastic_nodes == ["z"]


def test_the_audit_mutes_only_its_own_thread(capsys):
    solved = module("let f = lam k. solve (lam (t, y). -k * y) 1. 0.02").f

    def fit(pause):
        def model():
            if is_rerun():
                print("again")
                warnings.warn("again", stacklevel=1)
                pause()
            return solved(pyro.sample("k", rt.Uniform(0.0, 1.0)))

        rt.infer(model, rt.Importance(50))

    with pytest.warns(UserWarning, match="heard") as caught:
        while_paused(fit, lambda: print("seen") or warnings.warn("heard", stacklevel=1))
    assert capsys.readouterr().out == "seen\n" and len(caught) == 1


def test_a_derivative_does_not_show_in_another_thread():
    def differentiate(pause):
        return rt.diff(lambda x: pause() and torch.square(x), 3.0)

    assert while_paused(differentiate, transform_depth) == [6, 0]


def test_threads_that_share_an_executor():
    model = module(MEAN).model

    def fit(y):
        with rt.settings(executor=workers):
            return rt.infer(lambda: model(y), rt.Importance(10_000)).mean

    with ThreadPoolExecutor(2) as workers:
        assert near(side_by_side(lambda: fit(2.0), lambda: fit(-2.0)), [1, -1], 0.1)
