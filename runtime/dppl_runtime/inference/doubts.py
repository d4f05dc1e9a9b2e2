"""The warnings of an inference: what is doubtful about its result, where, and what to try."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dppl_runtime.context import context
from dppl_runtime.errors import current_line, warn
from dppl_runtime.inference.failures import IMPOSSIBLE, Cause
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.results.posterior import Posterior

_INNER = "an inner `infer` warns"
_ENOUGH, _ENOUGH_SHARE = 100, 0.1  # effective samples; a result with either is not doubted
_HIGHEST_R_HAT = 1.05
_MOSTLY = 0.75
_ROUNDING = 1 + 1e-9

_TO_TRY = {
    "Importance": "more particles, `BPF` for a series of observations, or `NUTS` if all draws are "
    "continuous",
    "BPF": "more particles, `APF` if many get weight 0, or `NUTS` or `PIMH` for fixed parameters",
    "APF": "more particles, or a `resample` between observations",
    "NUTS": "more warmup and samples, tighter priors, or a non-centred form of a hierarchy",
    "SVI": "more steps, or `NUTS`",
    "TemperedSMC": "more particles",
    "MAP": "other starting values, by `init`",
    "PIMH": "more particles or iterations",
}
_FOR_CHAINS = "more iterations, or `NUTS` if all draws are continuous"
_FOR_FAILURES = "if that is not intended, narrow the priors"
_FOR_THE_IMPOSSIBLE = "check the data against the distributions' supports, or try more particles"


def report(doubts: Iterable[Doubt], method: str) -> None:
    """One warning for each line and remedy. Those of inner inferences wait for the outermost."""
    grouped: dict[tuple[str, str], list[str]] = {}
    for problem, remedy, where in doubts:
        remedy = remedy or f"try {_TO_TRY.get(method, _FOR_CHAINS)}"
        grouped.setdefault((where or current_line(), remedy), []).append(problem)
    for (where, remedy), problems in grouped.items():
        problem = "; ".join(problems)
        if context.run:
            context.run.failures[Cause(where, f"{_INNER}: {remedy}", problem, remedy)] += 1
        else:
            warn(f"{problem}; {remedy}", where)


def doubts(posterior: Posterior, outcome: Outcome) -> Iterator[Doubt]:
    count, dead = len(outcome.log_weights), int((outcome.log_weights == -math.inf).sum())
    failed = 0
    for cause, runs in (+outcome.failures).most_common():
        if cause.reason.startswith(_INNER):
            yield Doubt(f"{runs:,} times {_INNER}: {cause.example}", cause.remedy, cause.where)
        elif cause.reason != IMPOSSIBLE:
            failed += runs
            yield Doubt(_failure(cause, runs), cause.remedy or _FOR_FAILURES)
        elif dead == count:
            yield Doubt(_failure(cause, runs), _FOR_THE_IMPOSSIBLE)
    if dead == count:
        yield _all_dead(outcome)
        return
    yield from outcome.doubts
    if dead - failed > _MOSTLY * (count - failed) > 0:
        yield Doubt(f"{dead} of {count} particles are dead, with weight 0")
    yield from _not_finite(posterior)
    yield from map(Doubt, _poor_mixing(posterior, outcome))


def _failure(cause: Cause, count: int) -> str:
    runs = "1 run" if count == 1 else f"{count} runs"
    return f"{runs} got weight 0{f' at {cause.where}' if cause.where else ''} ({cause})"


def _all_dead(outcome: Outcome) -> Doubt:
    """The observations are suspected only if it was they that ended most runs."""
    for cause, _ in (+outcome.failures).most_common():
        if cause.reason == IMPOSSIBLE:
            break
        if not cause.reason.startswith(_INNER):
            return Doubt("every run has weight 0", cause.remedy or _FOR_FAILURES)
    problem = "every run has weight 0, so the observations may be impossible"
    return Doubt(problem, _FOR_THE_IMPOSSIBLE)


def _not_finite(posterior: Posterior) -> Iterator[Doubt]:
    """A number of the result that is NaN, or sometimes infinite, spoils its summaries."""
    columns, is_live = posterior._samples.columns or (), posterior._log_weights > -math.inf
    for place, column in enumerate(columns):
        if column.dtype.kind != "f" or np.isfinite(column).all():
            continue
        is_bad = is_live & ~np.isfinite(column)
        if is_bad.any() and not (column[is_live] == column[is_bad][0]).all():
            kind = "NaN" if np.isnan(column[is_bad]).any() else "infinite"
            name = posterior._names()[place]
            yield Doubt(
                f"`{name}` is {kind} in {is_bad.sum()} of {len(column)} samples",
                "look for an overflow on the way to it, or a vertical slope",
            )
            return


def _poor_mixing(posterior: Posterior, outcome: Outcome) -> Iterator[str]:
    count = len(outcome.log_weights)
    enough = min(_ENOUGH, _ENOUGH_SHARE * count)
    if mixing := posterior._mixing:
        name, (bulk, _, _) = min(mixing, key=lambda pair: pair[1].bulk_ess)
        tail_name, (_, _, tail) = min(mixing, key=lambda pair: pair[1].tail_ess)
        if bulk < enough:
            yield f"the effective sample size is only {bulk:.1f} of {count}, for `{name}`"
        if tail < min(bulk, enough):
            yield f"the effective sample size is only {tail:.1f} in the tails of `{tail_name}`"
        name, (_, r_hat, _) = max(mixing, key=lambda pair: pair[1].r_hat)
        if r_hat > _HIGHEST_R_HAT:
            yield f"R-hat is {r_hat:.2f} for `{name}`, so the chains have not mixed"
    elif (ess := posterior.effective_sample_size) is not None and ess < enough:
        name = next(
            (name for name, size in posterior._sizes.items() if size <= ess * _ROUNDING), ""
        )
        which = f", for `{name}`" if name else ""
        yield f"the effective sample size is only {ess:.1f} of {count}{which}"
    if outcome.accept_rate == 0:
        yield "the chain accepted no proposal"
    if outcome.divergences:
        yield f"{outcome.divergences} of {count} transitions were divergences"
