"""`utest`, which runs only under `dppl2pyro run --test`."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context
from dppl_runtime.effects import once
from dppl_runtime.errors import current_line
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Value
from dppl_runtime.values.nests import decided, map_numbers, parts
from dppl_runtime.values.text import show


@dataclass
class TestReport:
    passed: int = 0
    failures: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        """The first failure of each place, and the totals."""
        places = Counter(failure.partition("\n")[0] for failure in self.failures)
        firsts = {failure.partition("\n")[0]: failure for failure in reversed(self.failures)}
        lines = [
            firsts[place] + (f"\n  and {count - 1} more times" if count > 1 else "")
            for place, count in places.items()
        ]
        return "\n".join([*lines, f"utests: {self.passed} passed, {len(self.failures)} failed"])


def testing() -> bool:
    return context.settings.tests is not None


def utest(left: Value, right: Value, using: Callable[[Value, Value], Value] | None = None) -> None:
    if context.trace:
        context.trace.refuse("it holds a `utest`")
    left, right = map_numbers(_without_derivative, (left, right))
    failure = ""
    if not ops.holds(using(left, right) if using else equal(left, right)):
        failure = f"{current_line()}: utest failed\n  left:  {show(left)}\n  right: {show(right)}"
    once(_record, failure)


def _record(failure: str) -> None:
    report = context.settings.tests
    assert report
    if failure:
        report.failures.append(failure)
    else:
        report.passed += context.lanes.frame.width if context.lanes else 1


def _without_derivative(leaf: Value) -> Value:
    data = unwrap(leaf)
    return ops.detach(leaf) if isinstance(data, Tensor) and data.is_floating_point() else leaf


def equal(left: Value, right: Value) -> Value:
    """Structural equality, as a number-like truth value."""
    result, pending = True, [(left, right)]
    while pending:
        a, b = (decided(side) for side in pending.pop())
        if ops.is_number(a):
            result = result & (a == b)
            continue
        if type(a) is not type(b):  # a string is a `str` or a list of characters
            a, b = (list(side) if type(side) is str else side for side in (a, b))
        a_parts, b_parts = parts(a), parts(b)
        if a_parts and b_parts and a_parts[0] == b_parts[0]:
            pending += zip(a_parts[1], b_parts[1])
        elif a_parts or b_parts or a != b:
            return False
    return result
