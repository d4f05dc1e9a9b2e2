"""`solveUntil` and `odeJumps`, against closed forms."""

import math

import dppl_runtime as rt
import pytest
import torch

from support import failure, module, near, posterior, quietly, rejection, run, types

BALL = """
let fall = lam g. lam t. lam (x, v). (v, -g)
let height = lam t. lam (x, v). x
"""


@pytest.mark.parametrize("method", ["Dopri5 {}", "Stiff {}", "RK4 {stepSize = 0.3}"])
def test_an_event_time_and_its_derivatives(engine, method):
    m = module(f"""{BALL}
    let lands = lam g. solveUntil ({method}) (fall g) (1., (8., 0.)) 9. height
    let time = lam g. (lands g).0
    let slopes = lam g. (diff1P lands g, diff1P (diff1P time) g)
    """)
    g = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    assert near(m.lands(4.0), (3, (0, -8)))
    assert near(m.slopes(4.0), ((-0.25, (0, -1)), 3 / 32))
    (slope,) = torch.autograd.grad(m.time(g), g, create_graph=True)
    assert near((slope, torch.autograd.grad(slope, g)[0]), (-0.25, 3 / 32))


def test_a_third_derivative_and_no_event(engine):
    got = run("""
    let until = lam level. lam t1.
      solveUntil (Dopri5 {maxStep = 1.}) (lam t. lam y. y) (0., 1.) t1 (lam t. lam y. y - level) in
    (diff1P (diff1P (diff1P (lam level. (until level 9.).0))) 2., diff1P (until 9.) 1.)
    """)
    assert near(got, (0.25, (1, math.e)), 1e-6)


def test_each_particle_has_its_own_event(engine):
    m = module(
        f"{BALL}\nlet time = lam g. (solveUntil (Dopri5 {{}}) (fall g) (0., (8., 0.)) 5. height).0"
    )
    assert near(m.time(torch.tensor([0.01, 1.0, 4.0, 16.0])).tolist(), [5, 4, 2, 1])


def test_a_zero_at_the_start_does_not_count(engine):
    got = run("""
    let next = lam start. solveUntil (Dopri5 {})
      (lam t. lam (x, v). (v, -x)) start 99. (lam t. lam y. y.0) in
    ((next (0., (0., 1.))).0, (next (0., (0., -1.))).0, (next (next (next (0., (1., 0.))))).0)
    """)
    assert near(got, (math.pi, math.pi, 2.5 * math.pi), 1e-6)


def test_an_event_function_that_jumps_over_zero(engine):
    got = run("""
    diff1P (lam a. (solveUntil (Dopri5 {}) (lam t. lam y. a) (0., 0.) 9.
      (lam t. lam y. if y < 1. then -1. else 1.)).0) 2.
    """)
    assert near(got, -0.25)


BOUNCING = f"""{BALL}
recursive let bounce = lam start. lam t1.
  let (t, (x, v)) = solveUntil (Dopri5 {{}}) (fall 2.) start t1 height in
  if t < t1 then bounce (t, (x, -0.5 * v)) t1 else x
end
mexpr bounce (0., (1., 0.)) """


def test_a_ball_bounces_until_its_bounces_are_endless(engine):
    assert near(run(BOUNCING + "2.25"), 1 / 16)
    assert "test.dppl:6: the solve failed at the time 2.99" in (message := failure(BOUNCING + "4."))
    assert "endlessly" in message


@pytest.mark.parametrize(("floor", "kept"), [(1, 0.5), (-7.3, 0.01), (1e6, 0.3)])
@pytest.mark.parametrize("method", ["Dopri5 {}", "Stiff {}", "RK4 {}"])
def test_a_ball_falls_through_no_floor(floor, kept, method):
    source = f"""{BALL}
    recursive let bounce = lam start. lam t1.
      let (t, (x, v)) = solveUntil ({method}) (fall 2.) start t1 (lam t. lam y. y.0 - ({floor})) in
      if t < t1 then bounce (t, (x, -{kept} * v)) t1 else x - ({floor})
    end
    mexpr bounce (0., (1. + ({floor}), 0.)) """
    with rt.settings(engine="fused"):
        assert near(run(f"{source} {1 + kept}"), kept**2, 1e-8)
        assert "endlessly" in failure(f"{source} 4.")


def test_a_start_that_touches_zero_up_to_rounding_is_no_bounce(engine):
    until = "solveUntil (Dopri5 {}) (fall 2.) (0., (0., cos (pi / 2.))) 3. height"
    assert near(run(f"{BALL}\nmexpr {until}"), (3, (-9, -6)))


def test_switches_that_come_endlessly():
    slope = "lam t. lam y. if sin (1. / (1. - t)) > 0. then 1. else -1."
    assert "endlessly" in failure(f"solveode (Dopri5 {{stepLimit = 50000}}) ({slope}) 0. 2.")


DOSES = """
let levels = lam (lag, other, dose).
  odeJumps (METHOD) (lam t. lam y. -0.5 * y) (0., 1.)
    [(2. + lag, lam y. y + dose), (lag, lam y. y + dose), (other, lam y. 3. * y)] [0., 1., 2.5, 4.]
let slopes = lam p. diffP levels p (1., 0., 0.5)
"""


def dosed(lag, other, dose):
    def level(t):
        parts = [(1.0, 0 * lag - 1e-9), (dose, lag), (dose, lag + 2)]
        return sum(
            size * (-0.5 * (t - at)).exp() * (at < t) * (1 + 2 * ((at <= other) & (other < t)))
            for size, at in parts
        )

    return torch.stack([level(t) for t in (0.0, 1.0, 2.5, 4.0)])


@pytest.mark.parametrize("method", ["Dopri5 {}", "RK4 {stepSize = 0.1}"])
def test_jumps_whose_order_differs_by_particle(engine, method):
    m = module(DOSES.replace("METHOD", method))
    point = tuple(torch.tensor([[0.3, 1.2, 2.2, 1.0], [0.5, 0.9, 3.0, 7.0], [2.0] * 4]).double())
    direction = tuple(torch.full((4,), x).double() for x in (1, 0, 0.5))
    values, slopes = torch.func.jvp(dosed, point, direction)
    assert torch.allclose(torch.stack(m.levels(point)), values, atol=1e-5)
    assert torch.allclose(torch.stack(m.slopes(point)), slopes, atol=1e-5)
    assert near(m.levels((0.3, 0.5, 2.0)), values[:, 0].tolist(), 1e-5)


def test_jumps_at_one_time_keep_their_order_and_follow_the_report():
    got = run("""
    let still = odeJumps (EF {}) (lam t. lam y. 0.) (1., 1.) in
    (still [(2., lam y. y + 1.), (1., lam y. y + 5.), (2., lam y. y * 10.)] [1., 2., 3.],
      still [] [4.])
    """)
    assert near(got, ([1, 6, 70], [1]))


def test_times_that_differ_by_rounding_are_one_time():
    got = run("""
    let still = odeJumps (EF {}) (lam t. lam y. 0.) in
    let add = lam t. (t, lam y. y + 1.) in
    let grown = lam p. odeJumps (RK4 {}) (lam t. lam y. y) (0., 1.) [add 0.3] [0.1 + p, 1.] in
    (still (0., 1.) [add (0.1 + 0.2), (0.3, lam y. y * 10.)] [0.3, 0.1 + 0.2, 0.3 + 1e-12],
     still (0.1 + 0.2, 1.) [add 0.3] [0.3, 1.],
     still (0., 1.) [add (foldl addf 0. (create 100 (lam. 0.1)))] [10., 11.],
     diff1P grown 0.2)
    """)
    assert near(got, ([1, 1, 20], [1, 2], [1, 2], [math.exp(0.3), 0]), 1e-6)


@quietly
@pytest.mark.parametrize("second", ["2. + lag", "assume (Uniform 1. 3.)"])
def test_under_nuts(second):
    source = f"""
    let lag = assume (Uniform 0. 2.) in
    let jumps = [(lag, lam y. y + 1.), ({second}, lam y. y)] in
    let y = get (odeJumps (Dopri5 {{}}) (lam t. lam y. y) (0., 0.) jumps [1.5, 3.]) 1 in
    let (t, _) = solveUntil (Dopri5 {{}}) (lam t. lam y. y) (0., 1.) 9. (lam t. lam z. z - y) in
    observe 1.8 (Gaussian t 0.1);
    lag
    """
    with rt.settings(engine="fused"):
        result = posterior(source, rt.NUTS(500, 150))
    assert near((result.mean, result.sd), (1.2, 0.1), 0.025)


def test_a_jump_before_the_start():
    solve = "odeJumps (EF {{}}) (lam t. lam y. 0.) (0., 1.) [({}, lam y. y)] [1.]"
    assert "test.dppl:1: a jump of `odeJumps` comes before the start" in failure(
        solve.format("-1.")
    )
    with pytest.warns(rt.DpplWarning, match="comes before the start"):
        result = posterior(solve.format("assume (Uniform -1. 3.)"), rt.Importance(2000))
    assert near(math.exp(result.log_evidence), 0.75, 0.04)


def test_types():
    found = types("""
    let stop = lam a. lam b. lam c.
      solveUntil (Dopri5 {}) (lam t. lam (x, y). (a, b)) (0., (0., 0.)) 9. (lam t. lam y. y.0 - c)
    let dosed = lam at. lam dose. odeJumps (EF {})
      (lam t. lam y. y) (0., 0.) [(at, lam y. y + dose)] [1.]
    """)
    assert found["stop"] == "FloatP -> FloatA -> FloatP -> (FloatP, (FloatP, FloatA))"
    assert found["dosed"] == "FloatP -> FloatA -> [FloatA]"
    path = "let w = assume (Wiener ()) in diff1P (lam a. "
    assert "Wiener" in rejection(
        path + "(solveUntil (EF {}) (lam t. lam y. w t) (0., 0.) 1. (lam t. lam y. t - a)).1) 0.5"
    )
    assert "deterministic" in rejection(
        "odeJumps (EF {}) (lam t. lam y. y) (0., 0.) [(1., lam y. assume (Gaussian y 1.))] [2.]"
    )
