"""Step control. Both engines run this text: one on floats and tensors, one on symbols.

So it has no `if` on a number. The numbers here carry no derivatives.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, Truth
from dppl_runtime.values.ops import div, select

EPSILON = 2.0**-52
_FIRST_STEP, _SAFETY, _MOST_SHRINK, _MOST_GROWTH = 1e-4, 0.9, 0.2, 10.0
_ROOTS = 5  # square roots that approximate a power

# A span that is a whole number of steps, up to rounding, gets no extra step of length almost 0.
_STEP_SLACK = 1e-9

# Stiffness is noticed after so many steps that it kept short, if a whole solve would take so many.
_STIFF_STEPS, _SLOW_SOLVE = 1_000.0, 30_000.0
_STIFF_PATIENCE = 100_000.0  # steps in which it may pass, before a hopeless solve is given up


class Status(IntEnum):
    WELL = 0
    AT_EVENT = 1
    STOPPED = 2  # by the method's `ok`
    EXPLODED = 3  # this one and those after it leave no state
    STIFF = 4
    AT_LIMIT = 5
    ENDLESS = 6
    FAULTED = 7


class Settings(NamedTuple):
    rtol: Number
    atol: Number  # if the method has none, the share of a state's peak that stands in for it
    longest: Number  # step
    limit: Number  # of steps, for each end time
    whole: Number  # span of time


class Progress(NamedTuple):
    """How far a solve has come. A stretch leads from one of its times to the next."""

    done: Number = 0.0  # of the stretch: in time, or with fixed steps in their number
    tries: Number = 0.0
    has_arrived: Truth = False
    size: Number = 0.0  # of the next step; 0 before the first
    stiff_steps: Number = 0.0
    is_stiff: Truth = False
    misses_a_jump: Truth = False
    loses_digits: Truth = False
    status: Number = 0.0
    time: Number = 0.0  # at which the status changed

    def for_next_stretch(self) -> "Progress":
        return self._replace(done=0.0, tries=0.0, has_arrived=False)

    def is_running(self) -> Truth:
        return (self.status == 0.0) & ops.negation(self.has_arrived)

    def ended_if(self, condition: Truth, status: Status, time: Number) -> "Progress":
        ends = condition & (self.status == 0.0)
        return self._replace(
            status=select(ends, float(status), self.status), time=select(ends, time, self.time)
        )


def lesser(a: Number, b: Number) -> Number:
    """The minimum, or `a` if `b` is NaN."""
    return select(b < a, b, a)


def greater(a: Number, b: Number) -> Number:
    return select(b > a, b, a)


def magnitude(x: Number) -> Number:
    return ops.apply(ops.ABS, (x,))


def any_of(conditions: Sequence[Truth]) -> Truth:
    result: Truth = False
    for condition in conditions:
        result = result | condition
    return result


def fixed_count(span: Number, size: Number, fewest: float) -> Number:
    return greater(fewest, -ops.floor(_STEP_SLACK - div(magnitude(span), size)))


def fixed_step(
    start: Number, end: Number, signed: Number, index: Number, count: Number
) -> tuple[Number, Number]:
    """The time and the length of a fixed step. The last one lands on the end."""
    time = start + lesser(index, greater(0.0, count - 1.0)) * signed
    return time, select(index == count - 1.0, end - time, signed)


def first_size(settings: Settings) -> Number:
    return lesser(settings.longest, greater(1e-300, _FIRST_STEP * settings.whole))


def resizing(squared_ratio: Number, order: int) -> Number:
    """The factor that would bring an error of this order to its tolerance.

    The power is a product of square roots, which vector units have and which are exact.
    """
    exponent, root = round(2**_ROOTS / (2 * order)), squared_ratio
    power: Number = 1.0
    for bit in reversed(range(_ROOTS)):
        if exponent % (2 << bit):
            root = ops.sqrt(root)
            power = power * root if exponent >> bit & 1 else power
    return lesser(_MOST_GROWTH, greater(_MOST_SHRINK, div(_SAFETY, power)))


def smallest_size(progress: Progress, settings: Settings) -> Number:
    """A shorter step would not count. Time is kept from the stretch's start, whatever that is."""
    return 2 * EPSILON * progress.done + 1e-40 * settings.whole


def resolution(now: Number, progress: Progress, settings: Settings) -> Number:
    """The least change of the time that a right-hand side is sure to notice."""
    return 2 * EPSILON * (magnitude(now) + progress.done) + 1e-30 * settings.whole


def with_stiffness(
    progress: Progress,
    settings: Settings,
    accepted: Truth,
    is_stiff: Truth,
    overshoots: Truth,
    remaining: Number,
    time: Number,
) -> Progress:
    """Count the steps that stability kept short, and give up if the limit is out of reach."""
    steps = progress.stiff_steps
    steps = select(accepted, select(is_stiff, steps + 1.0, greater(0.0, steps - 1.0)), steps)
    steps = select(overshoots, steps + 4.0, steps)
    is_sure = steps >= lesser(_STIFF_STEPS, 0.25 * settings.limit)
    is_slow = is_sure & (settings.whole > _SLOW_SOLVE * progress.size)
    is_hopeless = (progress.tries >= lesser(_STIFF_PATIENCE, settings.limit)) & (
        remaining > (settings.limit - progress.tries) * progress.size
    )
    progress = progress._replace(stiff_steps=steps, is_stiff=progress.is_stiff | is_slow)
    return progress.ended_if(is_sure & is_hopeless & progress.is_running(), Status.STIFF, time)
