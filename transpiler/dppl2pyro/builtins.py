"""The one table of built-in names. The resolver, checker, emitter and manual all read it.

A type is written in the language's own syntax. The variable `num` stands for `Int` or `Float`,
`nest` and `nest2` for nests of floats, and `mean` for `a` with its integers turned to floats.
A `FloatP` or `FloatN` parameter demands that modifier; a `FloatA` result takes the lowest
modifier among the arguments.
"""

from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property


class Does(Flag):
    """What a call does besides returning a value."""

    NOTHING = 0
    FAIL = auto()  # may stop the program with an error
    WORK = auto()  # may take long, so it never runs at import
    OUTPUT = auto()  # touches the world outside, or reads what may change
    STATE = auto()  # changes what later calls see: not allowed under `diff` and `solve`
    RANDOM = auto()


@dataclass(frozen=True, eq=False)
class Builtin:
    name: str
    type: str
    python: str  # an operator, or a dotted name in the generated module
    doc: str
    group: str = ""
    does: Does = Does.NOTHING
    rule: str = ""  # names a typing or lowering rule that the type alone cannot express

    @cached_property
    def arity(self) -> int:
        depth = arrows = 0
        for character in self.type.replace("->", "→"):
            depth += (character in "([") - (character in ")]")
            arrows += character == "→" and depth == 0
        return arrows


def _group(group: str, *rows: Builtin) -> dict[str, Builtin]:
    return {row.name: replace(row, group=group) for row in rows}


def _row(
    name: str, type: str, python: str, doc: str, does: Does = Does.NOTHING, rule: str = ""
) -> Builtin:
    return Builtin(name, type, python, doc, does=does, rule=rule)


def _comparisons(suffix: str, type: str) -> list[Builtin]:
    return [
        _row(name + suffix, type, operator, f"`a {operator} b`", rule="compare")
        for name, operator in _COMPARISONS.items()
    ]


def _distribution(name: str, parameters: str, over: str, doc: str) -> Builtin:
    kinds = {"f": "FloatN", "i": "Int", "s": "[FloatN]"}
    type = " -> ".join([*(kinds[kind] for kind in parameters), f"Dist {over}"])
    return _row(name, type, f"rt.{name}", doc, Does.FAIL, "distribution")


_COMPARISONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_A1, _A2 = "FloatA -> FloatA", "FloatA -> FloatA -> FloatA"
_P2, _I2 = "FloatP -> FloatP -> FloatP", "Int -> Int -> Int"
_TOTAL = "(nest -> nest2) -> nest -> nest -> nest2"
_SCALAR = "(Float -> nest) -> Float -> nest"
_FAIL, _OUT = Does.FAIL, Does.OUTPUT | Does.FAIL
_HEAVY, _RANDOM = Does.WORK | Does.FAIL, Does.RANDOM | Does.FAIL

# fmt: off
OPERATORS = _group(
    "operators",
    *(_row(symbol, "num -> num -> num", symbol, "") for symbol in "+-*"),
    _row("/", _A2, "rt.div", "", rule="divide"),
    _row("unary -", "num -> num", "-", ""),
    *(_row(symbol, "num -> num -> Bool", symbol, "", rule="compare")
      for symbol in _COMPARISONS.values()),
)

COMMON = {
    **_group(
        "Arithmetic",
        _row("addf", _A2, "+", "`a + b`"),
        _row("subf", _A2, "-", "`a - b`"),
        _row("mulf", _A2, "*", "`a * b`"),
        _row("divf", _A2, "rt.div", "`a / b`; 0 where `b` is 0", rule="divide"),
        _row("negf", _A1, "-", "`-a`"),
        _row("sin", _A1, "rt.sin", "sine"),
        _row("cos", _A1, "rt.cos", "cosine"),
        _row("tan", _A1, "rt.tan", "tangent"),
        _row("tanh", _A1, "rt.tanh", "hyperbolic tangent"),
        _row("exp", _A1, "rt.exp", "exponential", rule="overflows"),
        _row("log", _A1, "rt.log", "natural logarithm; 0 for `x ≤ 0`"),
        _row("sqrt", _A1, "rt.sqrt", "square root; 0 for `x < 0`"),
        _row("pow", _A2, "rt.pow", "power; 0 where it is undefined", rule="overflows"),
        _row("pi", "FloatN", "math.pi", "π"),
        _row("inf", "FloatN", "math.inf", "infinity"),
    ),
    **_group(
        "Piecewise",
        _row("absf", "FloatP -> FloatP", "rt.abs", "`if x < 0 then -x else x`"),
        _row("minf", _P2, "rt.min", "`if a < b then a else b`"),
        _row("maxf", _P2, "rt.max", "`if a > b then a else b`"),
        *_comparisons("f", "FloatP -> FloatP -> Bool"),
        _row("floorfi", "FloatP -> Int", "rt.floor", "round down", _FAIL),
        _row("ceilfi", "FloatP -> Int", "rt.ceil", "round up", _FAIL),
        _row("roundfi", "FloatP -> Int", "rt.round", "round, halves away from zero", _FAIL),
    ),
    **_group(
        "Densities",
        _row("pdfGaussian", f"FloatA -> {_A2}", "rt.pdf_gaussian", "`mu sigma x`",
             rule="overflows"),
        _row("pdfBeta", f"FloatP -> {_P2}", "rt.pdf_beta", "`a b x`", rule="overflows"),
    ),
    **_group(
        "Integers",
        _row("addi", _I2, "+", "`a + b`"),
        _row("subi", _I2, "-", "`a - b`"),
        _row("muli", _I2, "*", "`a * b`"),
        _row("divi", _I2, "rt.quotient", "quotient, truncated toward zero", _FAIL),
        _row("modi", _I2, "rt.remainder", "remainder, with the sign of `a`", _FAIL),
        _row("negi", "Int -> Int", "-", "`-a`"),
        *_comparisons("i", "Int -> Int -> Bool"),
        _row("int2float", "Int -> FloatN", "rt.to_float", "the same number as a float"),
    ),
    **_group(
        "Sequences",
        _row("create", "Int -> (Int -> a) -> [a]", "rt.create", "`[f 0, …, f (n - 1)]`"),
        _row("length", "[a] -> Int", "len", "the number of elements"),
        _row("get", "[a] -> Int -> a", "rt.get", "the element at an index, from 0", _FAIL),
        _row("set", "[a] -> Int -> a -> [a]", "rt.set", "a copy with one element replaced", _FAIL),
        _row("cons", "a -> [a] -> [a]", "", "add a first element"),
        _row("snoc", "[a] -> a -> [a]", "", "add a last element"),
        _row("concat", "[a] -> [a] -> [a]", "", "one sequence after the other"),
        _row("head", "[a] -> a", "rt.head", "the first element", _FAIL),
        _row("tail", "[a] -> [a]", "rt.tail", "all but the first element", _FAIL),
        _row("null", "[a] -> Bool", "", "whether it is empty"),
        _row("reverse", "[a] -> [a]", "", "the elements from last to first"),
        _row("splitAt", "[a] -> Int -> ([a], [a])", "rt.split_at",
             "the first `n` elements, and the rest", _FAIL),
        _row("subsequence", "[a] -> Int -> Int -> [a]", "rt.subsequence",
             "at most `n` elements from `start` on: `subsequence xs start n`", _FAIL),
        _row("map", "(a -> b) -> [a] -> [b]", "rt.map", "apply to each element"),
        _row("mapi", "(Int -> a -> b) -> [a] -> [b]", "rt.mapi", "`map`, with the index"),
        _row("iter", "(a -> ()) -> [a] -> ()", "rt.iter", "run for each element"),
        _row("iteri", "(Int -> a -> ()) -> [a] -> ()", "rt.iteri", "`iter`, with the index"),
        _row("foldl", "(b -> a -> b) -> b -> [a] -> b", "rt.foldl", "fold from the first element"),
        _row("foldr", "(a -> b -> b) -> b -> [a] -> b", "rt.foldr", "fold from the last element"),
        _row("zip", "[a] -> [b] -> [(a, b)]", "", "pairs, as far as the shorter one goes"),
        _row("zipWith", "(a -> b -> c) -> [a] -> [b] -> [c]", "rt.zip_with",
             "combine by position, as far as the shorter one goes"),
    ),
    **_group(
        "Logic and text",
        _row("not", "Bool -> Bool", "not", "negation"),
        _row("and", "Bool -> Bool -> Bool", "&", "like `&&`, but evaluates both sides"),
        _row("or", "Bool -> Bool -> Bool", "|", "like the infix or, but evaluates both sides"),
        _row("print", "String -> ()", "rt.print", "write to standard output", _OUT),
        _row("printLn", "String -> ()", "rt.print_line", "`print`, then a new line", _OUT),
        _row("float2string", "FloatN -> String", "rt.float_to_string", "twelve digits"),
        _row("int2string", "Int -> String", "rt.int_to_string", "decimal digits"),
        _row("error", "String -> a", "rt.error", "stop with a message", _FAIL),
    ),
    **_group(
        "Derivatives",
        _row("diffA", _TOTAL, "rt.diff", "`diffA f x dx`: the derivative of an analytic `f` at "
             "`x`, in the direction `dx`", _HEAVY, "diffA"),
        _row("diffP", _TOTAL, "rt.diff", "the same for a piecewise `f`", _HEAVY, "diffP"),
        _row("diff", _TOTAL, "rt.diff", "`diffP`", _HEAVY, "diffP"),
        _row("diff1A", _SCALAR, "rt.diff", "`diffA f x 1.`", _HEAVY, "diffA"),
        _row("diff1P", _SCALAR, "rt.diff", "`diffP f x 1.`", _HEAVY, "diffP"),
    ),
    **_group(
        "Differential equations",
        _row("solve", "((Float, nest) -> nest) -> nest -> FloatP -> nest", "rt.solve",
             "`solve f y0 t1`: `y(t1)`, by RK4 with step 0.01", _HEAVY, "ode"),
        _row("solveode", "(Float -> nest -> nest) -> a -> FloatP -> a", "rt.solveode",
             "`solveode METHOD f y0 t1`; from `(t0, y0)` it returns `(t1, y1)`", _HEAVY, "ode"),
        _row("odeTrace", "(Float -> nest -> nest) -> nest -> [FloatP] -> [nest]", "rt.ode_trace",
             "`odeTrace METHOD f y0 ts`: the states at the rising times `ts`", _HEAVY, "ode"),
    ),
    **_group(
        "Probability",
        _row("assume", "Dist a -> Rnd a", "", "draw a value", _RANDOM, "assume"),
        _row("observe", "a -> Dist a -> Rnd ()", "", "weight the run by a density", _RANDOM,
             "observe"),
        _row("weight", "FloatN -> Rnd ()", "rt.weight", "multiply the weight by `max(r, 0)`",
             _RANDOM, "factor"),
        _row("logWeight", "FloatN -> Rnd ()", "rt.log_weight", "add to the log weight", _RANDOM,
             "factor"),
        _row("resample", "()", "rt.resample", "a particle filter resamples here", Does.OUTPUT),
        _row("infer", "(() -> Rnd a) -> Dist a", "rt.infer", "`infer METHOD model`: the posterior",
             _HEAVY | Does.STATE, "infer"),
        _row("expectation", "Dist a -> mean", "rt.expectation", "the mean", _FAIL, "expectation"),
        _row("distEmpiricalSamples", "Dist a -> ([a], [FloatN])", "rt.weighted_samples",
             "samples and normalised log weights", _FAIL),
        _row("distEmpiricalNormConst", "Dist a -> FloatN", "rt.log_evidence", "the log evidence",
             _FAIL),
        _row("distEmpiricalDegenerate", "Dist a -> Bool", "rt.is_degenerate",
             "whether every weight is zero", _FAIL),
        _row("distEmpiricalAcceptRate", "Dist a -> FloatN", "rt.accept_rate",
             "the share of a chain's proposals that it accepted", _FAIL),
    ),
    **_group(
        "Distributions",
        _distribution("Gaussian", "ff", "FloatN", "`mu sigma`"),
        _distribution("Beta", "ff", "FloatN", "`a b`"),
        _distribution("Gamma", "ff", "FloatN", "`shape scale`"),
        _distribution("Exponential", "f", "FloatN", "`rate`"),
        _distribution("Uniform", "ff", "FloatN", "`a b`"),
        _distribution("Bernoulli", "f", "Bool", "`p`"),
        _distribution("Binomial", "if", "Int", "`n p`"),
        _distribution("Poisson", "f", "Int", "`rate`"),
        _distribution("Geometric", "f", "Int", "`p`: failures before a success, from 0"),
        _distribution("Categorical", "s", "Int", "`ps`, which sum to 1"),
        _distribution("Multinomial", "is", "[Int]", "`n ps`"),
        _distribution("Dirichlet", "s", "[FloatN]", "`as`"),
        _distribution("UniformDiscrete", "ii", "Int", "`a b`, both included"),
        _distribution("Chi2", "f", "FloatN", "`df`"),
        _distribution("LogNormal", "ff", "FloatN", "`mu sigma` of the logarithm"),
        _distribution("HalfNormal", "f", "FloatN", "`sigma`"),
        _distribution("Cauchy", "ff", "FloatN", "`loc scale`"),
        _distribution("HalfCauchy", "f", "FloatN", "`scale`"),
        _distribution("StudentT", "fff", "FloatN", "`df loc scale`"),
        _distribution("TruncatedGaussian", "ffff", "FloatN", "`mu sigma lo hi`"),
        _distribution("Reciprocal", "ff", "FloatN", "`a b`: uniform in the logarithm"),
        _row("Empirical", "[(FloatN, a)] -> Dist a", "rt.Empirical",
             "pairs of a log weight and a value", _FAIL, "distribution"),
        _row("Wiener", "() -> Dist (FloatN -> FloatN)", "rt.Wiener", "a two-sided Brownian path",
             rule="wiener"),
    ),
}

_STATE = Does.STATE | _OUT

MIKING_ONLY = _group(
    "Only in `.mc` files",
    _row("atan", _A1, "rt.miking.atan", "arc tangent"),
    _row("logGamma", "FloatP -> FloatP", "rt.miking.log_gamma", "logarithm of Γ", rule="overflows"),
    _row("smoothdivf", _A2, "rt.miking.smooth_div", "`a / b` for `b ≥ 1`, fading to 0 at `b = 0.5`",
         rule="overflows"),
    _row("make", "Int -> a -> [a]", "rt.miking.make", "`n` copies of a value", _FAIL),
    _row("slli", _I2, "rt.miking.shift_left", "shift left", _FAIL),
    _row("srai", _I2, "rt.miking.shift_right", "shift right, keeping the sign", _FAIL),
    _row("eqc", "Char -> Char -> Bool", "==", "equal characters"),
    _row("char2int", "Char -> Int", "rt.miking.char_to_int", "the code point"),
    _row("int2char", "Int -> Char", "rt.miking.int_to_char", "the character", _FAIL),
    _row("string2float", "String -> FloatN", "rt.miking.string_to_float", "read a float", _FAIL),
    _row("stringIsFloat", "String -> Bool", "rt.miking.is_float", "whether it can be read"),
    _row("ref", "a -> Ref a", "rt.miking.ref", "a new reference", _OUT, "ref"),
    _row("deref", "Ref a -> a", "rt.miking.deref", "read a reference", _OUT),
    _row("modref", "Ref a -> a -> ()", "rt.miking.modref", "write a reference", _STATE),
    _row("randIntU", _I2, "rt.miking.random_int", "an unweighted draw from `a` to `b - 1`", _STATE),
    _row("randSetSeed", "Int -> ()", "rt.miking.set_seed", "seed all later draws", _STATE),
    _row("argv", "[String]", "rt.miking.argv", "the program's name and arguments", _OUT),
    _row("printError", "String -> ()", "rt.miking.print_error", "write to standard error", _OUT),
    _row("dprint", "a -> ()", "rt.miking.debug_print", "print any value", _OUT),
    _row("flushStdout", "() -> ()", "rt.miking.flush", "flush what was printed", _OUT),
    _row("flushStderr", "() -> ()", "rt.miking.flush", "the same", _OUT),
    _row("readFile", "String -> String", "rt.miking.read_file", "a file's text", _OUT),
    _row("writeFile", "String -> String -> ()", "rt.miking.write_file", "`path text`", _OUT),
    _row("fileExists", "String -> Bool", "rt.miking.file_exists", "whether it exists", _OUT),
    _row("deleteFile", "String -> ()", "rt.miking.delete_file", "remove a file", _OUT),
    _row("wallTimeMs", "() -> FloatN", "rt.miking.wall_time_ms", "the clock", _STATE),
    _row("exit", "Int -> a", "rt.miking.exit", "stop with a status", _OUT),
    _row("logObserve", "Dist a -> a -> FloatN", "rt.miking.log_density", "a log density", _FAIL,
         "density"),
    _row("drawUnweighted", "Dist a -> a", "rt.miking.draw", "a draw that is no site", _STATE),
    _row("delay", "Dist a -> Rnd a", "", "`assume`", _RANDOM, "assume"),
    _row("delayed", "a -> a", "", "its argument", rule="identity"),
    _row("prune", "Dist a -> Rnd a", "", "`assume`", _RANDOM, "assume"),
    _row("pruned", "a -> a", "", "its argument", rule="identity"),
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
