"""What the table says of one built-in."""

from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property

from dppl2pyro.methods import MethodKind


class Does(Flag):
    """What a call does besides returning a value."""

    NOTHING = 0
    FAIL = auto()  # may stop the program with an error
    WORK = auto()  # may take long, so it never runs at import
    OUTPUT = auto()  # touches the world outside, or reads what may change
    STATE = auto()  # changes what later calls see: not allowed under `diff` and `solve`
    RANDOM = auto()


@dataclass(frozen=True, eq=False)
class Builtin:
    name: str
    type: str
    python: str  # an operator, or a dotted name in the generated module
    doc: str
    group: str = ""
    does: Does = Does.NOTHING
    rule: str = ""  # names a typing or lowering rule that the type alone cannot express
    methods: dict[str, MethodKind] | None = None  # one of which is written before the arguments
    is_partial: bool = False  # undefined for some arguments, so a warning may have to name its line
    link: str = ""  # of a distribution: the built-in whose argument can stand for its last one
    keyword: str = ""  # if that is what it is given, the name by which the runtime takes it

    @cached_property
    def arity(self) -> int:
        return len(_parameters(self.type))

    @cached_property
    def callbacks(self) -> dict[int, int]:
        """By the place of each function that it takes, how many arguments it gives that."""
        found = {
            place: _parameters(type[1:-1])
            for place, type in enumerate(_parameters(self.type))
            if type.startswith("(")
        }
        return {place: len(taken) * (taken != ["()"]) for place, taken in found.items() if taken}


def _parameters(type: str) -> list[str]:
    """What stands before each outermost arrow."""
    found, depth = [""], 0
    for character in type.replace("->", "→"):
        depth += (character in "([") - (character in ")]")
        if character == "→" and depth == 0:
            found.append("")
        else:
            found[-1] += character
    return [parameter.strip() for parameter in found[:-1]]


def group(title: str, *rows: Builtin) -> dict[str, Builtin]:
    return {row.name: replace(row, group=title) for row in rows}


def row(
    name: str,
    type: str,
    python: str,
    doc: str,
    does: Does = Does.NOTHING,
    rule: str = "",
    methods: dict[str, MethodKind] | None = None,
) -> Builtin:
    return Builtin(name, type, python, doc, does=does, rule=rule, methods=methods)
