"""Which variables Python code reads and assigns, and which it may still read: liveness."""

import ast
from collections.abc import Sequence


def assigned(statements: Sequence[ast.AST]) -> set[str]:
    """The variables of their own function that the statements may assign."""
    found, pending = set(), list(statements)
    for node in pending:
        if isinstance(node, ast.FunctionDef):
            found.add(node.name)
        elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            found.add(node.id)
        elif not isinstance(node, ast.Lambda | ast.ListComp):
            pending += ast.iter_child_nodes(node)
    return found


def reads(node: ast.AST) -> set[str]:
    """The variables from around it that a piece of code mentions."""
    if isinstance(node, ast.Name):
        return {node.id}
    found = set[str]().union(*map(reads, ast.iter_child_nodes(node)))
    if isinstance(node, ast.ListComp):
        own = assigned([each.target for each in node.generators])
        return found - own | reads(node.generators[0].iter)
    if isinstance(node, ast.FunctionDef | ast.Lambda):
        found -= {parameter.arg for parameter in node.args.args}
    return found - assigned(node.body) if isinstance(node, ast.FunctionDef) else found


def live(statements: Sequence[ast.stmt], after: set[str], again: set[str]) -> set[str]:
    """What may be read before it is assigned, from the start of the statements on.

    `after` is live at their end, and `again` where a `continue` or a `break` leads.
    """
    for node in reversed(statements):
        match node:
            case ast.Assign(targets) if all(isinstance(x, ast.Name | ast.Tuple) for x in targets):
                after = after - assigned(targets) | reads(node.value)
            case ast.AnnAssign(value=ast.expr() as value):
                after = after - assigned([node.target]) | reads(value)
            case ast.FunctionDef():
                after = (after | reads(node)) - {node.name}
            case ast.Return():
                after = reads(node)
            case ast.Continue() | ast.Break():
                after = again
            case ast.If():
                after = (
                    reads(node.test)
                    | live(node.body, after, again)
                    | live(node.orelse, after, again)
                )
            case ast.With():
                after = live(node.body, after, again).union(*map(reads, node.items))
            case ast.For(orelse=[]):
                inside = live(node.body, after, after) - assigned([node.target])
                after = after | inside | reads(node.iter)
            case ast.While(orelse=[]):
                after = after | live(node.body, after, after) | reads(node.test)
            case _:
                after = after | reads(node)
    return after
