"""Syntax and built-ins, against values worked out by hand."""

import math

import pytest
from scipy import stats

from support import failure, module, near, run

VALUES = [
    ("1 + 2 * 3 - 4", 3),
    ("2 - 3 - 4", -5),
    ("2. - (3. - 4.)", 3.0),
    ("1 / 2", 0.5),
    ("8 / 2 / 2", 2.0),
    ("- 2 * - 3", 6),
    ("let f = lam x. x * 2. in f -1.", -2.0),
    ("let x = 5 in x-1", 4),
    ("(1.,-1.)", (1.0, -1.0)),
    ("1e-3 + 1.5E2", 150.001),
    ("1 < 2 && 2 <= 2 || false", True),
    ('false && error "no"', False),
    ('true || error "no"', True),
    ("1. + if false then 1. else 2. * 3.", 7.0),
    ("if true then 1 else 0; 2", 1),
    ("((1, 2), 3).0.1", 2),
    ("(1,)", (1,)),
    ("()", ()),
    ("let r = {a = 1, b = 2.} in ({r with a = 5}.a, r.a, r.b)", (5, 1, 2.0)),
    ("let (a, (b, _)) = (1, (2, 3)) in a + b", 3),
    ("/- a /- nested -/ comment -/ 1 -- and another", 1),
    ('let θ = 1 in let y\' = 2 in let #var"d y" = 3 in θ + y\' + #var"d y"', 6),
    ("let inc = lam x. x + 1 in (inc 1, inc 1.5)", (2, 2.5)),
    ("let sin = lam x. 7 in sin 0", 7),
    ("match [1, 2, 3] with [a] ++ middle ++ [z] then (a, middle, z) else never", (1, [2], 3)),
    ("match [1] with [a, b] ++ _ then a else 0", 0),
    ("match (1, 2) with (0, n) | (n, 2) then n else 9", 1),
    ("match 3 with !(1 | 2) & n then n else 0", 3),
    ("match {a = 1, b = 2} with {b = n} in n", 2),
    ("switch 'b' case 'a' then 1 case 'b' then 2 case _ then 3 end", 2),
    ("type T in con Default : Int -> T in match Default 4 with Default n in n", 4),
    ("(divi 9 -2, modi 9 -2, divi -9 -2, modi -9 2)", (-4, 1, 4, -1)),
    (
        "(floorfi -1.5, ceilfi -1.5, roundfi -1.5, roundfi 2.5, roundfi 0.49999999999999994)",
        (-2, -1, -2, 3, 0),
    ),
    (
        "(0. / 0., log -1., sqrt -1., pow -8. 0.5, pow 0. -1., pow 0. 0., pow -2. 3.)",
        (0.0,) * 5 + (1.0, -8.0),
    ),
    ("(exp 1000., pow 10. 400., minf 1. inf)", (math.inf, math.inf, 1.0)),
    (
        "(cons 1 [2], snoc [1] 2, concat [1] [2], reverse [1, 2], tail [0, 1, 2])",
        ([1, 2],) * 3 + ([2, 1], [1, 2]),
    ),
    (
        "(splitAt [1, 2, 3] 1, subsequence [1, 2, 3] 1 9, set [1, 2] 1 5, null [])",
        (([1], [2, 3]), [2, 3], [1, 5], True),
    ),
    (
        "(foldl subi 10 [1, 2], foldr subi 10 [1, 2], mapi muli [5, 6], zipWith addi [1] [2])",
        (7, 9, [0, 6], [3]),
    ),
    (
        "let fold = foldr in let each = map in (fold cons [] [1, 2], each (addi 1) [1])",
        ([1, 2], [2]),
    ),
    ("let first = head in first [addi] 1 2", 3),
    ("let id = lam x. x in id id id 3", 3),
    ("let k = lam a. lam u : (). a in map (lam f. f ()) (map k [1, 2])", [1, 2]),
    ("let k = lam a. lam. a in let later = k 1 in later ()", 1),
    ("concat (int2string 12) (cons ' ' (float2string 2.))", "12 2."),
    (
        "(float2string 0.1, float2string 1e20, float2string (1. / 3.))",
        ("0.1", "1e+20", "0.333333333333"),
    ),
    ("let x = 1 in (x, (let x = 2 in x), x)", (1, 2, 1)),
    ("map (lam f. f 0) (foldl (lam fs. lam n. snoc fs (lam m. n + m)) [] [1, 2])", [1, 2]),
    (
        (
            "recursive let go = lam n. lam fs. if n == 0 then fs "
            "else go (n - 1) (cons (lam. n) fs) in map (lam f. f ()) (go 2 [])"
        ),
        [1, 2],
    ),
    (
        (
            "recursive let swap = lam n. lam a. lam b. if n == 0 then (a, b) "
            "else swap (n - 1) b a in swap 3 1 2"
        ),
        (2, 1),
    ),
    (
        (
            "recursive let even = lam n. n == 0 || odd (n - 1) "
            "let odd = lam n. n != 0 && even (n - 1) in even 11"
        ),
        False,
    ),
]


@pytest.mark.parametrize(("source", "expected"), VALUES)
def test_value(source, expected):
    assert repr(run(source)) == repr(expected)


def test_densities():
    got = run("(pdfGaussian -1. 0.5 0.2, pdfBeta 0.7 3. 0.4, pdfBeta 1. 3. 0., pdfBeta 2. 2. 1.5)")
    assert near(got, (stats.norm.pdf(0.2, -1, 0.5), stats.beta.pdf(0.4, 0.7, 3), 3, 0))


def test_evaluation_goes_from_left_to_right(capsys):
    run("""
    let say = lam s. lam x. print s; x in
    let staged = lam a. print "c"; lam b. print "e"; a + b in
    let apply = lam f. f (say "b" 1) (say "d" 2) in
    (say "a" 0, apply staged, (let y = say "f" 0 in y), {q = say "g" 0, p = say "h" 0})
    """)
    assert capsys.readouterr().out == "abcdefgh"


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("get [1] 1", "index 1 is out of range"),
        ("head []", "empty sequence"),
        ("divi 1 0", "division by zero"),
        ("floorfi inf", "cannot become an integer"),
        ('error "boom"', "boom"),
        ("never", "never"),
        ("match [] with [x] in x", "does not match"),
        ("length (create -1 (lam i. i))", "length"),
        ("floorfi (assume (Gaussian 0. 0.))", "positive standard deviation"),
        ("length (diffA (lam xs. xs) [1.] [1., 2.])", "differ in shape"),
    ],
)
def test_failure_names_its_line(expression, message):
    text = failure(f"let f = lam n.\n  (get [n] 0,\n   1 + ({expression}))\nmexpr\nf 1")
    assert text.startswith("test.dppl:3: ")
    assert message in text


def test_declarations_are_attributes_and_work_waits_for_first_use(capsys):
    m = module("""
    let n = 1 let n = n + 1 let (low, high) = (0., 1.) let class = 3 let class_ = 4
    let slow = (print "working"; solve (lam (t, y). y) 1. 1.)
    let (a, b) = (slow, 2. * slow)
    """)
    assert (m.n, m.low, m.high, m.class_, m.class__) == (2, 0.0, 1.0, 4, 3)
    assert capsys.readouterr().out == ""
    assert near((m.slow, m.a, m.b), (math.e, math.e, 2 * math.e), 1e-8)
    assert capsys.readouterr().out == "working"
