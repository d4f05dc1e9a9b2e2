"""Python statements as lines."""

import ast
import re
import textwrap

from dppl2pyro import limits
from dppl2pyro.diagnostics import printable
from dppl2pyro.emit.expressions import bracketed, expression, parameters, standalone
from dppl2pyro.emit.layout import INDENT, WIDTH, Doc, Group, render, width_of
from dppl2pyro.lower import py
from dppl2pyro.syntax.source import Source

_DEFINITIONS = (ast.FunctionDef, ast.ClassDef)
# What tools would take for an order, if a comment started with it.
_DIRECTIVE = re.compile(
    r"(^|#)(\s*)(?=!|noqa|(type|ruff|fmt|isort|flake8|mypy|pyright|yapf)\s*:)", re.IGNORECASE
)


class TooDeep(Exception):
    """Python cannot indent this far."""


class Printer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.origins: dict[int, tuple[Source, int]] = {}

    def write(self, indent: int, *parts: Doc) -> None:
        lines, origins = render(Group(*parts), indent)
        self.origins.update({len(self.lines) + 1 + at: origin for at, origin in origins.items()})
        self.lines += lines

    def docstring(self, text: str, indent: int) -> None:
        text = printable_lines(text).replace("\\", "\\\\").replace('"""', '\\"\\"\\"')
        lines = _wrapped(text, WIDTH - indent - 6)
        if len(lines) == 1 and not lines[0].endswith('"'):
            self.lines.append(f'{" " * indent}"""{lines[0]}"""')
            return
        lines = ['"""' + lines[0], *lines[1:], '"""']
        self.lines += [" " * indent + line if line else "" for line in lines]

    def _comment(self, comment: py.Comment, indent: int) -> None:
        text = _DIRECTIVE.sub(r"\1\2- ", printable_lines(comment.text).replace("\n", "\n#"))
        text = text.replace("\n#", "\n")
        last = self.lines[-1]
        fits = width_of(last) + width_of(text) + 4 <= WIDTH and "\n" not in text and "#" not in last
        if comment.is_trailing and text.strip() and fits and last.strip():
            self.lines[-1] += f"  # {text.strip()}"
        elif text.strip():
            lines = _wrapped(text, WIDTH - indent - 2)
            self.lines += [f"{' ' * indent}# {line}".rstrip() for line in lines]

    def block(
        self, body: list[ast.stmt], indent: int, follows_imports: bool = False, gap: int = 0
    ) -> None:
        """Empty lines are as the source had them, and as Python's style asks around definitions."""
        if indent > INDENT * (limits.BLOCK_NESTING + 8):
            raise TooDeep
        around, wanted = 1 if indent else 2, max(gap, follows_imports)
        is_first = not wanted
        leads = _leads_to_definition(body)
        for index, statement in enumerate(body):
            if isinstance(statement, py.Blank):
                wanted = max(wanted, not (index == 1 and _is_docstring(body[0])))
                continue
            if index == 0 and indent and _is_docstring(statement):
                self.docstring(statement.value.value, indent)  # type: ignore[attr-defined]
                is_first = False
                continue
            is_trailing = isinstance(statement, py.Comment) and statement.is_trailing
            if leads[index] and not is_trailing and not (index and _is_above(body[index - 1])):
                wanted = around
            if not is_first and not is_trailing:
                self.lines += [""] * wanted
            self._statement(statement, indent)
            if not is_trailing:
                wanted, is_first = around * isinstance(statement, _DEFINITIONS), False
        if indent and not any(map(py.is_code, body)):
            self.lines.append(" " * indent + "pass")

    def _statement(self, node: ast.stmt, indent: int) -> None:
        inner = indent + INDENT
        match node:
            case py.Directive():
                self.lines.append(f"# {node.text}")
            case py.Comment():
                self._comment(node, indent)
            case ast.Assign(targets=[target]):
                hint = ": list" * hasattr(node.value, "needs_hint")
                self.write(indent, standalone(target), hint, " = ", _assigned(node))
            case ast.Expr():
                self.write(indent, standalone(node.value))
            case ast.Return(value=ast.expr() as value):
                self.write(indent, "return ", standalone(value))
            case ast.Continue():
                self.write(indent, "continue")
            case ast.If():
                self._if(node, indent)
            case ast.While():
                self.write(indent, "while ", standalone(node.test), ":")
                self.block(node.body, inner)
            case ast.For():
                source = (
                    expression(node.iter)
                    if isinstance(node.iter, ast.Tuple)
                    else standalone(node.iter)
                )
                self.write(indent, "for ", standalone(node.target), " in ", source, ":")
                self.block(node.body, inner)
            case ast.With(items=[item]):
                self.write(indent, "with ", expression(item.context_expr), ":")
                self.block(node.body, inner)
            case ast.FunctionDef():
                for decorator in node.decorator_list:
                    self.write(indent, "@", expression(decorator))
                returns = Group(" -> ", expression(node.returns)) if node.returns else ""
                self._signature(indent, node.name, parameters(node.args), returns)
                self.block(node.body, inner)
            case ast.ClassDef(bases=[base]):
                self.write(indent, f"class {node.name}(", expression(base), "):")
                self.block(node.body, inner)

    def _signature(self, indent: int, name: str, listed: list[Doc], returns: Doc) -> None:
        """The parameters break before the result's hint does."""
        assert name.isidentifier(), name
        flat = render(returns, 0)[0]
        self.write(
            indent,
            f"def {name}",
            bracketed("(", listed, ")"),
            flat[0] if len(flat) == 1 and width_of(returns) < 80 else returns,
            ":",
        )

    def _if(self, node: ast.If, indent: int) -> None:
        keyword = "if "
        while True:
            self.write(indent, keyword, standalone(node.test), ":")
            self.block(node.body, indent + INDENT)
            code = [statement for statement in node.orelse if py.is_code(statement)]
            if len(code) != 1 or not isinstance(code[0], ast.If):
                break
            for comment in node.orelse:
                if isinstance(comment, py.Comment):
                    self._comment(py.Comment(comment.text), indent)
            node, keyword = code[0], "elif "
        if node.orelse:
            self.write(indent, "else:")
            self.block(node.orelse, indent + INDENT)


def _assigned(node: ast.Assign) -> Doc:
    """A tuple keeps its brackets where it is one value."""
    is_whole = isinstance(node.value, ast.Tuple) and isinstance(node.targets[0], ast.Name)
    return expression(node.value) if is_whole else standalone(node.value)


def _is_docstring(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _is_above(node: ast.stmt) -> bool:
    return isinstance(node, py.Comment) and not node.is_trailing


def _leads_to_definition(body: list[ast.stmt]) -> list[bool]:
    """For each statement, whether it is a definition or a comment on the way to one."""
    leads, following = [], False
    for statement in reversed(body):
        following = (
            isinstance(statement, _DEFINITIONS) or following and isinstance(statement, py.Comment)
        )
        leads.append(following)
    return leads[::-1]


def printable_lines(text: str) -> str:
    return "\n".join(printable(line) for line in text.split("\n"))


def _wrapped(text: str, width: int) -> list[str]:
    width = max(width, 40)
    return [
        piece
        for line in text.split("\n")
        for piece in (
            [line]
            if len(line) <= width
            else textwrap.wrap(line, width, break_long_words="\\" not in line)
        )
    ] or [""]
