"""The names of Pyro sites."""

from dppl2pyro.lower.batching import tails
from dppl2pyro.lower.usage import Usage, builtin_call
from dppl2pyro.syntax import tree as t


def name_sites(usage: Usage) -> dict[t.Node, str]:
    """A name for each use of `assume` and `observe` that the source suggests one for.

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
                _name_draws(node.value, binder.name, sites)
            case t.Let(pattern=t.PRecord(fields=patterns), value=t.Record(fields=values)):
                for label, pattern in patterns.items():
                    if isinstance(pattern, t.PVar):
                        _name_draws(values[label], pattern.binder.name, sites)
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
    return sites


def _name_draws(value: t.Expr, name: str, sites: dict[t.Node, str]) -> None:
    for node in tails(value):
        if (prim := builtin_call(node)) and prim.builtin.rule == "assume":
            sites[prim] = name
