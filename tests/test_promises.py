"""The checker's promises, as properties of random programs; and mutated source text."""

import ast
import random
import re
import warnings

import pyro
import pytest
from hypothesis import assume, given, reject
from hypothesis import strategies as st

import dppl2pyro
from dppl2pyro.check import builtin_rules, flows
from oracle import harness
from oracle.generator import FLOAT, A, Generator, Place
from oracle.harness import Case, close, interpret, is_accepted
from oracle.interpreter import Meaningless, Unusable
from support import EXAMPLES, ROOT, module

pytestmark = pytest.mark.filterwarnings("ignore:.*elements are paired")
generators = st.randoms(use_true_random=True)


def reckless_case(rng):
    return Case(*Generator(rng, reckless=True).program())


def keeps_promises(case):
    """The oracle raises `Meaningless` if a derivative or a draw gets where none may."""
    if not is_accepted(case.text(annotated=False)):
        assert not is_accepted(case.text()), "removing annotations made it rejected"
        return
    try:
        for lane in range(3):
            interpret(case.tree, lane)
    except Unusable:
        pass


@given(generators.map(reckless_case))
def test_an_accepted_program_has_a_meaning(case):
    keeps_promises(case)


@given(generators.map(lambda rng: Case(*Generator(rng).program())))
def test_a_well_typed_program_is_accepted_with_and_without_annotations(case):
    assert is_accepted(case.text())
    assert is_accepted(case.text(annotated=False))


@given(generators.map(lambda rng: Case(*Generator(rng, solves=0).program(random=False))))
def test_a_deterministic_program_touches_no_site(case):
    result = harness.checked(case.text())
    assert result.program not in result.random
    try:
        interpret(case.tree, 0)
    except Unusable:
        reject()
    assert not pyro.poutine.trace(module(case.text()).main).get_trace().nodes.keys() - {
        "_INPUT",
        "_RETURN",
    }


def analytic_function(rng):
    return Generator(rng, solves=0.5).lam([FLOAT], FLOAT, Place(4, A, random=False))


@given(generators.map(analytic_function), st.sampled_from([-0.83, 0.41, 1.37]))
def test_an_analytic_derivative_agrees_with_finite_differences(function, x):
    case = Case(("diff", "A", function, ("literal", x), ("literal", 1.0)), 0)
    try:
        harness.expected(case.tree, 1)
        differences = interpret(case.tree, 0, by_differences=True)[0]
    except Unusable:
        reject()
    # Within a step of a pole, or of the edge of `log` or `sqrt`, differences say nothing.
    assume(abs(differences) < 100)
    assert close(module(case.text()).main(), differences, 1e-4)


def test_a_planted_hole_in_the_checker_is_caught(monkeypatch):
    def is_caught(seed):
        try:
            keeps_promises(reckless_case(random.Random(seed)))
        except Meaningless:
            return True
        return False

    monkeypatch.setattr(builtin_rules, "_DIFFERENTIATE", dict.fromkeys(["diffA", "diffP"], flows.P))
    assert any(map(is_caught, range(3000)))


TEXTS = [
    path.read_text(encoding="utf-8")
    for folder in (EXAMPLES, ROOT / "tests/golden/programs")
    for path in sorted(folder.glob("*.dppl"))
]
TOKENS = [re.findall(r"\w+|\s+|.", re.sub(r"include .*|--.*", "", text)) for text in TEXTS]
STRAYS = [
    '"',
    "'",
    "/-",
    "\x00",
    "é",
    "#var",
    "all",
    "++",
    "|",
    "!",
    "&",
    "never",
    "utest",
    "{}",
    "[]",
    "Rnd",
    "1e999",
]


@st.composite
def mutated(draw):
    rng = draw(generators)
    tokens = list(rng.choice(TOKENS))
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, other = rng.randrange(len(tokens)), rng.choice(tokens + STRAYS)
        is_alike = other[0].isalnum() == tokens[at][0].isalnum()
        tokens[at : at + rng.choice([0, 1, 1, 3])] = [other] * (is_alike or rng.random() < 0.5)
    return "".join(tokens)


@given(mutated(), st.sampled_from(["a.dppl", "a.mc"]))
def test_mutated_text_compiles_or_is_refused_with_a_place(text, name):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dppl2pyro.CompileWarning)
            python = dppl2pyro.transpile(text, name)
    except dppl2pyro.CompileError as error:
        assert re.match(rf"{name}:\d+:\d+: error: ", str(error))
    else:
        assert compile(ast.parse(python), "a.py", "exec")
