"""Unification, generalisation and instantiation of shapes."""

from dataclasses import dataclass, replace

from dppl2pyro import limits
from dppl2pyro.check.shapes import (
    CHAR,
    FLOAT,
    Known,
    Shape,
    Unknown,
    fields_of,
    follow,
    head_of,
    parts_of,
    walk,
)


class Mismatch(Exception):
    """Two shapes cannot be made equal. `kind` says why, and `shape` is the part to blame."""

    def __init__(self, kind: str, shape: Shape, label: str = "") -> None:
        self.kind, self.shape, self.label = kind, shape, label


class TooLarge(Exception):
    """A shape has outgrown `limits.TYPE_SIZE`."""


@dataclass(frozen=True)
class Scheme:
    variables: tuple[Unknown, ...]
    shape: Shape


def unify(a: Shape, b: Shape) -> None:
    """Make two shapes equal, or raise `Mismatch` and leave them as they were."""
    attempt = _Attempt()
    try:
        attempt.unify(a, b)
    except Mismatch:
        attempt.undo()
        raise


def can_unify(a: Shape, b: Shape) -> bool:
    attempt = _Attempt()
    try:
        attempt.unify(a, b)
    except Mismatch:
        return False
    finally:
        attempt.undo()
    return True


def unknowns(shape: Shape) -> list[Unknown]:
    found: dict[Unknown, None] = {}
    for count, part in enumerate(walk(shape)):
        if count > limits.TYPE_SIZE:
            raise TooLarge
        if isinstance(part, Unknown):
            found[part] = None
    return list(found)


def keep_at(level: int, shape: Shape) -> None:
    """Stop the `let` being inferred, and those inside `level`, from generalising the shape."""
    for unknown in unknowns(shape):
        unknown.level = min(unknown.level, level)


def generalise(shapes: list[Shape], level: int) -> tuple[Unknown, ...]:
    found = dict.fromkeys(unknown for shape in shapes for unknown in unknowns(shape))
    if not any(head_of(shape) == "->" for shape in shapes):
        # `let n = 2` is one number, an integer or a float, and not both.
        for unknown in found:
            is_bounded = unknown.numeric or unknown.equatable or unknown.nest
            if is_bounded or unknown.fields or unknown.mean:
                keep_at(level, unknown)
    return tuple(unknown for unknown in found if unknown.level > level)


def instantiate(scheme: Scheme, level: int) -> tuple[Shape, list[Shape]]:
    """A copy of the scheme's shape, and the new unknowns that stand for its variables."""
    fresh = {
        v: Unknown(level, numeric=v.numeric, equatable=v.equatable, nest=v.nest)
        for v in scheme.variables
    }

    def copy(shape: Shape) -> Shape:
        shape = follow(shape)
        if isinstance(shape, Unknown):
            return fresh.get(shape, shape)
        return Known(shape.head, tuple([copy(p) for p in shape.parts])) if shape.parts else shape

    for variable, new in fresh.items():
        new.fields = {label: copy(shape) for label, shape in variable.fields.items()}
        new.mean = variable.mean and copy(variable.mean)
    return copy(scheme.shape), list(fresh.values())


class _Attempt:
    def __init__(self) -> None:
        self._saved: list[tuple[Unknown, Unknown]] = []
        self._steps = 0

    def _save(self, unknown: Unknown) -> None:
        self._saved.append((unknown, replace(unknown)))

    def undo(self) -> None:
        for unknown, before in reversed(self._saved):
            for name in Unknown.__slots__:
                setattr(unknown, name, getattr(before, name))

    def unify(self, a: Shape, b: Shape) -> None:
        a, b = follow(a), follow(b)
        if a is b:
            return
        self._steps += 1
        if self._steps > 4 * limits.TYPE_SIZE:
            raise TooLarge
        if isinstance(b, Unknown):  # the later shape links to the earlier: chains stay short
            self._bind(b, a)
        elif isinstance(a, Unknown):
            self._bind(a, b)
        elif a.head == b.head:
            for left, right in zip(a.parts, b.parts):
                self.unify(left, right)
        else:
            raise Mismatch("different", b)

    def _adopt(self, owner: Unknown, shape: Shape) -> None:
        for unknown in unknowns(shape):
            if unknown is owner:
                raise Mismatch("infinite", shape)
            if unknown.level > owner.level:
                self._save(unknown)
                unknown.level = owner.level

    def _bind(self, unknown: Unknown, shape: Shape) -> None:
        if unknown.mean is not None and any(part is follow(shape) for part in walk(unknown.mean)):
            self._demand_own_mean(unknown)
            return self.unify(unknown, shape)
        if isinstance(shape, Unknown) and shape.mean and follow(shape.mean) is unknown:
            self._demand_own_mean(shape)
            return self.unify(unknown, shape)
        self._adopt(unknown, shape)
        self._save(unknown)
        unknown.link = shape
        if unknown.numeric:
            self._demand_number(shape)
        if unknown.equatable:
            self._demand_equality(shape)
        if unknown.nest:
            self._demand_nest(shape)
        for label, field in unknown.fields.items():
            self._demand_field(shape, label, field)
        if unknown.mean is not None:
            self._demand_mean(shape, unknown.mean)

    def _demand_own_mean(self, unknown: Unknown) -> None:
        """Only a nest of floats is the same as its mean."""
        self._save(unknown)
        mean, unknown.mean = unknown.mean, None
        assert mean is not None
        self.unify(unknown, mean)
        self._demand_nest(unknown)

    def _demand_number(self, shape: Shape) -> None:
        shape = follow(shape)
        if isinstance(shape, Unknown) and not shape.fields:
            self._save(shape)
            shape.numeric = True
            if shape.mean is not None:
                mean, shape.mean = shape.mean, None
                self.unify(FLOAT, mean)
            if shape.nest:
                self.unify(FLOAT, shape)
        elif head_of(shape) not in ("Float", "Int"):
            raise Mismatch("different", shape)

    def _demand_equality(self, shape: Shape) -> None:
        shape = follow(shape)
        if isinstance(shape, Unknown) and not (shape.fields or shape.nest or shape.mean):
            self._save(shape)
            shape.equatable = True
        elif head_of(shape) == "[]":
            self.unify(CHAR, parts_of(shape)[0])
        elif head_of(shape) not in ("Bool", "Char"):
            self._demand_number(shape)

    def _demand_nest(self, shape: Shape) -> None:
        shape = follow(shape)
        if isinstance(shape, Known):
            if shape.head not in ("Float", "[]") and not isinstance(shape.head, tuple):
                raise Mismatch("nest", shape)
            parts = shape.parts
        elif shape.numeric or shape.equatable:
            return self.unify(FLOAT, shape)
        else:
            self._save(shape)
            shape.nest, parts = True, tuple(shape.fields.values())
        for part in parts:
            self._demand_nest(part)

    def _demand_field(self, shape: Shape, label: str, field: Shape) -> None:
        shape = follow(shape)
        if label in fields_of(shape):
            return self.unify(fields_of(shape)[label], field)
        if isinstance(shape, Known) or shape.numeric or shape.equatable:
            raise Mismatch("field", shape, label)
        self._adopt(shape, field)
        self._save(shape)
        shape.fields = {**shape.fields, label: field}
        if shape.nest:
            self._demand_nest(field)

    def _demand_mean(self, shape: Shape, mean: Shape) -> None:
        if isinstance(shape := follow(shape), Unknown) and shape.equatable:
            self._demand_number(shape)
        if head_of(shape) in ("Float", "Int") or isinstance(shape, Unknown) and shape.numeric:
            self.unify(FLOAT, mean)
        elif isinstance(shape, Known):
            if shape.head != "[]" and not isinstance(shape.head, tuple):
                raise Mismatch("mean", shape)
            level = min([u.level for u in unknowns(mean)], default=_INNERMOST)
            means = tuple(Unknown(level) for _ in shape.parts)
            self.unify(mean, Known(shape.head, means))
            for part, part_mean in zip(shape.parts, means):
                self._demand_mean(part, part_mean)
        elif shape.mean is not None:
            self.unify(shape.mean, mean)
        elif shape.nest or follow(mean) is shape:
            self.unify(shape, mean)
            self._demand_nest(shape)
        else:
            self._adopt(shape, mean)
            self._save(shape)
            shape.mean = mean


_INNERMOST = 1 << 30
