"""Builds tree nodes as the parser reduces. Each method is a rule of `grammar.lark`."""

from dataclasses import replace
from typing import Any

from lark import Token, Transformer

from dppl2pyro.builtins import NAMES
from dppl2pyro.diagnostics import error_at
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.source import Source, Span

_Parts = list[Any]


class Builder(Transformer):
    source: Source  # of the file being parsed

    def _span(self, *parts: Any) -> Span:
        present = [part for part in parts if part is not None]
        first, last = present[0], present[-1]
        return Span(
            self.source,
            first.start_pos if isinstance(first, Token) else first.span.start,  # type: ignore[arg-type]
            last.end_pos if isinstance(last, Token) else last.span.end,  # type: ignore[arg-type]
        )

    def _fields(self, parts: _Parts) -> dict[str, Any]:
        fields = {}
        for label, value in (part for part in parts if isinstance(part, tuple)):
            if label.value in fields:
                raise error_at(self._span(label), f"the field `{label.value}` is given twice")
            fields[label.value] = value
        return fields

    def _program(self, declarations: _Parts, main: t.Expr | None) -> t.Program:
        return t.Program(Span(self.source, 0, 0), tuple(declarations), main, {})

    def library(self, parts: _Parts) -> t.Program:
        return self._program(parts[0], None)

    def program(self, parts: _Parts) -> t.Program:
        return self._program(parts[0], parts[2])

    def bare(self, parts: _Parts) -> t.Program:
        return self._program([], parts[0])

    def declarations(self, parts: _Parts) -> _Parts:
        return parts

    def labelled(self, parts: _Parts) -> tuple[Token, t.Node]:
        return parts[0], parts[2]

    # Statements

    def include(self, parts: _Parts) -> t.Include:
        return t.Include(self._span(*parts), parts[1].value)

    def let(self, parts: _Parts) -> t.Let:
        return t.Let(self._span(*parts), parts[1], parts[3], parts[5])

    def recursive(self, parts: _Parts) -> t.Recursive:
        return t.Recursive(self._span(*parts), _nodes(parts))

    def type_declaration(self, parts: _Parts) -> t.TypeDecl:
        parameters = tuple(token.value for token in parts[2:-2])
        return t.TypeDecl(self._span(*parts), parts[1].value, parameters, parts[-1])

    def con_declaration(self, parts: _Parts) -> t.ConDecl:
        return t.ConDecl(self._span(*parts), parts[1].value, parts[3])

    def utest(self, parts: _Parts) -> t.Utest:
        return t.Utest(self._span(*parts), parts[1], parts[3], parts[5])

    # Expressions

    def block(self, parts: _Parts) -> t.Block:
        return t.Block(self._span(*parts), (parts[0],), parts[-1])

    def sequenced(self, parts: _Parts) -> t.Block:
        return self.block([t.Do(parts[0].span, parts[0]), parts[2]])

    def recursive_block(self, parts: _Parts) -> t.Block:
        return self.block([self.recursive(parts[:-2]), parts[-1]])

    def match_in(self, parts: _Parts) -> t.Block:
        return self.block([t.Let(self._span(*parts[:4]), parts[3], None, parts[1]), parts[5]])

    def match_else(self, parts: _Parts) -> t.Match:
        _, subject, _, pattern, _, then, keyword, otherwise = parts
        arms = (
            t.Arm(self._span(pattern, then), pattern, then),
            t.Arm(self._span(keyword, otherwise), t.PAny(self._span(keyword)), otherwise),
        )
        return t.Match(self._span(*parts), subject, arms)

    def switch(self, parts: _Parts) -> t.Match:
        return t.Match(self._span(*parts), parts[1], tuple(parts[2:-1]))

    def arm(self, parts: _Parts) -> t.Arm:
        return t.Arm(self._span(*parts), parts[1], parts[3])

    def lam(self, parts: _Parts) -> t.Lam:
        parameter = parts[1] or t.PAny(self._span(parts[0]))
        return t.Lam(self._span(*parts), parameter, parts[3], parts[5])

    def conditional(self, parts: _Parts) -> t.If:
        return t.If(self._span(*parts), parts[1], parts[3], parts[5])

    def logical(self, parts: _Parts) -> t.Logical:
        return t.Logical(self._span(*parts), parts[1].type == "AND", parts[0], parts[2])

    def _operator(self, name: str, token: Token, span: Span, *operands: t.Expr) -> t.App:
        return t.App(span, t.Prim(self._span(token), NAMES[self.source.dialect][name]), operands)

    def infix(self, parts: _Parts) -> t.App:
        return self._operator(parts[1].value, parts[1], self._span(*parts), parts[0], parts[2])

    def negate(self, parts: _Parts) -> t.App:
        return self._operator("unary -", parts[0], self._span(*parts), parts[1])

    def apply(self, parts: _Parts) -> t.App:
        return t.App(self._span(*parts), parts[0], tuple(parts[1:]))

    def name(self, parts: _Parts) -> t.Name:
        return t.Name(self._span(*parts), parts[0].value, parts[0].type == "UPPER")

    def literal(self, parts: _Parts) -> t.Literal:
        return t.Literal(self._span(*parts), _value(parts[0]))

    def text(self, parts: _Parts) -> t.Text:
        return t.Text(self._span(*parts), parts[0].value)

    def never(self, parts: _Parts) -> t.Never:
        return t.Never(self._span(*parts))

    def project(self, parts: _Parts) -> t.Project:
        return t.Project(self._span(*parts), parts[0], parts[2].value)

    def parenthesised(self, parts: _Parts) -> t.Expr:
        if len(parts) == 3:
            return replace(parts[1], span=self._span(*parts))
        return t.Record(self._span(*parts), _numbered(parts))

    def sequence(self, parts: _Parts) -> t.Sequence:
        return t.Sequence(self._span(*parts), _nodes(parts))

    def record(self, parts: _Parts) -> t.Record:
        return t.Record(self._span(*parts), self._fields(parts))

    def update(self, parts: _Parts) -> t.Update:
        return t.Update(self._span(*parts), parts[1], self._fields(parts))

    # Patterns

    def pattern_or(self, parts: _Parts) -> t.POr:
        return t.POr(self._span(*parts), parts[0], parts[2])

    def pattern_both(self, parts: _Parts) -> t.PAnd:
        return t.PAnd(self._span(*parts), parts[0], parts[2])

    def pattern_not(self, parts: _Parts) -> t.PNot:
        return t.PNot(self._span(*parts), parts[1])

    def pattern_con(self, parts: _Parts) -> t.PCon:
        return t.PCon(self._span(*parts), parts[0].value, parts[1])

    def pattern_var(self, parts: _Parts) -> t.PVar:
        return t.PVar(self._span(*parts), t.Binder(self._span(*parts), parts[0].value))

    def pattern_any(self, parts: _Parts) -> t.PAny:
        return t.PAny(self._span(*parts))

    def pattern_literal(self, parts: _Parts) -> t.PLiteral:
        return t.PLiteral(self._span(*parts), _value(parts[0]))

    def pattern_text(self, parts: _Parts) -> t.PSequence:
        span = self._span(*parts)
        return t.PSequence(span, tuple(t.PLiteral(span, c) for c in parts[0].value), is_text=True)

    def pattern_tuple(self, parts: _Parts) -> t.Pattern:
        if len(parts) == 3:
            return parts[1]
        return t.PRecord(self._span(*parts), _numbered(parts), exact=True)

    def pattern_record(self, parts: _Parts) -> t.PRecord:
        return t.PRecord(self._span(*parts), self._fields(parts), exact=len(parts) == 2)

    def pattern_sequence(self, parts: _Parts) -> t.PSequence:
        return t.PSequence(self._span(*parts), _nodes(parts))

    def pattern_join(self, parts: _Parts) -> t.PSequence:
        before: list[t.Pattern] = []
        after: list[t.Pattern] = []
        rest, is_text = None, False
        for part in _nodes(parts):
            if isinstance(part, t.PSequence) and part.rest is None:
                (after if rest else before).extend(part.before)
                is_text |= part.is_text
            elif isinstance(part, t.PVar | t.PAny) and rest is None:
                rest = part
            else:
                raise error_at(
                    part.span,
                    "a `++` pattern joins written-out sequences and at most one name",
                    "write it as `[first] ++ rest` or `init ++ [last]`",
                )
        return t.PSequence(self._span(*parts), tuple(before), rest, tuple(after), is_text)

    # Types

    def type_arrow(self, parts: _Parts) -> t.TArrow:
        return t.TArrow(self._span(*parts), parts[0], parts[2])

    def type_all(self, parts: _Parts) -> t.TAll:
        return t.TAll(self._span(*parts), parts[1].value, parts[3])

    def type_name(self, parts: _Parts) -> t.TName:
        return t.TName(self._span(*parts), parts[0].value, tuple(parts[1:]))

    def type_var(self, parts: _Parts) -> t.TVar:
        return t.TVar(self._span(*parts), parts[0].value)

    def type_tuple(self, parts: _Parts) -> t.Type:
        return parts[1] if len(parts) == 3 else t.TRecord(self._span(*parts), _numbered(parts))

    def type_sequence(self, parts: _Parts) -> t.TName:
        return t.TName(self._span(*parts), "[]", (parts[1],))

    def type_record(self, parts: _Parts) -> t.TRecord:
        return t.TRecord(self._span(*parts), self._fields(parts))


def _nodes(parts: _Parts) -> tuple[Any, ...]:
    return tuple(part for part in parts if isinstance(part, t.Node))


def _numbered(parts: _Parts) -> dict[str, Any]:
    return {str(index): node for index, node in enumerate(_nodes(parts))}


def _value(token: Token) -> Any:
    return token.type == "TRUE" if token.type in ("TRUE", "FALSE") else token.value
