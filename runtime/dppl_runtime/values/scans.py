"""Built-ins that grow a sequence. Written with `snoc`, which copies, they would be quadratic."""

import operator
from collections.abc import Sequence

from dppl_runtime.values.kinds import Routine, SomeNumber, Value
from dppl_runtime.values.sequences import indices


def scanl(function: Routine, first: Value, sequence: Sequence[Value]) -> list[Value]:
    results = [first]
    for item in sequence:
        results.append(function(results[-1], item))
    return results


def integers(start: SomeNumber, stop: SomeNumber) -> list[SomeNumber]:
    """Particles that agree on the length stay together, wherever each of them starts."""
    return [start + index for index in indices(max(operator.index(stop - start), 0))]
