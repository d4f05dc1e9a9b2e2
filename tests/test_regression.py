"""Exact links, ordered values, and the small helpers of regression."""

import math
import pickle

import dppl_runtime as rt
import mpmath
import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats
from torch.distributions import biject_to

import dppl2pyro
from densities import potential_of
from support import failure, module, near, posterior, rejection, run, types


def log_p(x):
    return -mpmath.log1p(mpmath.exp(-x))


# What is observed, the distribution around its link, the link, and the log mass.
LINKS = [
    ("false", "Bernoulli", "sigmoid x", lambda x: log_p(-x)),
    ("true", "Bernoulli", "sigmoid x", log_p),
    ("1", "Binomial 3", "sigmoid x", lambda x: mpmath.log(3) + log_p(x) + 2 * log_p(-x)),
    ("2", "Poisson", "exp (x / 30. - 800.)", lambda x: 2 * (x / 30 - 800) - mpmath.log(2)),
    ("0", "Categorical", "softmax [0., x]", lambda x: log_p(-x)),
]
POINTS = [-900.0, -37.0, 0.0, 0.7, 37.0, 900.0]
each_link = pytest.mark.parametrize(("seen", "family", "link", "exact"), LINKS)


def tensor(x):
    return torch.tensor(x, dtype=torch.float64, requires_grad=True)


@each_link
def test_a_link_is_exact_on_floats_in_batches_and_under_pyro(seen, family, link, exact):
    m = module(f"""
    let score = lam x. logDensity ({family} ({link})) {seen}
    let model = lam x. let p = {link} in iter (lam y. observe y ({family} p)) [{seen}]
    let batched = lam x. lam. model (get [x, x] (assume (UniformDiscrete 0 1)))
    """)
    expected = [float(exact(x)) for x in POINTS]
    assert near([m.score(x) for x in POINTS], expected)
    fits = [rt.infer(lambda x=x: m.batched(x), rt.Importance(500)) for x in POINTS]
    assert near([fit.log_evidence for fit in fits], expected)
    for x, wanted in zip(map(tensor, POINTS), expected):
        density = poutine.trace(m.model).get_trace(x).log_prob_sum()
        slope = torch.autograd.grad(density, x)
        assert near((density, slope), (wanted, float(mpmath.diff(exact, x.item()))))


@each_link
def test_a_number_remembers_the_argument_of_its_link(seen, family, link, exact):
    m = module(f"""
    let link = lam x. {link}
    let score = lam x. logDensity ({family} (link x)) {seen}
    let batched = lam x. lam. logWeight (score (get [x, x] (assume (UniformDiscrete 0 1))))
    """)
    expected = [float(exact(x)) for x in POINTS]
    assert near([m.score(x) for x in POINTS], expected)
    fits = [rt.infer(lambda x=x: m.batched(x), rt.Importance(500)) for x in POINTS]
    assert near([fit.log_evidence for fit in fits], expected)
    for x in map(tensor, POINTS):
        slope = torch.autograd.grad(density := m.score(x), x)
        assert near((density, slope), (exact(x.item()), mpmath.diff(exact, x.item())))


# For each family a plain parameter, and the probability of what is observed under it.
PLAIN = {
    "Bernoulli": ("0.5", 0.5),
    "Binomial 3": ("0.5", 3 / 8),
    "Poisson": ("1.", 0.5 / math.e),
    "Categorical": ("[1., 3.]", 0.25),
}
JOINS = {
    "a branch": "choose x",
    "an index": "get [plain, linked x] (if x > -1000. then 1 else 0)",
    "a mixture": "Mixture [1., 2.] [choose x, choose x]",
}


@each_link
@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
@pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")
def test_a_link_joins_a_plain_parameter(seen, family, link, exact, join):
    m = module(f"""
    let plain = {family} {PLAIN[family][0]}
    let linked = lam x. {family} ({link})
    let choose = lam x. if x > -1000. then linked x else plain
    let model = lam. let x = assume (Flat (-inf) inf) in observe {seen} ({join})
    let batched = lam xs. lam.
      let x = get xs (assume (UniformDiscrete 0 (length xs - 1))) in (x, logDensity ({join}) {seen})
    """)
    scores = {x: (exact(x), mpmath.diff(exact, x)) for x in POINTS}
    scores[-2000.0] = math.log(PLAIN[family][1]), 0
    potential = potential_of(m.model)
    assert potential.compiled
    for x, expected in scores.items():
        assert near(potential(np.array([x]))[0], expected[0])
        assert near(potential(np.array([x]))[1][0], expected[1])
    for x, score in rt.infer(lambda: m.batched(list(scores)), rt.Importance(200)).samples:
        assert near(score, scores[x][0])


def test_draws_means_and_tails_of_a_join():
    m = module("""
    let count = lam x. if x > 0. then Poisson (exp x) else Poisson 5.
    let label = lam x. if x > 0. then Categorical (softmax [0., x]) else Categorical [3., 1.]
    let model = lam. let x = get [-1., 1.] (assume (UniformDiscrete 0 1)) in
      (x, assume (count x), assume (label x), expectation (count x), logCdf (count x) 0)
    """)
    rows = np.array(rt.infer(m.model, rt.Importance(20_000)).samples)
    for x, rate, p in [(-1, 5, 0.25), (1, math.e, 1 / (1 + math.exp(-1)))]:
        assert near(rows[rows[:, 0] == x].mean(0).tolist(), [x, rate, p, rate, -rate], 0.08)
    coin = rt.where(torch.tensor([True, False]), rt.Bernoulli(logits=900.0), rt.Bernoulli(0.25))
    twin = poutine.trace(lambda: pyro.sample("coin", coin._for_site())).get_trace().nodes["coin"]
    assert near(twin["fn"].log_prob(torch.zeros(2)).tolist(), [-900, math.log(0.75)])
    assert near(twin["fn"].probs.tolist(), [1, 0.25]) and twin["value"][0] == 1
    assert repr(rt.Bernoulli(0.25)) == "Bernoulli 0.25"


def test_equal_probabilities_do_not_share_an_argument():
    source = """
    let chance = lam high. match high with true then sigmoid 5000. else sigmoid 40. in
    let high = assume (Bernoulli 0.5) in
    let score = logDensity (Bernoulli (chance high)) false in
    score == -inf || score == (if high then -5000. else -40.)
    """
    assert all(posterior(source, rt.Importance(100)).samples)


def test_infinite_arguments():
    scores = run("""
    [logDensity (Bernoulli (sigmoid inf)) true, logDensity (Bernoulli (sigmoid inf)) false,
     logDensity (Binomial 2 (sigmoid (-inf))) 0, logDensity (Binomial 2 (sigmoid inf)) 1,
     logDensity (Poisson (exp (-inf))) 0, logDensity (Poisson (exp (-inf))) 1,
     logDensity (Categorical (softmax [inf, 1.])) 0, logDensity (Categorical (softmax [inf, 1.])) 1,
     logSigmoid inf, logSigmoid (-inf)]
    """)
    assert scores == [0, -math.inf] * 5
    assert run("softmax [inf, 0., -inf, inf]") == [0.5, 0, 0, 0.5]
    assert "`Poisson` needs a rate" in failure("logDensity (Poisson (exp 800.)) 1")
    assert "`Categorical` needs" in failure("logDensity (Categorical (softmax [-inf])) 0")


def test_tails_of_links():
    tails = run("""
    [logCdf (Bernoulli (sigmoid 900.)) false, logCdf (Binomial 3 (sigmoid 50.)) 1,
     logSurvival (Binomial 3 (sigmoid -900.)) 1, logSurvival (Poisson (exp -900.)) 1,
     logSurvival (Categorical (softmax [900., 0., 0.])) 0]
    """)
    two, three = math.log(2), math.log(3)
    assert near(tails, [-900, three - 100, three - 1800, -1800 - two, two - 900])


def test_draws_means_and_twins_of_links():
    source = """
    let x = assume (Uniform 0.999 1.001) in
    (assume (Bernoulli (sigmoid x)), assume (Binomial 3 (sigmoid x)), assume (Poisson (exp x)),
     assume (Categorical (softmax [0., x])))
    """
    p = 1 / (1 + math.exp(-1))
    assert near(posterior(source, rt.Importance(20_000)).mean, [p, 3 * p, math.e, p], 0.05)
    assert near(posterior(source, rt.NaiveMCMC(3000)).mean, [p, 3 * p, math.e, p], 0.15)
    sites = poutine.trace(module(source).main).get_trace().nodes.values()
    _, coin, count, events, choice = [site["fn"] for site in sites if "fn" in site]
    assert isinstance(coin, pyro.distributions.Bernoulli)
    found = [coin.logits, coin.probs, count.probs, events.rate, choice.probs[1]]
    assert near(found, [1, p, p, math.e, p], 0.003)
    assert pickle.loads(pickle.dumps(rt.Bernoulli(logits=1.0))).mean == pytest.approx(p)


def test_generated_code_takes_the_argument_once_and_from_where_it_was():
    source = """
    let model = lam x.
      let p = sigmoid (assume (Gaussian x 1e-9)) in
      let rate = exp x in
      let x = x + 100. in
      let (q, n) = (if x > 0. then (let z = x in sigmoid z) else sigmoid (-x), 2) in
      let later = lam x. observe x (Poisson rate) in
      later n; observe true (Bernoulli p); observe false (Bernoulli q)
    """
    code = dppl2pyro.transpile(source)
    assert "rt.Bernoulli(logits=logit_p)" in code
    assert "rt.sigmoid" not in code and "rt.exp" not in code
    trace = poutine.trace(module(source).model).get_trace(1.0)
    assert trace.stochastic_nodes == ["p_draw"]
    weight = sum(
        trace.nodes[name]["fn"].log_prob(trace.nodes[name]["value"])
        for name in trace.observation_nodes
    )
    assert near(weight, stats.poisson.logpmf(2, math.e) + float(log_p(1)) - 101, 1e-6)


def test_a_closure_keeps_the_link_of_its_own_round():
    scores = run("""
    let make = lam x. let p = sigmoid (2. * x) in (p, lam. logDensity (Bernoulli p) false) in
    let made =
      map (lam x. let p = sigmoid (2. * x) in lam. logDensity (Bernoulli p) false) [20., 30.] in
    (map (lam f. f ()) made, (make 40.).0, (make 40.).1 ())
    """)
    assert near(scores, ([-40, -60], 1, -80))


def test_a_mode_where_the_probability_has_rounded(engine):
    source = """
    let x = assume (Gaussian 60. 1.) in
    observe false (Bernoulli (sigmoid x)); observe 1 (Binomial 3 (sigmoid x));
    observe 0 (Categorical (softmax [0., x])); observe 1 (Poisson (exp (x - 900.))); x
    """
    assert near(posterior(source, rt.MAP()).mean, 57, 1e-4)


ORDERED = [
    ("Gaussian 0. 1.", [-1.5 / math.sqrt(math.pi), 0, 1.5 / math.sqrt(math.pi)]),
    ("Exponential 1.", [1 / 3, 5 / 6, 11 / 6]),
    ("Uniform 1. 5.", [2, 3, 4]),
    ("Truncated (Laplace 0. 1.) (-inf) 0.", [-11 / 6, -5 / 6, -1 / 3]),
]


@pytest.mark.parametrize(("inner", "means"), ORDERED)
def test_order_statistics(inner, means):
    m = module(f"let d = Ordered 3 ({inner}) let model = lam. assume d")
    assert near(rt.infer(m.model, rt.Importance(20_000)).mean, means, 0.04)
    assert near(rt.infer(m.model, rt.NUTS(samples=3000)).mean, means, 0.15)
    draws = m.d.sample((20_000,))
    assert near(draws.mean(0).tolist(), means, 0.04)
    assert m.d.support.check(draws).all() and not m.d.support.check(draws.flip(-1)).any()
    to_rising, z = biject_to(m.d.support), tensor([0.3, -1.0, 2.0])
    jacobian = torch.autograd.functional.jacobian(to_rising, z).slogdet()[1]
    assert near(to_rising.log_abs_det_jacobian(z, to_rising(z)), jacobian)
    assert torch.allclose(to_rising.inv(to_rising(z)), z)


def test_ordered_values_have_a_density_a_start_and_no_formula_for_their_mean():
    score = "logDensity (Ordered 3 (Uniform 0. 2.))"
    assert near(run(f"{score} [0.1, 0.5, 1.9]"), math.log(6 / 8))
    assert run(f"map ({score}) [[0.5, 0.1, 1.], [0., 1., 3.], [0., 1.]]") == [-math.inf] * 3
    assert "no formula" in failure("expectation (Ordered 2 (Gaussian 0. 1.))")
    assert "Dist Int" in rejection("Ordered 2 (Poisson 1.)")
    assert "needs a density" in failure("assume (Ordered 2 (Empirical [(0., 1.)]))")
    m = module("""
    let model = lam.
      let c = assume (Ordered 2 (Flat (-inf) inf)) in
      zipWith (lam c. lam y. observe y (Gaussian c 1.)) c [1., 9.]; c
    """)
    assert near(rt.infer(m.model, rt.MAP(init={"c": [0.0, 1.0]})).mean, [1, 9], 1e-4)


def test_ordered_values_whose_ends_differ_by_particle_and_in_a_plate():
    source = """
    let top = assume (Uniform 2. 4.) in
    plate (lam w. assume (Ordered 2 (Uniform 0. (w * top)))) [1., 2.]
    """
    for method in (rt.Importance(20_000), rt.NUTS(samples=2000)):
        assert near(posterior(source, method).mean, [[1, 2], [2, 4]], 0.2)
    trace = poutine.trace(module(source).main).get_trace()
    top = trace.nodes["top"]["value"].item()
    assert near(trace.log_prob_sum(), math.log(0.5 * 2 / top**2 * 2 / (2 * top) ** 2))


def test_a_normal_given_by_its_factor():
    source = "MultivariateGaussianCholesky [0., 1.] [[2., 0.], [1., 1.]]"
    covariance = [[4, 2], [2, 2]]
    expected = stats.multivariate_normal([0, 1], covariance).logpdf([1, 3])
    assert near(run(f"logDensity ({source}) [1., 3.]"), expected)
    draws = posterior(f"assume ({source})", rt.Importance(20_000)).samples
    assert near(np.cov(np.array(draws).T).tolist(), covariance, 0.15)
    twin = poutine.trace(module(f"assume ({source})").main).get_trace().nodes["draw"]["fn"]
    assert near(twin.covariance_matrix.tolist(), covariance)
    full = "logDensity (MultivariateGaussianCholesky [0., 0.] [[1., 1.], [1., 1.]]) [0., 0.]"
    assert "lower triangle" in failure(full)


def test_small_helpers():
    assert run("(range 1 4, range 3 1, scanl addi 0 [1, 2, 3], scanl addi 5 [])") == (
        [1, 2, 3],
        [],
        [0, 1, 3, 6],
        [5],
    )
    assert near(run("(mean [1., 2., 6.], sd [1e9 + 1., 1e9 + 2., 1e9 + 6.])"), [3, math.sqrt(7)])
    assert "empty" in failure("mean []") and "at least two" in failure("sd [1.]")
    slopes = run(
        "(diff1A logSigmoid 0., diff1A logSigmoid -800., diff1A (lam x. softmax [x, 900.]) 900.)"
    )
    assert near(slopes, (0.5, 1, [0.25, -0.25]))
    own = """
    let range = lam n. create 2 (lam i. i + n)
    let mean = 7.
    mexpr (range 1, mean, sd [0., 2.])
    """
    assert near(run(own), ([1, 2], 7, math.sqrt(2)))
    walk = """
    let k = assume (Poisson 2.) in
    (sum (range k (2 * k)), scanl (lam x. lam. assume (Gaussian (x + 1.) 1.)) 0. [(), ()])
    """
    assert near(posterior(walk, rt.Importance(20_000)).mean, (8, [0, 1, 2]), 0.4)


def test_equality_of_strings_characters_and_booleans():
    assert all(
        run("""
    let same = lam a. lam b. a == b in
    ["ab" == ['a', 'b'], ['a'] != "b", tail "a" == [], 'a' != 'b', (1 < 2) == true,
     (1 < 2) != (2 < 1), same "x" (cons 'x' ""), same 1 1, not (same 0.5 1.), same false false]
    """)
    )
    assert "but `[1.]` is a sequence" in rejection("[1.] == [1.]")
    assert "takes a number" in rejection('"a" < "b"')
    assert "branches on" in rejection(
        "let same = lam a. lam b. a == b in diff1A (lam x. if same x 1. then x else 0.) 1."
    )
    assert types("let f = lam a. a == 1.") == {"f": "FloatP -> Bool"}


def test_strings_that_differ_by_particle_or_by_row():
    drawn = """
    let s = if assume (Bernoulli 0.3) then "ab"
      else (if assume (Bernoulli 0.5) then ['a', 'b'] else "b") in
    (s == "ab", head s != 'a', assume (Bernoulli 0.2) == assume (Bernoulli 0.2))
    """
    assert near(posterior(drawn, rt.Importance(10_000)).mean, [0.65, 0.35, 0.68], 0.03)
    source = """
    let x = assume (Gaussian 0. 1.) in
    plate (lam (arm, y). observe y (Gaussian (if arm == "drug" then x else 0.) 1.))
      [("drug", 2.), ("none", 5.)];
    x
    """
    assert near(posterior(source, rt.MAP()).mean, 1, 1e-5)
    given = poutine.condition(module(source).main, {"x": tensor(1.0)})
    assert near(poutine.trace(given).get_trace().log_prob_sum(), stats.norm.logpdf([1, 1, 5]).sum())


def test_an_unknown_option_of_a_method_is_an_error_of_the_program():
    assert "`MAP` has no option `banana`" in rejection("infer (MAP {banana = 1}) (lam. ())")
