"""The names of Pyro sites."""

from itertools import count, islice

from dppl2pyro.lower.batching import tails
from dppl2pyro.lower.usage import Usage, builtin_call, is_plate
from dppl2pyro.syntax import tree as t


def name_sites(usage: Usage) -> dict[t.Node, str]:
    """A name for each use of `assume`, `observe` and `plate` that the source suggests one for.

    `let x = assume …` is the site "x". Any other draw on the way to `x`, or in a function `x`, is
    "x_draw", so that conditioning on "x" never sets something else.
    """
    sites: dict[t.Node, str] = {}
    owners: list[t.Let] = []
    for position, node in enumerate(usage.nodes):
        while owners and usage.extent[owners[-1]][1] < position:
            owners.pop()
        match node:
            case t.Let(pattern=t.PVar(binder=binder)):
                owners.append(node)
                _name_draws(usage, node.value, binder.name, sites)
            case t.Let(pattern=t.PRecord(fields=patterns), value=t.Record(fields=values)):
                for label, pattern in patterns.items():
                    if isinstance(pattern, t.PVar):
                        _name_draws(usage, values[label], pattern.binder.name, sites)
            case t.Prim() if node.builtin.rule == "assume" and node not in sites:
                sites[node] = f"{t.bound_by(owners[-1])[0].name}_draw" if owners else "draw"
    drawn = set(sites.values())
    for node in usage.nodes:
        if (prim := builtin_call(node)) and prim.builtin.rule == "observe":
            observed = node.arguments[0]  # type: ignore[attr-defined]
            while (inner := builtin_call(observed)) and inner.builtin.name == "get":
                observed = observed.arguments[0]
            match observed:
                case t.Var(binder=t.Binder(name=name)) | t.Project(label=name) if (
                    not name.isdigit()
                ):
                    sites[prim] = f"{name}_obs" if name in drawn else name
    _name_plates(usage, sites)
    return sites


def _name_draws(usage: Usage, value: t.Expr, name: str, sites: dict[t.Node, str]) -> None:
    for node in tails(value):
        if (prim := builtin_call(node)) and prim.builtin.rule == "assume":
            sites[prim] = name
        elif isinstance(node, t.App) and is_plate(node):
            for result in _results(usage, node.arguments[0]):
                _name_draws(usage, result, name, sites)


def _results(usage: Usage, function: t.Expr) -> list[t.Expr]:
    """The body of a plate's function, if that is written in place or used nowhere else."""
    if isinstance(function, t.Lam):
        return [function.body]
    head, given = (
        (function.function, function.arguments) if isinstance(function, t.App) else (function, ())
    )
    chain = usage.known(head)
    if not (chain and isinstance(head, t.Var) and len(chain) == len(given) + 1):
        return []
    uses = [node for node in usage.nodes if isinstance(node, t.Var) and node.binder is head.binder]
    return [chain.body] if len(uses) == 1 else []


def _name_plates(usage: Usage, sites: dict[t.Node, str]) -> None:
    """A plate is named after the last sequence that it runs over: "ys_plate" for `zip xs ys`."""
    hints: dict[t.Node, str] = {}
    taken = set(sites.values())
    for node in usage.nodes:
        if isinstance(node, t.App) and is_plate(node):
            sequence = node.arguments[1]
            while isinstance(sequence, t.App):
                sequence = sequence.arguments[-1]
            match sequence:
                case t.Var(binder=t.Binder(name=name)) | t.Project(label=name):
                    hints[node.function] = f"{name}_plate"
        elif isinstance(node, t.Prim) and node.builtin.rule == "plate":
            base = hints.get(node, "plate")
            numbered = (f"{base}_{number}" for number in count(2))
            sites[node] = next(
                name for name in [base, *islice(numbered, len(taken))] if name not in taken
            )
            taken.add(sites[node])
