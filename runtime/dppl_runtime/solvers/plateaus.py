"""States that settle at a level other than 0 and leave it again, as a share near 1 may.

The distance from that level is then a trough that no tolerance can follow, since the floats end.
But an error `e` in a state that no other feeds back to obeys `e' = (∂f/∂y) e`. So it is carried
along, for the states whose rate the time or another state may turn round.
"""

from collections.abc import Sequence

from dppl_runtime.graphs.graph import Function
from dppl_runtime.solvers.analysis import own_rates, remembered, sources_of
from dppl_runtime.solvers.control import EPSILON, Settings, any_of, greater, lesser, magnitude
from dppl_runtime.solvers.system import Step, System
from dppl_runtime.solvers.troughs import groups_of, may_return, may_turn
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import exp, select

_LOST = 1e-2  # of its peak
_ADDED_UP = 300.0  # tolerances, that the errors of many steps may come to without growing
_STEEPEST = 200.0  # an exponent

Errors = Sequence[Sequence[Number]]  # for each such state: its error so far, and its peak


@remembered
def _followed(slopes: Function, size: int) -> list[int]:
    if not (alone := [group[0] for group in groups_of(slopes, size) if len(group) == 1]):
        return []
    if {"call", "loop", "implicit"}.intersection(slopes.ops):
        return []
    rates, is_multiple = own_rates(slopes, size), may_return(slopes, size)
    sources, turns = sources_of(rates, size), may_turn(rates, size)
    is_curved = [sources[output] >> state & 1 for state, output in enumerate(rates.outputs)]
    return [
        state for state in alone if turns[state] and (is_curved[state] or not is_multiple[state])
    ]


def no_errors(system: System) -> Errors:
    return [[0.0, 0.0] for _ in _followed(system.slopes, system.equations.size)]


def carried(
    system: System,
    settings: Settings,
    step: Step,
    before: Errors,
    advanced: Truth,
    floors: Sequence[Number],
) -> tuple[Errors, Truth]:
    """The errors after a step, and whether one has grown to a part of its state."""
    old, new, errors = map(system.values, (step.y, step.trial.state, step.trial.error))
    now, length = system.bare(step.time), system.bare(step.length)
    rates = own_rates(system.slopes, len(old))
    first, last = system.at(rates, now, old), system.at(rates, now + length, new)
    after, are_lost = [], []
    for i, (error, peak) in zip(_followed(system.slopes, len(old)), before):
        growth = exp(lesser(_STEEPEST, 0.5 * length * (first[i] + last[i])))
        made = select(new[i] == old[i], 0.0, magnitude(errors[i]) + EPSILON * magnitude(new[i]))
        peak = greater(peak, magnitude(old[i]))
        error = select(advanced, lesser(1e200, error * growth + made), error)
        harmless = _LOST * peak + _ADDED_UP * (settings.rtol * peak + floors[i])
        after.append([error, peak])
        are_lost.append(advanced & (growth > 1.0) & (error > harmless + _LOST * magnitude(new[i])))
    return after, any_of(are_lost)
