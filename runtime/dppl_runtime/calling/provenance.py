"""`pyro.render_model` follows a draw by a subclass of tensors, which leaving torch would lose."""

from functools import wraps

import torch
from pyro.infer.inspect import TrackProvenance
from pyro.ops.provenance import detach_provenance, get_provenance, track_provenance

from dppl_runtime.context import context
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values import ops
from dppl_runtime.values.columns import changed, tensors_in
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import map_numbers
from dppl_runtime.values.tensors import as_float


def tracked(operator: Routine) -> Routine:
    """The operator, whose result depends on all that its arguments and their closures hold."""

    @wraps(operator, assigned=("__name__", "__qualname__", "__doc__"))
    def wrapper(*arguments: Value, **keywords: Value) -> Value:
        if not (context.in_pyro and any(type(h) is TrackProvenance for h in _PYRO_STACK)):
            return operator(*arguments, **keywords)
        sources = get_provenance([tensor for tensor, _ in tensors_in(arguments)])
        bare = changed(lambda tensor, _: detach_provenance(tensor), arguments)
        result = operator(*bare, **keywords)
        return map_numbers(lambda leaf: _from(sources, leaf), result) if sources else result

    return wrapper


def _from(sources: frozenset, leaf: Value) -> Value:
    if type(leaf) in ops.PLAIN:
        leaf = as_float(leaf) if type(leaf) is float else torch.tensor(leaf)
    return track_provenance(leaf, sources)
