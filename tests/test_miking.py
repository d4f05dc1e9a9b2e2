"""The Miking dialect and its library."""

import math

import dppl_runtime as rt
import pytest
from scipy import stats

from dppl2pyro import transpile
from dppl2pyro.syntax.includes import LIBRARY
from support import checked, failure, near, posterior, rejection, run, types

EVERYTHING = "".join(
    f'include "{path.relative_to(LIBRARY).as_posix()}"\n' for path in sorted(LIBRARY.rglob("*.mc"))
)


def value(expression):
    return run(f"{EVERYTHING}mexpr\n{expression}", "test.mc")


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (
            "(divf -1. 0., log 0., pow 0. -1., isNaN (sqrt -1.), isNaN (divf 0. 0.))",
            (-math.inf, -math.inf, math.inf, True, True),
        ),
        (
            "map float2string [3., -0.5, 1e-7, 123456789012345., inf, nan]",
            ["3.", "-0.5", "1e-07", "1.23456789012e+14", "inf", "nan"],
        ),
        (
            (
                '(strSplit ", " "a, b, ", strTrim " a b\\n'
                '", strReplace "a" "oo" "bar", str2upper "aZ1")'
            ),
            (["a", "b", ""], "a b", "boor", "AZ1"),
        ),
        (
            (
                '(string2int "-42", string2float "1e2", stringIsInt '
                '"4x", cmpString "b" "aa", strIndex \'b\' "abb")'
            ),
            "(-42, 100.0, False, -1, Some(1))",
        ),
        ('match reverse "abc" with "c" ++ _ ++ "a" then true else false', True),
        (
            (
                "(range 5 0 -2, sort subi [3, 1, 2], filter isEven [1, "
                "2, 4], partition isEven [1, 2], distinct eqi [1, 2, 1])"
            ),
            ([5, 3, 1], [1, 2, 3], [2, 4], ([2], [1]), [1, 2]),
        ),
        (
            (
                "(mapAccumL (lam s. lam x. (addi s x, s)) 0 [1, 2], mapAccumR "
                "(lam s. lam x. (addi s x, s)) 0 [1, 2], foldr1 subi [5, 3, 1])"
            ),
            ((3, [0, 1]), (3, [2, 0]), 3),
        ),
        (
            (
                "(unfoldr (lam n. if lti n 2 then Some (n, succ n) "
                "else None ()) 0, join [[1], [2]], unzip [(1, 2)], make 2 0)"
            ),
            ([0, 1], [1, 2], ([1], [2]), [0, 0]),
        ),
        (
            (
                "(max subi [1, 3, 2], find isEven [1], lastIndex "
                "isEven [2, 4, 1], optionZipWith addi (Some 1) (Some 2))"
            ),
            "(Some(3), None_(()), Some(1), Some(3))",
        ),
        (
            (
                "(fact 5, binomial 6 2, xor true true, fix (lam f. lam n. if eqi n 0 then 7 "
                "else f (pred n)) 3, flip subi 1 3)"
            ),
            (120, 15, False, 7, 2),
        ),
        ("let r = ref 1 in repeati (lam i. modref r (addi (deref r) i)) 4; deref r", 7),
        (
            "(smoothdivf 3. 2., smoothdivf 3. 0.4, smoothdivf 3. 0.75, slli 3 2, srai -8 1)",
            (1.5, 0.0, 2.0, 12, -4),
        ),
    ],
)
def test_value(expression, expected):
    assert repr(value(expression)) == (expected if isinstance(expected, str) else repr(expected))


def test_library_numbers():
    got = value(
        "(logFactorial 6, gammaLogPdf 2. 3. 1., binomialPmf 0.2 "
        "5 1, atan2 -1. -2., atan2 3. -1., logCombination 5 2)"
    )
    expected = (
        math.log(720),
        stats.gamma.logpdf(1, 2, scale=3),
        stats.binom.pmf(1, 5, 0.2),
        math.atan2(-1, -2),
        math.atan2(3, -1),
        math.log(10),
    )
    assert near(got, expected)


def test_the_slope_of_a_root_is_exact_to_the_bit():
    assert value(
        "forAll (lam n. let x = int2float n in "
        "eqf (diff sqrt x 7.) (divf 7. (mulf 2. (sqrt x)))) (range 1 100 1)"
    )


def test_only_what_is_used_of_the_library_is_compiled():
    text = transpile(f"{EVERYTHING}mexpr last [1]", "test.mc")
    assert (text.count("def "), text.count("class ")) == (2, 0)


def test_each_file_keeps_its_dialect(folder):
    (folder / "lib").mkdir()
    (folder / "lib" / "theirs.mc").write_text(
        'let ratio = lam a. lam b. divf a b\nmexpr error "dropped"'
    )
    text = 'include "theirs.mc" include "lib/theirs.mc" mexpr (ratio 1. 0., 1. / 0.)'
    attributes = {}
    exec(transpile(text, include_dirs=["lib"]), attributes)  # noqa: S102
    assert attributes["main"]() == (math.inf, 0.0)
    assert "rt.miking.div" in transpile("divf 1. 0.", "model.dppl", dialect="miking")


def test_both_generations_of_annotation():
    found = types(
        """
        let old : FloatN -> Rnd FloatN = lam x. x
        let new = lam f : FloatC -> ModC (ModS FloatS). lam x : FloatPC. lam y : FloatL. (x, y)
        let drawn : Float -> ModR [Float] = lam x. [x]
        let inferred : () -> Float = lam. assume (Beta 1. 1.)
        let slope = lam x : FloatA. diff sin x 1.
        """,
        "test.mc",
    )
    assert found["old"] == "FloatN -> Rnd FloatN"
    assert found["new"] == "(FloatN -> FloatP) -> FloatP -> FloatP -> (FloatP, FloatP)"
    assert "Rnd" in found["drawn"] and "Rnd" in found["inferred"]
    assert "piecewise" in rejection("lam x : FloatA. diff absf x 1.", "test.mc")


def test_state_is_no_model_and_cannot_be_differentiated():
    result = checked("let r = ref 0 mexpr modref r (randIntU 0 9); deref r", "test.mc")
    assert result.program not in result.random
    assert "changes state" in rejection(
        "diff (lam x. mulf x (int2float (randIntU 0 9))) 1. 1.", "test.mc"
    )
    assert "Wiener" in rejection(
        "let w = assume (Wiener ()) in let r = ref 0. in lam x : FloatA. modref r x; w (deref r)",
        "test.mc",
    )
    assert "Bool" in rejection("let r = ref [] in modref r [1]; modref r [true]", "test.mc")


def test_averaged_and_error_controlled_solvers(engine):
    got = value("""
    let close = lam a. lam b. ltf (absf (subf a b)) 0.05 in
    ( solveode (EFA {stepSize = 1., n = 4}) (lam t. lam y. addf t y) (0., 0.) 1.
    , solveode (EFEC {stepSize = 0.25, ok = close}) (lam t. lam y. mulf t t) (0., 0.) 5.
    , solveode (RK4EC {stepSize = 0.5, ok = close, add = addf, smul = mulf})
      (lam t. lam y. mulf t t) (1., 0.) 2.2 )
    """)
    stopped = sum(
        0.125 * (0.125 * k) ** 2 for k in range(14)
    )  # the steps differ by t / 32 + 1 / 512
    assert near(got, ((1, 0.375), (1.75, stopped), (2.2, (2.2**3 - 1) / 3)))
    assert "stopped it early" in failure(
        "solveode (EFEC {ok = lam. lam. false}) (lam t. lam y. y) 1. 1.", "test.mc"
    )


@pytest.mark.parametrize(
    "method", [rt.Importance(6000), rt.BPF(6000), rt.APF(6000), rt.LightweightMCMC(6000)], ids=str
)
def test_references_belong_to_each_run(method):
    source = """
    let heads = ref 0
    let p = delay (Beta 1. 1.)
    mexpr
    iter (lam. (if assume (Bernoulli 0.5) then modref heads (addi (deref heads) 1) else ());
      weight (log (delayed p)); resample) [1, 2];
    (p, deref heads)
    """
    assert near(posterior(source, method, "test.mc").mean, (0.75, 1), 0.08)


def test_an_outer_reference_sees_every_particle():
    source = (
        "let n = ref 0 in infer (Importance {particles = "
        "25}) (lam. modref n (addi (deref n) 1)); deref n"
    )
    assert value(source) == 25
    assert "`BPF` cannot run this" in failure(source.replace("Importance", "BPF"), "test.mc")


def test_options_are_accepted_or_honoured():
    got = value("""
    let d = infer (BPF {particles = 50, cps = "partial", resample = "align",
      subsample = true, subsampleSize = 7})
      (lam. assume (Reciprocal 1. 2.)) in
    (length (distEmpiricalSamples d).0,
      length (distEmpiricalSamples (infer (Default {runs = 3}) (lam. ()))).1)
    """)
    assert got == (7, 3)


def test_utests_arguments_and_files(cli, folder):
    (folder / "t.mc").write_text("""utest addi 1 1 with 2
mexpr
utest "ab" with ['a', 'b'] in
utest (1., [2]) with (1., [3]) in
diff (lam x. utest x with 2. using eqf in x) 2. 1.;
writeFile (get argv 1) (concat (get argv 2) "\\n");
print (readFile (get argv 1))
""")
    assert cli("run", "t.mc", "--", "out.txt", "--test") == (0, "--test\n", "")
    status, _, messages = cli("run", "t.mc", "--test", "--", "out.txt", "x")
    assert (status, (folder / "out.txt").read_text()) == (1, "x\n")
    assert "t.mc:4: utest failed" in messages and "3 passed, 1 failed" in messages


def test_the_format_of_cppl(cli, folder):
    (folder / "m.mc").write_text("mexpr weight (log 0.5); (2., [true])")
    status, output, _ = cli("run", "m.mc", "--format", "cppl", "--method", "smc-bpf", "--", "2")
    assert (status, output) == (0, "-0.69314718056\n" + "(2., [true]) -0.69314718056\n" * 2)
    output = cli("run", "m.mc", "--format", "cppl", "--method", "mcmc-trace", "--particles", "1")[1]
    assert output == "(2., [true]) 0.\n"
