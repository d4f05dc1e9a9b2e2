"""The named draws behind each sample, from which `replay` runs the model again."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.batching.parts import NO_DRAW, Trail, picked_trail
from dppl_runtime.results.statistics import systematic
from dppl_runtime.values.kinds import Value

MOST_DRAWS = 2**23  # that an inference keeps; beyond it, only some samples keep theirs
_KEPT_OF_MANY, _FEWEST_KEPT = 1024, 8  # runs, of an inference that has more, and of each batch
_WORTH_A_VISIT = 2000  # draws that pruning has to free, for each entry that it walks through

Site = tuple[str, type]  # a draw's name, and the class of its distribution


class Draws(NamedTuple):
    """One run's draws, in order. A value is what the distribution's `_draw` gave."""

    sites: Sequence[Site]
    values: Sequence[Value]


class Journal:
    """The draws of a batch, each with the number of the draw before it in the same run.

    So a lane has to carry only the number of its latest draw, as its `trail`, through splits and
    resampling. Indexing by that number gives the whole run.
    """

    def __init__(self) -> None:
        self._size_to_prune = MOST_DRAWS // 2
        self._clear()

    def _clear(self) -> None:
        # A list for each field, since a tuple for each entry would keep the garbage collector busy.
        self.size = 0
        self._starts: list[int] = []
        self._names: list[str] = []
        self._kinds: list[type] = []
        self._values: list[Value] = []
        self._before: list[Trail] = []

    def add(self, name: str, kind: type, values: Value, trail: Trail, width: int) -> Trail:
        """Note one value, or an array with a row for each lane, and return the new trail."""
        start = self.size
        self.size = start + width
        self._starts.append(start)
        self._names.append(name)
        self._kinds.append(kind)
        self._values.append(values)
        self._before.append(trail)
        return start if width == 1 else range(start, start + width)

    @property
    def is_worth_pruning(self) -> bool:
        return self.size >= self._size_to_prune + _WORTH_A_VISIT * len(self._starts)

    def pruned(self, trails: np.ndarray) -> np.ndarray:
        """Forget all draws that do not lead to these. Gives their new numbers."""
        ends = [*self._starts[1:], self.size]
        entries = zip(self._starts, ends, self._names, self._kinds, self._values, self._before)
        is_needed = np.zeros(self.size + 1, bool)  # the last place stands for no draw
        is_needed[trails] = True
        needed = []
        for start, end, name, kind, values, trail in reversed(list(entries)):
            if len(lanes := np.flatnonzero(is_needed[start:end])):
                before = np.atleast_1d(picked_trail(trail, lanes))
                is_needed[before] = True
                if end - start > 1:
                    values = values[lanes] if len(lanes) > 1 else values[lanes[0]].tolist()
                needed.append((name, kind, values, before, len(lanes)))
        old = np.append(NO_DRAW, np.flatnonzero(is_needed[:-1]))
        self._clear()
        for name, kind, values, before, width in reversed(needed):
            before = old.searchsorted(before) - 1
            self.add(name, kind, values, before.item() if len(before) == 1 else before, width)
        self._size_to_prune = 2 * self.size + MOST_DRAWS // 2
        return old.searchsorted(trails) - 1

    def __getitem__(self, trail: int) -> Draws:
        sites, found = [], []
        while trail != NO_DRAW:
            at = bisect_right(self._starts, trail) - 1
            values, before, lane = self._values[at], self._before[at], trail - self._starts[at]
            end = self._starts[at + 1] if at + 1 < len(self._starts) else self.size
            sites.append((self._names[at], self._kinds[at]))
            found.append(values if end - self._starts[at] == 1 else values[lane].tolist())
            trail = before if isinstance(before, int) else int(before[lane])
        return Draws(sites[::-1], found[::-1])


@dataclass(frozen=True, eq=False)
class DrawTable:
    """Runs that all make the same draws, with a row of numbers for each run."""

    sites: Sequence[Site]
    widths: Sequence[int | None]  # of each draw that is a list
    numbers: np.ndarray

    @property
    def size(self) -> int:
        return len(self.sites) * len(self.numbers)

    def __getitem__(self, run: int) -> Draws:
        numbers = iter(self.numbers[run].tolist())
        values = [next(numbers) if n is None else list(islice(numbers, n)) for n in self.widths]
        return Draws(self.sites, values)


_Runs = Journal | DrawTable | list[Draws]


def _size(runs: _Runs) -> int:
    return sum(len(run.sites) for run in runs) if isinstance(runs, list) else runs.size


@dataclass(frozen=True, eq=False)
class Record:
    """`record[i]` is the draws of sample `i`.

    Unless `is_whole`, it is those of a sample that stands in for it: one nearby in a chain, or one
    picked by weight. Samples picked by weight then still give runs from the posterior.
    """

    sources: Sequence[_Runs]
    source: np.ndarray  # for each sample
    place: np.ndarray
    is_whole: bool = True

    @classmethod
    def of(cls, runs: _Runs, places: Any, is_whole: bool = True) -> Record:
        places = places if isinstance(places, np.ndarray) else np.array(places, int)
        return cls([runs], np.zeros(len(places), np.uint8), places, is_whole)

    @classmethod
    def joined(cls, records: Sequence[Record]) -> Record:
        offsets = np.cumsum([0, *(len(record.sources) for record in records)])
        offsets = offsets.astype(np.min_scalar_type(offsets[-1]))  # there may be 10^8 samples
        return cls(
            [source for record in records for source in record.sources],
            np.concatenate([record.source + offset for record, offset in zip(records, offsets)]),
            np.concatenate([record.place for record in records]),
            all(record.is_whole for record in records),
        )

    def __getitem__(self, sample: int) -> Draws:
        return self.sources[self.source[sample]][int(self.place[sample])]

    def picked(self, index: np.ndarray) -> Record:
        return Record(self.sources, self.source[index], self.place[index], self.is_whole)

    def within(self, most: float, log_weights: np.ndarray) -> Record:
        """The record, or if it has more draws than `most`, a few of its runs picked by weight."""
        if sum(map(_size, self.sources)) <= most or not len(log_weights):
            return self
        if len(log_weights) == 1:
            return Record.of([self[0]], [0], self.is_whole)
        if log_weights.max() == -np.inf:
            return Record.of([self[0]], np.zeros(len(log_weights), np.uint8), False)
        wanted = min(_KEPT_OF_MANY * most / MOST_DRAWS, most / 32 / (len(self[0].sites) + 1))
        count = min(len(log_weights), max(_FEWEST_KEPT, int(wanted)))
        kept = systematic(log_weights, count, np.random.default_rng(0))
        places = np.tile(np.arange(count, dtype=np.uint16), len(log_weights) // count + 1)
        return Record.of([self[sample] for sample in kept], places[: len(log_weights)], False)
