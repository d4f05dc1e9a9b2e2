"""Which top-level statements become what: functions, constants, lazy values, or part of `main`."""

from dataclasses import dataclass

from dppl2pyro.builtins import Does
from dppl2pyro.check import shapes as s
from dppl2pyro.lower import patterns
from dppl2pyro.lower.batching import Batching
from dppl2pyro.lower.usage import builtin_call
from dppl2pyro.syntax import prelude
from dppl2pyro.syntax import tree as t


@dataclass(frozen=True)
class Plan:
    attributes: list[t.Statement]  # of the module, in source order
    lazy: set[t.Statement]  # those of them that are computed on first use
    forced: set[
        t.Statement
    ]  # the lazy ones that `main` runs first: they print, or nothing uses them
    in_main: list[t.Statement]
    classes: list[t.Statement]


def is_function(statement: t.Statement) -> bool:
    match statement:
        case t.Recursive() | t.Let(pattern=t.PVar(), value=t.Lam()):
            return True
    return False


def plan(batching: Batching) -> Plan:
    usage, checked = batching.usage, batching.usage.checked
    program, declared = checked.program, set(checked.program.declarations)
    statements = _without_unused_library(batching)
    is_model = program in checked.random or any(d in checked.random for d in declared)
    result = Plan([], set(), set(), [], _classes(batching, statements))
    eager: set[t.Binder] = set()
    local: set[t.Binder] = set()
    noisy: set[t.Binder] = set()
    for statement in statements:
        if isinstance(statement, t.TypeDecl | t.ConDecl):
            continue
        inside, binders, free = (
            usage.inside(statement),
            t.bound_by(statement),
            usage.free(statement),
        )
        prims = [node.builtin for node in inside if isinstance(node, t.Prim)]
        is_noisy = bool(free & noisy) or any(Does.OUTPUT in builtin.does for builtin in prims)
        is_eager = is_function(statement) or _is_constant(batching, statement, eager)
        # In a program that is itself the model, each run has references of its own.
        is_per_run = statement in checked.random or is_model and is_noisy and not is_eager
        if is_per_run or free & local or not binders or not (is_eager or statement in declared):
            result.in_main.append(statement)
            local.update(binders)
            continue
        result.attributes.append(statement)
        noisy.update(binders if is_noisy else ())
        if is_eager:
            eager.update(binders)
        else:
            result.lazy.add(statement)
            is_own = statement.span.source is program.span.source
            if is_noisy or is_own and not any(binder in usage.last_use for binder in binders):
                result.forced.add(statement)
    return result


def _without_unused_library(batching: Batching) -> list[t.Statement]:
    program = batching.usage.checked.program
    statements = t.top_level(program)
    needed = set(batching.usage.free(program.main)) if program.main else set()
    kept = []
    for statement in reversed(statements):
        if not statement.span.source.is_library or needed.intersection(t.bound_by(statement)):
            kept.append(statement)
            needed |= batching.usage.free(statement)
    return kept[::-1]


def _classes(batching: Batching, statements: list[t.Statement]) -> list[t.Statement]:
    """All variant types with their constructors; those of the library only if used."""
    usage, shapes = batching.usage, batching.usage.checked.shapes
    roots: list[t.Node] = [*statements, *filter(None, [usage.checked.program.main])]
    used = {
        node.declaration
        for root in roots
        for node in usage.inside(root)
        if isinstance(node, t.Constructor | t.PCon)
    }
    classes: list[t.Statement] = []
    for variant, constructors in shapes.constructors.items():
        is_wanted = variant is prelude.option() and _passes_options(batching, roots)
        if not variant.span.source.is_library or used.intersection(constructors) or is_wanted:
            classes += [variant, *constructors]
    return classes


def _passes_options(batching: Batching, roots: list[t.Node]) -> bool:
    """Whether a hint or an `observeSome` needs the classes of `Option`."""
    typed: list[t.Node] = [b for r in roots if isinstance(r, t.Statement) for b in t.bound_by(r)]
    typed += [
        node
        for node in batching.usage.nodes
        if isinstance(node, t.Prim) and node.builtin.rule == "observe"
    ]
    parts = (part for node in typed for part in s.walk(batching.shapes[node]))
    return prelude.option() in map(s.head_of, parts)


def _is_constant(batching: Batching, statement: t.Statement, eager: set[t.Binder]) -> bool:
    """Whether importing may compute it: it is quick, and can neither fail nor be noticed."""

    def is_plain(node: t.Node) -> bool:
        match node:
            case t.Var():
                return node.binder in eager or batching.usage.is_declared_in(node.binder, statement)
            case t.Prim():
                is_inert = node.builtin.rule == "distribution" and node.builtin.name != "Empirical"
                return is_inert or not node.builtin.does
            case t.App() if prim := builtin_call(node):
                takes_function = any(s.head_of(batching.shapes[a]) == "->" for a in node.arguments)
                is_short = prim.builtin.name != "create" or batching.is_count(node.arguments[0])
                is_fold = prim.builtin.name.startswith(("fold", "iter", "scan"))
                by_builtin = any(isinstance(a, t.Prim) for a in node.arguments)
                return (
                    not takes_function
                    or (batching.inlines(node) or by_builtin)
                    and is_short
                    and not is_fold
                )
            case t.App():
                waits = len(node.arguments) < len(batching.usage.known(node.function) or ())
                return waits or isinstance(node.function, t.Constructor)
            case t.Pattern():
                return isinstance(node, t.PVar | t.PAny) or patterns.is_target(node)
        return not isinstance(node, t.Block | t.Match | t.Never | t.Lam)

    if not isinstance(statement, t.Let):
        return False
    return all(map(is_plain, batching.own_nodes(statement)))
