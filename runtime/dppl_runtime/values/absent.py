"""What a caller's `None` becomes: missing data, which are drawn where they are observed."""

from typing import NoReturn

from dppl_runtime.errors import DpplError
from dppl_runtime.values.kinds import Value


class Absent:
    """A number, or a sequence of unknown length that has `element` at every index."""

    __slots__ = ("element", "name")
    __array_ufunc__ = None

    def __init__(self, name: str, element: Value = None) -> None:
        self.name, self.element = name, element

    def _refuse(self, *_: object) -> NoReturn:
        if type(self) is Withheld:
            raise DpplError(self.name)
        raise DpplError(
            f"{self.name} is None, but its value is needed; None can stand only for data that are "
            "just observed, outside `infer`, and that another sequence gives a length, as by "
            "`zip`; data that may be missing have the type `Option`"
        )

    __len__ = __iter__ = __getitem__ = __bool__ = __float__ = __index__ = __neg__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __truediv__ = __rtruediv__ = __and__ = __rand__ = __or__ = __ror__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = object.__hash__


class Withheld(Absent):
    """A result that the program may pass on, but not use. Its `name` says why."""

    __slots__ = ()
