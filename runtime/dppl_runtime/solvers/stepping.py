"""One try at a step: where a method, step control and events meet. An engine only repeats it."""

from collections.abc import Sequence
from typing import NamedTuple

from dppl_runtime.solvers import control
from dppl_runtime.solvers.control import Progress, Settings, Status, greater, lesser, magnitude
from dppl_runtime.solvers.events import Lookout, Watch, steps_over_a_jump, unlocked
from dppl_runtime.solvers.methods.base import Adaptive, OdeMethod, Trial, Vector
from dppl_runtime.solvers.problem import Equations
from dppl_runtime.solvers.switches import UNSET
from dppl_runtime.solvers.system import System
from dppl_runtime.values.kinds import Number
from dppl_runtime.values.ops import negation, select

_BEND_ORDER = 2
_CROWDED = 50.0  # a solve at its limit with a crossing in so many steps is blamed on those


class State(NamedTuple):
    y: Vector
    drift: Number  # 0, with the derivatives by which the time is off that of the stretch's start
    progress: Progress
    watch: Watch | None
    modes: Sequence[Number] | None


class Step(NamedTuple):
    time: Number
    y: Vector
    length: Number
    trial: Trial


def is_on_a_grid(method: OdeMethod, equations: Equations) -> bool:
    return not (isinstance(method, Adaptive) or equations.has_event)


def first_state(system: System, method: OdeMethod, y: Vector) -> State:
    if not system.switches or is_on_a_grid(method, system.equations):
        return State(y, 0.0, Progress(), None, None)
    return State(y, 0.0, Progress(), Watch(), [UNSET] * system.switches.modes)


def time_reached(system: System, state: State, start: Number, end: Number) -> Number:
    """By a solve with an event function."""
    done = select(system.bare(end - start) < 0.0, -state.progress.done, state.progress.done)
    return select(state.progress.status == float(Status.AT_EVENT), start + done + state.drift, end)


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
    now = system.bare(time)
    if state.watch:
        system.modes = state.modes
        look = Lookout(system, settings, progress, state.watch, time, state.y, sign)
        progress = progress.ended_if(look.is_endless, Status.ENDLESS, now)
        progress = progress.ended_if(look.is_at_event, Status.AT_EVENT, now)
        wanted = lesser(size, look.aim)
    is_active = progress.is_running() & ((magnitude(span) > 0.0) | system.moves_in_time)
    system.is_active = is_active
    is_last = negation(wanted < remaining)
    length = select(is_last, (end - start) - sign * progress.done - state.drift, sign * wanted)
    length = select(is_active, look.length(length, state.drift) if look else length, 0.0)

    trial = method._step(system, time, state.y, length)
    error: Number = 0.0
    factor: Number = 1.0
    if isinstance(method, Adaptive):
        step = Step(time, state.y, length, trial)
        error = control.squared_error(settings, *system.controlled(step))
        factor = control.resizing(error, method._order)
    is_good, is_instant = error <= 1.0, look.is_instant if look else False
    accepted = is_good
    if look:
        is_late, bend = look.judge(length, trial.state)
        if is_adaptive:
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
        progress = control.with_stiffness(
            progress, settings, advanced, trial.is_stiff, remaining, now
        )
    progress, watch = _within_limits(progress, watch, settings, now, is_adaptive)
    y = system.chosen(accepted, trial.state, state.y)
    return State(y, drift, progress, watch, system.modes)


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
