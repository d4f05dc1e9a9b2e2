"""Names for the types of the runtime's own values."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from torch import Tensor

from dppl_runtime import protocols
from dppl_runtime.values.nests import Composite, Undecided
from dppl_runtime.values.ops import Lifted

# A Python number, a tensor, or one of the two that are `Lifted`: a `Batch` or a `Symbol`. To a type
# checker `int` and `bool` are floats too.
Number: TypeAlias = float | Tensor | Lifted
Truth: TypeAlias = bool | Tensor | Lifted  # what comparing two numbers gives

# A `Number` whose kind follows from the arguments, as that of `rt.Float` does. It is not checked,
# so that generated code can use it as an index, or hand it to Pyro as a tensor.
SomeNumber: TypeAlias = Any

Value: TypeAlias = protocols.Value  # any value of the language; not checked
Routine: TypeAlias = protocols.Routine  # a function of the language
Hint: TypeAlias = Any  # an annotation in generated code, as an object at run time; not checked

# Numbers in tuples, sequences, records and variants: what `flatten` takes apart.
Nest: TypeAlias = "Number | Sequence[Nest] | Composite | Undecided"

LogWeight: TypeAlias = Number  # as a program computes it; -inf is weight 0
LaneWeights: TypeAlias = float | np.ndarray  # the log weights of a batch: one for all, or one each
# What a `Batch` holds: a number for all lanes, or an array or a tensor with one each; not checked.
LaneData: TypeAlias = Any

# NumPy draws for all lanes at once.
DrawParameter: TypeAlias = float | np.ndarray  # one for all lanes, or one each
DrawSize: TypeAlias = tuple[int, ...] | None  # None for a single draw
Draw: TypeAlias = Any  # a number or an array, in a form that each distribution chooses; not checked
