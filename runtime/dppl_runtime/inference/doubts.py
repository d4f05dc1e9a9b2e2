"""The one warning of an inference: what is doubtful about its result, and what to try."""

import math

from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.runs import IMPOSSIBLE
from dppl_runtime.results.posterior import Posterior

INNER = "an inner `infer` warns: "
_ENOUGH, _ENOUGH_SHARE = 100, 0.1  # effective samples; a result with either is not doubted
_HIGHEST_R_HAT = 1.05
_MOSTLY = 0.75

_TO_TRY = {
    "Importance": "more particles, `BPF` for a series of observations, or `NUTS` if all draws are "
    "continuous",
    "BPF": "more particles, `APF` if many get weight 0, or `NUTS` or `PIMH` for fixed parameters",
    "APF": "more particles, or a `resample` between observations",
    "NUTS": "more warmup and samples, tighter priors, or a non-centred form of a hierarchy",
    "SVI": "more steps, or `NUTS`",
    "PIMH": "more particles or iterations",
}
_FOR_CHAINS = "more iterations, or `NUTS` if all draws are continuous"


def doubts(posterior: Posterior, outcome: Outcome) -> str:
    """Empty if there are none."""
    has_survivors = bool((outcome.log_weights > -math.inf).any())
    counted = [
        (key, count)
        for key, count in (+outcome.failures).most_common()
        if not (has_survivors and key[1] == IMPOSSIBLE)
    ]
    failures = [
        f"{count:,} times {reason}" if reason.startswith(INNER) else _failure(count, where, reason)
        for (where, reason), count in counted[:3]
    ]
    problems = _problems(posterior, outcome, bool(failures))
    advice = f"try {_TO_TRY.get(posterior.method, _FOR_CHAINS)}"
    if not has_survivors:
        advice = "check the data against the distributions' supports, or try more particles"
    elif failures and not problems:
        advice = "if that is not intended, narrow the priors"
    return "; ".join([*failures, *problems, advice]) if failures or problems else ""


def _failure(count: int, where: str, reason: str) -> str:
    runs = "1 run" if count == 1 else f"{count} runs"
    return f"{runs} got weight 0{f' at {where}' if where else ''} ({reason})"


def _problems(posterior: Posterior, outcome: Outcome, has_failures: bool) -> list[str]:
    count, dead = len(outcome.log_weights), int((outcome.log_weights == -math.inf).sum())
    if dead == count:
        return ["every run has weight 0, so the observations may be impossible"]
    problems = [outcome.doubt] if outcome.doubt else []
    if dead > _MOSTLY * count and not has_failures:
        problems.append(f"{dead} of {count} particles are dead, with weight 0")
    ess, r_hat = posterior.effective_sample_size, posterior.r_hat
    if ess is not None and ess < min(_ENOUGH, _ENOUGH_SHARE * count):
        problems.append(f"the effective sample size is only {ess:.1f} of {count}")
    if r_hat is not None and r_hat > _HIGHEST_R_HAT:
        problems.append(f"R-hat is {r_hat:.2f}, so the chains have not mixed")
    if outcome.accept_rate == 0:
        problems.append("the chain accepted no proposal")
    if outcome.divergences:
        problems.append(f"{outcome.divergences} of {count} transitions were divergences")
    return problems
