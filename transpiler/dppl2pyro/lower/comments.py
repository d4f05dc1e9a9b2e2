"""Carries the source's comments over, each to the place of the code that it stood by."""

import ast
import re
import textwrap
from bisect import bisect_left

from dppl2pyro.lower import py
from dppl2pyro.syntax import tree as t
from dppl2pyro.syntax.source import Source, Span

_BLANK_LINE = re.compile(r"\n[ \t]*\n")


class Comments:
    def __init__(self, program: t.Program) -> None:
        self._all = program.comments
        self._starts = {s: [c.span.start for c in found] for s, found in self._all.items()}
        self._taken: set[t.Comment] = set()

    def between(self, source: Source, start: int, end: int) -> list[t.Comment]:
        """Take the comments in a range that nothing has taken yet."""
        starts = self._starts.get(source, [])
        found = self._all.get(source, ())[bisect_left(starts, start) : bisect_left(starts, end)]
        fresh = [comment for comment in found if comment not in self._taken]
        self._taken.update(fresh)
        return fresh

    def above(self, span: Span) -> list[t.Comment]:
        """Take the comments on lines of their own, with no code between them and the span."""
        source, start = span.source, span.start
        comments, index = (
            self._all.get(source, ()),
            bisect_left(self._starts.get(source, []), start),
        )
        while index and not source.text[comments[index - 1].span.end : start].strip(" \t\n("):
            index -= 1
            start = comments[index].span.start
        return self.between(source, start, span.start)

    def within(self, span: Span) -> list[ast.stmt]:
        return statements(self.between(span.source, span.start, span.end))

    def trailing(self, span: Span) -> list[ast.stmt]:
        """Take the comment that ends the span's last line, if only `in` or `;` comes before it."""
        text, starts = span.source.text, self._starts.get(span.source, [])
        index = bisect_left(starts, span.end)
        gap = (
            text[span.end : starts[index]]
            if index < len(starts) and starts[index] < span.end + 200
            else "\n"
        )
        if "\n" in gap or gap.strip(" \t;)") not in ("", "in"):
            return []
        found = self.between(span.source, starts[index], starts[index] + 1)
        return [py.Comment(text_of([comment]), is_trailing=True) for comment in found]

    def leading(self, span: Span) -> list[ast.stmt]:
        """The comments above a statement, and the empty line before them if there is one."""
        comments = self.above(span)
        start = comments[0].span.start if comments else span.start
        before = span.source.text[max(0, start - 200) : start]
        is_apart = _BLANK_LINE.search(before[len(before.rstrip()) :])
        return [*([py.Blank()] if is_apart else []), *statements(comments)]


def statements(comments: list[t.Comment]) -> list[ast.stmt]:
    return [py.Comment(text) for text in [text_of(comments)] if text]


def paragraphs(comments: list[t.Comment], until: int) -> list[list[t.Comment]]:
    """Comments grouped by the empty lines between them. The last group touches `until`."""
    groups: list[list[t.Comment]] = [[]]
    for comment, end in zip(comments, [*(c.span.start for c in comments[1:]), until]):
        groups[-1].append(comment)
        if _BLANK_LINE.search(comment.span.source.text, comment.span.end, end):
            groups.append([])
    return groups


def text_of(comments: list[t.Comment]) -> str:
    lines = []
    for comment in comments:
        first, _, rest = comment.text.expandtabs(4).partition("\n")
        first = first.lstrip("-") if comment.span.text.startswith("--") else first
        lines += [first.removeprefix(" "), *textwrap.dedent(rest).split("\n")][
            : None if rest else 1
        ]
    return "\n".join(line.rstrip() for line in lines).strip("\n")
