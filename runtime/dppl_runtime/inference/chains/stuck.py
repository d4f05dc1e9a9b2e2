"""Draws that a chain never moved. In the result they would pass for constants, or not show."""

from collections import Counter
from dataclasses import replace

import numpy as np

from dppl_runtime.inference.outcome import Doubt, Outcome
from dppl_runtime.inference.record import Draws
from dppl_runtime.values.kinds import Value

_LOOKS = 12  # at each chain; a float that has moved never comes back
_MOST_NAMED = 3


def checked_for_stuck_draws(outcome: Outcome, chains: int) -> Outcome:
    length = outcome.samples.count // chains
    if length < 4:
        return outcome
    # The data may well leave a discrete draw one value, so it counts only as a part of the result.
    columns = [column for column in outcome.samples.columns or () if column.dtype.kind in "bi"]
    constants = [column[0].item() for column in columns if column.min() == column.max()]
    stuck: dict[str, bool] = {}  # whether it is continuous
    for chain in range(chains):
        looks = chain * length + np.linspace(0, length - 1, _LOOKS).astype(int)
        kept = _by_address(outcome.record[looks[0]])
        for look in looks[:0:-1]:
            if kept:
                later = _by_address(outcome.record[look])
                kept = {at: x for at, x in kept.items() if np.array_equal(later.get(at, ()), x)}
        moving = [(name, x) for (name, _), x in kept.items() if _should_move(x, constants)]
        stuck |= {name: type(x) not in (bool, int) for name, x in moving}
    if not stuck:
        return outcome
    names = ", ".join(f"`{name}`" for name in list(stuck)[:_MOST_NAMED])
    names += f" and {len(stuck) - _MOST_NAMED} more" * (len(stuck) > _MOST_NAMED)
    excuse = "" if any(stuck.values()) else " (no harm, if no other value is possible)"
    doubt = Doubt(f"a chain never moved {names}, so R-hat is infinite{excuse}")
    return replace(outcome, ess_bound=float(chains), doubts=[*outcome.doubts, doubt])


def _by_address(draws: Draws) -> dict[tuple[str, int], Value]:
    counts = Counter[str]()
    found = {}
    for (name, _), value in zip(*draws):
        found[name, counts[name]] = value
        counts[name] += 1
    return found


def _should_move(value: Value, constants: list[int]) -> bool:
    if type(value) in (bool, int):
        return any(type(value) is type(constant) and value == constant for constant in constants)
    array = np.asarray(value)  # under a tiny shape, most draws round to 0 or 1
    return array.dtype.kind == "f" and not np.isin(array, (0, 1)).all()
