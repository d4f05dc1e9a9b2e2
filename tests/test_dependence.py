"""Which draws a weight depends on is read from the graph. Enumeration is the judge."""

import itertools

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.structure.trace import ModelTrace
from pyro import poutine
from scipy import stats

from densities import potential_of
from support import module, near, posterior

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")

COINS = "c0", "c1", "c2"


def random_model(rng):
    """Numbers flow from coins, one of them rare, through loops, branches and draws to a weight."""
    names, lines = ["a", "a"], ["let a = assume (Gaussian 0. 1.) in"]
    lines += [f"let {c} = assume (Bernoulli {p}) in" for c, p in zip(COINS, (0.5, 0.5, 1e-9))]
    for name in (f"v{number}" for number in range(6)):
        x, y, coin = *rng.choice(names, 2), rng.choice(COINS)
        forms = [
            f"{x} + sin {y}",
            f"if {coin} then {x} + 1. else {y}",
            f"if a > 30. && {coin} then {x} + 1. else {x}",
            f"assume (Gaussian {x} 1.)",
            f"foldl (lam v. lam x. 0.5 * v + x * {x}) {y} [1., 2., 3.]",
            f"(foldl (lam (u, v). lam x. (u + x * {x}, v * {y})) (0., 1.) [1., 2., 3.]).0",
            f"sum (map (lam i. get [{x}, 2. * {x}] i) [0, 1, 1])",
        ]
        lines.append(f"let {name} = {rng.choice(forms)} in")
        names.append(name)
    x, y = rng.choice(names[3:], 2)
    weight = rng.choice(
        [f"observe 1. (Gaussian {x} 1.)", f"if {x} > {y} + 0.5 then logWeight a else ()"]
    )
    return "\n".join(["let model = lam.", *lines, f"({weight}); {names[-1]}"])


def terms(model, names, values):
    """The log densities of the weights and of the draws with these names, for each set of coins."""
    found = []
    for coins in itertools.product((0.0, 1.0), repeat=len(COINS)):
        trace = poutine.trace(
            poutine.condition(model, values | dict(zip(COINS, coins)))
        ).get_trace()
        trace.compute_log_prob()
        sites = [site for name, site in trace.nodes.items() if name in {"obs", "weight", *names}]
        found.append(sum(site["log_prob_sum"].item() for site in sites))
    return found


def test_against_enumeration(monkeypatch, request):
    monkeypatch.setattr(ModelTrace, "shortest", 2)
    rng, refused = np.random.default_rng(0), 0
    count = (request.config.getoption("--programs") or 1200) // 20
    for _ in range(count):
        model = module(source := random_model(rng)).model
        drawn = [f"v{number}" for number in range(6)]
        points = [
            dict(zip(["a", *drawn], [a, *rng.normal(size=6).tolist()])) for a in (-1.0, 0.3, 31.0)
        ]
        try:
            moved = [slot.name for slot in potential_of(model).layout.sites]
        except rt.DpplError as error:
            assert "a weight depends on `c" in str(error), source
            refused += 1
            # A weight under a comparison may depend on a coin only away from these points.
            is_shown = any(np.ptp(terms(model, drawn, point)) for point in points)
            assert is_shown or "logWeight" in source, source
        else:
            assert not any(np.ptp(terms(model, moved, point)) for point in points), source
    assert 0.2 * count < refused < 0.8 * count


def test_a_refusal_names_the_draw_and_the_weight():
    source = """let level = assume (Gaussian 0. 5.) in
    let day = assume (Geometric 1e-9) in
    iteri (lam t. lam y.
      observe y (Gaussian (if t >= day then level + 10. else level) 1.))
      (create 50 (lam. 0.)); level"""
    with pytest.raises(rt.DpplError, match="^test.dppl:2: .*`day` is discrete.* at test.dppl:4"):
        posterior(source, rt.NUTS())


def test_what_cannot_be_proved_is_refused():
    source = """let a = assume (Gaussian 0. 1.) in let n = assume (Poisson 3.) in
    iter (lam y. observe y (Gaussian a 1.)) (create n (lam. 0.)); a"""
    with pytest.raises(rt.DpplError, match="`n` is discrete"):
        posterior(source, rt.NUTS())
    source = """let a = assume (Gaussian 0. 1.) in print "";
    observe 1. (Gaussian a 1.); assume (Poisson 3.)"""
    with pytest.raises(
        rt.DpplError, match="^test.dppl:2: .*may depend.* at test.dppl:1, because it prints"
    ):
        posterior(source, rt.NUTS())


TREE = """type Tree in con Leaf : () -> Tree in con Fork : (Tree, Tree) -> Tree in
recursive let grow = lam p. if assume (Bernoulli p) then Fork (grow p, grow p) else Leaf () in"""


@pytest.mark.parametrize(
    ("forecast", "mean"),
    [
        (f"{TREE} match grow (0.4 * sigmoid a) with Leaf _ then 0. else 1.", 0.24),
        ("let (n, x) = assume (Empirical [(0., (1, 2.)), (0., (2, 4.))]) in x", 3),
        ("int2float (get (assume (Multinomial 4 [0.25, 0.75])) 1)", 3),
        ("sum (if assume (Bernoulli 0.5) then [a, 1.] else [3.])", 2.25),
        ("sum (map (lam y. int2float (assume (Poisson y))) (create 30 (lam. 0.1)))", 3),
        (
            "let w = assume (Wiener ()) in solveode (EF {stepSize = 0.5}) (lam t. lam y. w t) a 1.",
            0.5,
        ),
    ],
)
def test_a_forecast_that_cannot_be_traced_leaves_the_density_compiled(forecast, mean):
    source = f"""let a = assume (Gaussian 0. 1.) in let ahead = ({forecast}) in
    observe 1. (Gaussian a 1.); (a, ahead)"""
    assert near(posterior(source, rt.NUTS(3000)).mean, (0.5, mean), 0.13)


def test_a_forecast_beside_a_callers_function():
    model = module("""let model = lam f : Float -> Float. let a = assume (Gaussian 0. 1.) in
      observe 2. (Gaussian (f a) 1.); (a, assume (Poisson 50.))""").model
    with pytest.warns(rt.DpplWarning, match="cannot be compiled"):
        found = rt.infer(lambda: model(lambda x: 2 * x), rt.MAP())
    assert near(found.mean[0], 0.8, 1e-5) and stats.poisson(50).pmf(found.mean[1]) > 1e-6
