"""Choosing, ordering and grouping the elements of a sequence.

The language itself could write these only in quadratic time, since `snoc` copies.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import cmp_to_key

from torch import Tensor

from dppl_runtime.errors import DpplError
from dppl_runtime.values import ops
from dppl_runtime.values.arithmetic import where
from dppl_runtime.values.columns import uniform
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import decided, flatten, parts

_LONGEST_NETWORK = 100


def filtered(holds: Callable[[Value], Value], sequence: Sequence[Value]) -> list[Value]:
    return [item for item in sequence if holds(item)]


def sort(order: Callable[[Value, Value], Value], sequence: Sequence[Value]) -> list[Value]:
    items = list(sequence)
    if len(items) > _LONGEST_NETWORK or not _are_alike_and_batched(items):
        return sorted(items, key=cmp_to_key(order))
    for turn in range(len(items)):  # exchanges by selects keep a batch together, and can be traced
        for at in range(turn % 2, len(items) - 1, 2):
            a, b = items[at : at + 2]
            items[at : at + 2] = where(order(b, a) < 0, (b, a), (a, b))
    return items


def _are_alike_and_batched(items: list[Value]) -> bool:
    flat = [flatten(item) for item in items]
    numbers = [leaf for leaves, _ in flat for leaf in leaves]
    is_alike = len({outline for _, outline in flat}) == 1 and all(map(ops.is_number, numbers))
    return is_alike and not ops.PLAIN.issuperset(map(type, numbers))


def group_by(key: Callable[[Value], Value], sequence: Sequence[Value]) -> list[list[Value]]:
    groups: dict[Hashable, list[Value]] = {}
    for item in sequence:
        groups.setdefault(_comparable(key(item)), []).append(item)
    return list(groups.values())


def _comparable(key: Value) -> Hashable:
    """Entries of a batch whose keys differ part ways here."""
    key = decided(key)
    if isinstance(key, str):
        return key
    if ops.is_number(key):
        if isinstance(key, ops.Lifted | Tensor):
            key = uniform(key) if isinstance(key, Tensor) else float(key)  # type: ignore[arg-type]
        if key != key:  # noqa: PLR0124
            raise DpplError("a key of `groupBy` is NaN")
        return key
    if (found := parts(key)) is None:
        raise DpplError("a key of `groupBy` cannot hold a function")
    inside = tuple([_comparable(part) for part in found[1]])
    is_text = found[0][0] is list and all(type(c) is str and len(c) == 1 for c in inside)
    return "".join(map(str, inside)) if is_text else (found[0], inside)
