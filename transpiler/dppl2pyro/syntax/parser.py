"""Tokens to a tree, by lark's LALR parser. Not re-entrant: the compiler runs one file at a time."""

from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, UnexpectedToken
from lark.lexer import Lexer as LarkLexer

from dppl2pyro.diagnostics import CompileError, Diagnostic
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.builder import Builder
from dppl2pyro.syntax.lexer import Lexer
from dppl2pyro.syntax.slips import explain
from dppl2pyro.syntax.source import Source

_BUILDER = Builder()
_MOST_ERRORS = 10
_RESTARTS = ("LET", "TYPE", "CON", "UTEST", "MEXPR")
# After a restart, a token that closes something may belong to what was skipped.
_CLOSERS = ("IN", "END", "RPAR", "RSQB", "RBRACE", "THEN", "ELSE", "CASE", "MEXPR", "LET", "$END")


class _FedByHand(LarkLexer):
    def __init__(self, configuration: Any) -> None:
        pass

    def lex(self, *state: Any) -> Any:
        return iter(())


@cache
def _lark() -> Lark:
    grammar = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    return Lark(
        grammar,
        parser="lalr",
        lexer=_FedByHand,
        start=["file", "type"],
        transformer=_BUILDER,
        keep_all_tokens=True,
    )


def parse(source: Source) -> t.Program:
    lexer = Lexer(source)
    tokens = _with_end(list(lexer.tokens()))
    program, failed_at, expected = _run(source, tokens, 0, "file")
    if program is not None:
        return replace(program, comments={source: tuple(lexer.comments)})
    errors: list[Diagnostic] = [explain(source, tokens, failed_at, expected)]
    while len(errors) < _MOST_ERRORS and (start := _restart(source, tokens, failed_at)):
        program, failed_at, expected = _run(source, tokens, start, "file")
        if program is not None:
            break
        if tokens[failed_at].type not in _CLOSERS:
            errors.append(explain(source, tokens, failed_at, expected))
    raise CompileError(*errors)


def parse_type(text: str) -> t.Type:
    """Parse a type from one of the compiler's own tables."""
    source = Source("<built-in>", text, is_library=True)
    return _run(source, _with_end(list(Lexer(source).tokens())), 0, "type")[0]


def _with_end(tokens: list[Token]) -> list[Token]:
    end = tokens[-1].end_pos if tokens else 0
    return [*tokens, Token("$END", "", start_pos=end, end_pos=end)]


def _run(source: Source, tokens: list[Token], start: int, rule: str) -> tuple[Any, int, set[str]]:
    """The tree; or None, the index of the token that does not fit, and what would have."""
    _BUILDER.source = source
    parser = _lark().parse_interactive(start=rule)
    result = None
    for index in range(start, len(tokens)):
        try:
            result = parser.feed_token(tokens[index])
        except UnexpectedToken:
            return None, index, _acceptable(parser)
    return result, len(tokens), set()


def _acceptable(parser: Any) -> set[str]:
    """The kinds of token that the parser would shift next, found on a copy of its state stack."""
    configuration = parser.parser_state.parse_conf
    table, accepted = configuration.states, set()
    for kind in filter(str.isupper, parser.choices()):
        stack = list(parser.parser_state.state_stack)
        while kind in table[stack[-1]] and stack[-1] != configuration.end_state:
            rule = table[stack[-1]][kind][1]
            if not hasattr(rule, "expansion"):
                break
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
        if kind in table[stack[-1]] or stack[-1] == configuration.end_state:
            accepted.add(kind)
    return accepted


def _restart(source: Source, tokens: list[Token], failed_at: int) -> int:
    """The next declaration that starts a line, or 0."""
    for index in range(failed_at + 1, len(tokens)):
        token = tokens[index]
        if token.type in _RESTARTS and source.locate(token.start_pos or 0)[1] == 1:
            return index
    return 0
