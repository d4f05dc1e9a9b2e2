"""Python names: the source's own wherever that is safe."""

import keyword
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dppl2pyro.lower.batching import Batching
from dppl2pyro.syntax import tree as t

# All that generated code itself refers to.
RESERVED = frozenset(
    {"rt", "pyro", "torch", "math", "main", "Any", "Callable", "Float", "Number", "_"}
    | {"len", "zip", "range", "enumerate", "reversed", "isinstance", "_SOURCE_LINES"}
    | {"list", "tuple", "int", "float", "bool", "str"}
)
_CANDIDATES = 3  # earlier namesakes whose name a variable may take over


def identifier(text: str) -> str:
    """A valid name that Python will read back unchanged."""
    text = unicodedata.normalize("NFKC", text)
    text = "".join(c if f"_{c}".isidentifier() and c.isprintable() else "_" for c in text[:60])
    text = text if text.isidentifier() else f"_{text}"
    if unicodedata.normalize("NFKC", text) != text:
        text = "".join(c if c.isascii() else "_" for c in text)
    is_special = text.startswith("__") and text.endswith("__")
    return (
        f"x{text}"
        if is_special
        else f"{text}_"
        if keyword.iskeyword(text) or text in RESERVED
        else text
    )


def is_attribute(label: str) -> bool:
    """Whether a record's label can be written `r.label`."""
    is_plain = label.isidentifier() and not keyword.iskeyword(label) and not label.startswith("__")
    return is_plain and unicodedata.normalize("NFKC", label) == label and label.isprintable()


@dataclass(frozen=True)
class _Holder:
    binder: t.Binder | None  # None for a name that is never given up
    serial: int


class Scope:
    """The names of one Python function, or of the module.

    A variable takes over a namesake's name once that one is dead and in no closure, as a person
    would write `x = f(x)`. Python closures bind late, so in all other cases it gets a number.
    """

    def __init__(self, batching: Batching, names: dict[t.Node, str], outer: set[str]) -> None:
        self.batching, self.usage, self.names = batching, batching.usage, names
        self._outer = outer  # names of enclosing scopes that are used in this one
        self._holders: dict[str, _Holder] = {}
        self._namesakes: dict[str, list[str]] = {}
        self.parameters: frozenset[str] = frozenset()  # of this function and those around it
        self._spare: dict[str, str] = {}
        self._regions: list[tuple[int, int]] = []
        self._serial = 0

    @contextmanager
    def holding(self, node: t.Node) -> Iterator[None]:
        """Within the block, all that the node uses stays alive: it is a loop, or half evaluated."""
        self._regions.append((self._serial, self.usage.extent[node][0]))
        try:
            yield
        finally:
            self._regions.pop()

    def is_taken(self, name: str) -> bool:
        return name in self._holders or name in self._outer

    def fresh(self, text: str) -> str:
        base = identifier(text)
        return self._take(self._unused(base), base, _Holder(None, self._serial))

    @contextmanager
    def borrowed(self, texts: list[str]) -> Iterator[list[str]]:
        """Names for a loop's own variables, which a later loop may have again."""
        names = [self._spare.pop(text, "") or self.fresh(text) for text in texts]
        yield names
        self._spare.update(zip(texts, names))

    def claim(self, name: str) -> str:
        return self._take(name, name, _Holder(None, self._serial))

    def declare(self, binder: t.Binder, role: str = "") -> str:
        """`role` is "parameter", "loop" (a `for` target) or "function"."""
        base, position = identifier(binder.name), self.usage.declared_at[binder]
        earlier = (
            [base, *self._namesakes.get(base, [])[-_CANDIDATES:]] if role in ("", "loop") else []
        )
        free = [name for name in earlier if self._is_dead(name, position, role == "loop")]
        if role == "loop" and base in self.parameters and not self.is_taken(base):
            self.claim(base)  # a linter would object to hiding an outer parameter by a loop
        name = free[0] if free else self._unused(base)
        if role == "parameter":
            self.parameters |= {name}
        holder = _Holder(None if role == "function" else binder, self._serial)
        self.names[binder] = self._take(name, base, holder)
        return name

    def _take(self, name: str, base: str, holder: _Holder) -> str:
        if name not in self._holders:
            self._namesakes.setdefault(base, []).append(name)
        self._holders[name] = holder
        self._serial += 1
        return name

    def _unused(self, base: str) -> str:
        name, number = base, len(self._namesakes.get(base, ()))
        while self.is_taken(name):
            number = max(number + 1, 2)
            name = f"{base.removesuffix('_')}_{number}"
        return name

    def _is_dead(self, name: str, position: int, for_loop: bool) -> bool:
        holder = self._holders.get(name)
        if holder is None or holder.binder is None or holder.binder in self.batching.captured:
            return False
        binder = holder.binder
        last = max(self.usage.last_use.get(binder, 0), self.usage.declared_at[binder])
        starts = [start for serial, start in self._regions if serial > holder.serial]
        return last < min([position, *starts]) and not (for_loop and name in self.parameters)
