"""Special functions, matrices and the prelude, on each kind of number."""

import math

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from scipy import linalg, special

import dppl2pyro
from support import ROOT, failure, module, near, posterior, quietly, rejection, run, types

# Each with SciPy's function, and its first two derivatives.
FUNCTIONS = {
    "log1p": (special.log1p, lambda x: 1 / (1 + x), lambda x: -1 / (1 + x) ** 2),
    "expm1": (special.expm1, np.exp, np.exp),
    "sigmoid": (
        special.expit,
        lambda x: special.expit(x) * special.expit(-x),
        lambda x: -special.expit(x) * special.expit(-x) * np.tanh(x / 2),
    ),
    "logit": (special.logit, lambda x: 1 / (x - x * x), lambda x: (2 * x - 1) / (x - x * x) ** 2),
    "erf": (
        special.erf,
        lambda x: 2 * np.exp(-x * x) / math.sqrt(math.pi),
        lambda x: -4 * x * np.exp(-x * x) / math.sqrt(math.pi),
    ),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x), lambda x: -2 * x / (1 + x * x) ** 2),
    "logGamma": (special.gammaln, special.digamma, lambda x: special.polygamma(1, x)),
    "(lam x. logSumExp [x, 0., negf inf])": (
        lambda x: np.logaddexp(x, 0),
        special.expit,
        lambda x: special.expit(x) * special.expit(-x),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_and_their_derivatives(name, engine):
    m = module(f"""
    let all3 = lam x. [{name} x, diff1A {name} x, diff1A (diff1A {name}) x]
    let solved = lam x. solveode (EF {{stepSize = 1.}}) (lam. lam. all3 x) [0., 0., 0.] 1.
    """)
    xs = np.array([1e-20, 0.3, *([0.999] if "log" in name else [-50.0, 0.0, 20.0])])
    expected = pytest.approx(np.array([f(xs) for f in FUNCTIONS[name]]).T, rel=1e-7, abs=1e-15)
    assert np.array([m.solved(x) for x in xs]) == expected
    assert torch.stack(m.all3(torch.tensor(xs)), 1).numpy() == expected


def test_extreme_and_undefined_arguments():
    found = run(
        "[sigmoid 800., diff1A sigmoid -800., expm1 800., logSumExp [], logSumExp [inf, 1.]]"
    )
    assert found == [1, 0, math.inf, -math.inf, math.inf]
    assert run("[log1p -1., logit 1., logGamma -2., diff1A logit 2.]") == [0, 0, 0, 0]
    assert run("(diff1A expm1 -50., log1p 1e-300)") == pytest.approx((math.exp(-50), 1e-300), abs=0)


MATRICES = """
let at = lam a. lam b. lam k. zipWith (zipWith (lam x. lam y. x + k * y)) a b
let results = lam m.
  foldl concat (linearSolve m (head m)) (concat (matrixExp m) (cholesky (matMul m (transpose m))))
let solution = lam m. linearSolve m (map (lam. 1.) m)
let f = lam a. lam b. lam k. let m = at a b k in concat (solution m) (results m)
let slopes = lam a. lam b. lam k. [f a b k, diff1A (f a b) k, diff1A (diff1A (f a b)) k]
let solved = lam a. lam b. lam k.
  solveode (EF {stepSize = 1.}) (lam. lam. slopes a b k) (map (map (lam. 0.)) (slopes a b k)) 1.
let model = lam a. lam b. lam. let k = assume (Uniform 0. 2.) in (k, f a b k)
"""


def matrix_results(a, b, k):
    m = a + k * b
    solutions = [np.linalg.solve(m, right) for right in (np.ones(len(m)), m[0])]
    return np.concatenate([*solutions, linalg.expm(m).ravel(), np.linalg.cholesky(m @ m.T).ravel()])


@pytest.mark.parametrize("size", [1, 3, 5])
def test_matrices_with_two_derivatives_and_in_a_batch(size):
    m, (a, b) = module(MATRICES), np.random.default_rng(1).normal(size=(2, size, size))
    a[0, 0] = -0.5 * b[0, 0] * (size > 1)  # no pivot there
    below, here, above = (matrix_results(a, b, 0.5 + step) for step in (-1e-4, 0, 1e-4))
    expected = np.array([here, (above - below) / 2e-4, (above - 2 * here + below) / 1e-8])
    assert m.f(a, b, 0.5) == pytest.approx(here, rel=1e-10, abs=1e-12)
    assert np.array(m.slopes(a, b, 0.5)) == pytest.approx(expected, rel=1e-3, abs=1e-4)
    if size == 3:
        with rt.settings(engine="fused"):
            assert np.array(m.solved(a, b, 0.5)) == pytest.approx(expected, rel=1e-3, abs=1e-4)
    for k, found in rt.infer(lambda: m.model(a, b), rt.Importance(12)).samples:
        assert found == pytest.approx(matrix_results(a, b, k), rel=1e-7, abs=1e-9)


def test_the_exponential_of_a_stiff_system_keeps_its_small_entries():
    found = run("matrixExp [[-300., 0.], [300., -0.5]]")
    slow = math.exp(-0.5)
    expected = [[math.exp(-300), 0], [300 / 299.5 * slow, slow]]
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-11, abs=0)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("cholesky [[1., 2.], [2., 1.]]", "positive definite"),
        ("linearSolve [[1., 2.], [2., 4.]] [1., 1.]", "singular"),
        ("linearSolve [[1.]] [1., 1.]", "1 rows, but 2 numbers"),
        ("matrixExp [[1., 2.]]", "needs a square matrix"),
        ("matVec [[1., 2.]] [1.]", "equal lengths, but got 2 and 1"),
        ("transpose [[1], [2, 3]]", "differ in length"),
        ("get [1, 2] 2", "indices count from 0, so the last is 1"),
    ],
)
def test_failures_name_the_line_of_the_program(source, message):
    assert (text := failure(f"\n{source}")).startswith("test.dppl:2: ")
    assert message in text


def test_sequences():
    assert run("(sum [1, 2], sum [], zip3 [1] ['a'] [true], filter (lti 1) [3, 1, 2])") == (
        3, 0, [(1, "a", True)], [3, 2],
    )  # fmt: skip
    rows = "[(2., 'a'), (1., 'b'), (2., 'c'), (1., 'd')]"
    assert run(f"map (lam r. r.1) (sort (lam a. lam b. a.0 - b.0) {rows})") == "bdac"
    assert run("groupBy (lam n. modi n 3) [5, 3, 2, 6, 1]") == [[5, 2], [3, 6], [1]]
    assert run("""groupBy (lam s. s) ["ab", "", ['a', 'b'], []]""") == [["ab", "ab"], ["", ""]]
    assert "only piecewise" in rejection("diff1A (lam x. sort subf [x, 1.]) 0.")
    assert "`sort subf xs`" in rejection("sort [2., 1.]")


def test_sequences_that_differ_by_particle():
    result = posterior(
        """
        let xs = create 3 (lam. assume (Uniform 0. 1.)) in
        (sort subf xs, length (filter (ltf 0.5) xs), length (groupBy (lam x. floorfi (2. * x)) xs))
        """,
        rt.Importance(4000),
    )
    assert near(result.mean, ([0.25, 0.5, 0.75], 1.5, 1.75), 0.04)


def test_sequences_and_matrices_in_a_ragged_plate():
    m = module("""
    let f = lam xs.
      let k = sum xs + head (sort subf xs) + logSumExp (filter (ltf 0.) xs) in
      let a = [[k, 1.], [1., 3.]] in
      int2float (length (groupBy floorfi xs)) + head (linearSolve a (head (matrixExp (cholesky a))))
    let model = lam rows. plate (lam xs. logWeight (f xs)) rows
    """)
    rows = [[2.0, 0.5], [1.0], [3.0, -1.0], [0.2, 0.4, 0.1]]
    assert near(pyro.poutine.trace(m.model).get_trace(rows).log_prob_sum(), sum(map(m.f, rows)))


@quietly
def test_matrices_under_nuts(engine):
    source = """
    let k = assume (Gaussian 0. 1.) in
    let row = head (matrixExp [[k, 1.], [0., k]]) in
    let grown = head (linearSolve (cholesky [[4., k * 0.], [0., 1.]]) row) in
    observe 2. (Gaussian (log (2. * grown)) 0.5);
    k
    """
    assert near(posterior(source, rt.NUTS(samples=100, warmup=40)).mean, 1.6, 0.25)


def test_the_prelude_reaches_only_modules_that_use_it():
    assert "def dot" in dppl2pyro.transpile("matVec [[1.]] [2.]")
    plain = dppl2pyro.transpile("let dot = 1. in dot")
    assert "def dot" not in plain
    assert "Option" not in plain
    assert run("let dot = lam. lam. 0. in matVec [[3.]] [2.]") == [6.0]


def test_the_manual_has_the_types_of_the_prelude():
    manual = (ROOT / "docs" / "builtins.md").read_text(encoding="utf-8")
    names = ["sum", "dot", "zip3", "transpose", "matVec", "matMul"]
    found = types(f"({', '.join(names)})")
    assert [name for name in names if f"| `{name}` | `{found[name]}` |" not in manual] == []
