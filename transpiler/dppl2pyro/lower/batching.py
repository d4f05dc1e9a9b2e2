"""Choices of form that let particles stay together. None of them changes a result.

Particles that part ways at a branch come together when a decorated function returns. So a cheap
branch becomes a select, and a loop body or a branch with much still to follow becomes a function.
"""

from functools import cache, cached_property

from dppl2pyro.builtins import Does
from dppl2pyro.check import shapes as s
from dppl2pyro.lower.plate_forms import PlateForms
from dppl2pyro.lower.usage import LOOPS, Chain, Usage, builtin_call, is_plate, loop_callback
from dppl2pyro.syntax import tree as t

_LARGEST_SELECT = 60  # nodes
_MODEST_LENGTH = 100_000
_DEEPEST_LOOPS = 8  # Python allows 20 nested blocks
_CHEAP_GROUPS = ("operators", "Arithmetic", "Piecewise", "Integers", "Logic and text")
_NOT_OF_ITEMS = ("create", "zipWith", "foldr", "plate")  # their last parameter is not one item


def tails(node: t.Expr) -> list[t.Expr]:
    """The expressions whose value is the node's, and the blocks and branches on the way there."""
    found = [node]
    for part in found:
        match part:
            case t.Block():
                found.append(part.result)
            case t.If():
                found += (part.then, part.otherwise)
            case t.Match():
                found += [arm.body for arm in part.arms]
    return found


class Batching:
    def __init__(self, usage: Usage) -> None:
        self.usage, self.shapes = usage, usage.checked.shapes.of
        # The elements of a plate differ as particles do.
        self._has_draws = any(self._is_draw(node) or is_plate(node) for node in usage.nodes)
        self.plates = PlateForms(self)
        self._has_solves = any(
            isinstance(node, t.Prim) and node.builtin.rule == "ode" for node in usage.nodes
        )
        self._random_functions: set[t.Binder] = set()
        self._uniform: set[t.Binder] = set()
        self.indices: set[t.Binder] = set()  # of loops: always Python integers
        self._literals: dict[t.Binder, t.Literal] = {}
        for name in ("is_select", "inlines", "own_nodes", "_loop_depth"):
            setattr(self, name, cache(getattr(self, name)))
        for binder, chain in usage.functions.items():
            if self.is_random(chain):
                self._random_functions.add(binder)
        top = set(t.top_level(usage.checked.program))
        for node in sorted(usage.nodes, key=self._binding_place):
            self._note_uniform(node, node in top)

    def is_random(self, chain: Chain) -> bool:
        return chain.lams[-1] in self.usage.checked.random

    def _is_draw(self, node: t.Node) -> bool:
        return isinstance(node, t.Prim) and node.builtin.rule == "assume"

    def does_random(self, node: t.Node) -> bool:
        """Whether this one node is a random built-in, or names a random function."""
        if isinstance(node, t.Prim):
            return Does.RANDOM in node.builtin.does or node.builtin.name == "resample"
        return isinstance(node, t.Var) and node.binder in self._random_functions

    # What is the same for all particles

    def _binding_place(self, node: t.Node) -> int:
        return self.usage.extent[node][isinstance(node, t.Let)]

    def _note_uniform(self, node: t.Node, is_top: bool) -> None:
        match node:
            case t.Let(pattern=t.PVar(binder=binder), value=t.Literal() as literal):
                self._literals[binder] = literal
        if isinstance(node, t.Let | t.Recursive) and (is_top or isinstance(node, t.Let)):
            if self.is_uniform(node):
                self._uniform.update(t.bound_by(node))
        elif isinstance(node, t.App) and (chain := self.callback(node)):
            name, patterns = node.function.builtin.name, [lam.parameter for lam in chain.lams]  # type: ignore[attr-defined]
            if name in ("create", "mapi", "iteri"):
                self._uniform.update(t.bound_by(patterns[0]))
                self.indices.update(t.bound_by(patterns[0]))
            if name not in _NOT_OF_ITEMS and self.is_uniform(node.arguments[-1]):
                self._uniform.update(t.bound_by(patterns[-1]))

    def is_uniform(self, node: t.Node) -> bool:
        inside = self.usage.inside(node)
        if any(
            self._is_draw(part) or isinstance(part, t.Var) and self.does_random(part)
            for part in inside
        ):
            return False
        varying = [binder for binder in self.usage.free(node) if binder not in self._uniform]
        if self._has_draws:
            return not varying
        # Without draws, only a caller's floats, or the fused engine's, are batched.
        return all(s.head_of(self.shapes[binder]) == "Int" for binder in varying)

    def is_count(self, node: t.Expr) -> bool:
        """Whether it is known now to be a modest length for a sequence."""
        literal = self._literals.get(node.binder) if isinstance(node, t.Var) else node
        return isinstance(literal, t.Literal) and 0 <= int(literal.value) <= _MODEST_LENGTH

    # Selects

    def is_cheap(self, node: t.Expr) -> bool:
        """Whether evaluating it for nothing costs little, cannot fail, and cannot overflow."""
        if self.usage.size(node) > _LARGEST_SELECT:
            return False
        match node:
            case t.Literal() | t.Var():
                return True
            case t.Prim():
                return node.builtin.arity == 0 and not node.builtin.does
            case t.App() if prim := builtin_call(node):
                builtin = prim.builtin
                is_total = not builtin.does and builtin.rule != "overflows"
                is_plain = builtin.group in _CHEAP_GROUPS and "miking" not in builtin.python
                return is_total and is_plain and all(map(self.is_cheap, node.arguments))
            case t.Record() | t.Project() | t.Logical() | t.If():
                return all(map(self.is_cheap, t.children(node)))  # type: ignore[arg-type]
        return False

    def is_select(self, node: t.If) -> bool:
        return (
            self.is_cheap(node.then)
            and self.is_cheap(node.otherwise)
            and s.head_of(self.shapes[node]) != ()
            and s.is_numeric(self.shapes[node])
            and not self.is_uniform(node.condition)
        )

    # Where particles part ways

    def tested(self, node: t.Node) -> t.Expr | None:
        """What the node branches on, if it is a real branch."""
        match node:
            case t.If() if not self.is_select(node):
                return node.condition
            case t.Logical() if not self.is_cheap(node.right):
                return node.left
            case t.Match():
                return node.subject
            case t.App() if prim := builtin_call(node):
                if prim.builtin.name == "range":
                    return node
                return node.arguments[0] if prim.builtin.name == "create" else None
        return None

    def splits(self, node: t.Node) -> bool:
        if isinstance(node, t.Prim) and node.builtin.name == "infer":
            return self._has_draws
        subject = self.tested(node)
        return subject is not None and not self.is_uniform(subject)

    def own_nodes(self, node: t.Node) -> list[t.Node]:
        """What runs in the node's Python function; of an inner function, its `Lam` alone."""
        found = [node]
        inlined: set[t.Node] = set()
        for part in found:
            if isinstance(part, t.App) and self.inlines(part):
                inlined.update(self.callback(part).lams)  # type: ignore[union-attr]
            if part in inlined or not isinstance(part, t.Lam):
                found += t.children(part)
        return [part for part in found if part not in inlined]

    def may_split(self, node: t.Node) -> bool:
        return any(map(self.splits, self.own_nodes(node)))

    def has_closures_over(self, scope: t.Node, body: t.Expr) -> bool:
        """Whether a function made in `body` holds a variable of `scope`, which a loop changes."""
        return any(
            self.usage.is_declared_in(binder, scope)
            for part in self.own_nodes(body)
            if isinstance(part, t.Lam)
            for binder in self.usage.free(part)
        )

    @cached_property
    def captured(self) -> set[t.Binder]:
        """Variables that a closure holds, whose Python name must never be given another value."""
        inlined: set[t.Node] = set()
        for node in self.usage.nodes:
            if isinstance(node, t.App) and self.inlines(node):
                inlined.update(self.callback(node).lams)  # type: ignore[union-attr]
        inlined.update(lam for chain in self.usage.functions.values() for lam in chain.lams[1:])
        closures = [n for n in self.usage.nodes if isinstance(n, t.Lam) and n not in inlined]
        return {binder for lam in closures for binder in self.usage.free(lam)}

    # Loops

    def callback(self, node: t.App) -> Chain | None:
        """The function of a loop, if it is written in place with all its parameters."""
        prim = builtin_call(node)
        if prim is None or prim.builtin.name not in (*LOOPS, "plate"):
            return None
        at, arity = loop_callback(prim)
        lam = node.arguments[at]
        chain = self.usage.chain(lam, arity) if isinstance(lam, t.Lam) else None
        return chain if chain and len(chain) == arity else None

    def inlines(self, node: t.App) -> bool:
        chain = self.callback(node)
        if chain is None or self._loop_depth(node) > _DEEPEST_LOOPS:
            return False
        if self.plates.maps_columns(node):
            return False
        if is_plate(node):
            return s.head_of(self.shapes[chain.body]) == () and self.plates.is_straight(chain)
        # A random state of varying form makes particles part ways wherever it is looked at.
        is_fold = node.function.builtin.name.startswith("fold")  # type: ignore[attr-defined]
        if is_fold and self.is_random(chain) and self._may_vary_in_form(node, chain.body):
            return False
        return not self.may_split(chain.body) and not self.has_closures_over(
            chain.lams[0], chain.body
        )

    def _may_vary_in_form(self, node: t.Expr, body: t.Expr) -> bool:
        calls = [part for part in self.own_nodes(body) if isinstance(part, t.App)]
        is_made_here = all(isinstance(call.function, t.Prim | t.Constructor) for call in calls)
        return not s.is_numeric(self.shapes[node]) and not is_made_here

    def _loop_depth(self, node: t.App) -> int:
        inner = [p for p in self.own_nodes(self.callback(node).body) if isinstance(p, t.App)]  # type: ignore[union-attr]
        return 1 + max([self._loop_depth(part) for part in inner if self.inlines(part)], default=0)

    def outlined(self, body: t.Expr) -> set[t.Node]:
        """The branches of a function that need a function of their own, since much follows them."""
        own, in_tail = self.own_nodes(body), set(tails(body))
        branches = [n for n in own if isinstance(n, t.If | t.Match) and self.splits(n)]
        inner = [node for node in branches if node not in in_tail]
        if not inner:
            return set()
        starts = sorted(self.usage.extent[node][0] for node in branches)
        heavy = [self.usage.extent[node][0] for node in own if self._is_heavy(node)]
        latest = max([*heavy, *starts[-3:-2]], default=-1)
        return {node for node in inner if self.usage.extent[node][1] < latest}

    def _is_heavy(self, node: t.Node) -> bool:
        """A loop, a call or a checkpoint with randomness in it, or a solve."""
        if isinstance(node, t.Prim):
            return node.builtin.name == "resample" or node.builtin.rule == "ode"
        if isinstance(node, t.App) and self.callback(node):
            return any(map(self.does_random, self.usage.inside(node)))
        return self.does_random(node)

    # Recursion

    def tail_calls(self, binder: t.Binder) -> tuple[str, set[t.Node]]:
        """How a recursive function makes its tail calls ("loop" or "jump"), and which they are."""
        usage, chain = self.usage, self.usage.functions[binder]
        group = usage.groups.get(binder)

        def is_sibling(node: t.Node) -> bool:
            return isinstance(node, t.Var) and usage.groups.get(node.binder) is group

        calls = [
            node
            for node in (tails(chain.body) if group else ())
            if isinstance(node, t.App)
            and is_sibling(node.function)
            and len(node.arguments) == len(usage.known(node.function) or ())
        ]
        if not calls:
            return "", set()
        uses = [n for n in usage.inside(chain.body) if isinstance(n, t.Var) and n.binder is binder]
        to_itself = [call for call in calls if call.function.binder is binder]  # type: ignore[attr-defined]
        if len(uses) > len(to_itself):
            return "", set()  # it recurses in earnest anyway
        in_tail = set(tails(chain.body))
        is_loop = (
            len(to_itself) == len(calls)
            and not self.has_closures_over(chain.lams[0], chain.body)
            and not any(self.splits(n) and n not in in_tail for n in self.own_nodes(chain.body))
            and not (self.is_random(chain) and self._branches_on_own_draws(chain, calls))
            and not (self._has_solves and not self.is_random(chain) and self._is_search(chain))
        )
        return "loop" if is_loop else "jump", set(calls)

    def _is_search(self, chain: Chain) -> bool:
        """Whether it compares floats. To fuse such a loop, the runtime has to see each round."""
        return any(
            s.head_of(self.shapes[node.arguments[0]]) in ("Float", None)
            for node in self.own_nodes(chain.body)
            if isinstance(node, t.App)
            and (prim := builtin_call(node))
            and prim.builtin.rule == "compare"
        )

    def _branches_on_own_draws(self, chain: Chain, calls: list[t.App]) -> bool:
        """Then particles leave at every round, and each would replay a loop from its start."""
        drawn: set[t.Binder] = set()

        def is_drawn(node: t.Node) -> bool:
            return any(
                self.does_random(part) or isinstance(part, t.Var) and part.binder in drawn
                for part in self.usage.inside(node)
            )

        own = self.own_nodes(chain.body)
        flows = [(n.value, n.pattern) for n in own if isinstance(n, t.Let)]
        flows += [(n.subject, arm.pattern) for n in own if isinstance(n, t.Match) for arm in n.arms]
        flows += [
            (x, lam.parameter) for call in calls for x, lam in zip(call.arguments, chain.lams)
        ]
        for _ in range(3):
            for value, pattern in flows:
                drawn.update(t.bound_by(pattern) if is_drawn(value) else ())
        return any(is_drawn(subject) for node in own if (subject := self.tested(node)))
