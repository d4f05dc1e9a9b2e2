"""Names for the types of the runtime's own values."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from torch import Tensor

from dppl_runtime.values.nests import Composite, Undecided
from dppl_runtime.values.ops import Lifted

# A Python number, a tensor, or one of the two that are `Lifted`: a `Batch` or a `Symbol`. To a type
# checker `int` and `bool` are floats too.
Number: TypeAlias = float | Tensor | Lifted
Truth: TypeAlias = bool | Tensor | Lifted  # what comparing two numbers gives

# Numbers in tuples, sequences, records and variants: what `flatten` takes apart.
Nest: TypeAlias = "Number | Sequence[Nest] | Composite | Undecided"

LogWeight: TypeAlias = Number  # as a program computes it; -inf is weight 0
LaneWeights: TypeAlias = float | np.ndarray  # the log weights of a batch: one for all, or one each
