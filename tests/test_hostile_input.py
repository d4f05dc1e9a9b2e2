"""Odd files compile like clean ones, text stays text, and size meets a limit, never a crash."""

import ast
import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dppl2pyro
from dppl2pyro import limits
from support import failure, module, rejection, run

CLEAN = "-- Größe\nlet f = lam x.\n  x * -2. - 1e-1\nmexpr f 1.\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big end": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "code page": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace("  ", "\t").encode(),
    "no-break spaces": CLEAN.replace(" x", "\u00a0x").encode(),
    "minus from a PDF": CLEAN.replace("-2. - 1e-1", "−2. − 1e−1").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_source_as_people_save_it(cli, folder, name):
    (folder / "model.dppl").write_bytes(SAVED[name])
    assert cli("model.dppl") == (0, dppl2pyro.transpile(CLEAN), "")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("1. – 2.".encode(), "U+2013 EN DASH"),
        ("print “a”".encode(), "U+201C"),
        ('print "é"'.encode("cp1252"), "0xE9"),
        (b"let a = 1 in a \x00 \x1b[2J ", "U+0000"),
    ],
)
def test_a_stray_character_is_named(cli, folder, data, message):
    (folder / "model.dppl").write_bytes(data)
    status, _, messages = cli("model.dppl")
    assert status == 1 and message in messages and "\x1b" not in messages


PIECES = [
    '"""',
    "'''",
    '"',
    "\\",
    "\n",
    "\r",
    "\x0c",
    "\x00",
    "\u2028",
    "\u202e",
    "#",
    " ",
    "{",
    "}",
    "coding: utf-7",
]
PIECES += [
    "attack()",
    "import os",
    "__builtins__",
    "ａttack",
    "ﬁ",
    "rt",
    "\\N{",
    "é" * 70,
    "None",
    ")",
    "noqa",
    "=",
]
hostile = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=6).map("".join)


@given(hostile)
def test_text_never_becomes_code(text):
    quoted = '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\r", "\\r") + '"'
    comment = text.replace("-/", "").replace("/-", "")
    source = f"""/- {comment} -/

    type #type{quoted} con #con{quoted} : {{#label{quoted} : String}} -> #type{quoted}
    /- {comment} -/
    let #var{quoted} = lam r. /- {comment} -/
      match r with #con{quoted} r in r.#label{quoted} /- {comment} -/
    mexpr let f = #var{quoted} in let #var{quoted} = assume (Beta 1. 1.) in
    (f (#con{quoted} {{#label{quoted} = {quoted}}}), #var{quoted} > 1.)"""
    python = dppl2pyro.transpile(source, text.replace("/", "") + ".dppl")
    tree = ast.parse(python.encode())
    called = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    defined = {
        node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)
    }
    assert all(
        name.startswith(("rt.", "pyro.", "f")) or name in {"isinstance", *defined}
        for name in called
    )
    attributes = {"__name__": "hostile"}
    exec(compile(tree, "hostile.py", "exec"), attributes)  # noqa: S102
    assert attributes["main"]() == (text, False)


def test_ten_thousand_lets():
    lets = "".join(f"let x = x + {i} in\n" for i in range(10_000))
    assert run(f"let f = lam x.\n{lets} x mexpr f 0") == sum(range(10_000))


def test_a_literal_of_a_hundred_thousand_numbers():
    walk = (
        "recursive let sum = lam total. lam xs. match xs "
        "with [x] ++ xs then sum (total + x) xs else total"
    )
    assert run(f"{walk} in sum 0. {[float(i) for i in range(100_000)]}") == sum(range(100_000))


@pytest.mark.parametrize("context", ["{}", "let y = {} in y + 0", "let r = {{}} in ({}; r); n * n"])
def test_a_chain_of_five_hundred_branches(context):
    chain = "".join(f"if n == {i} then (let m = n in m * {i}) else " for i in range(500)) + "0"
    assert module(f"let f = lam n : Int. {context.format(f'({chain})')}").f(499) == 499 * 499


def test_a_long_sum_and_deep_brackets():
    assert run("let f = lam x. " + " + ".join(["x"] * 2500) + " mexpr f 1") == 2500
    assert run("negi (" * 1401 + "length []" + " + 1)" * 1401) == -1


def test_deep_recursion_and_long_tail_calls():
    got = run("""
    recursive
      let depth = lam n. if n == 0 then 0 else 1 + depth (n - 1)
      let ping = lam n. if n == 0 then true else pong (n - 1)
      let pong = lam n. if n == 0 then false else ping (n - 1)
    in (depth 250000, ping 1000001)
    """)
    assert got == (250_000, False)


@pytest.mark.parametrize(
    "body",
    [
        "1. + f (x + 1.)",
        "diff1A f x",
        "head (map f [x])",
        "(head [lam g. g x]) f + 1.",
        "expectation (infer (lam. f x))",
    ],
)
def test_endless_recursion_is_refused(body):
    assert "deeper than the limit" in failure(f"recursive let f = lam x. {body} in f 0.")


@pytest.mark.parametrize(
    "source",
    [
        "sin (" * 5000 + "1." + ")" * 5000,
        "[" * 20_000 + "]" * 20_000,
        "lam x. " + 'if x > 0 then print ""; (' * 150 + "()" + ") else ()" * 150,
        "lam x : " + "[" * 5000 + "Int" + "]" * 5000 + ". x",
        "let x = (1, 1) in " + "let x = (x, x) in " * 60 + "x",
        "let f = lam x. (x, x) in " + "let f = lam x. f (f x) in " * 20 + "f 1",
        "type T a in con C : all a. T (a, a) -> T a in lam x. C x",
        "1 -- " + "x" * limits.SOURCE_BYTES,
    ],
    ids=["calls", "sequences", "blocks", "types", "doubling", "doubling twice", "variant", "bytes"],
)
def test_past_a_limit_comes_a_refusal(source):
    assert "limit" in rejection(source)
