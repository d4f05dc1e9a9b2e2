"""A posterior as text: a short table, or the lines of Miking."""

from collections import defaultdict
from collections.abc import Iterator

from dppl_runtime.results.layout import named_leaves
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.values.text import float_to_string, show, text

_MOST_ROWS = 14
_LEVELS = (0.05, 0.5, 0.95)


def table(posterior: Posterior) -> str:
    if posterior._is_dead:
        return f"{posterior.method}: every run has weight 0"
    is_numeric = posterior._live[0].columns is not None
    rows = _moments(posterior) if is_numeric else _likeliest(posterior)
    widths = [max(len(row[at]) for row in rows) for at in range(len(rows[0]))]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]
    return "\n".join([*([*lines, ""] if len(lines) > 1 else []), *_facts(posterior)])


def _moments(posterior: Posterior) -> list[list[str]]:
    summaries = [posterior.mean, posterior.sd, *posterior.quantile(_LEVELS)]
    columns = [named_leaves(summary, posterior._facts.names) for summary in summaries]
    rows = [[cells[0][0], *(f"{x:.4g}" for _, x in cells)] for cells in zip(*columns)]
    if len(rows) > _MOST_ROWS:  # single numbers first, and of the sequences what varies
        shown = sorted(
            [row for row in rows if row[2] != "0"] or rows, key=lambda row: "[" in row[0]
        )
        singles = min(sum("[" not in row[0] for row in shown), 3 * _MOST_ROWS)
        first, last = shown[: singles + 3], shown[singles + 3 :][-3:]
        gap = [f"... {len(rows) - len(first + last)} more", *[""] * len(summaries)]
        rows = [*first, *[gap] * (len(first + last) < len(rows)), *last]
    return [["", "mean", "sd", *(f"{level:.0%}" for level in _LEVELS)], *rows]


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
    chains = posterior._facts.chains or 1
    title = f"{posterior.method}, {posterior._samples.count} samples"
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
