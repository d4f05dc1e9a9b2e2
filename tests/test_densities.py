"""What the gradient methods compile, and which draws they leave for afterwards."""

import math

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.inference.gradient.potential import Potential
from scipy import stats

from support import module, near, posterior, quietly

pytestmark = pytest.mark.filterwarnings("error:.*cannot be compiled")
DRAWS = "let a = assume (Gaussian 0. 1.) in let b = assume (Gaussian 0. 1.) in\n"
PDF = stats.norm.logpdf


def potential_of(model, **options):
    return Potential(np.random.default_rng(0), model, "NUTS", **options)


BRANCHING = {
    """iter (lam y. if a > y then observe y (Gaussian a 2.) else observe y (Gaussian b 1.))
      [0., 1.]""": (lambda a, b: sum(PDF(y, a, 2) if a > y else PDF(y, b) for y in (0, 1))),
    """let f = lam x. observe 1. (Gaussian x 1.);
      if x > 0. then observe 2. (Gaussian x 1.); (if b > x then logWeight b else ()); x
      else logWeight (2. * x); 3. in
    observe (f a) (Gaussian b 1.)""": lambda a, b: (
        PDF(1, a) + (PDF(2, a) + b * (b > a) + PDF(a, b) if a > 0 else 2 * a + PDF(3, b))
    ),
    """recursive let go = lam n. lam x. if n == 0 then () else
      observe x (Gaussian b 1.); (if x > 0. then go (n - 1) (x - 1.) else go (n - 1) (x + 0.5)) in
    go 2 a""": lambda a, b: PDF(a, b) + PDF(a - 1 if a > 0 else a + 0.5, b),
    "if a > 0. then observe 1. (Gaussian 0. a) else ()": lambda a, b: PDF(1, 0, a) if a > 0 else 0,
    """if a > 0. then observe 1. (Gaussian (solve (lam (t, y). -y) b 1.) 1.) else ()""": (
        lambda a, b: PDF(1, b / math.e) * (a > 0)
    ),
}


@pytest.mark.parametrize("body", BRANCHING)
def test_a_function_that_observes_and_branches_is_compiled(body):
    def exact(point):
        return BRANCHING[body](*point) + PDF(point).sum()

    potential = potential_of(module(f"let model = lam. {DRAWS}{body}").model)
    assert potential.compiled
    for point in np.random.default_rng(1).normal(0.3, 1.2, (20, 2)):
        density, gradient = potential(point)
        slopes = [(exact(point + h) - exact(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
        assert near(density, exact(point), 1e-8) and near(gradient.tolist(), slopes, 1e-5)


def test_both_branches_may_make_the_same_draw():
    source = """let a = assume (Gaussian 0. 1.) in
    let pick = lam d. let x = assume d in x in
    let x = if a > 0. then pick (Gamma 3. 1.) else pick (Gamma 2. 1.) in
    let c = assume (Gaussian 1. 1.) in (x, c)"""
    assert near(posterior(source, rt.NUTS(8000)).mean, (2.5, 1), 0.1)


def test_rows_need_no_more_code():
    from dppl_runtime.fused import instructions

    m, rng = module("""
    let model = lam rows. let a = assume (Gaussian 0. 1.) in let b = assume (Gaussian 0. 1.) in
      iter (lam (x, y). if a > y then observe y (Gaussian (a + b * x) 1.) else ()) rows
    """), np.random.default_rng(0)  # fmt: skip
    sizes, point = [], np.array([0.3, 0.5])
    for count in (1100, 60_000):  # both take two vectors at once
        x, y = rows = rng.normal(size=(2, count))
        data = list(map(tuple, rows.T.tolist()))
        potential = potential_of(lambda: m.model(data))  # noqa: B023
        exact = PDF(point).sum() + PDF(y, 0.3 + 0.5 * x)[y < 0.3].sum()
        assert potential(point)[0] == pytest.approx(exact)
        sizes.append((len(potential.compiled.machine.program), len(instructions._loops)))
    assert sizes[0] == sizes[1]


def test_many_points_share_the_lanes_of_a_solve():
    m = module(f"""let model = lam. {DRAWS}
    observe 1. (Gaussian (solveode (RK4 {{stepSize = 0.5}}) (lam t. lam y. 2. * a * t) b 1.) 1.)""")
    points = np.random.default_rng(0).normal(size=(45, 2))
    for engine in ("fused", "torchdiffeq"):
        with rt.settings(engine=engine), guarded():
            priors, likelihoods = potential_of(m.model, has_gradient=False).parts(points)
        assert np.allclose(priors, PDF(points).sum(1))
        assert np.allclose(likelihoods, PDF(1, points.sum(1)))


def test_what_cannot_be_compiled_is_said_once():
    source = """let mu = assume (Gaussian 0. 1.) in
    let ys = create (if mu > 9. then 2 else 1) (lam. 2.) in
    iter (lam y. observe y (Gaussian mu 1.)) ys; mu"""
    with pytest.warns(rt.DpplWarning) as caught:
        result = posterior(source, rt.NUTS(300, 100, chains=2))
    (message,) = [str(warning.message) for warning in caught]
    assert (
        message.startswith("test.dppl:2: `NUTS` runs") and "compiled, because a length" in message
    )
    assert near((result.mean, result.sd), (1, 0.5**0.5), 0.1)


RATE = "let rate = assume (Gamma 2. 1.) in"  # with a count of 6, its posterior is Gamma 8 0.5
COUNTING = "recursive let count = lam p. if assume (Bernoulli p) then 0. else 1. + count p in"
AFTERWARDS = {
    "int2float (assume (Poisson rate))": (4, 6),
    "assume (Gaussian (int2float (assume (Poisson rate))) 1.)": (4, 7),
    "foldl addf 0. (create (assume (Poisson rate)) (lam. assume (Exponential 1.)))": (4, 10),
    f"{COUNTING} count (1. / (1. + rate))": (4, 24),
    "let w = assume (Wiener ()) in w rate": (0, 4),
    "if rate > 4. then assume (Gaussian 0. 1.) else 0.": (0, stats.gamma(8, scale=0.5).sf(4)),
}


@pytest.mark.parametrize("method", [rt.NUTS(6000), rt.TemperedSMC(6000)], ids=["NUTS", "SMC"])
@pytest.mark.parametrize("value", AFTERWARDS)
def test_a_draw_on_which_no_weight_depends(value, method):
    mean, variance = AFTERWARDS[value]
    result = posterior(f"{RATE} observe 6 (Poisson rate); {value}", method)
    assert abs(result.mean - mean) < 0.1 * variance**0.5
    assert result.sd**2 == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("value", list(AFTERWARDS)[:4])
def test_such_a_draw_may_come_before_the_weights(value):
    source = f"{RATE} let value = ({value}) in observe 6 (Poisson rate); value"
    assert near(posterior(source, rt.NUTS(2000)).mean, 4, 0.5)


def test_a_model_with_nothing_to_move_is_refused():
    with pytest.raises(rt.DpplError, match="the draw `count` is discrete"):
        posterior("let count = assume (Poisson 3.) in count", rt.NUTS())


def test_a_draw_that_only_the_posterior_reaches():
    source = (
        f"{DRAWS} observe 30. (Gaussian a 1.); if a > 10. then assume (Gaussian 7. 0.1) else 0."
    )
    assert near(posterior(source, rt.NUTS(150, 50)).mean, 7, 0.05)


@quietly
@pytest.mark.parametrize("method", [rt.NUTS(100, 50), rt.SVI(150, 100), rt.MAP()])
def test_on_the_reference_engine_and_under_the_other_methods(method):
    with rt.settings(engine="torchdiffeq"):
        source = f"{RATE} observe 6 (Poisson rate); (rate, assume (Poisson 1000.))"
        assert near(np.divide(posterior(source, method).mean, (4, 1000)).tolist(), [1, 1], 0.15)


@pytest.mark.parametrize(
    ("body", "blamed"),
    [
        ("let k = assume (Poisson 3.) in observe 1. (Gaussian a (int2float k + 1.))", "k` is disc"),
        (
            """let n = assume (Poisson 3.) in let wild = assume (Bernoulli 1e-9) in
            observe 1. (Gaussian a (if wild then 9. else 1.))""",
            "wild` is discrete",
        ),
        (
            """let k = assume (Poisson 3.) in let x = assume (Gaussian (int2float k) 1.) in
            observe 1. (Gaussian x 1.)""",
            "k` is discrete",
        ),
        (
            "if a > 0. then let x = assume (Gaussian 0. 1.) in logWeight x else ()",
            "x` happens in some runs only",
        ),
        (
            """let k = assume (Poisson 3.) in observe 30. (Gaussian a 1.);
            if a > 10. then logWeight (int2float k) else ()""",
            "a weight depends on `k`",
        ),
    ],
)
def test_a_draw_on_which_a_weight_depends_is_refused(body, blamed):
    with pytest.raises(rt.DpplError, match=blamed):
        posterior(DRAWS + body, rt.NUTS(50, 50))
