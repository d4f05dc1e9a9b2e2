"""`&` and `|` between a tensor and a Python truth value, which `torch.jit` cannot record."""

from typing import Any

import torch
from torch.overrides import TorchFunctionMode

_LOGICAL = {"__and__", "__rand__", "__or__", "__ror__", "bitwise_and", "bitwise_or"}


class TraceableLogic(TorchFunctionMode):
    def __torch_function__(
        self, function: Any, types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in _LOGICAL:
            arguments = [torch.tensor(x) if type(x) is bool else x for x in arguments]
        return function(*arguments, **(keywords or {}))
