"""A loop over data is traced once, and means what it means when it is run."""

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.fused import steps
from dppl_runtime.inference.gradient.batches import results_at
from scipy import stats

from densities import agree, in_python, nodes, potential_of
from support import module, near

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")

HEAD = """let normal = lam. let z = assume (Gaussian 0. 1.) in z
let model = lam xs : [Float]. lam ys : [Float]. lam ks : [Int]. lam m : [[Float]].
  lam groups : [[(Float, Float)]]. lam gaps : [Option Float].
  lam rows : [{t : Float, kind : String}].
  let a = assume (Gaussian 0. 1.) in let s = assume (LogNormal 0. 0.5) in
"""
DECAY = "(Dopri5 {rtol = 1e-10, atol = 1e-10}) (lam t. lam y. -k * y)"
ONCE = {
    "rows": "iter (lam (x, y). observe y (Gaussian (a * x) s)) (zip xs ys)",
    "a plate": "plate (lam (x, y). observe y (StudentT 3. (a * x) s)) (zip xs ys); ()",
    "indices": "iter (lam i. observe (get ys i) (Laplace (a * get xs i) s)) (range 1 (length ys))",
    "a look-up": """let b = create 5 (lam. normal ()) in
        iter (lam (k, y). observe y (Gaussian (get b k) s)) (zip ks ys); b""",
    "a look-up by a draw": """let b = map (lam x. a * x) xs in
        iter (lam y. observe y (Gaussian (get b (floorfi (3. * sigmoid (a + y)))) s)) ys""",
    "two draws a row": """map (lam y. let u = normal () in let v = assume (Gamma 2. s) in
        observe y (Gaussian (a + u) v); (u, v)) ys""",
    "a simplex a row": """iter (lam k. let p = assume (Dirichlet [1., s, 2., 1., 1.]) in
        observe k (Categorical p)) ks""",
    "shared weights": """let p = softmax [a, s, 0., 1., 2.] in iter (lam k. observe k
        (Categorical p)) ks""",
    "a branch on data": """iter (lam (x, y). if x > 0. then observe y (Gaussian (log x) s)
        else (if y > 0. then logWeight (a * y) else ())) (zip xs ys)""",
    "a branch on a draw": """iter (lam y. if a > y then observe y (Gaussian a s)
        else observe y (Cauchy 0. s)) ys""",
    "a loop in a branch": "if a > 0. then iter (lam y. observe y (Gaussian a s)) ys else ()",
    "missing values": "iter (lam (x, y). observeSome y (Gaussian (a * x) s)) (zip xs gaps)",
    "imputed values": """map (lam (x, y). let x = match x with Some x then x else normal () in
        let u = normal () in observe y (Gaussian (a * x + u) s); x) (zip gaps ys)""",
    "strings": """iter (lam r. observe r.t (Gaussian (if r.kind == "b" then a else 0.) s)) rows""",
    "ragged": """map (lam own. let u = normal () in
        iter (lam (x, y). observe y (Gaussian (u + a * x) s)) own; u) groups""",
    "ragged draws": """iter (lam own. let u = normal () in
        iter (lam (x, y). observe y (Gaussian (u + normal ()) s)) own) groups""",
    "ragged sums": """iter (lam own. observe 1. (Gaussian (sum (map
        (lam p. a * p.0) own)) s)) groups""",
    "ragged folds": """map (lam own. foldl (lam v. lam (x, y). observe y
        (Gaussian v s); tanh (a * v + x))
        s own) groups""",
    "ragged counts": """iter (lam k. create k (lam j. observe (int2float j)
        (Gaussian a s)); ()) ks""",
    "grouped": """iter (lam own. let u = normal () in iter (lam p. observe p.1 (Gaussian u s)) own)
        (groupBy (lam p. p.0) (mapi (lam i. lam y. (divi i 2, y)) ys))""",
    "a recurrence": """foldl (lam v. lam y. observe y (Gaussian 0.
        (sqrt v)); s + 0.2 * y * y + sigmoid a * v)
        1. ys""",
    "two recurrences": """foldr (lam y. lam (u, v, n). observe y (Gaussian u s); (v, sin
        (a * u + y), n + 1))
        (0., s, 0) ys""",
    "a lag": "foldl (lam before. lam y. observe y (Gaussian (a * before) s); y) 0. ys",
    "a lag that starts empty": """foldl (lam before. lam y. (match before with Some x
        then observe y (Gaussian (a * x) s) else ()); Some y) (None ()) ys; ()""",
    "the best so far": """foldl (lam (n, top, at). lam x.
        if a * x > top then (n + 1, a * x, n) else (n + 1, top, at)) (0, -9., -1) xs""",
    "totals by group": """let step = lam sums. lam (k, y). set sums k (get sums k + a * y) in
        iter (lam x. observe 1. (Gaussian x s)) (foldl step [0., 0., 0., 0., 0.] (zip ks ys))""",
    "a filter in each row": """iter (lam own. observe 1. (Gaussian
        (sum (map (lam p. a * p.0) (filter (lam p. p.1 > 0.) own))) s)) groups""",
    "risk sets": """iter (lam x. logWeight (a * x - logSumExp
        (map (lam u. a * u) (filter (lam u. u >= x) xs)))) xs""",
    "a sort in each row": """iter (lam own. foldl (lam v. lam p. observe p.1 (Gaussian v s);
        a * p.0) 0. (sort (lam p. lam q. floorfi p.0 - floorfi q.0) own); ()) groups""",
    "joined options": """iter (lam y. observeSome y (Gaussian a s))
        (cons (Some 1.) (map (lam y. y) gaps))""",
    "joined strings": """iter (lam r. observe r.t (Gaussian (if r.kind == "b" then a else 0.) s))
        (concat (map (lam r. {r with t = 2. * r.t}) rows) rows)""",
    "an option by a draw": """iter (lam y. match get gaps (floorfi (20. * sigmoid (a + y)))
        with Some x then observe y (Gaussian x s) else ()) ys""",
    "skipped rows that are infinite": """let b = map (lam. normal ()) (head m) in
        let m = zipWith (lam row. lam y. map (lam x. if y > 0. then x else inf) row) m ys in
        iter (lam (row, y). if y > 0. then observe y (Gaussian (dot b row) s) else ())
        (zip m ys)""",
    "a walk": """foldl (lam x. lam y. let x = assume (Gaussian x s) in observe y
        (Gaussian x 1.); x) a ys""",
    "a running sum": """let path = scanl (lam x. lam. x + s * normal ()) a ys in
        iter (lam (y, x). observe y (Gaussian x 1.)) (zip ys (tail path)); path""",
    "a state of the data": """foldl (lam (top, n). lam y.
        (if modi n 3 == 0 then observe top (Gaussian (a + normal ()) s) else ());
        (maxf top y, n + 1)) (0., 0) ys""",
    "a state in a sequence": """let last = foldl (lam p. lam y. map (lam x. tanh
        (a * x + y * sum p)) p)
        (create 17 (lam i. s * int2float i)) ys in logWeight (-dot last last)""",
    "neighbours": """let z = map (lam. normal ()) ys in
        iter (lam (u, v). logWeight (-s * (u - v) * (u - v))) (zip (cons a z) (snoc
        (reverse z) s))""",
    "a matrix": """let b = map (lam. normal ()) (head m) in
        iter (lam (y, x). observe y (Gaussian x s)) (zip ys (matVec m b))""",
    "a product of matrices": """let b = map (lam. create 16 (lam. normal ())) (head m) in
        iter (lam row. observe 0. (Gaussian (dot row row) s)) (matMul m b)""",
    "a transpose": """let u = map (lam x. sin (a * x)) xs in
        iter (lam x. observe x (Gaussian 0. s)) (matVec (transpose m) u)""",
    "moments": """let u = map (lam x. exp (a * x)) xs in observe (mean u) (Gaussian
        (logSumExp u) (s + sd u))""",
    "tails": "iter (lam y. logWeight (logCdf (Gamma (1. + s) s) (exp y))) ys",
    "a derivative": "iter (lam x. observe x (Gaussian (diff1A (lam u. sin (a * u)) x) s)) xs",
    "a root": """iter (lam x. observe x (Gaussian (findRoot
        (lam u. u * u * u + u - a - x) -9. 9.) s)) xs""",
    "a table": "iter (lam x. observe x (Gaussian (interpolate [-1., 0., 2.] [a, s, 1.] x) 1.)) xs",
    "a small matrix a row": """iter (lam (x, y). observe [x, y] (MultivariateGaussian
        (linearSolve [[2., a], [x, 9.]] [1., s]) [[1. + s, 0.5], [0.5, 1.]])) (zip xs ys)""",
    "a solve a row": f"""iter (lam (x, y). let k = s * exp (0.1 * normal ()) in
        observe y (Gaussian (solveode {DECAY} a (1. + absf x)) 1.)) (zip xs ys)""",
    "ragged times": f"""iter (lam own. let k = s * exp (0.1 * normal ()) in
        let states = odeTrace {DECAY} a (mapi (lam i. lam p. int2float i + sigmoid p.0) own) in
        iter (lam (p, y). observe p.1 (Gaussian y 1.)) (zip own states)) groups""",
    "ragged doses": f"""iter (lam own. let k = s * exp (0.1 * normal ()) in
        foldl (lam y. lam p. observe p.1 (Gaussian y 1.); a + solveode {DECAY} y
        (absf p.0)) 1. own; ()) groups""",
}
COVARIANCE = """let k = mapi (lam i. lam u. mapi (lam j. lam v.
    exp (a - s * (u - v) * (u - v)) + (if i == j then s else 0.)) xs) xs in
  let means = map (lam x. a * x) xs in"""
MATRICES = {
    "a normal": "observe ys (MultivariateGaussian means k)",
    "normals": "iter (lam y. observe y (MultivariateGaussian means k)) (transpose m)",
    "a factored normal": "observe ys (MultivariateGaussianCholesky means (cholesky k))",
    "a drawn normal": "observe 1. (Gaussian (sum (assume (MultivariateGaussian means k))) s)",
    "a factor": "observe 1. (Gaussian (dot ys (matVec (cholesky k) (map (lam. normal ()) xs))) s)",
    "a solve": """let skewed = mapi (lam i. lam row. map (lam x. x * int2float (i + 1)) row) k in
        observe 1. (Gaussian (dot ys (linearSolve skewed means)) s)""",
}


def model_of(body, count):
    rng, function = np.random.default_rng(count), module(HEAD + body).model
    xs, ys = rng.normal(size=(2, count))
    ks = np.append([4, 0], rng.integers(5, size=count - 2))
    groups = [rng.normal(size=(k, 2)) for k in ks]
    gaps = [x if k else None for x, k in zip(xs, ks)]
    rows = [{"t": x, "kind": "abcab"[k]} for x, k in zip(xs, ks)]
    data = xs, ys, ks, rng.normal(size=(count, 17)), groups, gaps, rows
    return lambda: function(*data)


def check(body, small, large, tolerance=1e-9):
    potential = potential_of(model_of(body, small))
    assert potential.compiled and nodes(potential) == nodes(potential_of(model_of(body, large)))
    points = 0.3 * np.random.default_rng(1).normal(size=(3, potential.dimension))
    points[:2, 0] = -0.4, 0.4
    assert not potential.compiled(points)[1].any()
    for point in points[:2]:
        assert agree(potential(point), in_python(potential, point), tolerance)
    with guarded(False):
        found = potential.results(points, potential.rng)
        expected, _ = results_at(potential.rng, potential.model, potential.layout, points, False)
    assert repr(found.samples.outline) == repr(expected.samples.outline)
    assert near(found.samples.values, expected.samples.values, 1e-7)
    assert [x.dtype for x in found.samples.columns] == [x.dtype for x in expected.samples.columns]
    assert list(found.record[2].sites) == list(expected.record[2].sites)
    assert near(found.record[2].values, expected.record[2].values)


@pytest.mark.parametrize("kind", ONCE)
def test_the_graph_does_not_grow_with_the_rows(kind):
    with rt.settings(engine="fused"):
        check(ONCE[kind], 35, 203, 1e-6 if "Dopri5" in ONCE[kind] else 1e-9)


@pytest.mark.parametrize("kind", MATRICES)
def test_operations_on_large_matrices_are_single_nodes(kind):
    body = f"{COVARIANCE} {MATRICES[kind]}"
    check(body, 19, 19 if kind == "a drawn normal" else 40)


@pytest.mark.parametrize("kind", ["a look-up", "a branch on a draw", "ragged", "tails", "a root"])
def test_a_loop_that_takes_two_vectors_at_once(kind, monkeypatch):
    monkeypatch.setattr(steps, "_LONG_LOOP", 16)
    check(ONCE[kind], 35, 50)


def test_a_long_series_of_solves():
    body = f"""let k = s in foldl (lam y. lam (x, seen). observe seen (Gaussian y 1.);
        a + solveode {DECAY} y (absf x)) 1. (zip xs ys)"""
    with rt.settings(engine="fused"):
        check(body, 100, 300, 1e-6)


@pytest.mark.parametrize("kind", ["a matrix", "a product of matrices", "a transpose"])
def test_a_sum_of_products_is_a_matrix_product(kind):
    graph = potential_of(model_of(ONCE[kind], 20)).graph.trace.graph
    assert "matmul" in {op for op, _, _ in graph.nodes}


@pytest.mark.parametrize(
    "body",
    [
        "let z = foldl (lam z. lam x. snoc z (a * x + head z)) [s] xs in logWeight (-dot z z)",
        "iter (lam f. logWeight (f s)) (map (lam x. lam u. a * x * u) xs)",
        """recursive let go = lam ys. match ys with [y] ++ rest then observe y
        (Gaussian a s); go rest
        else () in go (map (lam y. y * s) ys)""",
        """foldl (lam p. lam y. observeSome p (Gaussian a s); y) (None ()) gaps;
        observe 1. (Cauchy a s)""",
        """foldl (lam before. lam r. (if r.kind == before.kind then observe r.t (Gaussian a s)
        else ()); r) (head rows) (tail rows); ()""",
        """logWeight (a * int2float (foldl (lam n. lam k. modi
        (n * 6364136223846793005 + k) 1009) 1 ks))""",
    ],
)
def test_a_body_that_cannot_be_traced_once_is_unrolled(body):
    potential = potential_of(model_of(body, 40))
    point = np.array([0.3, -0.2])
    assert potential.compiled and agree(potential(point), in_python(potential, point))


@pytest.mark.parametrize(
    "forecast",
    [
        "sum (create (assume (Poisson 2.)) (lam. assume (Gaussian a 1.)))",
        "map (lam. sum (create (assume (Poisson 1.)) (lam. assume (Exponential s)))) ys",
        "recursive let wait = lam n. if assume (Poisson s) > 1 then n else wait (n + 1) in wait 0",
        "(float2string a, int2string (assume (Poisson 3.)))",
        "(get rows (assume (UniformDiscrete 0 19))).t",
        "get (map (lam r. r.kind) rows) (assume (UniformDiscrete 0 19))",
        "length (filter (lam y. y > assume (Gaussian a 1.)) (map (lam y. y * s) ys))",
        "head (sort (lam x. lam y. x - y) (map (lam x. a * x * x + x) xs))",
    ],
)
def test_a_forecast_that_cannot_be_traced_leaves_the_density_compiled(forecast):
    model = model_of(f"iter (lam y. observe y (Gaussian a s)) ys; {forecast}", 250)
    potential = potential_of(model)
    assert potential.compiled
    assert potential.results(np.zeros((2, potential.dimension)), potential.rng).samples.count == 2


def test_a_process_against_scipy():
    model = module("""let model = lam xs. lam ys. let r = assume (Gaussian 0. 1.) in
      observe ys (MultivariateGaussian (map (lam. r) xs)
        (map (lam u. map (lam v. exp (-absf (u - v) * exp r)) xs) xs))""").model
    xs, ys = np.arange(30.0), np.random.default_rng(0).normal(size=30)
    covariance = np.exp(-np.abs(xs[:, None] - xs) * np.exp(0.2))
    exact = stats.norm.logpdf(0.2) + stats.multivariate_normal.logpdf(ys - 0.2, None, covariance)
    assert near(potential_of(lambda: model(xs, ys))(np.array([0.2]))[0], exact)


@pytest.mark.parametrize("entry", ["if i == j then a else 0.", "if i == j then 1. else a * u"])
def test_a_large_matrix_that_is_no_covariance_has_weight_0(entry):
    body = f"""let k = mapi (lam i. lam u. mapi (lam j. lam. {entry}) xs) xs in
      observe ys (MultivariateGaussian xs k)"""
    assert potential_of(model_of(body, 20))(np.array([-0.001, 0.0]))[0] == -np.inf


def test_an_index_out_of_range_in_one_row_is_reported():
    model = model_of("iter (lam k. observe 1. (Gaussian (get [a, s, a, s] k) 1.)) ks", 50)
    with pytest.raises(rt.DpplError, match="test.dppl:6: index 4 is out of range"):
        rt.infer(model, rt.NUTS(10, 10))


def test_an_undefined_operation_in_one_row_is_found():
    model = model_of("iter (lam k. observe 1. (Gaussian (a / int2float k) s)) ks", 50)
    with pytest.warns(rt.DpplWarning, match="test.dppl:6: a division by 0"):
        rt.infer(model, rt.NUTS(300, 100))
