"""The logarithm of a probability or a rate, from the argument of the link that has made it.

The link may lie far back, behind look-ups and branches. The logarithm is moved through those.
"""

from dppl_runtime.graphs.arrays import ArrayGraph
from dppl_runtime.graphs.symbols import Record, Symbol
from dppl_runtime.values import ops
from dppl_runtime.values.links import log_sigmoids

_PASSED_ON = {"gather": slice(1), "entry": slice(1), "join": slice(None), "select": slice(1, None)}


class Links:
    def __init__(self, graph: ArrayGraph) -> None:
        self.logits: dict[int, int] = {}  # for the result of a `sigmoid`, its argument
        self._record, self._known = Record(), dict[tuple[int, bool], int | None]()
        self._record.graph = self._graph = graph

    def log(self, node: int, is_complement: bool) -> int | None:
        """Of a node, or of 1 less it. None if it comes from no link."""
        if (key := (node, is_complement)) not in self._known:
            self._known[key] = self._log(node, is_complement)
        return self._known[key]

    def _log(self, node: int, is_complement: bool) -> int | None:
        op, operands, detail = self._graph.nodes[node]
        if node in self.logits:
            both = log_sigmoids(Symbol(self._record, self.logits[node]))
            return self._record.symbol(both[is_complement]).node
        if op == "exp" and not is_complement:
            return operands[0]
        values = operands[_PASSED_ON.get(op, slice(0))]
        if all(self.log(value, is_complement) is None for value in values):
            return None
        logs = list(operands)
        logs[_PASSED_ON[op]] = [self._any_log(value, is_complement) for value in values]
        return self._graph.add(op, *logs, detail=detail)

    def _any_log(self, node: int, is_complement: bool) -> int:
        if (found := self.log(node, is_complement)) is not None:
            return found
        p = Symbol(self._record, node)
        return self._record.symbol(ops.log1p(-p) if is_complement else ops.log(p)).node
