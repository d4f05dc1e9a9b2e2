"""The one table of built-in names. The resolver, checker, emitter and manual all read it.

A type is written in the language's own syntax. The variable `num` stands for `Int` or `Float`,
`eq` for those or `Bool`, `Char` or `String`, `nest` and `nest2` for nests of floats, and `mean` for
`a` with its integers turned to floats.
A `FloatP` or `FloatN` parameter demands that modifier; a `FloatA` result takes the lowest
modifier among the arguments.
"""

from dataclasses import replace

from dppl2pyro import methods
from dppl2pyro.builtins.calculus import CALCULUS
from dppl2pyro.builtins.distributions import DISTRIBUTIONS
from dppl2pyro.builtins.rows import Builtin, Does, group, row

__all__ = ["COMMON", "MIKING_ONLY", "NAMES", "Builtin", "Does"]


def _comparisons(suffix: str, type: str) -> list[Builtin]:
    return [
        row(name + suffix, type, operator, f"`a {operator} b`", rule="compare")
        for name, operator in _COMPARISONS.items()
    ]


def _partial(builtin: Builtin) -> Builtin:
    return replace(builtin, is_partial=True)


_COMPARISONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_A1, _A2 = "FloatA -> FloatA", "FloatA -> FloatA -> FloatA"
_P2, _I2 = "FloatP -> FloatP -> FloatP", "Int -> Int -> Int"
_FAIL, _OUT = Does.FAIL, Does.OUTPUT | Does.FAIL
_RANDOM = Does.RANDOM | Does.FAIL

# fmt: off
OPERATORS = group(
    "operators",
    *(row(symbol, "num -> num -> num", symbol, "") for symbol in "+-*"),
    _partial(row("/", _A2, "rt.div", "", rule="divide")),
    row("unary -", "num -> num", "-", ""),
    *(row(symbol, "eq -> eq -> Bool", symbol, "", rule="compare") for symbol in ("==", "!=")),
    *(row(symbol, "num -> num -> Bool", symbol, "", rule="compare")
      for symbol in ("<", "<=", ">", ">=")),
)

COMMON = {
    **group(
        "Arithmetic",
        row("addf", _A2, "+", "`a + b`"),
        row("subf", _A2, "-", "`a - b`"),
        row("mulf", _A2, "*", "`a * b`"),
        _partial(row("divf", _A2, "rt.div", "`a / b`; 0 where `b` is 0", rule="divide")),
        row("negf", _A1, "-", "`-a`"),
        row("sin", _A1, "rt.sin", "sine"),
        row("cos", _A1, "rt.cos", "cosine"),
        row("tan", _A1, "rt.tan", "tangent"),
        row("tanh", _A1, "rt.tanh", "hyperbolic tangent"),
        row("exp", _A1, "rt.exp", "exponential", rule="overflows"),
        _partial(row("log", _A1, "rt.log", "natural logarithm; 0 for `x ≤ 0`")),
        _partial(row("sqrt", _A1, "rt.sqrt", "square root; 0 for `x < 0`")),
        _partial(row("pow", _A2, "rt.pow", "power; 0 where it is undefined", rule="overflows")),
        row("atan", _A1, "rt.atan", "arc tangent"),
        row("expm1", _A1, "rt.expm1", "`exp x - 1`, accurate near 0", rule="overflows"),
        _partial(row("log1p", _A1, "rt.log1p", "`log (1 + x)`, accurate near 0; 0 for `x ≤ -1`")),
        row("sigmoid", _A1, "rt.sigmoid", "`1 / (1 + exp (-x))`"),
        _partial(row("logit", _A1, "rt.logit", "its inverse; 0 unless `0 < p < 1`")),
        row("logSigmoid", _A1, "rt.log_sigmoid", "`log (sigmoid x)`, without underflow"),
        row("erf", _A1, "rt.erf", "the error function"),
        _partial(row("logGamma", _A1, "rt.log_gamma", "logarithm of the size of Γ; 0 at a pole",
                     rule="overflows")),
        row("pi", "FloatN", "math.pi", "π"),
        row("inf", "FloatN", "math.inf", "infinity"),
    ),
    **group(
        "Piecewise",
        row("absf", "FloatP -> FloatP", "rt.abs", "`if x < 0 then -x else x`"),
        row("minf", _P2, "rt.min", "`if a < b then a else b`"),
        row("maxf", _P2, "rt.max", "`if a > b then a else b`"),
        *_comparisons("f", "FloatP -> FloatP -> Bool"),
        row("floorfi", "FloatP -> Int", "rt.floor", "round down", _FAIL),
        row("ceilfi", "FloatP -> Int", "rt.ceil", "round up", _FAIL),
        row("roundfi", "FloatP -> Int", "rt.round", "round, halves away from zero", _FAIL),
    ),
    **group(
        "Densities",
        _partial(row("pdfGaussian", f"FloatA -> {_A2}", "rt.pdf_gaussian", "`mu sigma x`",
                     rule="overflows")),
        _partial(row("pdfBeta", f"FloatP -> {_P2}", "rt.pdf_beta", "`a b x`", rule="overflows")),
    ),
    **group(
        "Integers",
        row("addi", _I2, "+", "`a + b`"),
        row("subi", _I2, "-", "`a - b`"),
        row("muli", _I2, "*", "`a * b`"),
        row("divi", _I2, "rt.quotient", "quotient, truncated toward zero", _FAIL),
        row("modi", _I2, "rt.remainder", "remainder, with the sign of `a`", _FAIL),
        row("negi", "Int -> Int", "-", "`-a`"),
        *_comparisons("i", "Int -> Int -> Bool"),
        row("int2float", "Int -> FloatN", "rt.to_float", "the same number as a float"),
    ),
    **group(
        "Sequences",
        row("create", "Int -> (Int -> a) -> [a]", "rt.create", "`[f 0, …, f (n - 1)]`"),
        row("range", "Int -> Int -> [Int]", "rt.range", "`[a, …, b - 1]`; empty unless `a < b`",
            _FAIL),
        row("length", "[a] -> Int", "len", "the number of elements"),
        row("get", "[a] -> Int -> a", "rt.get", "the element at an index, from 0", _FAIL),
        row("set", "[a] -> Int -> a -> [a]", "rt.set", "a copy with one element replaced", _FAIL),
        row("cons", "a -> [a] -> [a]", "", "add a first element"),
        row("snoc", "[a] -> a -> [a]", "", "add a last element"),
        row("concat", "[a] -> [a] -> [a]", "", "one sequence after the other"),
        row("head", "[a] -> a", "rt.head", "the first element", _FAIL),
        row("tail", "[a] -> [a]", "rt.tail", "all but the first element", _FAIL),
        row("null", "[a] -> Bool", "", "whether it is empty"),
        row("reverse", "[a] -> [a]", "", "the elements from last to first"),
        row("splitAt", "[a] -> Int -> ([a], [a])", "rt.split_at",
            "the first `n` elements, and the rest", _FAIL),
        row("subsequence", "[a] -> Int -> Int -> [a]", "rt.subsequence",
            "at most `n` elements from `start` on: `subsequence xs start n`", _FAIL),
        row("map", "(a -> b) -> [a] -> [b]", "rt.map", "apply to each element"),
        row("mapi", "(Int -> a -> b) -> [a] -> [b]", "rt.mapi", "`map`, with the index"),
        row("iter", "(a -> ()) -> [a] -> ()", "rt.iter", "run for each element"),
        row("iteri", "(Int -> a -> ()) -> [a] -> ()", "rt.iteri", "`iter`, with the index"),
        row("foldl", "(b -> a -> b) -> b -> [a] -> b", "rt.foldl", "fold from the first element"),
        row("foldr", "(a -> b -> b) -> b -> [a] -> b", "rt.foldr", "fold from the last element"),
        row("scanl", "(b -> a -> b) -> b -> [a] -> [b]", "rt.scanl",
            "all the values of a `foldl`, the initial one first"),
        row("zip", "[a] -> [b] -> [(a, b)]", "", "pairs, as far as the shorter one goes",
            rule="pairs"),
        row("zipWith", "(a -> b -> c) -> [a] -> [b] -> [c]", "rt.zip_with",
            "combine by position, as far as the shorter one goes", rule="pairs"),
        row("filter", "(a -> Bool) -> [a] -> [a]", "rt.filter", "the elements that pass a test"),
        row("sort", "(a -> a -> num) -> [a] -> [a]", "rt.sort", "`sort order xs`: `a` comes before "
            "`b` if `order a b` is negative, and ties keep their order", rule="order"),
        row("groupBy", "(a -> b) -> [a] -> [[a]]", "rt.group_by", "`groupBy key xs`: those with "
            "equal keys, in the order of first appearance", _FAIL, "keys"),
        row("logSumExp", "[FloatA] -> FloatA", "rt.log_sum_exp",
            "`log (sum (map exp xs))`, without overflow"),
        row("softmax", "[FloatA] -> [FloatA]", "rt.softmax",
            "`map exp xs`, scaled to sum to 1, without overflow"),
    ),
    **group(
        "Matrices",
        row("cholesky", "[[FloatA]] -> [[FloatA]]", "rt.cholesky",
            "the lower factor of a symmetric, positive definite matrix", _FAIL),
        row("linearSolve", "[[FloatA]] -> [FloatA] -> [FloatA]", "rt.linear_solve",
            "`linearSolve a b`: the `x` for which `matVec a x` is `b`", _FAIL),
        row("matrixExp", "[[FloatA]] -> [[FloatA]]", "rt.matrix_exp",
            "the exponential of a square matrix", _FAIL),
    ),
    **group(
        "Logic and text",
        row("not", "Bool -> Bool", "not", "negation"),
        row("and", "Bool -> Bool -> Bool", "&", "like `&&`, but evaluates both sides"),
        row("or", "Bool -> Bool -> Bool", "|", "like the infix or, but evaluates both sides"),
        row("print", "String -> ()", "rt.print", "write to standard output", _OUT),
        row("printLn", "String -> ()", "rt.print_line", "`print`, then a new line", _OUT),
        row("float2string", "FloatN -> String", "rt.float_to_string", "twelve digits"),
        row("int2string", "Int -> String", "rt.int_to_string", "decimal digits"),
        row("error", "String -> a", "rt.error", "stop with a message", _FAIL),
    ),
    **CALCULUS,
    **group(
        "Probability",
        row("assume", "Dist a -> Rnd a", "", "draw a value", _RANDOM, "assume"),
        row("observe", "a -> Dist a -> Rnd ()", "", "weight the run by a density", _RANDOM,
            "observe"),
        row("observeSome", "Option a -> Dist a -> Rnd ()", "",
            "`observe` a `Some`, and pass over a `None`", _RANDOM, "observe"),
        row("weight", "FloatN -> Rnd ()", "rt.weight", "multiply the weight by `max(r, 0)`",
            _RANDOM, "factor"),
        row("logWeight", "FloatN -> Rnd ()", "rt.log_weight", "add to the log weight", _RANDOM,
            "factor"),
        row("plate", "(a -> b) -> [a] -> [b]", "", "`map`, which Pyro runs vectorised",
            rule="plate"),
        row("resample", "()", "rt.resample", "a particle filter resamples here", Does.OUTPUT),
        row("infer", "(() -> Rnd a) -> Dist a", "rt.infer", "`infer METHOD model`: the posterior",
            Does.WORK | Does.FAIL | Does.STATE, "infer", methods.INFERENCE),
        row("expectation", "Dist a -> mean", "rt.expectation", "the mean", _FAIL, "expectation"),
        row("distEmpiricalSamples", "Dist a -> ([a], [FloatN])", "rt.weighted_samples",
            "samples and normalised log weights", _FAIL),
        row("distEmpiricalNormConst", "Dist a -> FloatN", "rt.log_evidence", "the log evidence",
            _FAIL),
        row("distEmpiricalDegenerate", "Dist a -> Bool", "rt.is_degenerate",
            "whether every weight is zero", _FAIL),
        row("distEmpiricalAcceptRate", "Dist a -> FloatN", "rt.accept_rate",
            "the share of a chain's proposals that it accepted", _FAIL),
    ),
    **DISTRIBUTIONS,
}

_STATE = Does.STATE | _OUT

MIKING_ONLY = group(
    "Only in `.mc` files",
    row("smoothdivf", _A2, "rt.miking.smooth_div", "`a / b` for `b ≥ 1`, fading to 0 at `b = 0.5`",
         rule="overflows"),
    row("make", "Int -> a -> [a]", "rt.miking.make", "`n` copies of a value", _FAIL),
    row("slli", _I2, "rt.miking.shift_left", "shift left", _FAIL),
    row("srai", _I2, "rt.miking.shift_right", "shift right, keeping the sign", _FAIL),
    row("eqc", "Char -> Char -> Bool", "==", "equal characters"),
    row("char2int", "Char -> Int", "rt.miking.char_to_int", "the code point"),
    row("int2char", "Int -> Char", "rt.miking.int_to_char", "the character", _FAIL),
    row("string2float", "String -> FloatN", "rt.miking.string_to_float", "read a float", _FAIL),
    row("stringIsFloat", "String -> Bool", "rt.miking.is_float", "whether it can be read"),
    row("ref", "a -> Ref a", "rt.miking.ref", "a new reference", _OUT, "ref"),
    row("deref", "Ref a -> a", "rt.miking.deref", "read a reference", _OUT),
    row("modref", "Ref a -> a -> ()", "rt.miking.modref", "write a reference", _STATE),
    row("randIntU", _I2, "rt.miking.random_int", "an unweighted draw from `a` to `b - 1`", _STATE),
    row("randSetSeed", "Int -> ()", "rt.miking.set_seed", "seed all later draws", _STATE),
    row("argv", "[String]", "rt.miking.argv", "the program's name and arguments", _OUT),
    row("printError", "String -> ()", "rt.miking.print_error", "write to standard error", _OUT),
    row("dprint", "a -> ()", "rt.miking.debug_print", "print any value", _OUT),
    row("flushStdout", "() -> ()", "rt.miking.flush", "flush what was printed", _OUT),
    row("flushStderr", "() -> ()", "rt.miking.flush", "the same", _OUT),
    row("readFile", "String -> String", "rt.miking.read_file", "a file's text", _OUT),
    row("writeFile", "String -> String -> ()", "rt.miking.write_file", "`path text`", _OUT),
    row("fileExists", "String -> Bool", "rt.miking.file_exists", "whether it exists", _OUT),
    row("deleteFile", "String -> ()", "rt.miking.delete_file", "remove a file", _OUT),
    row("wallTimeMs", "() -> FloatN", "rt.miking.wall_time_ms", "the clock", _STATE),
    row("exit", "Int -> a", "rt.miking.exit", "stop with a status", _OUT),
    row("logObserve", "Dist a -> a -> FloatN", "rt.miking.log_density", "a log density", _FAIL,
        "density"),
    row("drawUnweighted", "Dist a -> a", "rt.miking.draw", "a draw that is no site", _STATE),
    row("delay", "Dist a -> Rnd a", "", "`assume`", _RANDOM, "assume"),
    row("delayed", "a -> a", "", "its argument", rule="identity"),
    row("prune", "Dist a -> Rnd a", "", "`assume`", _RANDOM, "assume"),
    row("pruned", "a -> a", "", "its argument", rule="identity"),
)
# fmt: on

NAMES = {
    "dppl": {**OPERATORS, **COMMON},
    "miking": {
        **OPERATORS,
        **COMMON,
        **MIKING_ONLY,
        **{
            name: replace(COMMON[name], python=f"rt.miking.{name}", rule="overflows")
            for name in ("log", "sqrt", "pow")
        },
        **{name: replace(COMMON[name], rule="") for name in ("zip", "zipWith")},
        "atan": replace(COMMON["atan"], python="rt.miking.atan"),
        "logGamma": replace(COMMON["logGamma"], python="rt.miking.log_gamma", is_partial=False),
        "divf": replace(COMMON["divf"], python="rt.miking.div"),
        "/": replace(OPERATORS["/"], python="rt.miking.div"),
        "weight": replace(COMMON["logWeight"], name="weight"),
        # Miking has one `diff`: it is analytic exactly where its point is.
        "diff": replace(COMMON["diff"], rule="diff"),
        "externalSqrt": replace(COMMON["sqrt"], python="rt.miking.sqrt", rule="overflows"),
        "createList": COMMON["create"],
        "createRope": COMMON["create"],
    },
}
