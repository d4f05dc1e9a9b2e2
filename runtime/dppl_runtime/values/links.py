"""The inverse links of regression, and the logarithms of what they give.

`sigmoid 40.` rounds to 1, and `exp -800.` to 0, so their logarithms have to come from the argument.
Where the compiler sees a link, it hands that argument to the distribution. Elsewhere the result
remembers it, and distributions take logarithms only by `log_of` and `log_of_complement`.
"""

import math
import sys
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from dppl_runtime.context import context
from dppl_runtime.values import ops, special
from dppl_runtime.values.kinds import Number, SomeNumber
from dppl_runtime.values.ops import select

Link = tuple[str, Number]  # "log" or "logit", and the argument

# A float has no attributes. So the latest of those that lost digits are kept here, by identity.
_rounded: OrderedDict[int, tuple[float, Link]] = OrderedDict()
_MOST_ROUNDED = 2**15
_UNDERFLOWS, _NEARS_ONE = -700.0, 10.0


def sigmoid(x: Number) -> SomeNumber:
    is_low = x < 0
    small = ops.exp(select(is_low, x, -x))
    return remember_logit(ops.div(select(is_low, small, 1.0), 1 + small), x)


def log_sigmoid(x: Number) -> SomeNumber:
    is_low = x < 0
    return select(is_low, x, 0.0) - ops.log1p(ops.exp(select(is_low, x, -x)))


def log_sigmoids(x: Number) -> tuple[Number, Number]:
    """Of `x` and of `-x`, for the price of one."""
    is_low = x < 0
    shared = ops.log1p(ops.exp(select(is_low, x, -x)))
    return select(is_low, x, 0.0) - shared, select(is_low, 0.0, -x) - shared


def exp(x: Number) -> SomeNumber:
    if type(x) is float and x > _UNDERFLOWS:
        return special.exp(x)
    return _remember(ops.exp(x), ("log", x))


def log_softmax(xs: Sequence[Number]) -> list[Number]:
    """Entries of ∞ share all the probability. If all are -∞, none has any."""
    top: Number = -sys.float_info.max
    for x in xs:
        top = select(x > top, x, top)
    top = ops.detach(top)  # any shift gives the same result, so it needs no derivative
    shifted = [select(x == math.inf, 0.0, x - top) for x in xs]
    total = sum(map(ops.exp, shifted))
    log_total = ops.log(select(total == 0, 1.0, total))
    return [x - log_total for x in shifted]


def softmax(xs: Sequence[Number]) -> list[SomeNumber]:
    return [exp(x) for x in log_softmax(xs)]


def remember_logit(p: Number, x: Number) -> Number:
    """Note that `p` is `sigmoid x`, and return it."""
    return p if type(x) is float and _UNDERFLOWS < x < _NEARS_ONE else _remember(p, ("logit", x))


def log_of(p: Number) -> Number:
    """The logarithm of a probability or a rate."""
    if (x := _remembered(p, "log")) is not None or (x := _in_graph(p, False)) is not None:
        return x
    if (x := _remembered(p, "logit")) is not None:
        return log_sigmoids(x)[0]
    if not _needs_guard(p):
        return ops.log(p)
    return select(p == 0, -math.inf, ops.log(select(p == 0, 1.0, p)))


def log_of_complement(p: Number) -> Number:
    """`log(1 - p)`."""
    if (x := _remembered(p, "logit")) is not None:
        return log_sigmoids(x)[1]
    if (found := _in_graph(p, True)) is not None:
        return found
    if not _needs_guard(p):
        return ops.log1p(-p)
    return select(p == 1, -math.inf, ops.log1p(-select(p == 1, 0.0, p)))


def unlinked(p: SomeNumber) -> SomeNumber:
    """For a plain number that is to stand for equal ones, which may have had other arguments."""
    return p * 1.0 if id(p) in _rounded else p


def _remember(p: SomeNumber, link: Link) -> Number:
    if type(p) is float:
        _rounded[id(p)] = p, (link[0], float(link[1]))  # type: ignore[arg-type]
        if len(_rounded) > _MOST_ROUNDED:
            _rounded.popitem(last=False)
    elif isinstance(p, Tensor) or hasattr(type(p), "link"):
        p.link = link
    elif link[0] == "logit" and (links := _links_of(p)):
        links.logits[p.node] = p.record.symbol(link[1]).node
    return p


def _remembered(p: Number, kind: str) -> Number | None:
    if type(p) is float:
        link = kept[1] if (kept := _rounded.get(id(p))) else None
    elif isinstance(p, Tensor) and (p.is_inference() or p._version):
        link = None  # a caller may have changed it in place
    else:
        link = getattr(p, "link", None)
    return link[1] if link and link[0] == kind else None


def _links_of(p: SomeNumber) -> Any:
    """Of a symbol in a model's graph, which can find the link by itself: `structure/links.py`."""
    return getattr(getattr(p, "record", None), "links", None)


def _in_graph(p: SomeNumber, is_complement: bool) -> Number | None:
    if not (links := _links_of(p)):
        return None
    node = links.log(p.record.symbol(p).node, is_complement)
    return None if node is None else p.record.symbols([node])[0]


def is_linked(p: Number) -> bool:
    return id(p) in _rounded or _in_graph(p, False) is not None


def _needs_guard(p: Number) -> bool:
    """In torch, the slope of `log 0` spoils a gradient even from the unused side of a select."""
    is_array = isinstance(p, ops.Lifted) and p.has_no_zero()  # which a batch of tensors never says
    return type(p) is not float and not context.trace and not is_array
