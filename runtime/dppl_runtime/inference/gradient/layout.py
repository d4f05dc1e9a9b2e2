"""Which of a model's draws make up a point of real space, and where in it each one is."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from dppl_runtime.errors import DpplError
from dppl_runtime.graphs.symbols import Untraceable
from dppl_runtime.inference.methods import Start
from dppl_runtime.structure.events import SOME_RUNS
from dppl_runtime.values.nests import flatten

INSTEAD = "use `LightweightMCMC`, `BPF` or `Importance`"


class Complete(BaseException):
    """Ends a run that has all its terms. What follows concerns only its result."""


class Refused(DpplError):
    """A gradient method cannot run the model, whatever the values of its draws."""


class Slot(NamedTuple):
    name: str  # without the number of a repeat
    size: int


@dataclass(frozen=True)
class Layout:
    """The draws named in `later` are no part of the point, and are made once for each sample."""

    method: str
    sites: Sequence[Slot] = ()
    later: frozenset[str] = frozenset()
    terms: int | None = None  # the draws and weights up to the last that counts, if any is later
    unproved: Untraceable | None = None  # why the graph does not tell of all draws

    @cached_property
    def dimension(self) -> int:
        return sum(site.size for site in self.sites)

    def refusal(self, name: str, why: str, line: str = "", weight: str | None = None) -> DpplError:
        """`weight` is the line of one that depends on the draw."""
        problem = f"the draw `{name}` {why}"
        if weight is not None:
            problem += f", and a weight depends on `{name}`" + f" at {weight}" * bool(weight)
        elif self.unproved:
            place = f" at {self.unproved.line}" * bool(self.unproved.line)
            problem += f", and a weight may depend on it: the model cannot be followed{place}, "
            problem += f"because {self.unproved}"
        return Refused(f"`{self.method}` cannot run this model: {problem}; {INSTEAD}", line)

    def check(self, place: int, site: Slot | None) -> None:
        """That a run's next draw, or its end, is as in all other runs."""
        expected = self.sites[place] if place < len(self.sites) else None
        if site != expected:
            is_new = site is not None and site not in self.sites[place:]
            culprit = site if is_new else expected
            assert culprit
            raise self.refusal(culprit.name, SOME_RUNS)

    def names(self) -> list[str]:
        """As Pyro's handlers see them: `x`, `x__1`, `x__2`."""
        counts, names = Counter[str](), []
        for name, _ in self.sites:
            names.append(f"{name}__{counts[name]}" if counts[name] else name)
            counts[name] += 1
        return names

    def placed(self, start: Start) -> dict[int, Any]:
        """Starting values by the places of their draws."""
        found: dict[int, Any] = {}
        names = self.names() if start else []
        for name, value in sorted(start.items(), key=lambda pair: len(pair[0])):
            places = [p for p, site in enumerate(self.sites) if name in (site.name, names[p])]
            if not places:
                known = ", ".join(f"`{n}`" for n in dict.fromkeys(s.name for s in self.sites))
                raise DpplError(
                    f"`init` names `{name}`, but the draws to start are {known or 'none'}"
                )
            values = [value] * len(places)
            if len(places) > 1 and type(value) is list:
                values = value if len(value) == len(places) else flatten(value)[0]
            if len(values) != len(places):
                raise DpplError(f"`init` has {len(values)} values for {len(places)} draws `{name}`")
            found.update(zip(places, values))
        return found
