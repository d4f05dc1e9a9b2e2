"""Syntax errors in words, with the fix for the common slips."""

from lark import Token

from dppl2pyro.diagnostics import Diagnostic, Note, listing
from dppl2pyro.syntax.lexer import KEYWORDS, SYMBOLS
from dppl2pyro.syntax.source import Source, Span

_PARTNERS = {
    "RPAR": ("LPAR",),
    "RSQB": ("LSQB",),
    "RBRACE": ("LBRACE",),
    "IN": ("LET", "MATCH", "TYPE", "CON", "UTEST"),
    "ELSE": ("IF",),
    "THEN": ("IF", "MATCH", "CASE"),
    "END": ("SWITCH", "RECURSIVE"),
}
_WORDS = {
    **{kind: f"`{symbol}`" for symbol, kind in SYMBOLS.items()},
    **{keyword.upper(): f"`{keyword}`" for keyword in KEYWORDS},
    "BINDER_DOT": "`.`",
    "NAME": "a name",
    "UPPER": "a capitalised name",
    "INDEX": "a position",
    "STRING": "a string",
    "$END": "the end of the file",
}
# What could continue an expression that is already whole is no news to the reader.
_CONTINUATIONS = {"OR", "AND", "COMPARE", "PLUS", "MINUS", "TIMES", "DOT", "SEMI", "JOIN", "BAR"}
_CONTINUATIONS |= {"AMP", "ARROW", "USING"}
_OPERANDS = {"NAME", "UPPER", "INT", "FLOAT", "CHAR", "TRUE", "FALSE", "STRING", "NEVER", "LPAR"}
_OPERANDS |= {"LSQB", "LBRACE", "SWITCH", "WILDCARD", "BANG", "ALL"}


def explain(source: Source, tokens: list[Token], index: int, expected: set[str]) -> Diagnostic:
    def span(token: Token) -> Span:
        return Span(source, token.start_pos or 0, token.end_pos or 0)

    token = tokens[index]
    found = _WORDS["$END"] if token.type == "$END" else span(token).quoted("this")
    notes: tuple[Note, ...] = ()
    for closer in _PARTNERS:
        if closer in expected and (opener := _opener(tokens, index, closer)) is not None:
            notes = (Note(span(opener), f"this `{opener.value}` has no {_WORDS[closer]} yet"),)
            break
    previous = tokens[index - 1] if index else token
    return Diagnostic(
        span(token),
        f"expected {_in_words(expected)}, but found {found}",
        _advice(previous, token, expected),
        notes,
    )


def _in_words(expected: set[str]) -> str:
    if "LAM" in expected:
        return "a declaration or an expression" if "MEXPR" in expected else "an expression"
    if "MEXPR" in expected:
        return "another declaration, `mexpr` or the end of the file"
    kinds = expected - _CONTINUATIONS
    words = []
    if "LPAR" in kinds:
        whole = bool(expected & _CONTINUATIONS)
        words = [] if whole else ["a pattern" if "WILDCARD" in kinds else "a type"]
        kinds -= _OPERANDS
    words += sorted(_WORDS.get(kind, kind.lower()) for kind in kinds)
    return listing(words or ["an operator"], "or")


def _opener(tokens: list[Token], index: int, closer: str) -> Token | None:
    """The nearest token before `index` that still waits for `closer`."""
    closed = 0
    for token in reversed(tokens[:index]):
        if token.type == closer:
            closed += 1
        elif token.type in _PARTNERS[closer]:
            if not closed:
                return token
            closed -= 1
    return None


def small_letter(name: str) -> str:
    """For a name such as `N`, which Stan and most tables allow."""
    return (
        "the name of a variable or a field starts with a small letter: "
        f"write `{name[0].lower()}{name[1:]}`, which data named `{name}` still fill"
    )


def _advice(previous: Token, token: Token, expected: set[str]) -> str:
    kind, wants_name = token.type, "NAME" in expected and "LAM" not in expected
    if kind in ("LAM", "IF", "MATCH") and "DOT" in expected:
        return f"put this `{token.value}` in parentheses if it is an argument, or a `;` before it"
    if kind.lower() in KEYWORDS and wants_name and previous.type in ("LET", "LAM", "DOT"):
        return f"`{token.value}` is a keyword; choose another name"
    is_bound = previous.type == "UPPER" and ("WILDCARD" in expected or kind == "EQUAL")
    if kind == "UPPER" and wants_name:
        return small_letter(token.value)
    if is_bound and "THEN" not in expected:
        return small_letter(previous.value)
    if kind == "EQUAL" and "THEN" in expected:
        return "to compare, write `==`"
    if kind == "IN" and "MEXPR" in expected:
        return "an earlier `let` has no `in`: add it, or put `mexpr` before the main expression"
    if kind == "COMPARE" and previous.type != "COMPARE":
        return "comparisons do not chain: write `a < b && b < c`"
    if kind == "TIMES" and previous.type == "TIMES":
        return "a power is `pow x y`" if token.value == "*" else "a comment starts with `--`"
    if kind == "DOT" and "LAM" in expected:
        return "a number starts with a digit: write `0.5`"
    if kind == "SEMI" and "MEXPR" in expected:
        return "put `mexpr` before the main expression"
    if "EQUAL" in expected and "COLON" in expected:
        return "a function is written `let f = lam x. …`"
    if "BINDER_DOT" in expected:
        return "each parameter has its own `lam` and its own dot: `lam x. lam y. …`"
    if "IN" in expected and "MEXPR" not in expected:
        return "a `let` inside an expression ends with `in`"
    if "ELSE" in expected:
        return "both branches are needed; to do nothing, write `else ()`"
    if previous.type == "SEMI":
        return "`;` stands between two expressions; remove the last one"
    return ""
