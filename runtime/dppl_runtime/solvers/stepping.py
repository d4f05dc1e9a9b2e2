"""One try at a step: where a method, step control and events meet. An engine only repeats it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dppl_runtime.solvers import control, plateaus
from dppl_runtime.solvers.control import Progress, Settings, Status, greater, lesser, magnitude
from dppl_runtime.solvers.events import Lookout, Watch, steps_over_a_jump, unlocked
from dppl_runtime.solvers.features import coarseness, passes_a_pole
from dppl_runtime.solvers.methods.base import Adaptive, OdeMethod, Vector
from dppl_runtime.solvers.problem import Equations
from dppl_runtime.solvers.switches import UNSET
from dppl_runtime.solvers.system import Step, System
from dppl_runtime.solvers.tolerance import Fitted, Sizes, Tolerance
from dppl_runtime.solvers.troughs import Troughs, grows_unseen
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import negation, select

_BEND_ORDER = 2
_BRIEF = 1e3  # resolutions: a step that is not asked to follow the right-hand side's features
_NOTICEABLE, _NOTICEABLE_IF_FITTED = 1e-3, 1e-5  # an error, as a part of its state
_CROWDED = 50.0  # a solve at its limit with a crossing in so many steps is blamed on those


class State(NamedTuple):
    y: Vector
    drift: Number  # 0, with the derivatives by which the time is off that of the stretch's start
    progress: Progress
    watch: Watch | None = None
    modes: Sequence[Number] | None = None
    sizes: Sizes | None = None
    levels: Sequence[Number] | None = None  # of `Troughs`
    errors: plateaus.Errors = ()


def is_on_a_grid(method: OdeMethod, equations: Equations) -> bool:
    return not (isinstance(method, Adaptive) or equations.has_event)


def first_state(system: System, method: OdeMethod, y: Vector) -> State:
    state = State(y, 0.0, Progress())
    if system.switches and not is_on_a_grid(method, system.equations):
        state = state._replace(watch=Watch(), modes=[UNSET] * system.switches.modes)
    if isinstance(method, Adaptive):
        sizes = Sizes.at_first(system.values(y)) if method.atol is None else None
        levels: list[Number] = [math.inf] * system.equations.size
        if system.equations.has_levels:
            levels = [select(x > 0.0, x, math.inf) for x in system.bare_captured[-len(levels) :]]
        state = state._replace(sizes=sizes, levels=levels, errors=plateaus.no_errors(system))
    return state


def further_results(system: System, state: State, start: Number, end: Number) -> list[Number]:
    """After the state: the time that a solve with an event function has reached, or the levels."""
    if system.equations.has_levels:
        return [select(level < math.inf, level, 0.0) for level in state.levels or ()]
    if not system.equations.has_event:
        return []
    done = select(system.bare(end - start) < 0.0, -state.progress.done, state.progress.done)
    return [
        select(state.progress.status == float(Status.AT_EVENT), start + done + state.drift, end)
    ]


def tick(
    system: System, method: OdeMethod, settings: Settings, start: Number, end: Number, state: State
) -> State:
    step = _fixed if is_on_a_grid(method, system.equations) else _controlled
    return step(system, method, settings, start, end, state)


def grid(system: System, settings: Settings, start: Number, end: Number) -> tuple[Number, Number]:
    """The signed length and the number of a stretch's fixed steps."""
    span, size = system.bare(end) - system.bare(start), settings.longest
    count = control.fixed_count(span, size, float(system.moves_in_time))
    return select(span < 0.0, -size, size), select(count <= settings.limit, count, 0.0)


def _fixed(
    system: System, method: OdeMethod, settings: Settings, start: Number, end: Number, state: State
) -> State:
    progress, (signed, count) = state.progress, grid(system, settings, start, end)
    is_active = (progress.status == 0.0) & (progress.done < count)
    system.is_active = is_active
    time, length = control.fixed_step(start, end, signed, progress.done, count)
    trial = method._step(system, time, state.y, length)
    accepted = system.accepts(is_active & trial.is_ok)
    if system.switches and system.may(negation(progress.misses_a_jump)):
        misses = accepted & steps_over_a_jump(system, time, state.y, length, trial.state)
        progress = progress._replace(misses_a_jump=progress.misses_a_jump | misses)
    if trial.is_ok is not True:
        stops = is_active & negation(trial.is_ok)
        progress = progress.ended_if(stops, Status.STOPPED, progress.done * signed)
    done = progress.done + 1.0
    progress = progress._replace(done=done, has_arrived=negation(done < count))
    return state._replace(y=system.chosen(accepted, trial.state, state.y), progress=progress)


def _controlled(
    system: System, method: OdeMethod, settings: Settings, start: Number, end: Number, state: State
) -> State:
    progress, is_adaptive = state.progress, isinstance(method, Adaptive)
    span = system.bare(end) - system.bare(start)
    sign, remaining = select(span < 0.0, -1.0, 1.0), magnitude(span) - progress.done
    size = settings.longest
    if is_adaptive:
        size = select(progress.size > 0.0, progress.size, control.first_size(settings))
    time, wanted, look = start + sign * progress.done + state.drift, size, None
    now, tolerance = system.bare(time), _tolerance(system, method, settings, state)
    if state.watch:
        system.modes = state.modes
        look = Lookout(
            system, settings, progress, state.watch, time, state.y, sign, tolerance.errors
        )
        progress = progress.ended_if(look.is_endless, Status.ENDLESS, now)
        progress = progress.ended_if(look.is_at_event, Status.AT_EVENT, now)
        wanted = lesser(size, look.aim)
    is_active = progress.is_running() & ((magnitude(span) > 0.0) | system.moves_in_time)
    system.is_active = is_active
    is_last = negation(wanted < remaining)
    length = select(is_last, (end - start) - sign * progress.done - state.drift, sign * wanted)
    length = select(is_active, look.length(length, state.drift) if look else length, 0.0)

    trial = method._step(system, time, state.y, length)
    is_good: Truth = True
    factor: Number = 1.0
    is_blind: Truth = False
    troughs, is_instant = None, look.is_instant if look else False
    if isinstance(method, Adaptive):
        step = Step(time, state.y, length, trial)
        error, troughs, is_blind = _error(system, method, settings, state, step, tolerance)
        is_good, factor = error <= 1.0, control.resizing(error, method._order)
    is_late, bend = look.judge(length, trial.state) if look else (False, None)
    if is_adaptive and (bend := _with_bumps(system, settings, state, step, bend)) is not None:
        factor = lesser(factor, control.resizing(bend, _BEND_ORDER))
        is_good = is_good & (bend <= 1.0)
    accepted = is_instant | is_good & negation(is_late)
    progress = progress.ended_if(is_active & negation(trial.is_ok), Status.STOPPED, now)
    accepted = system.accepts(is_active & accepted & trial.is_ok)

    # A step that was cut short says nothing against a longer one.
    resized = lesser(settings.longest, magnitude(system.bare(length)) * factor)
    is_short = is_instant | is_good & (is_last | (wanted < size))
    advanced, watch, drift = accepted & negation(is_instant), state.watch, state.drift
    arrives = advanced & is_last
    if look:
        watch, crosses = look.after(is_active, accepted, wanted < size)
        arrives = arrives & negation(crosses)
        drift = select(accepted, drift + (length - system.bare(length)), drift)
        drift = select(arrives, 0.0, drift)
        progress = progress._replace(misses_a_jump=progress.misses_a_jump | look.misses_a_jump)
    done = select(is_last, magnitude(span), progress.done + wanted)
    progress = progress._replace(
        done=select(advanced, done, progress.done),
        tries=progress.tries + 1.0,
        has_arrived=arrives | negation(is_active),
        size=select(is_active, select(is_short, size, resized), progress.size),
    )
    if trial.is_stiff is not False:
        # An explicit method that keeps overshooting onto a pole is at its limit of stability.
        progress = control.with_stiffness(
            progress, settings, advanced, trial.is_stiff, is_blind, remaining, now
        )
    levels = None
    if troughs and state.levels:
        levels = system.each(advanced, troughs.levels, state.levels)
        progress = progress._replace(
            loses_digits=progress.loses_digits | advanced & troughs.is_lost
        )
    if errors := state.errors:
        errors, is_lost = plateaus.carried(
            system, settings, step, errors, advanced, tolerance.floors
        )
        progress = progress._replace(loses_digits=progress.loses_digits | is_lost)
    sizes = tolerance.after(is_active, advanced, factor, remaining)
    progress, watch = _within_limits(progress, watch, settings, now, is_adaptive)
    y = system.chosen(accepted, trial.state, state.y)
    return State(y, drift, progress, watch, system.modes, sizes, levels, errors)


def _slides(state: State) -> Truth:
    return state.watch.slide > 1.0 if state.watch else False


def _tolerance(system: System, method: OdeMethod, settings: Settings, state: State) -> Tolerance:
    y = system.values(state.y)
    if not state.sizes:
        return Tolerance(system, settings, y)
    shortest = control.smallest_size(state.progress, settings)
    return Fitted(system, settings, y, state.sizes, shortest, _slides(state), method._is_implicit)


def _error(
    system: System,
    method: Adaptive,
    settings: Settings,
    state: State,
    step: Step,
    tolerance: Tolerance,
) -> tuple[Number, Troughs, Truth]:
    """Squared, and over the tolerance. It is infinite where the method's estimate is blind."""
    assert state.levels
    error, size = tolerance.squared_error(step), system.equations.size
    noticeable = _NOTICEABLE_IF_FITTED if state.sizes else _NOTICEABLE
    noticeable_here = noticeable + 10 * math.sqrt(size) * settings.rtol
    is_first = not (state.sizes or system.equations.has_levels) and state.progress.done == 0.0
    troughs = Troughs(system, step, state.levels, tolerance.floors, noticeable_here, is_first)
    if not state.sizes:
        troughs.is_lost = troughs.is_lost | grows_unseen(system, step, noticeable_here)
    is_blind = troughs.is_too_long if method._is_implicit else False
    if system.features.denominators.outputs:
        is_blind = is_blind | passes_a_pole(system, step, system.is_active & (error <= 1.0))
    return select(is_blind, math.inf, error), troughs, is_blind


def _with_bumps(
    system: System, settings: Settings, state: State, step: Step, bend: Number | None
) -> Number | None:
    """The squared bend of the margins, or the coarseness for the features if that is more."""
    if not system.features.kinds:
        return bend
    shortest = _BRIEF * control.resolution(system.bare(step.time), state.progress, settings)
    is_asked = (magnitude(system.bare(step.length)) > shortest) & negation(_slides(state))
    ratio = select(is_asked, coarseness(system, step), 0.0)
    return ratio * ratio if bend is None else greater(bend, ratio * ratio)


def _within_limits(
    progress: Progress, watch: Watch | None, settings: Settings, now: Number, is_adaptive: bool
) -> tuple[Progress, Watch | None]:
    is_running, smallest = progress.is_running(), control.smallest_size(progress, settings)
    is_stuck = is_running & (progress.size <= smallest) & is_adaptive
    is_spent = is_running & (progress.tries >= settings.limit)
    if watch:
        is_locked = is_stuck & (watch.slide <= 0.0)
        watch, is_stuck = unlocked(watch, is_locked), is_stuck & negation(is_locked)
        size = select(is_locked, greater(1e6 * smallest, progress.size), progress.size)
        is_crowded = (watch.slide > 0.0) | (_CROWDED * watch.crossings > progress.tries)
        progress = progress._replace(size=size).ended_if(is_spent & is_crowded, Status.ENDLESS, now)
    progress = progress.ended_if(is_stuck, Status.EXPLODED, now)
    return progress.ended_if(is_spent, Status.AT_LIMIT, now), watch
