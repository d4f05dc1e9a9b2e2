"""Names for the parts of a result."""

from collections.abc import Sequence

from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import Record, parts

SHORTEST_TRACE = 5  # a shorter sequence is some numbers


def components(value: Value, names: Sequence[str]) -> list[tuple[str, Value]]:
    """The result's main parts: fields, tuple components, or elements that are named draws."""
    found = parts(value)
    kind = found[0][0] if found else None
    if found and kind is Record:
        return list(zip(found[0][1], found[1]))
    if found and (kind is tuple or kind is list and names and all(names)):
        labels = [name or f"value.{at}" for at, name in enumerate(names)]
        if len(set(labels)) != len(found[1]):
            labels = [f"value.{at}" for at in range(len(found[1]))]
        return list(zip(labels, found[1]))
    return [(names[0] if not found and names and names[0] else "value", value)]


def named_leaves(value: Value, names: Sequence[str]) -> list[tuple[str, Value]]:
    """Everything in the result that is not a tuple, a record or a sequence, with its path."""
    return [leaf for name, part in components(value, names) for leaf in leaves_of(name, part)]


def leaves_of(name: str, value: Value) -> list[tuple[str, Value]]:
    found = parts(value)
    if not found or found[0][0] not in (tuple, list, Record):
        return [(name, value)]
    (kind, form), inside = found
    if kind is list and inside and all(type(item) is str and len(item) == 1 for item in inside):
        return [(name, "".join(inside))]
    labels = form if kind is Record else range(len(inside))
    paths = [f"{name}[{label}]" if kind is list else f"{name}.{label}" for label in labels]
    return [leaf for path, part in zip(paths, inside) for leaf in leaves_of(path, part)]
