"""Where each variable is declared and used, and which names are known functions."""

from dataclasses import dataclass
from functools import cached_property

from dppl2pyro.check import Checked
from dppl2pyro.check.shapes import Unknown, follow, head_of
from dppl2pyro.syntax import tree as t

LOOPS = ("create", "map", "mapi", "zipWith", "iter", "iteri", "foldl", "foldr")


@dataclass(frozen=True, eq=False)
class Chain:
    """`lam a. lam b. body`, which becomes one Python function."""

    lams: tuple[t.Lam, ...]
    last: str  # "dropped" for a last `()`, "optional" for a last `lam.`, otherwise ""

    @property
    def body(self) -> t.Expr:
        return self.lams[-1].body

    def __len__(self) -> int:
        return len(self.lams)


def builtin_call(node: t.Node) -> t.Prim | None:
    """The built-in, if the node gives it exactly its arguments."""
    if isinstance(node, t.App) and isinstance(prim := node.function, t.Prim):
        return prim if len(node.arguments) == prim.builtin.arity else None
    return None


def is_plate(node: t.Node) -> bool:
    prim = builtin_call(node)
    return prim is not None and prim.builtin.rule == "plate"


def loop_callback(prim: t.Prim) -> tuple[int, int]:
    """The place of a loop's function among its arguments, and how many that is given."""
    return next(iter(prim.builtin.callbacks.items()))


def is_unit(node: t.Expr) -> bool:
    return isinstance(node, t.Record) and not node.fields


class Usage:
    """Nodes are numbered in source order; `extent` gives a node's first and last number."""

    def __init__(self, checked: Checked) -> None:
        self.checked = checked
        self.extent: dict[t.Node, tuple[int, int]] = {}
        self.last_use: dict[t.Binder, int] = {}
        self.declared_at: dict[t.Binder, int] = {}
        self.functions: dict[t.Binder, Chain] = {}
        self.groups: dict[t.Binder, t.Recursive] = {}
        self.nodes: list[t.Node] = []
        self._free: dict[t.Node, set[t.Binder]] = {}
        self._number(checked.program)
        for node in self.nodes:
            match node:
                case t.Let(pattern=t.PVar(binder=binder), value=t.Lam() as lam):
                    self.functions[binder] = self.chain(lam)
                case t.Recursive():
                    self.groups.update(dict.fromkeys(t.bound_by(node), node))

    def _number(self, node: t.Node) -> None:
        start = len(self.nodes)
        self.nodes.append(node)
        if isinstance(node, t.Var):
            self.last_use[node.binder] = start
        elif isinstance(node, t.PVar):
            self.declared_at.setdefault(node.binder, start)
        for child in t.children(node):
            self._number(child)
        self.extent[node] = start, len(self.nodes) - 1

    def inside(self, node: t.Node) -> list[t.Node]:
        start, end = self.extent[node]
        return self.nodes[start : end + 1]

    def size(self, node: t.Node) -> int:
        start, end = self.extent[node]
        return end - start + 1

    def is_declared_in(self, binder: t.Binder, node: t.Node) -> bool:
        start, end = self.extent[node]
        return start <= self.declared_at[binder] <= end

    def free(self, node: t.Node) -> set[t.Binder]:
        if node not in self._free:
            used = {part.binder for part in self.inside(node) if isinstance(part, t.Var)}
            self._free[node] = {binder for binder in used if not self.is_declared_in(binder, node)}
        return self._free[node]

    def chain(self, lam: t.Lam, most: int | None = None) -> Chain:
        """With `most`, a callback's: it has that many parameters at most, and keeps them all."""
        lams = [lam]
        while isinstance(lams[-1].body, t.Lam) and len(lams) != most:
            lams.append(lams[-1].body)
        parameter = lams[-1].parameter
        shape = follow(self.checked.shapes.of[parameter])
        is_ignored = not any(binder in self.last_use for binder in t.bound_by(parameter))
        if most is None and head_of(shape) == () and is_ignored:
            return Chain(tuple(lams), "dropped")
        is_free = isinstance(shape, Unknown) and isinstance(parameter, t.PAny)
        is_optional = most is None and (is_free or head_of(shape) == ())
        return Chain(tuple(lams), "optional" if is_optional else "")

    def known(self, node: t.Expr) -> Chain | None:
        return self.functions.get(node.binder) if isinstance(node, t.Var) else None

    @cached_property
    def escaping(self) -> set[t.Binder]:
        """Known functions that are also used as values, whose callers do not know their arity."""
        direct: set[t.Node] = set()
        for node in self.nodes:
            if not isinstance(node, t.App):
                continue
            if (chain := self.known(node.function)) and len(node.arguments) >= len(chain):
                direct.add(node.function)
            if prim := builtin_call(node):
                for place, arity in prim.builtin.callbacks.items():
                    argument = node.arguments[place]
                    is_model = not arity and len(self.known(argument) or ()) == 1
                    if is_model or self.fits(argument, arity):
                        direct.add(argument)
        return {n.binder for n in self.nodes if isinstance(n, t.Var) and n not in direct}

    @cached_property
    def shifts(self) -> set[t.Node]:
        """The uses of `zip` and `zipWith` on a sequence that is visibly moved by one place."""
        shifted: set[t.Node] = set()
        found: set[t.Node] = set()

        def is_shifted(node: t.Expr) -> bool:
            if prim := builtin_call(node):
                return prim.builtin.name in ("tail", "cons", "snoc")
            return isinstance(node, t.Var) and node.binder in shifted

        for node in self.nodes:
            match node:
                case t.Let(pattern=t.PVar(binder=binder)) if is_shifted(node.value):
                    shifted.add(binder)
                case t.PSequence(rest=t.PVar(binder=binder)):
                    shifted.add(binder)
                case t.App(function=t.Prim() as prim) if any(map(is_shifted, node.arguments)):
                    found.add(prim)
        return found

    def fits(self, node: t.Expr, arity: int | None) -> bool:
        """Whether the node names a function that Python can call with just that many arguments."""
        chain = self.known(node)
        return chain is not None and len(chain) == arity and chain.last != "dropped"
