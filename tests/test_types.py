"""The checker: the paper's terms, the guarantee, and what is inferred."""

import pytest

from support import checked, rejection, types

PATH = "let w = assume (Wiener ()) in\n"

# Each term that sections 3, 4 and 6 of the paper discuss, with the type that it has there.
TYPEABLE = {
    "regression": (
        (
            "infer (lam u : (). let θ = assume (Gaussian 1. 1.) in "
            "observe 2. (Gaussian (3. * θ) 1.); θ)"
        ),
        "Dist FloatN",
    ),
    "its model": ("lam u : (). let θ = assume (Gaussian 1. 1.) in weight θ; θ", "() -> Rnd FloatN"),
    "polynomial": ("let y = lam x : FloatA. x * x + x in diff1A y 2.", "FloatN"),
    "polynomial, piecewise": ("let y = lam x : FloatP. x * x + x in diff1P y 2.", "FloatN"),
    "analytic where piecewise is due": ("diff1P (lam x : FloatA. x * x) 2.", "FloatN"),
    "absolute value": ("diff1P (lam x : FloatP. if x > 0. then x else 0. - x) 2.", "FloatN"),
    "a draw is then constant": (
        "let y = assume (Beta 1. 1.) in diff1A (lam x : FloatA. y) 2.",
        "FloatN",
    ),
    "a path": ("Wiener ()", "Dist (FloatN -> FloatN)"),
    "a path beside an analytic part": (
        "let z = lam (x, y) : (FloatN, FloatA). w x + y in diff1A (lam u : FloatA. z (2., u)) 2.",
        "FloatN",
    ),
    "a branch on a constant": ("lam x : FloatN. if x > 0. then 1. else 2.", "FloatN -> FloatN"),
    "an initial value problem": ("solve (lam (x, y). x - y) 0. 2.", "FloatN"),
    "a draw": ("assume (Gaussian 0. 1.)", "FloatN"),
    "a literal": ("2.", "FloatN"),
    "promotion": ("lam x : FloatN. lam y : FloatA. w (x + 1.) + y", "FloatN -> FloatA -> FloatA"),
    "a modifier for each component": (
        "diffA (lam y : FloatA. (lam x : (FloatN, FloatA). w x.0 + x.1) (0., y)) 1.",
        "FloatA -> FloatA",
    ),
    "solve, restricted": (
        "lam z : (FloatA, FloatA) -> FloatA. lam y0 : FloatA. lam x : FloatP. solve z y0 x",
        "((FloatA, FloatA) -> FloatA) -> FloatA -> FloatP -> FloatA",
    ),
    "a closed body is promoted": ("lam x : FloatA. 1. + 1.", "FloatA -> FloatN"),
    "a closed call is promoted": ("let f = lam x : FloatA. x * x in w (f 2.)", "FloatN"),
    "a closed block is promoted": ("w (let y : FloatA = 2. in y)", "FloatN"),
    "deterministic where random is due": ("infer (lam u : (). 1.)", "Dist FloatN"),
    "densities": (
        "lam a : FloatA. lam p : FloatP. (pdfGaussian a a a, pdfBeta p p p)",
        "FloatA -> FloatP -> (FloatA, FloatP)",
    ),
    "a random ODE": ("solve (lam (x, y) : (FloatN, FloatA). sin (w x) - y) 0. 1.", "FloatN"),
}

UNTYPEABLE = {
    "absolute value, analytic": ("lam x : FloatA. if x > 0. then x else 0. - x", "branches on `x`"),
    "piecewise where analytic is due": ("diff1A (lam x : FloatP. x) 1.", "declared `FloatP`"),
    "a path has no derivative": ("diff1P w 1.", "Wiener path"),
    "nor in a component": (
        "diff1A (lam u : FloatA. (lam x : (FloatN, FloatA). w x.0) (u, 0.)) 1.",
        "FloatN",
    ),
    "a random derivative": ("diff1A (lam x : FloatA. assume (Beta 1. 1.)) 1.", "is random"),
    "a random ODE's right-hand side": ("solve (lam p. assume (Beta 1. 1.)) 0. 1.", "is random"),
    "an analytic end time": ("lam x : FloatA. solve (lam p. 1.) 0. x", "end time"),
    "a differentiable parameter": ("lam x : FloatP. Beta x 1.", "parameter of `Beta`"),
    "a differentiable weight": ("lam x : FloatP. weight x", "weight"),
    "an analytic Beta density": ("lam x : FloatA. pdfBeta 1. 1. x", "piecewise"),
    "an analytic point for diffP": ("lam x : FloatA. diff1P sin x", "piecewise"),
    "random where deterministic is due": (
        "let f : () -> FloatN = lam. assume (Beta 1. 1.) in f",
        "deterministic",
    ),
    "an annotation is enforced": ("let y : FloatA = 2. in w y", "declared `FloatA`"),
    "on results too": (
        "lam x : FloatA. let f : FloatA -> FloatA = lam. 2. in w (f x)",
        "Wiener path",
    ),
    "and in type arguments": (
        (
            "type Opt a in con Has : all a. a -> Opt a in "
            "lam x : FloatA. let o : Opt FloatN = Has x in o"
        ),
        "declared `FloatN`",
    ),
}


@pytest.mark.parametrize("name", TYPEABLE)
def test_typeable(name):
    term, type = TYPEABLE[name]
    assert types(f"{PATH}let term = ({term}) in ()")["term"] == type


@pytest.mark.parametrize("name", UNTYPEABLE)
def test_untypeable(name):
    term, reason = UNTYPEABLE[name]
    assert reason in rejection(PATH + term)


# Each of these hands HOLE on, to end up in a Wiener path.
CARRIERS = [
    "let g = lam. HOLE in g ()",
    "let add = lam a. lam b. a + b in let later = add HOLE in later 1.",
    "let later = mulf HOLE in later 1.",
    "(head {a = [(1., HOLE)]}.a).1",
    "foldl (lam acc. lam y. acc + y) 0. [1., HOLE]",
    "(foldl (lam (a, b). lam. (b, a)) (0., HOLE) [1, 2]).0",
    "foldr (lam y. lam k. lam z. k (z + y)) (lam z. z) [HOLE] 0.",
    "recursive let go = lam n. lam a. lam b. if n == 0 then a else go (n - 1) b a in go 3 0. HOLE",
    "recursive let f = lam n. if n == 0 then HOLE else g (n - 1) let g = lam n. f n in g 2",
    "solve (lam (t, y). y) HOLE 1.",
    "(solve (lam (t, (a, b)). (b, HOLE)) (0., 0.) 1.).0",
    "solve (lam p. 1.) 0. HOLE",
    "(solveode (EF {}) (lam t. lam y. t + y) (HOLE, 0.) 1.).1",
    "head (odeTrace (EF {}) (lam t. lam y. 1.) 0. [HOLE])",
    "diffA sin 1. HOLE",
    "diff1P sin HOLE",
    "diff1A (lam y. y * HOLE) 1.",
    (
        "type L in con Nil : () -> L in con Cons : (Float, L) -> L in "
        "match Cons (0., Cons (HOLE, Nil ())) with Cons (_, Cons (y, _)) then y else 0."
    ),
    "type F in con F : (() -> Float) -> F in match F (lam. HOLE) with F f in f ()",
    "get (if true then [lam y. y] else [lam y. HOLE]) 0 1.",
    "let compose = lam f. lam g. lam y. f (g y) in compose sin (compose cos (addf HOLE)) 0.",
    "let call = lam g : () -> FloatA. g () in call (lam u : (). HOLE)",
    "let outer = lam g. let inner = lam y. g y in inner HOLE in outer sin",
    "let put = lam r. {r with a = HOLE} in (put {a = 0., b = 0.}).a",
]


@pytest.mark.parametrize("carrier", CARRIERS)
def test_the_guarantee(carrier):
    program = f"{PATH}diff1P (lam x. w ({carrier})) 1."
    assert "Wiener path" in rejection(program.replace("HOLE", "x"))
    assert checked(program.replace("HOLE", "2.")).program.main


def test_the_guarantee_through_a_distribution():
    assert "Wiener path" in rejection(f"{PATH}lam x : FloatA. w (assume (infer (lam. x)))")
    assert "Wiener path" in rejection(
        f"{PATH}diff1A (lam x. w (expectation (Empirical [(0., x)]))) 1."
    )


def test_the_guarantee_through_an_included_file(folder):
    (folder / "kinks.dppl").write_text("let ramp = lam x.\n  maxf 0. x\n")
    message = rejection('include "kinks.dppl"\nmexpr diff1A ramp 1.')
    assert "kinks.dppl:2:" in message
    assert "test.dppl:2:" in message


def test_a_state_that_depends_on_the_end_time_cannot_reach_a_path():
    assert "Wiener path" in rejection(f"{PATH}diff1P (solve (lam (t, y). w y) 0.) 1.")


def test_a_branch_does_not_pass_a_modifier_on():
    source = f"{PATH}let f = lam x. w (if x > 0. then 1. else int2float (floorfi x)) in ()"
    assert types(source)["f"] == "FloatP -> FloatN"


def test_inference_inside_a_derivative_is_refused():
    source = "let mean = lam m. expectation (infer m) in diff1A (lam x. x * mean (lam. 1.)) 1."
    assert "runs `infer`" in rejection(source)


def test_inferred_types():
    assert types("""
    let cube = lam x. x * x * x
    let relu = lam x. maxf x 0.
    let mixed = lam (a, p, n). (a * p, absf p, Gaussian n 1.)
    let thrice = lam f. lam x. f (f (f x))
    let noisy = lam xs. map (lam x. x + assume (Gaussian 0. 1.)) xs
    let level = lam r. sin r.level
    let count : all a. [a] -> Int = lam xs. length xs
    let mean = lam. expectation (Binomial 3 0.5)
    """) == {
        "cube": "FloatA -> FloatA (or with Int)",
        "relu": "FloatP -> FloatP",
        "mixed": "(FloatA, FloatP, FloatN) -> (FloatA, FloatP, Dist FloatN)",
        "thrice": "(a -> a) -> a -> a",
        "noisy": "[FloatA] -> Rnd [FloatA]",
        "level": "{level : FloatA, …} -> FloatA",
        "count": "[_] -> Int",
        "mean": "_ -> FloatN",
    }


def test_one_helper_serves_every_modifier_and_effect():
    found = types(f"""{PATH}
    let twice = lam f. lam x. f (f x) in
    let swap = lam (a, b). (b, a) in
    let a = diff1A (twice sin) 1. in
    let p = diff1P (twice absf) 1. in
    let n = twice w 1. in
    let walk = twice (lam x. assume (Gaussian x 1.)) in
    let parts = lam x. w (swap (x, 1.)).0 + (swap (x, 1.)).1 in ()
    """)
    assert (found["walk"], found["parts"]) == ("FloatN -> Rnd FloatN", "FloatA -> FloatA")


def test_a_kink_is_found_at_the_end_of_a_doubling_chain():
    chain = "".join(f"let f{i + 1} = lam x. f{i} (f{i} x)\n" for i in range(300))
    message = rejection(f"let f0 = lam x. absf x\n{chain}mexpr diff1A f300 1.")
    assert "test.dppl:1:" in message
    assert len(message.splitlines()) < 25


@pytest.mark.parametrize(
    ("state", "start", "result"),
    [
        ("lam t. lam y. sin y", "(0., 1.)", "(FloatN, FloatN)"),
        ("lam t. lam y. sin y", "1.", "FloatN"),
    ],
)
def test_the_state_tells_the_forms_of_solveode_apart(state, start, result):
    assert types(f"let y = solveode (EF {{}}) ({state}) {start} 1.")["y"] == result
