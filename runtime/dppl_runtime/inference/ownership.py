"""What a fit keeps of a model that a Python caller has given, so that it owns its data.

In `infer(lambda: model(data))`, the lambda may see other data tomorrow. But generated code has got
its own copy of them, and depends on nothing else. So if all draws and weights of a run happen in
one call of it, that call is the model.
"""

from collections.abc import Sequence

from torch import Tensor

from dppl_runtime.batching.calls import call
from dppl_runtime.context import context, followed
from dppl_runtime.inference.runs import Model
from dppl_runtime.values.kinds import Routine, Value
from dppl_runtime.values.nests import map_numbers


class Watched:
    """The caller's model, which notes its way into generated code whenever it runs."""

    def __init__(self, model: Model) -> None:
        self.model, self.has_run, self._is_one_call = model, False, True
        self.returns_its_result = True
        self._call: tuple[Routine, Sequence[Value]] | None = None
        self._calls, self._result = 0, None

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Watched, (self.model,)

    def __call__(self) -> Value:
        outer, context.calls, self._calls = context.calls, self, 0
        try:
            result = self.model()
            self.has_run, self.returns_its_result = (
                True,
                self.returns_its_result and result is self._result,
            )
            return result
        finally:
            context.calls, self._result = outer, None

    def entered(self, function: Routine, arguments: Sequence[Value], has_tensors: bool) -> None:
        self._calls += 1
        if self._calls > 1:
            self.spoil()
        elif self._call is None:
            self._call = (
                function,
                map_numbers(_copied, list(arguments)) if has_tensors else arguments,
            )

    def returned(self, result: Value) -> None:
        self._result = result

    def spoil(self) -> None:
        self._is_one_call = False

    def kept(self) -> Model | None:
        """That call, to be run as generated code is. None if the model is more than that."""
        if not (self._is_one_call and self._call):
            return None
        function, arguments = self._call
        return lambda: call(followed(function), arguments)


def watched(model: Model) -> Model:
    """Generated code has its own data already, and an inner inference keeps nothing."""
    return model if context.inside or context.run else Watched(model)


def _copied(leaf: Value) -> Value:
    if not isinstance(leaf, Tensor):
        return leaf
    return leaf.detach().clone() if leaf.dim() else leaf.item()
