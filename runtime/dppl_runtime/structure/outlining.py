"""Outlining: a version of a generated function in which the body of each loop is a function.

Python has no hook for a `for` statement, so a loop could only be traced by running every round.
As TensorFlow's AutoGraph does, the function's source is therefore compiled once more, with

    for x, y in rows:                     def body(v, x, y):
        v = a * v + x * y        as           v = a * v + x * y
                                              return (v,), ()
                                          (v,), _ = hooks.loop(body, ("x", "y"), (v,), rows)

Calls and assignments go through `hooks.py` too. The version has the lines and the variables of the
original, and means the same. A loop in a form that the compiler does not write is left as it is.
"""

from __future__ import annotations

import ast
import copy
import linecache
from collections.abc import Iterable, Sequence
from functools import lru_cache
from inspect import CO_NESTED
from types import CodeType, FunctionType, ModuleType
from typing import Any

from dppl_runtime.errors import PYTHON_TEXT
from dppl_runtime.structure.liveness import assigned, live, reads

_HOOKS = "\0hooks"  # a constant that is replaced after compiling, so the module gets no new name
_Definition = ast.FunctionDef | ast.Lambda
_PLAIN_STATEMENTS = (ast.Assign, ast.AnnAssign, ast.Expr, ast.If, ast.For, ast.With, ast.Pass)
_MUTATORS = {*dir(list), *dir(dict), *dir(set)} - {*dir(tuple), "get", "items", "keys", "values"}


def outlined(function: FunctionType, hooks: ModuleType) -> FunctionType:
    """The function itself, if its source is not at hand or is not the one that it came from."""
    original, names = function.__code__, function.__globals__
    if hooks in original.co_consts:
        return function
    text = names.get(PYTHON_TEXT) or _text_of(original.co_filename)
    if (code := _outlined(original, original.co_filename, text, hooks)) is None:
        return function
    cells = dict(zip(original.co_freevars, function.__closure__ or ()))
    closure = tuple([cells[name] for name in code.co_freevars])
    return FunctionType(code, names, function.__name__, function.__defaults__, closure)


_texts: dict[str, tuple[list[str], str]] = {}


def _text_of(filename: str) -> str:
    linecache.checkcache(filename)
    if _texts.get(filename, [None])[0] is not (lines := linecache.getlines(filename)):
        _texts[filename] = lines, "".join(lines)
    return _texts[filename][1]


@lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[list[ast.stmt], dict[int, list[_Definition]]]:
    """A module's imports, which Python's compiler looks at, and its functions by first line."""
    module, found = ast.parse(text), dict[int, list[_Definition]]()
    for node in ast.walk(module):
        if isinstance(node, _Definition):
            first = [*getattr(node, "decorator_list", ()), node][0]
            found.setdefault(first.lineno, []).append(node)
    return [node for node in module.body if isinstance(node, ast.Import | ast.ImportFrom)], found


@lru_cache(maxsize=1024)
def _outlined(original: CodeType, filename: str, text: str, hooks: ModuleType) -> CodeType | None:
    try:
        imports, definitions = _parsed(text)
        for node in definitions.get(original.co_firstlineno, ()):
            if _compiled(node, imports, original) == original:
                rewritten = _Outliner().visit(copy.deepcopy(node))
                return _with_hooks(_compiled(rewritten, imports, original), hooks)
    except (SyntaxError, RecursionError):
        pass
    return None


def _compiled(node: _Definition, imports: list[ast.stmt], like: CodeType) -> CodeType:
    """On its own, in surroundings that have the variables that `like` takes from outside."""
    statement: ast.stmt = ast.Expr(node) if isinstance(node, ast.Lambda) else node
    if is_nested := bool(like.co_flags & CO_NESTED):
        own = [ast.Global([like.co_name])] * (like.co_name not in (*like.co_freevars, "<lambda>"))
        statement = _function("outer", like.co_freevars, [*own, statement])
    module = ast.fix_missing_locations(ast.Module([*imports, statement], []))
    code = compile(module, like.co_filename, "exec", dont_inherit=True)
    for _ in range(1 + is_nested):
        code = [constant for constant in code.co_consts if type(constant) is CodeType][-1]
    return code


def _with_hooks(code: CodeType, hooks: ModuleType) -> CodeType:
    constants = [
        _with_hooks(x, hooks) if type(x) is CodeType else hooks if x == _HOOKS else x
        for x in code.co_consts
    ]
    return code.replace(co_consts=(*constants, hooks))


def _parameters(names: Iterable[str]) -> ast.arguments:
    return ast.arguments([], [ast.arg(name) for name in names], None, [], [], None, [])


def _function(name: str, parameters: Iterable[str], body: list[ast.stmt]) -> ast.FunctionDef:
    function: Any = ast.parse(f"def {name}(): pass").body[0]
    function.args, function.body = _parameters(parameters), body
    return function


def _hook(name: str, *arguments: Any) -> ast.Call:
    given = [x if isinstance(x, ast.expr) else ast.Constant(x) for x in arguments]
    return ast.Call(ast.Attribute(ast.Constant(_HOOKS), name, ast.Load()), given, [])


def _names(names: Iterable[str], use: type[ast.expr_context] = ast.Load) -> ast.Tuple:
    return ast.Tuple([ast.Name(name, use()) for name in names], use())


def _pattern(target: ast.expr) -> Any:
    """A name, or a tuple of patterns; None for any other target."""
    if isinstance(target, ast.Tuple):
        return None if None in (found := tuple(map(_pattern, target.elts))) else found
    return target.id if isinstance(target, ast.Name) else None


def _in_order(pattern: Any) -> list[str]:
    return [pattern] if type(pattern) is str else [x for part in pattern for x in _in_order(part)]


def _bound(pattern: Any) -> list[str]:
    """Parameters for the names of a pattern, in which `_` may stand several times."""
    names = _in_order(pattern)
    return [f"{name}.{at}" if name in names[at + 1 :] else name for at, name in enumerate(names)]


def _is_plain(statements: Sequence[ast.stmt]) -> bool:
    """Whether they have no effect but on their own variables, and run to their end."""
    for node in (part for statement in statements for part in ast.walk(statement)):
        is_written = not isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
        if isinstance(node, ast.Attribute | ast.Subscript) and is_written:
            return False
        if isinstance(node, ast.NamedExpr | ast.Nonlocal | ast.Global | ast.Yield | ast.YieldFrom):
            return False
    return all(map(_only_computes, statements))


def _only_computes(statement: ast.stmt) -> bool:
    match statement:
        case ast.Expr(ast.Call(ast.Attribute(ast.Name(owner), name))) if name in _MUTATORS:
            return owner in ("rt", "pyro")
        case ast.For(body=[*first, last]) if _appended(last):
            return all(map(_only_computes, first))  # that list is checked with its own loop
    inner = [*getattr(statement, "body", ()), *getattr(statement, "orelse", ())]
    return isinstance(statement, ast.FunctionDef) or (
        isinstance(statement, _PLAIN_STATEMENTS) and all(map(_only_computes, inner))
    )


def _appended(statement: ast.stmt) -> tuple[str, ast.expr] | None:
    match statement:
        case ast.Expr(ast.Call(ast.Attribute(ast.Name(name), "append"), [item])):
            return name, item
    return None


def _is_new_list(statement: ast.stmt | None, name: str) -> bool:
    is_empty = isinstance(value := getattr(statement, "value", None), ast.List) and not value.elts
    return is_empty and assigned([statement]) == {name}  # type: ignore[list-item]


class _Outliner(ast.NodeTransformer):
    def __init__(self) -> None:
        self._known: set[str] = set()  # the variables that have got a value further up
        self._held: set[str] = set()  # those that a closure further up reads

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer, names = (self._known, self._held | reads(node)), [x.arg for x in node.args.args]
        self._known, self._held = set(names), set()
        mark = ast.Assign(
            [ast.Name(".mark", ast.Store())], _hook("enter", tuple(names), _names(names))
        )
        leave = ast.Expr(_hook("leave", ast.Name(".mark", ast.Load())))
        body = [mark, ast.Try(self._block(node.body, set(), set()), [], [], [leave])]
        node.body = [ast.copy_location(statement, node) for statement in body]
        node.decorator_list = list(map(self.visit, node.decorator_list))
        self._known, self._held = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        self._held |= reads(node)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if getattr(getattr(node.func, "value", None), "id", "") != "pyro":
            node.func = ast.copy_location(_hook("version", node.func), node)
            node.args = list(map(self._passed, node.args))
        return node

    def _passed(self, node: ast.expr) -> ast.expr:
        name = getattr(node, "id", None) or getattr(node, "attr", None)
        return ast.copy_location(_hook("passed", name, node), node) if name else node

    def visit_List(self, node: ast.List) -> ast.AST:
        self.generic_visit(node)
        if not any(isinstance(item, ast.Starred) for item in node.elts):
            return node
        pieces = [
            item.value if isinstance(item, ast.Starred) else ast.List([item], ast.Load())
            for item in node.elts
        ]
        return ast.copy_location(_hook("concatenated", *pieces), node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        is_reversal = isinstance(node.ctx, ast.Load) and ast.unparse(node.slice) == "::-1"
        return ast.copy_location(_hook("backwards", node.value), node) if is_reversal else node

    def visit_ListComp(self, node: ast.ListComp) -> ast.AST:
        self.generic_visit(node)
        each, pattern = node.generators[0], _pattern(node.generators[0].target)
        if pattern is None or each.ifs or len(node.generators) > 1:
            return node
        body = ast.copy_location(ast.Lambda(_parameters(_bound(pattern)), node.elt), node)
        return ast.copy_location(
            _hook("comprehension", body, pattern, self._passed(each.iter)), node
        )

    def _block(
        self, statements: list[ast.stmt], after: set[str], again: set[str]
    ) -> list[ast.stmt]:
        """`after` is live at the end, and `again` at a `continue` or a `break`."""
        lives = [after]
        for statement in statements[:0:-1]:
            lives.append(live([statement], lives[-1], again))
        result, previous = [], [None, *statements]
        for statement, before, following in zip(statements, previous, reversed(lives)):
            names = assigned([statement])
            written = self._statement(statement, before, following, again)
            result += [
                x if hasattr(x, "lineno") else ast.copy_location(x, statement) for x in written
            ]
            self._known |= names
        return result

    def _statement(
        self, node: ast.stmt, before: ast.stmt | None, after: set[str], again: set[str]
    ) -> list[ast.stmt]:
        match node:
            case ast.For() if written := self._loop(node, before, after):
                return written
            case ast.With(
                [ast.withitem(ast.Call(ast.Attribute(ast.Name("pyro"), "plate"), [_], []))]
            ):
                return self._block(node.body, after, again)  # under `infer`, a plate is a `map`
            case ast.For() | ast.While() | ast.If() | ast.With():
                if isinstance(node, ast.For | ast.While):
                    after = again = after | live([node], after, again)
                for field in {"iter", "test"}.intersection(node._fields):
                    setattr(node, field, self.visit(getattr(node, field)))
                for field in {"body", "orelse"}.intersection(node._fields):
                    setattr(node, field, self._block(getattr(node, field), after, again))
                return [node]
            case ast.Assign([target], value) if (pattern := _pattern(target)) is not None:
                values = _hook("bound", pattern, self.visit(value))
                return [ast.Assign([_names(_in_order(pattern), ast.Store)], values)]
        return [self.visit(node)]

    def _loop(self, node: ast.For, before: ast.stmt | None, after: set[str]) -> list[ast.stmt]:
        statements, pattern = node.body, _pattern(node.target)
        result, item = ".unused", _names(())
        if (collected := _appended(statements[-1])) and _is_new_list(before, collected[0]):
            (result, item), statements = collected, statements[:-1]  # type: ignore[assignment]
        last: ast.stmt = ast.copy_location(ast.Expr(item), node.body[-1])
        if pattern is None or node.orelse or not _is_plain([*statements, last]):
            return []
        targets, own = set(_in_order(pattern)), assigned(statements)
        needed = live([*statements, last], set(), set())
        carried = sorted((own - targets) & (needed | after))
        is_shared = targets & after or (own | targets) & self._held or result in needed
        if is_shared or not self._known.issuperset(carried):
            return []
        sequence, known = self._passed(self.visit(node.iter)), set(self._known)
        self._known |= targets
        last = ast.copy_location(ast.Return(ast.Tuple([_names(carried), item], ast.Load())), last)
        body = _function(
            "body", [*carried, *_bound(pattern)], self._block([*statements, last], set(), set())
        )
        body.name, self._known = ".body", known
        call = _hook("loop", ast.Name(".body", ast.Load()), pattern, _names(carried), sequence)
        results = [_names(carried, ast.Store), ast.Name(result, ast.Store())]
        return [ast.copy_location(body, node), ast.Assign([ast.Tuple(results, ast.Store())], call)]
