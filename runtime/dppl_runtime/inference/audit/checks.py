"""The audit: what an undefined operation, or a solver's error, does to a posterior.

An undefined operation matters if another number in place of its 0 changes a run's density or
result. That is not tried if the inference has seen a guard drop each (`batching/doubts.py`). A
solver's error is judged by how far a refined solver would move the weights, as in importance
sampling. A state that has lost its digits may be as wrong in a refined solve, so the solves of
these runs report that themselves.
"""

import math
from collections.abc import Collection, Iterator

import numpy as np

from dppl_runtime.inference.audit.reruns import Operation, Trial
from dppl_runtime.inference.audit.watch import SOLVE, UNDEFINED
from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.replay import Replayed
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.statistics import log_sum, systematic
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import flatten
from dppl_runtime.values.ops import is_number
from dppl_runtime.values.tensors import plain

_FEWEST, _MOST, _ONE_IN = 8, 256, 64  # draws to run again, and their part of the inference's runs
_FOR_SOLVES = 64  # draws; a solver's error, unlike an undefined operation, is in every run
_BRIEF = 0.25  # seconds of an inference that can afford the most draws
_LONG, _PART_OF_THE_TIME = 0.8, 0.015  # seconds of an inference, and each rerun's part of them
_MOVED_WEIGHT = 0.05  # as when a normal posterior shifts by an eighth of its standard deviation
_MOVED_EVIDENCE, _MOVED_MODE = 0.5, 0.1
# For each solve of the inference, so that `auto` gives a rerun the engine whose kernel is at hand.
# A task claims twice as many, but its solves have half the steps of refined ones.
_REPEATS = 10
_MOST_LINES = 30  # that are tried one by one


def audit(model: Model, outcome: Outcome, runs: int, seconds: float) -> list[Doubt]:
    """For an inference that made about so many `runs`, in `seconds`."""
    if not outcome.suspects or log_sum(outcome.log_weights) == -math.inf:
        return []
    count = _MOST if seconds < _BRIEF else min(max(runs // _ONE_IN, _FEWEST), _MOST)
    if set(outcome.suspects) == {SOLVE}:
        count = min(count, _FOR_SOLVES)
    picked = systematic(outcome.log_weights, count, np.random.default_rng(0))
    samples, counts = np.unique(picked, return_counts=True)
    # An operation that is known to be undefined somewhere is looked for, however long that takes.
    is_limited = seconds >= _LONG and UNDEFINED not in outcome.suspects
    allowed = _PART_OF_THE_TIME * seconds if is_limited else math.inf
    repeats = _REPEATS * max(outcome.suspects[SOLVE], 1)
    trial = Trial(model, [outcome.record[at] for at in samples], counts / count, repeats, allowed)
    if not trial.shares.any():
        return []
    found = [*_undefined_operations(trial), *_solver_errors(trial, outcome)]
    found += [Doubt(*note) for note in trial.met.notes]
    # A model that reads the clock, say, differs from itself, and nothing can be told of it.
    return found if found and not _changed_share(trial, trial.varied()) else []


def _paired(usual: Replayed, varied: Replayed) -> tuple[np.ndarray, Samples, Samples]:
    """The runs that have a result both times, and those results."""
    runs, first, second = np.intersect1d(usual.finished, varied.finished, return_indices=True)
    return runs, usual.results.picked(first), varied.results.picked(second)


def _side_by_side(before: Samples, after: Samples) -> list[np.ndarray] | None:
    """Two tables with a row for each number of the result, if all results have one form."""
    columns = Samples.joined([before, after]).columns
    return np.split(np.array(columns, float), 2, axis=1) if columns else None


# Undefined operations


def _undefined_operations(trial: Trial) -> Iterator[Doubt]:
    def share_of(operations: Collection[Operation]) -> float:
        return _changed_share(trial, trial.varied(replaced=operations))

    met = list(trial.met.operations)
    if not met or not (total := share_of(met)):
        return
    shares = {one: share_of([one]) for one in met[:_MOST_LINES]} if len(met) > 1 else {}
    guilty = {one: share for one, share in shares.items() if share} or {met[-1]: total}
    for (line, operation), share in guilty.items():
        yield Doubt(
            f"{operation} is undefined and counts as 0, in runs that hold "
            f"{_percentage(share)} of the posterior's weight",
            "guard it with an `if` that gives the value you mean, or keep its argument in range, "
            "as with `maxf 1e-12 x`",
            line,
        )


def _changed_share(trial: Trial, varied: Replayed) -> float:
    usual = trial.usual
    is_same = np.isclose(varied.log_densities, usual.log_densities, rtol=1e-12, atol=1e-9)
    runs, before, after = _paired(usual, varied)
    if (table := _side_by_side(before, after)) is not None:
        is_same[runs] &= _are_close(*table).all(0)
    elif len(runs):
        is_same[runs] &= [_is_same(a, b) for a, b in zip(before.values, after.values)]
    return float(trial.shares[~is_same].sum())


def _is_same(a: Value, b: Value) -> bool:
    a, b = _numbers(a), _numbers(b)
    return len(a) == len(b) and bool(_are_close(a, b).all())


def _are_close(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.isclose(a, b, rtol=1e-9, atol=0, equal_nan=True)


def _numbers(result: Value) -> list[float]:
    """A function in a result is not looked into."""
    numbers: list[float] = []
    for leaf in flatten(result)[0]:
        if type(leaf) is float:
            numbers.append(leaf)
        elif type(leaf) in (str, int):
            numbers.append(hash(leaf) % 1_000_003)
        elif is_number(leaf):
            numbers += np.ravel(plain(leaf)).tolist()
    return numbers


def _percentage(share: float) -> str:
    return "all" if share > 0.999 else f"about {max(share, 0.01):.0%}"


# Solver error


def _solver_errors(trial: Trial, outcome: Outcome) -> Iterator[Doubt]:
    def effect_of(lines: Collection[str]) -> str:
        refined = trial.varied(refined=lines)
        return _on_weights(trial, refined, outcome) or _on_results(trial, refined)

    met = trial.met.solves
    if not met or not (total := effect_of(met)):
        return
    effects = {line: effect_of([line]) for line in list(met)[:_MOST_LINES]} if len(met) > 1 else {}
    guilty = {line: effect for line, effect in effects.items() if effect}
    for line, effect in (guilty or dict.fromkeys(met, total)).items():
        if hasattr(met[line], "step_size"):
            change, remedy = "halving its step", "a smaller `stepSize`, or with `Dopri5`"
        else:
            change, remedy = "tightening its tolerance", "a smaller `rtol` and `atol`"
        yield Doubt(f"the solver's error matters: {change} {effect}", f"solve with {remedy}", line)


def _on_weights(trial: Trial, refined: Replayed, outcome: Outcome) -> str:
    is_live = trial.shares > 0
    shares = trial.shares[is_live]
    log_ratios = refined.log_densities[is_live] - trial.usual.log_densities[is_live]
    log_weights = np.log(shares) + log_ratios
    if (evidence := log_sum(log_weights)) == -math.inf:
        return "gives the posterior's runs weight 0"
    moved = np.abs(np.exp(log_weights - evidence) - shares).sum() / 2
    if moved > _MOVED_WEIGHT:
        return f"moves {_percentage(moved)} of the posterior's weight"
    if abs(evidence) > _MOVED_EVIDENCE and outcome.log_evidence is not None:
        return f"changes the log evidence by {evidence:.2g}"
    if abs(evidence) > _MOVED_MODE and len(outcome.log_weights) == 1:
        return f"changes the log density at the mode by {evidence:.2g}"
    return ""


def _on_results(trial: Trial, refined: Replayed) -> str:
    """A mean has to move by a tenth of its standard deviation and a hundredth of its size."""
    runs, *results = _paired(trial.usual, refined)
    if (table := _side_by_side(*results)) is None:
        return ""
    (before, after), shares = table, trial.shares[runs] / trial.shares[runs].sum()
    with np.errstate(all="ignore"):
        mean, shift = before @ shares, (after - before) @ shares
        sd = np.sqrt(np.square(before - mean[:, None]) @ shares)
        # Chaos, or a rough input, changes each run but not their distribution.
        noise = np.sqrt(np.square(after - before - shift[:, None]) @ np.square(shares))
        excess = np.nan_to_num(np.abs(shift) / (0.1 * sd + 0.01 * np.abs(mean) + 4 * noise + 1e-6))
    if excess[worst := excess.argmax()] <= 1:
        return ""
    return f"moves a mean of the result from {mean[worst]:.3g} to {(mean + shift)[worst]:.3g}"
