"""Finding where a switch flips or an event function changes sign, as a part of step control.

No step ends further beyond a zero of a margin than rounding allows: steps aim at it by Newton's
method, and one that goes too far is tried again. After the crossing come steps of length 0, which
move derivatives alone. The first ones *land*: each makes one more order of the crossing time's
derivatives right, by the implicit function theorem. Then the switch *turns*, and one more takes the
derivatives back to a time that stands still.

Like `control.py`, this runs on floats, tensors and symbols.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dppl_runtime.solvers.analysis import error_bounds
from dppl_runtime.solvers.control import (
    EPSILON,
    Progress,
    Settings,
    greater,
    lesser,
    magnitude,
    resolution,
)
from dppl_runtime.solvers.methods.base import Vector
from dppl_runtime.solvers.switches import ALL, NONE, UNSET
from dppl_runtime.solvers.system import System
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, negation, select

_HUNT = 8.0  # steps after an approach, a crossing or a miss, which aim even at margins in noise
_BLURRING = 16.0  # of the resolution in time, whenever a step was too short to change a margin
_AT_ONCE = 1e3  # resolutions
_SLIDE = 200.0  # steps, after which a switch that slid is locked again
_NOISE = 1e-3  # of a margin's noise: a kink that the state stays this near to is not looked for
_SAMPLES, _MOST_BEND = (0.31, 0.68), 0.25  # inside a step, and how far from straight margins are
_ZENO = 1e3  # a second event within so many of the moments that count as the start is endless
_ROUNDING = 4.0  # bounds on a margin's rounding, that the sums of one step may add up to
_AT_ZERO = 16.0  # such roundings, within which an event function starts at 0


class Watch(NamedTuple):
    crossed: Number = NONE  # the margin
    landings: Number = 0.0
    turns: Truth = False
    has_landed: Truth = False
    cap: Number = math.inf  # on the step after a miss
    hunt: Number = 0.0
    blur: Number = 1.0
    since: Number = math.inf  # the last crossing
    hurried: Number = 0.0  # crossings in a row that came at once
    slide: Number = 1.0
    crossings: Number = 0.0
    has_left: Truth = False  # the event function has had a sign
    began_at_zero: Truth = False
    clearance: Number = 0.0  # up to which it then has no sign
    heading: Number = 0.0  # its rate at that start


class Lookout:
    """The switches in one step: what they ask of it beforehand, and their verdict on it."""

    is_at_event: Truth
    is_endless: Truth

    def __init__(
        self,
        system: System,
        settings: Settings,
        progress: Progress,
        watch: Watch,
        time: Number,
        y: Vector,
        sign: Number,
        errors: Sequence[Number],
    ) -> None:
        """A margin's *noise* is what the `errors` that the states may have can do to it."""
        assert system.switches
        self.system, self.switches, self.settings = system, system.switches, settings
        self.time, self.y, self.done = time, y, progress.done
        self.now, self.state = system.bare(time), system.values(y)
        self.resolution = watch.blur * resolution(self.now, progress, settings)
        self.moment = 1e-12 * magnitude(self.now) + lesser(1e-9, 1e-11 * settings.whole)

        is_running = progress.is_running()
        self.is_landing = watch.landings > 0.0
        is_turning = is_running & watch.turns & negation(self.is_landing)
        slides = is_turning & (watch.hurried > 2.0 * len(self.switches.kinds) + 2.0)
        self.misses_a_jump = (
            is_turning if self.switches.feeds_a_path else slides
        ) & watch.has_landed
        self._turn(watch, is_turning, slides)
        self.is_returning = is_turning & watch.has_landed
        self.is_instant = self.is_landing | self.is_returning
        self.margins = system.at(self.switches.margins, self.now, self.state)
        self.rates = system.at(self.switches.rates, self.now, self.state)
        self.roundings = [_ROUNDING * bound for bound in self._bounds([0.0] * len(errors))]
        self.noises: list[Number] = [0.0] * len(self.margins)
        if any(kind.is_of_the_state for kind in self.switches.kinds):
            pairs = zip(self.switches.kinds, self._bounds(errors))
            self.noises = [bound if kind.is_of_the_state else 0.0 for kind, bound in pairs]
        self.aims = self._aims(watch, sign)
        self.aim = _least(watch.cap, self.aims)
        self.watch = watch._replace(
            turns=watch.turns & negation(is_turning),
            slide=select(slides, _SLIDE, select(watch.slide == 1.0, 0.0, watch.slide)),
            hurried=select(slides, 0.0, watch.hurried),
        )
        self.is_at_event = self.is_endless = False
        if system.equations.has_event:
            self._look_at_event(is_turning, progress.tries == 0.0, sign)

    def _bounds(self, errors: Sequence[Number]) -> list[Number]:
        bounds = error_bounds(self.switches.margins, len(errors))
        return self.system.at(bounds, self.now, self.state, *errors)

    def _turn(self, watch: Watch, is_turning: Truth, slides: Number) -> None:
        system, locks = self.system, watch.slide == 1.0
        is_due = is_turning | locks & negation(self.is_landing)
        if system.may(is_due):
            assert system.modes is not None
            crossed = select(is_turning, watch.crossed, NONE)
            resets = negation(watch.has_left) | (self.done <= self.moment)
            orders = (crossed, slides, locks, resets)
            modes = system.at(self.switches.turn, self.now, self.state, *orders)
            system.modes = [select(is_due, *pair) for pair in zip(modes, system.modes)]

    def _aims(self, watch: Watch, sign: Number) -> list[Number]:
        """For each margin, the step that would just cross it."""
        aims = []
        for margin, rate, noise in zip(self.margins, self.rates, self.noises):
            is_near = (sign * rate < 0.0) & ((margin >= noise) | (watch.hunt > 0.0))
            aim = div(margin, magnitude(rate)) + 0.5 * self.resolution
            aims.append(select(margin < 0.0, 0.0, select(is_near, aim, math.inf)))
        return aims

    def _look_at_event(self, is_turning: Truth, is_first: Truth, sign: Number) -> None:
        """A ball's last bounces are lost in rounding: it sets out upwards, and turns up below."""
        assert self.system.modes
        margin, watch = self.margins[-1], self.watch
        side = select(self.system.modes[-1] != 0.0, 1.0, -1.0)
        if self.system.may(is_first):
            clearance = _AT_ZERO * self.roundings[-1] + magnitude(self.rates[-1]) * self.moment
            at_zero = is_first & (margin <= clearance)
            watch = watch._replace(
                began_at_zero=watch.began_at_zero | at_zero,
                clearance=select(at_zero, clearance, watch.clearance),
                heading=select(at_zero, side * sign * self.rates[-1], watch.heading),
            )
        leaves = negation(watch.has_left) & (margin > watch.clearance)
        self.watch = watch._replace(has_left=watch.has_left | leaves)
        self.is_at_event = is_turning & (margin < 0.0)
        is_soon = self.is_at_event & watch.began_at_zero & (self.done < _ZENO * self.moment)
        # A heading that is turned round in less time than counts was only rounding itself.
        instant = _ROUNDING * (self.resolution + EPSILON * self.settings.whole)
        is_under = -side * watch.heading * self.done > magnitude(self.rates[-1]) * instant
        self.is_endless = is_soon | leaves & is_under

    def length(self, ordinary: Number, drift: Number) -> Number:
        length = select(self.is_returning, -drift, ordinary)
        if not self.system.may(self.is_landing):
            return length
        crossed = self.watch.crossed
        margin = _picked(crossed, self.system.margins(self.time, self.y), self.is_landing, 0.0)
        rate = _picked(crossed, self.rates, self.is_landing, 1.0)
        return select(self.is_landing, div(self.system.bare(margin) - margin, rate), length)

    def judge(self, length: Number, y: Vector) -> tuple[Truth, Number]:
        """Whether a step went too far beyond a zero, and how bent its margins were, squared."""
        system, step = self.system, self.system.bare(length)
        self.size, self.end = magnitude(step), (self.time + length, y)
        state = system.values(y)
        ends = system.at(self.switches.margins, self.now + step, state)
        self.is_late: Truth = False
        self.share: Number = 1.0
        self.crossed: Number = NONE
        self.is_nearer: Truth = False
        self.is_closing_in: Truth = False
        by_urgency = sorted(enumerate(self.switches.kinds), key=lambda pair: not pair[1].is_kink)
        for number, kind in by_urgency:
            before, after = greater(0.0, self.margins[number]), ends[number]
            share = div(before, before - after)
            is_late = after < -self.roundings[number]
            is_late = is_late & (self.size * (1.0 - share) > self.resolution)
            if kind.is_kink:
                is_late = is_late & (before - after > _NOISE * self.noises[number])
            self.is_late = self.is_late | is_late
            self.share = select(is_late, lesser(self.share, share), self.share)
            self.crossed = select(after < 0.0, float(number), self.crossed)
            is_nearer = (self.aims[number] == self.aim) & (after < before)
            self.is_nearer = self.is_nearer | is_nearer
            self.is_closing_in = self.is_closing_in | is_nearer & (before > self.noises[number])
        self.is_late = self.is_late & negation(self.is_instant)
        return self.is_late, self._bend(step, state, ends)

    def _bend(self, step: Number, state: Sequence[Number], ends: Sequence[Number]) -> Number:
        """A margin such as `sin t` needs steps that follow it, even if the state is at rest."""
        bend: Number = 0.0
        for share in _SAMPLES:
            between = [a + share * (b - a) for a, b in zip(self.state, state)]
            inside = self.system.at(self.switches.margins, self.now + share * step, between)
            for a, b, c, noise in zip(self.margins, ends, inside, self.noises):
                scale = greater(greater(magnitude(a), magnitude(b)), magnitude(c))
                gap = magnitude(c - (a + share * (b - a)))
                bend = greater(bend, div(gap, _MOST_BEND * scale + noise))
        bend = select(self._may_hide_a_dip(step, state, ends), greater(bend, 2.0), bend)
        return select(self.size > _AT_ONCE * self.resolution, bend * bend, 0.0)

    def _may_hide_a_dip(
        self, step: Number, state: Sequence[Number], ends: Sequence[Number]
    ) -> Truth:
        """Whether a margin fell and rose again, so steeply that it may have been below 0."""
        rates = self.system.at(self.switches.rates, self.now + step, state)
        noises = list(self.noises)
        may: Truth = False
        if self.system.equations.has_event:  # the lowest bounce of a ball counts
            noises[-1] = 0.0
        for a, b, early, late, noise in zip(self.margins, ends, self.rates, rates, noises):
            has_fallen = (step * early < 0.0) | (b < a)
            may = may | has_fallen & (b >= 0.0) & (step * late > b + noise)
        return may

    def after(self, is_active: Truth, accepted: Truth, was_aimed: Truth) -> tuple[Watch, Truth]:
        """The watch for the next step, and whether this one has made a crossing."""
        system, watch = self.system, self.watch
        advanced = accepted & negation(self.is_instant)
        crosses, missed = advanced & (self.crossed != NONE), is_active & self.is_late
        landings = select(is_active & self.is_landing, watch.landings - 1.0, watch.landings)
        if system.may(crosses):
            margin = _picked(self.crossed, system.margins(*self.end), crosses, 0.0)
            rates = system.at(
                self.switches.rates, system.bare(self.end[0]), system.values(self.end[1])
            )
            rate = magnitude(_picked(self.crossed, rates, crosses, 0.0))
            # Where the solution only grazes a switch, the crossing time has no derivative.
            is_steep = rate * self.settings.whole > _picked(self.crossed, self.noises, crosses, 0.0)
            landings = select(crosses, select(is_steep, system.orders(margin), 0.0), landings)
        since = select(advanced, watch.since + self.size, watch.since)
        is_hurried = since <= _AT_ONCE * self.resolution
        is_stalled = advanced & was_aimed & (self.aim < watch.cap) & negation(self.is_nearer)
        cap = greater(0.1, self.share) * self.size + 0.5 * self.resolution
        is_free = crosses | advanced & negation(was_aimed)
        return watch._replace(
            crossed=select(crosses, self.crossed, watch.crossed),
            landings=landings,
            turns=watch.turns | crosses,
            has_landed=select(crosses, landings > 0.0, watch.has_landed),
            cap=select(missed, cap, select(advanced, math.inf, watch.cap)),
            hunt=select(
                crosses | missed | advanced & was_aimed & self.is_closing_in,
                _HUNT,
                select(advanced & negation(is_stalled), watch.hunt - 1.0, watch.hunt),
            ),
            blur=select(is_free, 1.0, select(is_stalled, _BLURRING * watch.blur, watch.blur)),
            since=select(crosses, 0.0, since),
            hurried=select(crosses, select(is_hurried, watch.hurried + 1.0, 0.0), watch.hurried),
            slide=select(
                advanced & (watch.slide > 1.0) & negation(crosses), watch.slide - 1.0, watch.slide
            ),
            crossings=select(crosses, watch.crossings + 1.0, watch.crossings),
        ), crosses


def unlocked(watch: Watch, condition: Truth) -> Watch:
    """Let all switches slide: a locked branch may be undefined beyond its switch."""
    return watch._replace(
        crossed=select(condition, ALL, watch.crossed),
        turns=watch.turns | condition,
        has_landed=watch.has_landed & negation(condition),
        hurried=select(condition, math.inf, watch.hurried),
    )


def steps_over_a_jump(system: System, t: Number, y: Vector, length: Number, end: Vector) -> Truth:
    """Whether a fixed step has passed a switch that moves, and at which the slope jumps."""
    switches = system.switches
    assert switches
    length = length * (1 + 1e-6)  # so that rounding leaves no gap before the next step
    now, step = system.bare(t), system.bare(length)
    first, last = system.values(y), system.values(end)
    try:
        system.modes = [UNSET] * switches.modes
        system.modes = before = system.at(switches.turn, now, first, NONE, False, True, True)
        margins, ends = system.at(switches.margins, now, first), system.margins(t + length, end)
        crossed: Number = NONE
        share: Number = 0.0
        for number, (kind, a, b) in enumerate(zip(switches.kinds, margins, ends)):
            flips = (system.bare(b) <= 0.0) & (system.bare(b) < a)
            if not kind.is_kink and system.may(flips):
                flips = flips & (system.orders(b) > 0.0)
                crossed = select(flips, float(number), crossed)
                share = select(flips, div(a, a - system.bare(b)), share)
        if crossed is NONE or not system.may(crossed != NONE):
            return False
        after = system.at(switches.turn, now + step, last, crossed, False, False, False)
        gaps = []
        for place in (0.0, share, 1.0):
            point, slopes = [a + place * (b - a) for a, b in zip(first, last)], []
            for system.modes in (before, after):
                slopes.append(system.at(switches.slope, now + place * step, point)[1:])
            gaps.append(sum([magnitude(a - b) for a, b in zip(*slopes)], 0.0))
        # Two branches that meet at the switch differ far less there than a part of a step away.
        return (crossed != NONE) & (gaps[1] > 0.25 * greater(gaps[0], gaps[2]))
    finally:
        system.modes = None


def _least(first: Number, others: Sequence[Number]) -> Number:
    for other in others:
        first = lesser(first, other)
    return first


def _picked(number: Number, values: Sequence[Number], is_wanted: Truth, otherwise: float) -> Number:
    result: Number = otherwise
    for place, value in enumerate(values):
        result = select(is_wanted & (number == float(place)), value, result)
    return result
