"""A document of groups, each of which stays on one line if it fits. After Wadler's printer."""

from __future__ import annotations

from dataclasses import dataclass

from dppl2pyro.syntax.source import Source, Span

WIDTH, INDENT = 100, 4


@dataclass(frozen=True, slots=True)
class Break:
    """`flat` while its group is on one line; otherwise `broken`, and a new line if `ends_line`."""

    flat: str
    broken: str = ""
    ends_line: bool = True


@dataclass(frozen=True, slots=True)
class Origin:
    span: Span
    can_fail: bool


class Group:
    """With `fills`, a break is taken only where the next part would not fit."""

    __slots__ = ("failing", "fills", "indents", "parts", "width")

    def __init__(self, *parts: Doc, indents: bool = False, fills: bool = False) -> None:
        self.parts, self.indents, self.fills = parts, indents, fills
        self.width: int = sum([width_of(part) for part in parts])
        self.failing: set[int] = set()  # source lines of calls that can fail: one to a Python line
        for part in parts:
            if isinstance(part, Group):
                self.failing |= part.failing
            elif isinstance(part, Origin) and part.can_fail and not part.span.source.is_library:
                self.failing.add(part.span.line)


Doc = str | Break | Origin | Group
SOFT, SPACE = Break(""), Break(" ")


def indented(*parts: Doc) -> Group:
    """Parts one level deeper, whose breaks belong to the enclosing group."""
    return Group(*parts, indents=True)


def width_of(doc: Doc) -> int:
    if isinstance(doc, str):
        return len(doc) if doc.isascii() else sum(1 + (ord(c) >= 0x2E80) for c in doc)
    return doc.width if isinstance(doc, Group) else len(doc.flat) if isinstance(doc, Break) else 0


def render(doc: Doc, indent: int) -> tuple[list[str], dict[int, tuple[Source, int]]]:
    """The lines, and the source line of each one that holds a call."""
    lines: list[str] = []
    line, column = [" " * indent], indent
    origins: dict[int, Origin] = {}
    stack: list[tuple[Doc, int, str]] = [(doc, indent, "broken")]
    while stack:
        doc, indent, mode = stack.pop()
        if isinstance(doc, Group):
            if not doc.indents and mode != "flat":
                fits = column + doc.width + _rest(stack) <= WIDTH and len(doc.failing) < 2
                mode = "flat" if fits else "filled" if doc.fills else "broken"
            stack += [(part, indent + INDENT * doc.indents, mode) for part in reversed(doc.parts)]
        elif isinstance(doc, Origin):
            known = origins.get(len(lines))
            if not doc.span.source.is_library and (known is None or doc.can_fail > known.can_fail):
                origins[len(lines)] = doc
        else:
            ends_line = False
            if isinstance(doc, Break):
                stays = (
                    mode == "filled"
                    and doc.ends_line
                    and column + 2 + width_of(stack[-1][0]) <= WIDTH
                )
                ends_line = doc.ends_line and mode != "flat" and not stays
                doc = doc.flat if mode == "flat" or stays else doc.broken
            line.append(doc)
            column += width_of(doc)
            if ends_line:
                lines.append("".join(line))
                line, column = [" " * indent], indent
    return [*lines, "".join(line)], {n: (o.span.source, o.span.line) for n, o in origins.items()}


def _rest(stack: list[tuple[Doc, int, str]]) -> int:
    """The width of what follows, up to the first place where a line could end."""
    total = 0
    for doc, _, mode in reversed(stack):
        width, ends = _head(doc, mode == "flat")
        total += width
        if ends or total > WIDTH:
            break
    return total


def _head(doc: Doc, is_flat: bool) -> tuple[int, bool]:
    if is_flat or not isinstance(doc, Group | Break):
        return width_of(doc), False
    if isinstance(doc, Break):
        return len(doc.broken), doc.ends_line
    if not doc.indents and doc.width <= 12:  # too short to be worth breaking
        return doc.width, False
    total = 0
    for part in doc.parts:
        width, ends = _head(part, False)
        total += width
        if ends:
            return total, True
    return total, False
