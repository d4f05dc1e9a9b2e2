"""`interpolate`, look-ups and search loops, alone and inside a right-hand side."""

import dppl_runtime as rt
import numpy as np
import pytest
import torch
from dppl_runtime.fused import drivers

from support import failure, module, near, posterior, quietly, rejection, run

LINE = """
let line = lam ts. lam ys : [Float]. lam t. interpolate ts ys t
let slope = lam ts. lam ys. diff1P (line ts ys)
"""


def test_against_numpy():
    m, ts, ys = module(LINE), [0.0, 1.0, 3.0], [2.0, -1.0, 5.0]
    points = [-1.0, 0.0, 0.5, 1.0, 2.9, 3.0, 7.0]
    assert near([m.line(ts, ys, t) for t in points], np.interp(points, ts, ys).tolist())
    assert near(
        m.line(ts, ys, torch.tensor(points, dtype=torch.float64)).tolist(),
        np.interp(points, ts, ys).tolist(),
    )
    assert near([m.slope(ts, ys, t) for t in points], [0, -3, -3, 3, 3, 0, 0])
    assert near(run("interpolate [0., 2.] [(1., [2.]), (3., [6.])] 0.5"), (1.5, [3]))
    assert run("interpolate [1.] [4.] 0.") == 4


def test_derivatives_in_the_points_inside_a_solve(engine):
    got = run("""
    let area = lam (at, top).
      solveode (Dopri5 {}) (lam t. lam y. t * interpolate [0., at, 3.] [0., top, 0.] t) 0. 4. in
    (area (1., 2.), diffP area (1., 2.) (1., 0.), diffP area (1., 2.) (0., 1.))
    """)
    assert near(got, (4, 1, 2), 1e-7)  # the area 1.5 top, times its centre (at + 3) / 3


LOOK_UPS = """
recursive let scan = lam ts. lam t. lam i.
  if i + 1 >= length ts then i else if t < get ts (i + 1) then i else scan ts t (i + 1)
end
recursive let halve = lam ts. lam t. lam low. lam high.
  if high - low <= 1 then low else
    let middle = divi (low + high) 2 in
    if t < get ts middle then halve ts t low middle else halve ts t middle high
end
recursive let walk = lam rows. lam t. lam last.
  match rows with [(at, y)] ++ rest then (if t < at then last else walk rest t y) else last
end
let total = lam ts. lam ys. lam end1. lam lag.
  solveode (Dopri5 {}) (lam now. lam y : Float. let t = now - lag in LOOK_UP) (lag, 0.) end1
let slope = lam ts. lam ys. lam end1. diff1P (lam lag. (total ts ys end1 lag).1)
"""
STAIRS = [
    "get ys (floorfi (maxf t 0.))",
    "get ys (scan ts t 0)",
    "get ys (halve ts t 0 (length ts))",
    "walk (zip ts ys) t 0.",
    "foldl (lam last. lam (at, y). if t < at then last else y) 0. (zip ts ys)",
]


@pytest.mark.parametrize("look_up", STAIRS)
def test_a_search_in_a_right_hand_side(engine, look_up):
    m, ys = module(LOOK_UPS.replace("LOOK_UP", look_up)), [2.0, 7.0, 1.0, 8.0, 3.0]
    ts = list(map(float, range(5)))
    assert near(m.total(ts, ys, 4.0, 0.25)[1], 10 + 0.75 * 8, 1e-7)
    assert near(m.slope(ts, ys, 4.0, 0.25), -8, 1e-7)


@pytest.mark.parametrize(
    ("look_up", "rows"),
    [
        (STAIRS[0], 100_000),
        (STAIRS[1], 2000),
        (STAIRS[2], 100_000),
        ("interpolate ts ys t", 100_000),
    ],
)
def test_a_long_table_needs_no_new_kernel(look_up, rows):
    m, rng = module(LOOK_UPS.replace("LOOK_UP", look_up)), np.random.default_rng(0)
    with rt.settings(engine="fused"):
        m.total(np.arange(10.0), np.ones(10), 5.0, 0.0)
        compiled, ys = drivers.native.cache_info().currsize, rng.random(rows)
        got = m.total(np.arange(float(rows)), ys, rows - 1.0, 0.0)[1]
    assert near(got, np.trapezoid(ys) if "interpolate" in look_up else ys[:-1].sum(), 1e-5)
    assert drivers.native.cache_info().currsize == compiled


@quietly
def test_under_nuts():
    source = """
    let x = assume (Uniform 0. 3.) in
    observe 3. (Gaussian (interpolate [0., 1., 3.] [0., 1., 5.] x) 0.2); x
    """
    with rt.settings(engine="fused"):
        result = posterior(source, rt.NUTS(500, 150))
    assert near((result.mean, result.sd), (2, 0.1), 0.025)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("[0., 2., 2.] [1., 2., 3.]", "rise"),
        ("[0., 1.] [1.]", "2 times and 1 values"),
        ("[] []", "0 times"),
    ],
)
def test_a_bad_table(engine, table, message):
    text = failure(f"solve (lam (t, y).\n interpolate {table} t) 0. 1.")
    assert text.startswith("test.dppl:2: ") and message in text


def test_times_that_do_not_rise_cost_a_run_its_weight():
    with pytest.warns(rt.DpplWarning, match="have to be finite and rise"):
        result = posterior(
            "interpolate [0., assume (Uniform -1. 1.)] [0., 1.] 2.", rt.Importance(2000)
        )
    assert near((np.exp(result.log_evidence), result.mean), (0.5, 1), 0.04)


def test_only_the_values_are_analytic():
    assert near(run("diff1A (lam y. interpolate [0., 2.] [0., y] 1.) 3."), 0.5)
    assert "piecewise" in rejection("diff1A (interpolate [0., 2.] [0., 1.]) 1.")


def test_a_table_whose_entries_carry_derivatives():
    source = """diff1P (lam a. let ys = create 90 (lam i. a * int2float i) in
      solveode (Dopri5 {}) (lam t. lam y. get ys (floorfi t)) 0. 89.) 2."""
    with rt.settings(engine="fused"):
        assert near(run(source), sum(range(89)), 1e-6)
