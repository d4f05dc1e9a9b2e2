"""Tuples, records, sequences and variants, and one way to take any of them apart."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from types import GenericAlias
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeAlias, TypeVar

from dppl_runtime.errors import DpplError
from dppl_runtime.protocols import Routine, Value

Form: TypeAlias = Any  # what tells values of one class apart (a length, labels); hashable
Key = tuple[Any, Form]  # a class, and a form of it
Outline: TypeAlias = "tuple[Key, tuple[Outline, ...]] | None"  # a nest without its leaves
Held = TypeVar("Held")  # by an `Option`


class Composite:
    """A value made of other values."""

    __slots__ = ()
    _family: ClassVar[Any] = None  # the class that assembles it, if several share one form

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        """What distinguishes its form, and the values inside it."""
        raise NotImplementedError

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        raise NotImplementedError


class Undecided:
    """A value whose form differs between particles. Looking at it makes them part ways."""

    __slots__ = ()

    def decided(self) -> Value:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.decided())

    def __iter__(self) -> Iterator[Value]:
        return iter(self.decided())

    def __getitem__(self, index: Value) -> Value:
        return self.decided()[index]

    def __call__(self, *arguments: Value) -> Value:
        return self.decided()(*arguments)


def decided(value: Value) -> Value:
    return value.decided() if isinstance(value, Undecided) else value


class Record(Composite):
    """A record. Its fields are attributes; `r["any label"]` and `vars(r)` work too."""

    def __init__(self, /, **fields: Value) -> None:
        self.__dict__.update(fields)

    if TYPE_CHECKING:

        def __getattr__(self, label: str) -> Value: ...

    def __getitem__(self, label: str | int) -> Value:
        return self.__dict__[str(label)]

    def __eq__(self, other: object) -> bool:
        return vars(self) == (vars(other) if isinstance(other, Record) else other)

    def __repr__(self) -> str:
        return f"Record({', '.join(f'{k}={v!r}' for k, v in vars(self).items())})"


def updated(record: Value, /, **fields: Value) -> Value:
    if type(record) is tuple:
        return tuple([fields.get(str(index), part) for index, part in enumerate(record)])
    return Record(**{**vars(record), **fields})


class _VariantType(type):
    def __instancecheck__(cls, value: Value) -> bool:
        kind = type(decided(value))
        if issubclass(kind, LoadedVariant):  # a file knows a constructor only by its name
            return cls._covers(kind.__name__)
        return issubclass(kind, cls)

    def _covers(cls, name: str) -> bool:
        """Whether it is the constructor of that name, or a type that has one."""
        below: list[Any] = type.__subclasses__(cls)
        return cls.__name__ == name or any(kind._covers(name) for kind in below)


class Variant(Composite, metaclass=_VariantType):
    """A variant type is a subclass, and each constructor a subclass of that, holding `value`."""

    __slots__ = ("value",)
    __match_args__ = ("value",)

    def __init__(self, value: Value = ()) -> None:
        self.value = value

    def _parts(self) -> tuple[Form, Sequence[Value]]:
        return None, (self.value,)

    @classmethod
    def _from_parts(cls, form: Form, parts: list[Value]) -> Value:
        return cls(parts[0])

    def __eq__(self, other: object) -> bool:
        is_same = type(self).__name__ == type(other).__name__
        return is_same and isinstance(other, Variant) and self.value == other.value

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value!r})"


class LoadedVariant(Variant):
    """The base of the constructors of a saved posterior."""


class Option(Variant, Generic[Held]):
    """The base of a module's `Option`, whose first two subclasses are `Some` and `None_`."""

    _constructors: ClassVar[list[type]]

    def __init_subclass__(cls) -> None:
        """Unlike `__subclasses__()`, this list goes along when the classes are sent to a worker."""
        if Option in cls.__bases__:
            cls._constructors = []
        else:
            cls._constructors.append(cls)

    def __class_getitem__(cls, inside: object) -> GenericAlias:
        return GenericAlias(cls, (inside,))


class Suffix(Sequence):
    """A long list without its first elements, so that walking down it takes linear time."""

    __slots__ = ("items", "start")

    def __init__(self, items: Sequence[Value], start: int) -> None:
        self.items, self.start = items, start

    def __len__(self) -> int:
        return len(self.items) - self.start

    def __iter__(self) -> Iterator[Value]:
        return islice(self.items, self.start, None)

    def __getitem__(self, index: Any) -> Value:
        if isinstance(index, slice):
            return self.items[self.start :][index]
        return self.items[index if index < 0 else self.start + index]


# The classes whose values are sequences. A module that adds one lists it here.
SEQUENCES: set[type] = {list, Suffix}
LEAVES: set[type] = {float, int, bool}  # likewise, the commonest classes that hold no other values


def parts(value: Value) -> tuple[Key, Sequence[Value]] | None:
    """The value's form and the values in it; None for a number, a string or a function."""
    kind = type(value)
    if kind is tuple:
        return (tuple, len(value)), value
    if kind in SEQUENCES:
        return (list, len(value)), value
    if value is None:  # what a Python function without a `return` gives for `()`
        return (tuple, 0), ()
    if kind is Record:
        labels = tuple(sorted(vars(value)))
        return (Record, labels), [value[label] for label in labels]
    if isinstance(value, Composite):
        form, inside = value._parts()
        return (value._family or kind, form), inside
    if isinstance(value, Undecided):
        return parts(value.decided())
    return None


def assemble(key: Key, inside: list[Value]) -> Value:
    kind, form = key
    if kind is tuple or kind is list:
        return kind(inside)
    if kind is Record:
        return Record(**dict(zip(form, inside)))
    return kind._from_parts(form, inside)


def flatten(value: Value) -> tuple[list[Value], Outline]:
    """The leaves of a nest, and its outline, which is hashable and which `unflatten` takes."""
    leaves: list[Value] = []
    return leaves, _outline(value, leaves)


def _outline(value: Value, leaves: list[Value]) -> Outline:
    # Not a closure: one that calls itself is a cycle, and would keep whole batches in memory.
    if (found := parts(value)) is None:
        leaves.append(value)
        return None
    inside: list[Outline] = []
    for part in found[1]:
        if type(part) in LEAVES:  # most are, and need no call
            leaves.append(part)
            inside.append(None)
        else:
            inside.append(_outline(part, leaves))
    return found[0], tuple(inside)


def unflatten(outline: Outline, leaves: Iterable[Value]) -> Value:
    remaining = iter(leaves)
    if outline is None:
        return next(remaining)
    return assemble(
        outline[0], [unflatten(part, remaining) if part else next(remaining) for part in outline[1]]
    )


def map_numbers(function: Routine, first: Value, *others: Value) -> Value:
    leaves, outline = flatten(first)
    columns = [leaves_like(outline, other, "two values") for other in others]
    return unflatten(outline, map(function, leaves, *columns))


def leaves_like(outline: Outline, value: Value, what: str) -> list[Value]:
    leaves, found = flatten(value)
    if found != outline:
        raise DpplError(f"{what} differ in shape: {sketch(outline)} and {sketch(found)}")
    return leaves


def sketch(outline: Outline) -> str:
    if outline is None:
        return "a number"
    (kind, form), inside = outline
    names = {list: "a sequence of", tuple: "a tuple of"}
    text = f"{names[kind]} {form}" if kind in names else f"a {kind.__name__.lower()}"
    nested = [part for part in inside if part is not None]
    return f"{text} holding {', '.join(dict.fromkeys(map(sketch, nested)))}" if nested else text
