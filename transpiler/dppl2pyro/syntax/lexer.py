"""Text to tokens.

Written by hand because four rules need context: comments nest, `-1.` is a literal only after a
space or a bracket, `p.0.1` holds no float, and the dot that ends `lam x` is no projection.
"""

import math
import re
import unicodedata
from collections.abc import Iterator

from lark import Token

from dppl2pyro.diagnostics import CompileError, error_at
from dppl2pyro.syntax.source import Source, Span
from dppl2pyro.syntax.tree import Comment

# fmt: off
KEYWORDS = frozenset({
    "case", "con", "else", "end", "false", "if", "in", "include", "lam", "let", "match", "mexpr",
    "never", "recursive", "switch", "then", "true", "type", "using", "utest", "with",
})
SYMBOLS = {
    "->": "ARROW", "++": "JOIN", "||": "OR", "&&": "AND", "<=": "COMPARE", ">=": "COMPARE",
    "==": "COMPARE", "!=": "COMPARE", "<": "COMPARE", ">": "COMPARE", "+": "PLUS", "-": "MINUS",
    "*": "TIMES", "/": "TIMES", "(": "LPAR", ")": "RPAR", "[": "LSQB", "]": "RSQB", "{": "LBRACE",
    "}": "RBRACE", ",": "COMMA", ";": "SEMI", ":": "COLON", "=": "EQUAL", "|": "BAR", "&": "AMP",
    "!": "BANG", ".": "DOT",
}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'", "?": "?", "a": "\a",
            "b": "\b", "f": "\f", "v": "\v"}
_LOOKALIKES = {"–": "-", "—": "-", "‐": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'",
               "′": "'", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/", "≤": "<=", "≥": ">=",
               "≠": "!=", "→": "->", "\\": "lam", "^": "pow", "%": "modi", "#": "--"}
# fmt: on
_UNSUPPORTED = ("lang", "use", "external")
_QUOTED_NAMES = {"var": "NAME", "label": "NAME", "con": "UPPER", "type": "UPPER"}

_TOKEN = re.compile(
    r"""(?P<space>[\s\ufeff\u200b]+)
      | (?P<line>--[^\n]*)
      | (?P<block>/-)
      | (?P<number>[-−]?[0-9]+(?:\.[0-9]*)?(?:[eE][-−+]?[0-9]+)?)
      | (?P<name>[^\W\d][\w'\u0300-\u036f]*)
      | (?P<string>(?:\#(?:var|label|con|type))?"[^"\\]*(?:\\.[^"\\]*)*")
      | (?P<char>'(?:[^'\\\n]|\\.)')
      | (?P<symbol>->|\+\+|\|\||&&|[<>=!]=|[-−<>+*/()\[\]{},;:=|&!.])""",
    re.VERBOSE | re.DOTALL,
)
_DIGITS = re.compile(r"[0-9]+")
_QUANTIFIER = re.compile(r"\s+[^\W\d]\w*\s*\.(?!\w)")
_COMMENT_EDGE = re.compile(r"/-|-/")
_NOT_UTF8 = re.compile("[\ud800-\udfff]")


class Lexer:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.comments: list[Comment] = []
        self._previous = ""
        self._depth = 0
        self._open_binders: list[int] = []  # bracket depth of each `lam` or `all` awaiting its dot

    def tokens(self) -> Iterator[Token]:
        text, position = self.source.text, 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                raise self._stray(position)
            kind, end = match.lastgroup, match.end()
            if kind in ("line", "block"):
                end = self._comment(position, end, kind == "block")
            elif kind != "space":
                type, value, end = self._classify(kind, position, end)
                self._previous = type
                yield Token(type, value, start_pos=position, end_pos=end)
            position = end

    def _span(self, start: int, end: int) -> Span:
        return Span(self.source, start, end)

    def _classify(self, kind: str | None, start: int, end: int) -> tuple[str, object, int]:
        word = self.source.text[start:end]
        if kind == "number":
            return self._number(start, end)
        if kind == "name":
            return self._name(word, start, end), word, end
        if kind == "char":
            return "CHAR", self._unescape(start + 1, end - 1), end
        if kind == "string":
            quote = word.index('"')
            type = _QUOTED_NAMES[word[1:quote]] if quote else "STRING"
            return type, self._unescape(start + quote + 1, end - 1), end
        word = word.replace("−", "-")
        self._depth += (word in "([{") - (word in ")]}")
        if word == "." and self._open_binders[-1:] == [self._depth]:
            self._open_binders.pop()
            return "BINDER_DOT", word, end
        return SYMBOLS[word], word, end

    def _name(self, word: str, start: int, end: int) -> str:
        if word in _UNSUPPORTED and self.source.dialect == "miking":
            raise error_at(
                self._span(start, end),
                f"`{word}` is not supported",
                "language fragments and externals belong to Miking's own compiler",
            )
        quantifies = (
            word == "all"
            and self._previous in ("COLON", "BINDER_DOT", "LPAR", "ARROW", "EQUAL")
            and _QUANTIFIER.match(self.source.text, end)
        )
        if word == "lam" or quantifies:
            self._open_binders.append(self._depth)
        if word in KEYWORDS or quantifies:
            return word.upper()
        return "WILDCARD" if word == "_" else "UPPER" if "A" <= word[0] <= "Z" else "NAME"

    def _number(self, start: int, end: int) -> tuple[str, object, int]:
        text = self.source.text
        word = text[start:end].replace("−", "-")
        if word[0] == "-" and start and not (text[start - 1].isspace() or text[start - 1] in "([{"):
            return "MINUS", "-", start + 1
        if self._previous == "DOT" and (digits := _DIGITS.match(text, start)):
            return "INDEX", digits.group().lstrip("0") or "0", digits.end()
        if word.lstrip("-").isdigit():
            if len(word) > 300:
                raise error_at(self._span(start, end), "this integer has too many digits")
            return "INT", int(word), end
        if math.isinf(float(word)):
            raise error_at(
                self._span(start, end), "this number is too large for a float", "write `inf`"
            )
        return "FLOAT", float(word), end

    def _comment(self, start: int, end: int, is_block: bool) -> int:
        depth = int(is_block)
        while depth:
            edge = _COMMENT_EDGE.search(self.source.text, end)
            if edge is None:
                raise error_at(
                    self._span(start, start + 2),
                    "this comment is never closed",
                    "end it with `-/` (comments nest); to divide by a negative number, write `/ -`",
                )
            depth, end = depth + (1 if edge.group() == "/-" else -1), edge.end()
        text = self.source.text[start + 2 : end - 2 * is_block]
        # A comment changes no result, so the commonest code page is a safe guess for stray bytes.
        text = _NOT_UTF8.sub(
            lambda byte: bytes([ord(byte.group()) & 0xFF]).decode("cp1252", "replace"), text
        )
        self.comments.append(Comment(self._span(start, end), text))
        return end

    def _unescape(self, start: int, end: int) -> str:
        def replace(escape: re.Match[str]) -> str:
            if escape.group(1) not in _ESCAPES:
                where = self._span(start + escape.start(), start + escape.end())
                raise error_at(where, f"unknown escape `{escape.group()}`", "a backslash is `\\\\`")
            return _ESCAPES[escape.group(1)]

        if stray := _NOT_UTF8.search(self.source.text, start, end):
            raise self._stray(stray.start())
        return re.sub(r"\\(.)", replace, self.source.text[start:end], flags=re.DOTALL)

    def _stray(self, position: int) -> CompileError:
        character, span = self.source.text[position], self._span(position, position + 1)
        if character == '"':
            return error_at(span, "this string is never closed", 'end it with `"`')
        if character == "'":
            return error_at(span, "a character literal holds one character", 'text is `"quoted"`')
        if _NOT_UTF8.match(character):
            byte = ord(character) & 0xFF
            guess = bytes([byte]).decode("cp1252", "replace")
            return error_at(
                span,
                f"the byte 0x{byte:02X} is not UTF-8 (in Windows-1252 it is {_describe(guess)})",
                "save the file as UTF-8",
            )
        meant = _LOOKALIKES.get(character)
        return error_at(
            span, f"unexpected character {_describe(character)}", f"use `{meant}`" if meant else ""
        )


def _describe(character: str) -> str:
    code = f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
    return f"`{character}`, {code}" if character.isprintable() else code
