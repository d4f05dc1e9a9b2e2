"""Undefined operations and solver error are reported where the posterior has weight."""

import itertools
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from dppl_runtime.inference.audit import checks, reruns
from scipy import stats

from support import module, near, run
from warned import doubted

METHODS = [
    rt.Importance(10_000),
    rt.BPF(5000),
    rt.APF(5000),
    rt.LightweightMCMC(4000),
    rt.TraceMCMC(4000),
    rt.NaiveMCMC(5000),
    rt.PIMH(300, particles=10),
    rt.NUTS(400, 100),
    rt.SVI(200, 3000),
]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
DECAY = """let level = lam k. solveode (METHOD) (lam t. lam y. -k * y) 1. 2.
mexpr let k = assume (Uniform 0.2 1.5) in observe 0.135 (Gaussian (level k) 0.01); k"""


def share(message):
    return int(re.search(r"about (\d+)%", message)[1]) / 100


@each_method
def test_the_line_and_the_share_of_an_undefined_operation(method):
    source = """let x = assume (Gaussian 0. 1.) in
    observe 1. (Gaussian x 1.);
    let safe = if x > 0. then sqrt x else 1. in
    safe + log x"""
    (message,) = doubted(source, method)[1]
    assert message.startswith("test.dppl:4: `log` of a number that is not positive")
    assert "`maxf" in message
    assert near(share(message), stats.norm.cdf(0, 0.5, 0.5**0.5), 0.13)


@pytest.mark.parametrize(
    ("expression", "word"),
    [
        ("1. / (x - x)", "division"),
        ("sqrt x", "`sqrt`"),
        ("pow x 0.5", "`pow`"),
        ("pow (x - x) -1.", "`pow`"),
        ("assume (Gaussian (log x) 1.); 1.", "`log`"),
        ("if log x < -5. then 1. else 0.", "`log`"),
        ("solve (lam (t, y). -sqrt y) x 0.1", "`sqrt`"),
        ("solve (lam (t, y). y / maxf x 0.) 1. 0.1", "division"),
        ("plate (lam y. observe y (Gaussian (log x) 1.)) [0.1, 0.2]; x", "`log`"),
        ("diff1A (lam a. a * log x) 1.", "`log`"),
        ("expectation (infer (Importance {particles = 3}) (lam. log x))", "`log`"),
    ],
)
def test_each_kind_wherever_it_stands(engine, expression, word):
    _, messages = doubted(f"let x = assume (Gaussian 0. 1.) in\n{expression}", rt.Importance(200))
    assert [m for m in messages if m.startswith("test.dppl:2") and word in m and "undefined" in m]


@pytest.mark.parametrize(
    "expression",
    [
        "if x > 0. then log x else 0.",
        "sqrt (maxf x 0.) + pow (maxf x 0.) 0.5 + pow x 2.",
        "let p = maxf x 0. in p * log p",
        "weight (if x > 0. then 1. else 0.); log x",
        "observe 5. (Gaussian (x + 5. * minf (absf x / x) 1.) 2.); log x",
        "solve (lam (t, y). if y > 0. then -0.01 * y * sqrt y else 0.) x 0.1",
    ],
)
def test_no_warning_if_it_is_guarded_or_has_no_weight(engine, expression):
    assert doubted(f"let x = assume (Gaussian 0. 1.) in {expression}", rt.Importance(2000))[1] == []


def test_each_line_has_its_own_share():
    source = "let x = assume (Uniform 0. 1.) in\nlet a = log (x - 0.2) in\na + sqrt (x - 0.7)"
    first, second = doubted(source, rt.Importance(20_000))[1]
    assert (first[:11], second[:11]) == ("test.dppl:2", "test.dppl:3")
    assert near([share(first), share(second)], [0.2, 0.7], 0.1)


@each_method
def test_a_step_that_is_too_long(method):
    _, messages = doubted(DECAY.replace("METHOD", "EF {stepSize = 0.1}"), method)
    (message,) = [m for m in messages if "solver's error" in m]
    assert message.startswith("test.dppl:1") and "smaller `stepSize`" in message
    k = np.linspace(0.2, 1.5, 5000)
    coarse, fine = (stats.norm.pdf(0.135, (1 - k * h) ** round(2 / h), 0.01) for h in (0.1, 0.05))
    assert near(share(message), abs(coarse / coarse.sum() - fine / fine.sum()).sum() / 2, 0.09)


@pytest.mark.parametrize("solver", ["EF {stepSize = 0.001}", "RK4 {stepSize = 0.1}", "Dopri5 {}"])
def test_a_solver_that_is_good_enough(solver):
    assert doubted(DECAY.replace("METHOD", solver), rt.Importance(5000))[1] == []


def test_the_solve_that_matters_is_named():
    source = """let swing = lam t. lam (x, v). (v, -400. * x) in
    let fine = solveode (Dopri5 {}) swing (1., 0.) 0.1 in
    let loose = solveode (Dopri5 {rtol = 0.03, atol = 0.03}) swing (1., 0.) 10. in
    let a = assume (Gaussian 0. 1.) in
    observe 0.5 (Gaussian (a + fine.0 + loose.0) 0.1); a"""
    (message,) = [m for m in doubted(source, rt.Importance(5000))[1] if "solver" in m]
    assert message.startswith("test.dppl:3") and "`rtol`" in message


def test_a_forecast_that_no_weight_depends_on():
    source = "solveode (EF {stepSize = 0.5}) (lam t. lam y. y) (assume (Gaussian 1. 0.01)) 1."
    (message,) = doubted(source, rt.Importance(5000))[1]
    means = re.search(r"from ([\d.]+) to ([\d.]+)", message).groups()
    assert near([float(mean) for mean in means], [1.5**2, 1.25**4], 0.02)


def test_a_long_series_of_solves_is_cut_short(monkeypatch):
    monkeypatch.setattr(checks, "_LONG", 0)
    monkeypatch.setattr(checks, "_PART_OF_THE_TIME", 0)
    solves, method_for = [], reruns.Rerun.method_for
    monkeypatch.setattr(reruns.Rerun, "method_for", lambda *a: solves.append(1) or method_for(*a))
    source = """foldl (lam x. lam i.
      let x = assume (Gaussian (solveode (EF {stepSize = 1.}) (lam t. lam y. 1. - y) x 1.) 0.3) in
      observe 1. (Gaussian x 1.); x) 0. (create 100 (lam i. i))"""
    assert "solver's error" in doubted(source, rt.BPF(1000))[1][0]
    assert len(solves) < 60


def test_it_leaves_the_seed_alone_and_can_be_switched_off():
    def after(audit):
        pyro.set_rng_seed(3)
        with rt.settings(audit=audit):
            result, messages = doubted("log (assume (Gaussian 0. 1.))", rt.Importance(100))
        return result.samples, torch.rand(()).item(), len(messages)

    on, off = after(True), after(False)
    assert on[:2] == off[:2]
    assert (on[2], off[2]) == (1, 0)


def test_no_effect_happens_twice(folder, capsys):
    source = """
    let count = ref 0 in
    infer (Importance {particles = 20}) (lam.
      modref count (addi (deref count) 1);
      print "x";
      writeFile "log" (concat (if fileExists "log" then readFile "log" else "") "y");
      solveode (EF {stepSize = 1.}) (lam t. lam y. y) (assume (Gaussian 1. 0.01)) 2.);
    deref count"""
    with pytest.warns(rt.DpplWarning, match="solver's error"):
        assert run("mexpr" + source, "test.mc") == 20
    assert capsys.readouterr().out == "x" * 20
    assert (folder / "log").read_text() == "y" * 20


def test_a_model_that_differs_from_itself_is_not_accused():
    m = module("let model = lam. let x = assume (Gaussian 0. 1.) in log x")
    clock = itertools.count()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rt.infer(lambda: (next(clock), m.model()), rt.Importance(100))
    assert next(clock) > 1 and not caught


def test_on_an_executor_and_around_a_python_function(capsys):
    m = module("let model = lam shift. log (assume (Gaussian shift 1.))")
    recording = warnings.catch_warnings(record=True)
    with ThreadPoolExecutor(1) as pool, rt.settings(executor=pool), recording as caught:
        warnings.simplefilter("always")
        rt.infer(lambda: print("run") or m.model(0.0), rt.Importance(20_000))
    assert [near(share(str(warning.message)), 0.5, 0.12) for warning in caught] == [True]
    assert capsys.readouterr().out == "run\n" * 3


@pytest.mark.parametrize(
    ("mean", "is_guarded"),
    [
        ("if x > 0. then 2. * log x + 1. else 0.", True),
        ("if x > 0. then sqrt x / maxf x 0. else x", True),
        ("if x > -0.5 then 2. * log x + 1. else 0.", False),
        ("if x > -0.5 then sqrt x else 0.", False),
        ("if log x < -1. then 3. else 0.", False),
        ("if x > 0. || i > 8 then log x else 0.", False),
    ],
)
def test_a_filter_is_rerun_only_if_a_guard_lets_something_through(monkeypatch, mean, is_guarded):
    trials, trial = [], checks.Trial
    monkeypatch.setattr(checks, "Trial", lambda *given: trials.append(1) or trial(*given))
    source = f"""iter (lam i. let x = assume (Gaussian 0. 1.) in
      observe 0.5 (Gaussian ({mean}) 2.)) (create 10 (lam i. i))"""
    said = "".join(doubted(source, rt.BPF(1000))[1])
    assert ("undefined" not in said, not trials) == (is_guarded, is_guarded)
