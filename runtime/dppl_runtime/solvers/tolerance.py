"""The error that a step may make in each state, and in each of its derivatives.

With an `atol` that is `atol + rtol |y|`. Without one, each term is made of the state's own history
and slope, so that it is in the state's own unit, whatever that is:

- `rtol` times its size, or times how far it has moved if that is less, as with a large offset;
- a small share, `settings.atol`, of its *peak* so far: less than that counts as nothing;
- the rounding error of its slope over the step, which no shorter step would get rid of;
- while it rises steeply from 0, and has no peak yet, a share of the size that it will *reach*.

Like `control.py`, this runs on floats, tensors and symbols.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from dppl_runtime.graphs.graph import Function
from dppl_runtime.solvers.analysis import error_bounds, own_rates, slopes_of, sources_of
from dppl_runtime.solvers.control import EPSILON, Settings, any_of, greater, lesser, magnitude
from dppl_runtime.solvers.methods.base import DEPTH
from dppl_runtime.solvers.system import Step, System
from dppl_runtime.solvers.troughs import may_return
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, select

_LEAST_MOTION = 1e-5  # of its size, that a state is taken to have moved
_IN_A_TROUGH = 1e-86  # how much deeper a state is followed, if it may come back from there
_RISING = 1e3  # how much more of the reach counts as nothing than of a peak
_NOISE = 4.0  # bounds on a slope's rounding, that an estimate of the error may add up
_SHORT = (
    1e-3  # of the whole span: a step in which rounding is looked at, though it has not mattered
)
_UNDERFLOW = 1e-300
_NOTHING = 1e-220  # in any unit
_MOMENTS = 32.0  # at which an inflow that depends on the time is looked at
_GOLDEN = 0.6180339887


class Sizes(NamedTuple):
    """What a solve without an `atol` has seen of its states."""

    starts: Sequence[Number]
    moves: Sequence[Number]  # the greatest distance from the start
    reaches: Sequence[Number]  # 0 until it is estimated; negative unless it is rising from 0
    age: Number = 0.0  # the time since the start
    due: Number = 0.0  # the age from which the reaches may be estimated again
    is_noisy: Truth = False  # rounding was a part of the last step's tolerance

    @classmethod
    def at_first(cls, y: Sequence[Number]) -> "Sizes":
        return cls(y, [0.0] * len(y), [select(x == 0.0, 0.0, -1.0) for x in y])


class Tolerance:
    """Of one step, with an `atol`. `floors` are the errors that are allowed at any size."""

    def __init__(self, system: System, settings: Settings, y: Sequence[Number]) -> None:
        self.system, self.settings, self.y = system, settings, y
        self.floors = self.errors = [settings.atol] * len(y)

    def squared_error(self, step: Step) -> Number:
        """The mean square of the errors over their tolerances. Each derivative's add to it."""
        total: Number = 0.0
        for copy, (old, new, errors) in enumerate(zip(*self.system.controlled(step))):
            sizes = [greater(magnitude(b), magnitude(a)) for a, b in zip(old, new)]
            allowed = self._of_a_derivative(sizes) if copy else self._of_values(step, new, sizes)
            for before, size, error, most in zip(old, sizes, errors, allowed):
                scaled = select(size < 1e308, div(error, most + _UNDERFLOW), size)
                if copy:  # a derivative that is lost is reported, and does not stop the solve
                    scaled = select(magnitude(before) < 1e300, scaled, 0.0)
                total = total + scaled * scaled
        return total * (1 / len(self.y))

    def _of_values(self, step: Step, new: list[Number], sizes: list[Number]) -> list[Number]:
        return [self.settings.atol + self.settings.rtol * size for size in sizes]

    def _of_a_derivative(self, sizes: list[Number]) -> list[Number]:
        return [self.settings.atol + self.settings.rtol * size for size in sizes]

    def after(
        self, is_active: Truth, advanced: Truth, growth: Number, remaining: Number
    ) -> Sizes | None:
        """For the next step, which may be `growth` times as long."""
        return None


class Fitted(Tolerance):
    """Of one step, without an `atol`. `errors` are those that the states may have at its start."""

    def __init__(
        self,
        system: System,
        settings: Settings,
        y: Sequence[Number],
        seen: Sizes,
        shortest: Number,
        slides: Truth,
        is_implicit: bool,
    ) -> None:
        self.system, self.settings, self.y, self.seen = system, settings, y, seen
        self.shortest, self.is_implicit = shortest, is_implicit
        self.peaks = [magnitude(start) + move for start, move in zip(seen.starts, seen.moves)]
        system.peaks = self.peaks
        self.is_opaque = "call" in system.slopes.ops
        deep = may_return(slopes_of(system.equations.function, len(y)), len(y))
        # Steps along a switch shrink with the tolerance itself, and not with a root of it.
        self.floors = [
            settings.atol * select(slides, 1 / DEPTH, _IN_A_TROUGH if is_deep else 1.0) * peak
            + _NOTHING
            for peak, is_deep in zip(self.peaks, deep)
        ]
        if self.is_opaque:  # nothing is known of its rounding, which may be that of `float32`
            least = 1e-4 * reduce(greater, self.peaks)
            more = [settings.atol / DEPTH * lesser(1.0, greater(least, x)) for x in self.peaks]
            self.floors = [a + b for a, b in zip(self.floors, more)]
        self.errors = [
            floor + self._relative(magnitude(x), move)
            for floor, x, move in zip(self.floors, y, seen.moves)
        ]

    def _relative(self, size: Number, moved: Number) -> Number:
        return self.settings.rtol * lesser(size, greater(moved, _LEAST_MOTION * size))

    def _of_values(self, step: Step, new: list[Number], sizes: list[Number]) -> list[Number]:
        system, settings, seen = self.system, self.settings, self.seen
        self.now, self.step, self.new = system.bare(step.time), system.bare(step.length), new
        self.moves = [greater(d, magnitude(x - a)) for d, x, a in zip(seen.moves, new, seen.starts)]
        self.age = seen.age + magnitude(self.step)
        before, after = seen.age * seen.age, self.age * self.age
        self.is_steep = [  # as `t²` is
            (reach >= 0.0) & (magnitude(b) * before >= magnitude(a) * after)
            for a, b, reach in zip(self.y, new, seen.reaches)
        ]
        reaches = [select(is_steep, x, 0.0) for is_steep, x in zip(self.is_steep, seen.reaches)]
        self.scales = [greater(a, b) + c for a, b, c in zip(self.peaks, sizes, reaches)]
        self.floors = [a + _RISING * settings.atol * b for a, b in zip(self.floors, reaches)]
        allowed = [a + self._relative(*b) for a, *b in zip(self.floors, sizes, self.moves)]

        def rounding(_: list[Number]) -> tuple[Truth, list[Number]]:
            # A state that starts like `t⁶` or `√t` has the same relative error in any first step,
            # and so may one that ends that way. It is excused in a step almost too short to count.
            length, noises = magnitude(self.step), self._noises()
            at_a_start = lesser(1.0, div(1e3 * self.shortest + 1e-20 * settings.whole, length))
            at_an_end, excuses = div(4.0 * self.shortest, length), []
            for a, b, peak, size in zip(self.y, new, self.peaks, sizes):
                ending = lesser(settings.rtol * peak, at_an_end * magnitude(b - a))
                excuses += [select(peak < 1e-3 * size, at_a_start * size, ending)]
            is_noisy = any_of([noise > 0.01 * most for noise, most in zip(noises, allowed)])
            return False, [select(is_noisy, 1.0, 0.0), at_a_start, *noises, *excuses]

        is_due = seen.is_noisy | (magnitude(self.step) < _SHORT * settings.whole)
        found = system.repeat(system.is_active & is_due, rounding, [0.0] * (2 + 2 * len(new)))
        self.is_noisy, self.at_a_start = found[0] != 0.0, found[1]
        self.noises, excuses = found[2 : 2 + len(new)], found[2 + len(new) :]
        self.floors = [floor + noise for floor, noise in zip(self.floors, self.noises)]
        return [a + b + c for a, b, c in zip(allowed, self.noises, excuses)]

    def _noises(self) -> list[Number]:
        system, size, length = self.system, len(self.y), magnitude(self.step)
        if self.is_opaque:
            return [0.0] * size
        bounds = system.at(error_bounds(system.slopes, size), self.now, self.y, *[0.0] * size)
        spans = [length] * size
        if self.is_implicit:  # its steps may outlast a state's memory
            rates = system.at(own_rates(system.slopes, size), self.now, self.y)
            spans = [lesser(length, div(1.0, magnitude(rate))) for rate in rates]
        return [_NOISE * span * bound for span, bound in zip(spans, bounds)]

    def _of_a_derivative(self, sizes: list[Number]) -> list[Number]:
        """It takes its state's floor, times how strongly the states respond to its direction."""
        rtol, largest = self.settings.rtol, reduce(greater, sizes)
        responses = [select(y > 0.0, div(dy, y), 0.0) for dy, y in zip(sizes, self.scales)]
        response = reduce(greater, [1e-3, *responses])
        weak, strong = lesser(1.0, response), greater(1.0, response)
        at_rest = 1e-3 * rtol * largest  # its state has no size, so the others' have to do
        return [
            rtol * size
            + select(scale > 0.0, weak * (floor + 1e-3 * rtol * scale), at_rest)
            + strong * (noise + 16 * EPSILON * scale)
            + select(scale > 0.0, 0.0, self.at_a_start * size)
            for size, scale, floor, noise in zip(sizes, self.scales, self.floors, self.noises)
        ]

    def after(self, is_active: Truth, advanced: Truth, growth: Number, remaining: Number) -> Sizes:
        seen, due = self.seen, self.seen.due
        reaches = [
            select(advanced & (magnitude(b) < magnitude(a)), -1.0, reach)
            for a, b, reach in zip(self.y, self.new, seen.reaches)
        ]
        if not self.is_opaque:
            rises = any_of([steep & (x != 0.0) for steep, x in zip(self.is_steep, self.new)])
            is_due = is_active & rises & (growth < 1.5) & (seen.age >= due)
            reaches = self._reaches(is_due, reaches, remaining)
            due = select(is_due, seen.age + 0.999 * remaining, due)
        moves = self.system.each(advanced, self.moves, seen.moves)
        age = select(advanced, self.age, seen.age)
        return Sizes(seen.starts, moves, reaches, age, due, self.is_noisy)

    def _reaches(self, is_due: Truth, reaches: list[Number], remaining: Number) -> list[Number]:
        """What flows into each steeply rising state, by the next end time or until it levels off.

        The states that get a size in one round feed those further down a chain in the next.
        """
        system, size = self.system, len(self.y)
        slopes = slopes_of(system.equations.function, size)
        sources = [sources_of(slopes, size)[output] for output in slopes.outputs]
        moments = _MOMENTS if any(bits >> size for bits in sources) else 1.0
        span = select(self.step < 0.0, -remaining, remaining)

        def at(function: Function, share: Number, y: Sequence[Number]) -> list[Number]:
            arguments = [self.now + share * span, *y, *system.bare_captured]
            return [magnitude(system.bare(x)) for x in system.run(function, arguments)]

        def one_round(y: list[Number]) -> tuple[Truth, list[Number]]:
            def one_moment(carried: list[Number]) -> tuple[Truth, list[Number]]:
                count, *totals = carried
                inflows = at(slopes, (count + _GOLDEN) / moments, y)
                totals = [total + inflow / moments for total, inflow in zip(totals, inflows)]
                return count + 1.0 < moments, [count + 1.0, *totals]

            _, *inflows = system.repeat(True, one_moment, [0.0] * (1 + size))
            rates, found, is_new = at(own_rates(slopes, size), 0.0, y), [], []
            for i, bits in enumerate(sources):
                fastest = reduce(
                    greater, [rates[j] for j in range(size) if bits >> j & 1 or j == i]
                )
                reach = inflows[i] * lesser(remaining, div(1.0, fastest))
                is_new += [(y[i] == 0.0) & self.is_steep[i] & (reach > 0.0) & (reach < math.inf)]
                found += [select(is_new[i], reach, y[i])]
            return any_of(is_new), found

        def estimated(old: list[Number]) -> tuple[Truth, list[Number]]:
            start = [select(is_steep, 0.0, x) for is_steep, x in zip(self.is_steep, self.y)]
            return False, list(
                map(select, self.is_steep, system.repeat(True, one_round, start), old)
            )

        return system.repeat(is_due, estimated, reaches)
