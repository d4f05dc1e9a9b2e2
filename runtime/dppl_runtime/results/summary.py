"""A posterior as text: a short table, or the lines of Miking."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dppl_runtime.results.layout import SHORTEST_TRACE, named_leaves
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.text import float_to_string, show, text

_LONGEST_VECTOR = 12  # whose numbers get a row each
_MOST_ROWS = 60
_LEVELS = (0.05, 0.5, 0.95)
_INDEX = re.compile(r"\[(\d+)\]")


class _Number(NamedTuple):
    name: str
    summaries: Sequence[float]  # the mean, the standard deviation, the quantiles
    size: float | None
    r_hat: float | None


def table(posterior: Posterior) -> str:
    if posterior._is_dead:
        return f"{posterior.method}: every run has weight 0"
    is_numeric = posterior._live[0].columns is not None
    lines = aligned(_moments(posterior) if is_numeric else _likeliest(posterior))
    return "\n".join([*([*lines, ""] if len(lines) > 1 else []), *_facts(posterior)])


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(len(row[at]) for row in rows) for at in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _moments(posterior: Posterior) -> list[list[str]]:
    summaries = [posterior.mean, posterior.sd, *posterior.quantile(_LEVELS)]
    columns = [named_leaves(summary, posterior._facts.names) for summary in summaries]
    sizes = posterior._sizes | {name: mixing.bulk_ess for name, mixing in posterior._mixing}
    r_hats = {name: mixing.r_hat for name, mixing in posterior._mixing}
    numbers = [
        _Number(name, [x for _, x in cells], sizes.get(name), r_hats.get(name))
        for (name, _), cells in zip(columns[0], zip(*columns))
    ]
    rows = [_row(name, group) for name, group in _grouped(numbers)]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 1 :] = [[f"... {len(rows) - _MOST_ROWS + 1} more", *[""] * 7]]
    header = ["", "mean", "sd", *(f"{level:.0%}" for level in _LEVELS), "ESS", "R-hat"]
    if _is_mode(posterior):
        header = ["", "mode"]
    elif not posterior._facts.chains:  # without resampling, the weights give one size for all rows
        header = header[:-1] if sizes else header[:-2]
    return [header, *(row[: len(header)] for row in rows)]


def _grouped(numbers: list[_Number]) -> list[tuple[str, list[_Number]]]:
    """The numbers of each row. Those of a trace or a long sequence share one, after the others."""
    series: dict[str, list[_Number]] = defaultdict(list)
    for number in numbers:
        series[_INDEX.sub("[]", number.name)].append(number)
    sequences: dict[str, list[str]] = defaultdict(list)
    for path in series:
        sequences[path.rpartition("]")[0]].append(path)
    shared: list[tuple[str, list[_Number]]] = []
    for sequence, paths in sequences.items():
        varying = [path for path in paths if any(n.summaries[1] for n in series[path])]
        first = series[paths[0]]
        if not varying and _rises(first):  # in one sample, only its place tells the axis
            varying = paths[1:]
        shown = varying or paths  # without the axis
        if sequence and len(first) > (SHORTEST_TRACE - 1 if shown != paths else _LONGEST_VECTOR):
            shared += [(_span(series[path], len(shown) == 1), series[path]) for path in shown]
            series.update(dict.fromkeys(paths, []))  # noqa: RUF024
    single = {number.name for group in series.values() for number in group}
    return [(number.name, [number]) for number in numbers if number.name in single] + shared


def _rises(group: list[_Number]) -> bool:
    means = [number.summaries[0] for number in group]
    return group[0].name.endswith((".0", ".t", ".time")) and means == sorted(set(means))


def _span(group: list[_Number], is_only: bool) -> str:
    """`curve[0..24]`. The place of the only series in a tuple is left out."""
    ends = (max(map(int, column)) for column in zip(*[_INDEX.findall(n.name) for n in group]))
    name = _INDEX.sub(lambda _: f"[0..{next(ends)}]", group[0].name)
    return re.sub(r"\]\.\d+$", "]", name) if is_only else name


def _row(name: str, group: list[_Number]) -> list[str]:
    """For several numbers, the range of the means and deviations, and the worst mixing."""
    columns = list(zip(*[number.summaries for number in group]))
    cells = [f"{column[0]:.4g}" for column in columns]
    if len(group) > 1:
        cells = [f"{min(c):.3g}..{max(c):.3g}" for c in columns[:2]] + [""] * len(_LEVELS)
    sizes = [number.size for number in group if number.size is not None]
    r_hats = [number.r_hat for number in group if number.r_hat is not None]
    return [
        name,
        *cells,
        f"{min(sizes):.0f}" if sizes else "",
        f"{max(r_hats):.3f}" if r_hats else "",
    ]


def _is_mode(posterior: Posterior) -> bool:
    return posterior.method == "MAP" and not posterior._facts.predictive


def _likeliest(posterior: Posterior) -> list[list[str]]:
    samples, weights = posterior._live
    masses: dict[str, float] = defaultdict(float)
    for value, weight in zip(samples.values, weights):
        masses[show(value)] += weight
    ranked = sorted(masses.items(), key=lambda pair: -pair[1])
    rows = [[shown[:60] + "..." * (len(shown) > 60), f"{mass:.4g}"] for shown, mass in ranked[:10]]
    if rest := ranked[10:]:
        rows.append([f"... {len(rest)} more", f"{sum(mass for _, mass in rest):.4g}"])
    return [["value", "probability"], *rows]


def _facts(posterior: Posterior) -> list[str]:
    chains, stage = posterior._facts.chains or 1, posterior._facts.predictive
    title = f"{posterior.method}, {posterior._samples.count} samples"
    if _is_mode(posterior):
        return ["MAP: the mode, which says nothing of the uncertainty"]
    if stage == "prior":
        return [f"{posterior._samples.count} simulations from the prior"]
    if stage:
        title = f"simulations from the posterior of {title}"
    facts = {
        "effective sample size": (posterior.effective_sample_size, ".0f"),
        "log evidence": (posterior.log_evidence, ".4f"),
        "R-hat": (posterior.r_hat, ".3f"),
        "acceptance rate": (posterior.accept_rate, ".2f"),
        "divergences": (posterior.divergences, "d"),
    }
    lines = [
        f"{name}: {value:{form}}" for name, (value, form) in facts.items() if value is not None
    ]
    return [f"{title} in {chains} chains" if chains > 1 else title, *lines]


def cppl_lines(posterior: Posterior) -> Iterator[str]:
    """What an executable of Miking's `cppl` prints. For a chain it has no line of evidence."""
    if not posterior._facts.chains and posterior.log_evidence is not None:
        yield f"{float_to_string(posterior.log_evidence)}\n"
    for value, weight in zip(posterior.samples, posterior._log_weights.tolist()):
        is_text = (
            type(value) in (str, list)
            and value
            and all(type(c) is str and len(c) == 1 for c in value)
        )
        shown = text(value) if is_text else show(value, float_to_string)
        yield f"{shown} {float_to_string(weight)}\n"
