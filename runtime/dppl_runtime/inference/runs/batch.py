"""Many particles at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from dppl_runtime.batching.batch import Batch, array_of, wrap
from dppl_runtime.batching.lanes import Abandon, Lanes
from dppl_runtime.context import apart, context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.errors import DpplError, Unbatchable
from dppl_runtime.inference.failures import BAD_WEIGHT, IMPOSSIBLE
from dppl_runtime.inference.record import Journal
from dppl_runtime.inference.runs.base import Model, Run, arrays_of, as_plain, draw_one
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Draw, LaneWeights, LogWeight, Number, Routine, Truth, Value
from dppl_runtime.values.nests import parts
from dppl_runtime.values.ops import PLAIN

_LEAVES = PLAIN | {str, Batch}


class BatchRun(Run):
    """Many particles in one run of the model, a lane for each."""

    def __init__(self, rng: np.random.Generator, width: int) -> None:
        super().__init__(rng)
        self.lanes, self.journal = Lanes(width), Journal()
        kind = type(self)
        self._draws_at_random = kind.take is BatchRun.take and kind.choose is BatchRun.choose

    @contextmanager
    def active(self) -> Iterator[None]:
        inside = apart(run=self, lanes=self.lanes, scopes=self.lanes, audit=self.audit)
        with inside, np.errstate(all="ignore"):
            yield

    def run(self, model: Model) -> Value:
        """The result for the lanes that are left; None if there are none."""
        try:
            with self.active(), self:
                result = self.lanes.run(model)
        except Abandon:
            return None
        return () if result is None else result

    def _once(self, effect: Routine, *arguments: Value) -> Value:
        if context.scopes is None:
            return effect(*arguments)
        if not self.lanes.is_replaying:
            _decide_forms(arguments)
        return self.lanes.once(effect, *arguments)

    def draw(self, name: str, distribution: Distribution) -> Value:
        lanes = self.lanes
        if context.scopes is not None:
            if not lanes.is_replaying:
                self.before_draw()
                _decide_forms([distribution])
            return lanes.once(self._draw, name, distribution)
        # `_draw` in one piece, for one lane on floats: most draws of a random recursion.
        parameters, part = distribution._parameters, lanes.part
        for parameter in parameters:
            if type(parameter) is not float:
                return self._draw(name, distribution)
        if not (self._draws_at_random and distribution._is_valid()):
            return self._draw(name, distribution)
        draw = distribution._draw(self.rng, None, *parameters)
        if type(draw) not in PLAIN:
            draw = as_plain(draw)
        part.trail = self.journal.add(name, type(distribution), draw, part.trail, 1)
        part.weight += distribution._log_total()
        value = distribution._from_draw(draw)
        self.named[name] = None if name in self.named else value
        return value

    def before_draw(self) -> None:
        """The current lanes are about to draw. One that goes alone does not say so."""

    def _draw(self, name: str, distribution: Distribution) -> Draw:
        self.require_valid(distribution)
        return self._note(name, distribution._from_draw(self.take(name, distribution)))

    def take(self, name: str, distribution: Distribution) -> Value:
        """Choose a draw, and put it in the journal."""
        lanes, draw = self.lanes, self.choose(distribution)
        if type(total := distribution._log_total()) is not float or total:
            lanes.add_weight(self._values(total))
        width = lanes.frame.width
        values = draw if width == 1 and type(draw) in PLAIN else _rows(draw, width)
        lanes.follow(self.journal.add(name, type(distribution), values, lanes.part.trail, width))
        return draw

    def require_valid(self, distribution: Distribution) -> None:
        if self.lanes.frame.width > 1 and distribution._valid_by_extremes:
            # Two passes over each parameter, where the rule itself would take several.
            lows, highs = zip(*map(_extremes, distribution._parameters))
            if distribution._valid(*lows) and distribution._valid(*highs):
                return
        if (valid := distribution._is_valid()) is not True:
            self.reject(ops.negation(valid), distribution._complaint(), distribution)

    def choose(self, distribution: Distribution) -> Value:
        frame = self.lanes.frame
        if frame.width == 1:
            return draw_one(distribution, self.rng)
        return self.spread(distribution._draw(self.rng, (frame.width,), *arrays_of(distribution)))

    def spread(self, draws: np.ndarray) -> Value:
        """A number, or a list of numbers, from an array with a row for each lane."""
        frame = self.lanes.frame
        if draws.ndim == 1:
            return wrap(draws, frame)
        return [wrap(column, frame) for column in np.ascontiguousarray(draws.T)]

    def observe(self, distribution: Distribution, value: Value) -> None:
        self._once(super().observe, distribution, value)

    def factor(self, log_weight: LogWeight) -> None:
        self._once(self.add, log_weight)

    def reweigh(self, log_weight: LogWeight) -> None:
        self._once(self.add, log_weight)

    def add(self, log_weight: LogWeight) -> None:
        lanes, values = self.lanes, self._values(log_weight)
        if not _highest(values) < math.inf:
            self.reject(ops.negation(log_weight < math.inf), BAD_WEIGHT)
            values = self._values(log_weight)
        lanes.add_weight(values)
        self.weighted()
        if _highest(lanes.part.weight) == -math.inf:
            self._count_failure(IMPOSSIBLE, lanes.frame.width)
            raise Abandon

    def weighted(self) -> None:
        """The weights have changed."""

    def _values(self, number: Number) -> LaneWeights:
        if type(number) is float:
            return number
        values = array_of(number)
        return values.astype(float, copy=False) if values.ndim else float(values)

    def reject(
        self, failed: Truth | np.ndarray, reason: str, culprit: Distribution | None = None
    ) -> None:
        failed = array_of(failed)
        if failed.any():
            is_new = failed & (self.lanes.part.weights() > -math.inf)
            if is_new.any():
                self._count_failure(reason, int(is_new.sum()), culprit, int(is_new.argmax()))
            self.lanes.add_weight(np.where(failed, -math.inf, 0.0) if failed.ndim else -math.inf)
            self.lanes.drop_dead()

    def keep_order(self, what: str) -> None:
        raise Unbatchable(f"the model {what}")


def _decide_forms(values: Sequence[Value]) -> None:
    """Lanes whose values differ in form part ways now, and not in the middle of an effect."""
    for value in values:
        if type(value) not in _LEAVES and (found := parts(value)):
            _decide_forms(found[1])


def _highest(weights: LaneWeights) -> float:
    return np.maximum.reduce(weights) if isinstance(weights, np.ndarray) else weights


def _extremes(number: Number) -> tuple[float, float]:
    """Both are NaN if any lane's number is."""
    if type(number) is float:
        return number, number
    values = array_of(number).ravel()
    return float(values[values.argmin()]), float(values[values.argmax()])


def _rows(draw: Draw, width: int) -> Value:
    """The inverse of `BatchRun.spread`; for one lane, its plain value."""
    if type(draw) is list:
        columns = [_rows(part, width) for part in draw]
        return columns if width == 1 else np.array(columns).reshape(-1, width).T
    values = array_of(draw)
    if width == 1:
        return values.tolist()
    return values if values.ndim else np.broadcast_to(values, (width,))


def unbatchable(error: Unbatchable, method: str) -> DpplError:
    return DpplError(f"`{method}` cannot run this: {error.args[0]}; use `Importance`", error._where)
