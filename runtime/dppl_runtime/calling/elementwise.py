"""A branching function on a caller's batch of values: each element becomes a lane."""

import torch
from torch import Tensor

from dppl_runtime.batching.batch import Batch, lifted, unwrap
from dppl_runtime.batching.lanes import Lanes
from dppl_runtime.batching.merging import Objects
from dppl_runtime.calling.currying import call
from dppl_runtime.calling.jit import check_branch
from dppl_runtime.calling.provenance import tracked
from dppl_runtime.context import changed, context
from dppl_runtime.errors import DpplError
from dppl_runtime.values.columns import Split
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import assemble, flatten, parts, unflatten

_BRANCH_ERRORS = ("Boolean value of Tensor with more than one", "only integer tensors of a single")


class DiffersInForm(DpplError):
    """Only a plate can hold such a result."""


def is_branch_error(error: Exception) -> bool:
    return isinstance(error, Split) or str(error).startswith(_BRANCH_ERRORS)


def cannot_branch(error: Exception, arguments: tuple[Value, ...]) -> bool:
    """Whether a call failed because it branched on tensors among its arguments."""
    return (
        context.lanes is None and is_branch_error(error) and bool(_batches(flatten(arguments)[0]))
    )


def _batches(leaves: list[Value]) -> list[Tensor]:
    return [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.numel() > 1]


@tracked
def elementwise(function: Routine, arguments: tuple[Value, ...]) -> Value:
    check_branch(arguments)
    leaves, outline = flatten(arguments)
    shape = torch.broadcast_shapes(*[leaf.shape for leaf in leaves if isinstance(leaf, Tensor)])
    lanes = Lanes(shape.numel(), shape)
    batches = [lifted(leaf, lanes.root) if isinstance(leaf, Tensor) else leaf for leaf in leaves]

    def shaped(value: Value) -> Value:
        if type(value) is Objects:
            raise DiffersInForm("the result differs in form between the elements of the arguments")
        if found := parts(value):
            return assemble(found[0], [shaped(part) for part in found[1]])
        return unwrap(value).reshape(shape) if type(value) is Batch else value

    with changed(lanes=lanes, scopes=lanes):
        lanes.rigid += 1
        return shaped(lanes.run(lambda: call(function, unflatten(outline, batches))))
