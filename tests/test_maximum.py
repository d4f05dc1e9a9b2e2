"""`MAP` where a climb stalls: it goes on to the mode, or says that it did not."""

import dppl_runtime as rt
import numpy as np
import pyro
import pytest

from support import near
from warned import doubted

WAITS = [1.3, 1.9, 2.0, 3.4]
ONSET = f"""let onset = assume (Gaussian 0. 10.) in let rate = assume (Gamma 2. 1.) in
iter (lam x. observe (x - onset) (Exponential rate)) {WAITS}; (onset, rate)"""
PAIR = "let a = assume (Gaussian 1. 1.) in let b = assume (Gaussian 2. 1.) in"


def assert_mode(source, mode, tolerance=1e-5, **options):
    result, messages = doubted(source, rt.MAP(**options))
    assert near(result.mean, mode, tolerance), result.mean
    assert not messages


def test_a_wall_that_the_data_set(engine):
    assert_mode(ONSET, (1.3, 5 / (1 + sum(WAITS) - 4 * 1.3)))


def test_a_wall_for_each_of_many_draws():
    source = """let m = assume (Gaussian 0. 1.) in
    create 12 (lam i. let x = assume (Gaussian m 1.) in
      observe (3. - int2float i / 20. - x) (Exponential 5.); x); m"""
    assert_mode(source, (3 - np.arange(12) / 20).sum() / 13)


def test_a_drop():
    source = f"{PAIR} observe b (Gaussian a 1.); logWeight (if a > 0.5 then -9. else 0.); (a, b)"
    assert_mode(source, (0.5, 1.25))


def test_kinks_shrink_as_in_the_lasso():
    ys = np.linspace(-3, 3, 14)
    source = f"""map (lam y. let b = assume (Laplace 0. 1.) in observe y (Gaussian b 1.); b)
    {ys.tolist()}"""
    assert_mode(source, (np.sign(ys) * np.maximum(np.abs(ys) - 1, 0)).tolist())


@pytest.mark.parametrize(
    "edge",
    [
        "observe (0. - a - 2. * b) (Exponential 1e-9)",
        "logWeight (-50. * absf (a + 2. * b))",
    ],
)
def test_a_slanted_edge_is_reported(edge):
    (message,) = doubted(f"{PAIR} {edge}; (a, b)", rt.MAP())[1]
    assert "may not have converged" in message and "a = " in message


@pytest.mark.parametrize(
    ("prior", "start", "mode"),
    [
        ("Uniform -2. 4.", 4.0, 0.5),
        ("Uniform -2. 4.", -2.0, 0.5),
        ("Uniform -2. 4.", 4 - 1e-9, 0.5),
        ("HalfNormal 1.", 0.0, 0.25),
        ("Exponential 0.25", 1e-200, 0.25),
    ],
)
def test_a_start_on_a_bound(prior, start, mode):
    source = f"let k = assume ({prior}) in observe 0.5 (Gaussian k 1.); k"
    assert_mode(source, mode, init={"k": start})


def test_a_start_in_a_trough():
    source = "let x = assume (Gaussian 0. 1.) in observe 4.5 (Gaussian (x * x) 1.); absf x"
    assert_mode(source, 2, init={"x": 0.0})


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-7])
def test_a_narrow_ridge_is_no_edge(width):
    assert_mode(f"{PAIR} observe 0. (Gaussian (a + 2. * b - 5.) {width}); (a, b)", (1, 2))


@pytest.mark.parametrize("width", [1e-6, 1e-8, 1e-10, 1e-12, 1e-17])
@pytest.mark.parametrize(
    ("tie", "mode"),
    [("a + b - 1.", (0, 1)), ("4. * (a * a + b * b) - 5.", (0.5, 1)), ("a - 0.3", (0.3, 2))],
)
def test_a_ridge_is_followed_or_reported(tie, mode, width):
    for seed in range(4):
        pyro.set_rng_seed(seed)
        result, messages = doubted(
            f"{PAIR} observe 0. (Gaussian ({tie}) {width}); (a, b)", rt.MAP()
        )
        assert any("converged" in message for message in messages) or near(result.mean, mode, 1e-5)


def test_a_narrow_peak_beside_a_bound_is_no_ridge():
    source = """let a = assume (Gaussian 0. 1e3) in let b = assume (Gaussian 0. 1e3) in
    observe 1. (Gaussian (a + b) 5e-3); observe 3. (Gaussian (a + 2. * b) 5e-3);
    (a, b, assume (Exponential 1.))"""
    assert_mode(source, (-1, 2, 0))
