"""What the function of a `plate` may not do, since it runs once for all elements."""

from collections.abc import Iterator

from dppl2pyro.builtins import Builtin, Does
from dppl2pyro.check import shapes as s
from dppl2pyro.check.shape_pass import Shapes
from dppl2pyro.diagnostics import Diagnostic
from dppl2pyro.syntax import tree as t

_HELP = "write `map` in place of `plate`: it means the same, with a site for each element"


def check_plates(program: t.Program, shapes: Shapes, random: frozenset[t.Node]) -> list[Diagnostic]:
    nodes = list(t.walk(program))
    plates = [
        (node.function, node.arguments[0])
        for node in nodes
        if isinstance(node, t.App)
        and isinstance(node.function, t.Prim)
        and node.function.builtin.rule == "plate"
    ]
    if not plates:
        return []
    reach = _Reach(nodes, shapes, random)
    return [
        Diagnostic(prim.span, f"this `plate` cannot be vectorised: its function {cause}", _HELP)
        for prim, function in plates
        if (cause := next(reach.causes(function), ""))
    ]


def _is_per_element(builtin: Builtin) -> bool:
    if builtin.name in ("Empirical", "float2string"):  # they take no tensors
        return True
    return bool(builtin.does & (Does.OUTPUT | Does.STATE)) and builtin.name != "resample"


class _Reach:
    """The code that a function may run, as far as names lead to it."""

    def __init__(self, nodes: list[t.Node], shapes: Shapes, random: frozenset[t.Node]) -> None:
        self.random = random
        self.definitions = {
            node.pattern.binder: node.value
            for node in nodes
            if isinstance(node, t.Let)
            and isinstance(node.pattern, t.PVar)
            and s.head_of(shapes.of[node.value]) == "->"
        }

    def _code(self, function: t.Expr) -> list[t.Node]:
        """What makes a function has run before it is called; only the functions in that count."""
        found: list[t.Node] = []
        seen: set[t.Binder] = set()
        pending: list[tuple[t.Node, bool]] = [(function, False)]
        while pending:
            node, runs = pending.pop()
            if runs or isinstance(node, t.Var) or node is function:
                found.append(node)
            if (
                isinstance(node, t.Var)
                and node.binder in self.definitions
                and node.binder not in seen
            ):
                seen.add(node.binder)
                pending.append((self.definitions[node.binder], False))
            pending += [(part, runs or isinstance(node, t.Lam)) for part in t.children(node)]
        return found

    def causes(self, function: t.Expr) -> Iterator[str]:
        for node in self._code(function):
            place = "" if node.span.source.is_library else f" (line {node.span.line})"
            if isinstance(node, t.Var) and self._is_random_recursion(node.binder):
                yield f"uses `{node.binder.name}`{place}, a random function that calls itself"
            elif isinstance(node, t.Prim) and _is_per_element(node.builtin):
                yield f"uses `{node.builtin.name}`{place}, which has to run for each element"

    def _is_random_recursion(self, binder: t.Binder) -> bool:
        definition = self.definitions.get(binder)
        if definition is None or self.random.isdisjoint(t.walk(definition)):
            return False
        return any(isinstance(n, t.Var) and n.binder is binder for n in self._code(definition))
