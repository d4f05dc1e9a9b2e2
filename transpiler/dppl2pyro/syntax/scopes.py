"""Nested scopes with constant-time lookup."""

from collections.abc import Iterator
from typing import Generic, TypeVar

_T = TypeVar("_T")


class Scopes(Generic[_T]):
    """Names in scope. `mark` opens a scope and `restore` forgets what was bound since."""

    def __init__(self) -> None:
        self._bound: dict[str, _T] = {}
        self._shadowed: list[tuple[str, _T | None]] = []

    def get(self, name: str) -> _T | None:
        return self._bound.get(name)

    def bind(self, name: str, value: _T) -> None:
        self._shadowed.append((name, self._bound.get(name)))
        self._bound[name] = value

    def mark(self) -> int:
        return len(self._shadowed)

    def restore(self, mark: int) -> None:
        while len(self._shadowed) > mark:
            name, value = self._shadowed.pop()
            if value is None:
                del self._bound[name]
            else:
                self._bound[name] = value

    def __iter__(self) -> Iterator[str]:
        return iter(self._bound)
