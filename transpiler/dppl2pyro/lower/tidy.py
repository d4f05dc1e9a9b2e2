"""Last touches on Python statements, which a person, or a linter, would ask for."""

import ast
from collections import Counter

from dppl2pyro.lower import py


def tidy(function: ast.FunctionDef) -> None:
    function.body = _block(function.body)
    while _drop_unused(function):
        function.body = _block(function.body)
    _end_function(function)


def _end_function(function: ast.FunctionDef) -> None:
    match function.body:
        case [*before, ast.Return(value=result)] if py.is_unit(result) and not _returns(before):
            function.body = before


def _returns(statements: list[ast.stmt]) -> bool:
    return any(isinstance(node, ast.Return) for s in statements for node in ast.walk(s))


def _block(statements: list[ast.stmt]) -> list[ast.stmt]:
    result: list[ast.stmt] = []
    for statement in statements:
        if isinstance(statement, ast.FunctionDef):
            tidy(statement)
        elif isinstance(statement, ast.For | ast.While | ast.If):
            statement.body, statement.orelse = _block(statement.body), _block(statement.orelse)
        elif isinstance(statement, ast.With):
            statement.body = _block(statement.body)
        if isinstance(statement, ast.If):
            result += _if(statement)
        elif isinstance(statement, ast.While):
            result += _while(statement)
        elif isinstance(statement, ast.Assign) and _is_dropped_call(statement):
            result.append(ast.Expr(statement.value))
        elif not (
            isinstance(statement, ast.Assign) and py.same(statement.targets[0], statement.value)
        ):
            result.append(statement)
        match result[-2:]:
            case [
                ast.If(body=[ast.Return(value=ast.Constant(value=bool(a)))], orelse=[]) as branch,
                ast.Return(value=ast.Constant(value=bool(b))),
            ] if a != b:
                result[-2:] = [ast.Return(branch.test if a else py.negation(branch.test))]
            case [ast.If() as first, ast.If() as second] if all(map(_is_test, (first, second))):
                first.body += result.pop().body  # type: ignore[attr-defined]
    return result


def _is_dropped_call(node: ast.Assign) -> bool:
    return isinstance(node.value, ast.Call) and py.same(node.targets[0], py.name("_"))


def _is_test(node: ast.If) -> bool:
    return py.same(node.test, py.call("rt.testing"))


def _is_empty(statements: list[ast.stmt]) -> bool:
    return not any(map(py.is_code, statements))


def _if(node: ast.If) -> list[ast.stmt]:
    if _is_empty(node.body) and _is_empty(node.orelse):
        return [
            *([] if py.is_pure(node.test) else [py.assign(py.name("_"), node.test)]),
            *node.body,
            *node.orelse,
        ]
    if _is_empty(node.body):
        node.test, node.body, node.orelse = py.negation(node.test), node.orelse, node.body
    after = node.orelse if _is_empty(node.orelse) else []
    node.orelse = [] if after else node.orelse
    match node.body, node.orelse:
        case [ast.If(orelse=[]) as inner], []:
            node.test, node.body = py.junction(True, [node.test, inner.test]), inner.body
        case body, [ast.If() as inner] if _same_code(body, inner.body):
            node.test, node.orelse = py.junction(False, [node.test, inner.test]), inner.orelse
    return [node, *after]


def _same_code(a: list[ast.stmt], b: list[ast.stmt]) -> bool:
    return len(a) == len(b) and all(map(py.same, a, b))


def _while(node: ast.While) -> list[ast.stmt]:
    _without_last_continue(node.body)
    match node.test, node.body:
        case ast.Constant(), [ast.If(body=[ast.Return()], orelse=[]) as leave, *rest] if (
            not _returns(rest)
        ):
            return [ast.While(py.negation(leave.test), rest, []), *leave.body]
        case ast.Constant(), [
            ast.If(body=[*again, ast.Continue()], orelse=[]) as stay,
            ast.Return() as end,
        ]:
            if not _returns(again):
                return [ast.While(stay.test, again, []), end]
    return [node]


def _without_last_continue(statements: list[ast.stmt]) -> None:
    code = [statement for statement in statements if py.is_code(statement)]
    if code and isinstance(code[-1], ast.Continue):
        statements.remove(code[-1])


def _drop_unused(function: ast.FunctionDef) -> bool:
    """Stop assigning to names that nothing reads. Returns whether there were any."""
    reads: Counter[str] = Counter()
    writers: list[ast.Assign] = []
    _count(function.body, reads, writers)
    changed = False
    for statement in reversed(writers):
        place = statement.targets[0]
        unread = _unread_replaced(place, reads)
        if isinstance(unread, ast.Name) and unread.id == "_" and py.is_pure(statement.value):
            reads.subtract(_names(statement.value))
            statement.targets[0] = statement.value = unread  # `_block` removes `_ = _`
            changed = True
        else:
            statement.targets[0] = unread
    return changed


def _unread_replaced(place: ast.expr, reads: Counter[str]) -> ast.expr:
    if isinstance(place, ast.Name):
        return place if reads[place.id] > 0 else py.name("_")
    parts = [_unread_replaced(part, reads) for part in place.elts]  # type: ignore[attr-defined]
    is_unread = all(isinstance(part, ast.Name) and part.id == "_" for part in parts)
    return py.name("_") if is_unread else py.tuple_of(parts)


def _names(node: ast.AST) -> list[str]:
    """The names that the node reads from the function that it stands in."""
    if isinstance(node, ast.Name):
        return [node.id]
    found = [name for part in ast.iter_child_nodes(node) for name in _names(part)]
    own: set[str] = set()
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        own = {argument.arg for argument in node.args.args}
    if isinstance(node, ast.FunctionDef):
        own.update(_assigned(node.body))
    if isinstance(node, ast.ListComp):
        own = set(_names(node.generators[0].target)) - set(_names(node.generators[0].iter))
    return [name for name in found if name not in own]


def _assigned(statements: list[ast.stmt]) -> list[str]:
    names = []
    for statement in statements:
        if isinstance(statement, ast.Assign | ast.For):
            names += _names(
                statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            )
        if isinstance(statement, ast.If | ast.While | ast.For):
            names += _assigned(statement.body + statement.orelse)
        if isinstance(statement, ast.With):
            names += _assigned(statement.body)
    return names


def _count(statements: list[ast.stmt], reads: Counter[str], writers: list[ast.Assign]) -> None:
    for statement in statements:
        if isinstance(statement, ast.Assign):
            writers.append(statement)
            reads.update(_names(statement.value))
        elif isinstance(statement, ast.If | ast.While | ast.For):
            reads.update(
                _names(statement.iter if isinstance(statement, ast.For) else statement.test)
            )
            _count(statement.body + statement.orelse, reads, writers)
        elif isinstance(statement, ast.With):
            _count(statement.body, reads, writers)
        else:
            reads.update(_names(statement))
