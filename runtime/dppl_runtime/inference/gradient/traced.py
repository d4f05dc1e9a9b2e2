"""One run of a model on symbols, which gives the graph that the gradient methods work from."""

import math
from typing import Any

import numpy as np

from dppl_runtime.calling.naming import base_name
from dppl_runtime.context import apart, context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.distributions.wiener import Wiener
from dppl_runtime.errors import Unbatchable
from dppl_runtime.graphs.symbols import Symbol, Untraceable
from dppl_runtime.inference.gradient.scoring import untraced_randomness
from dppl_runtime.inference.gradient.unconstrained import InRealSpace, constrain, dimension
from dppl_runtime.inference.runs import Model, Run
from dppl_runtime.protocols import Audit, Method
from dppl_runtime.structure.events import NO_POINT
from dppl_runtime.structure.hooks import following
from dppl_runtime.structure.terms import Terms
from dppl_runtime.structure.trace import ModelTrace
from dppl_runtime.structure.unknowns import Unknown
from dppl_runtime.threads import _PYRO_STACK
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Truth, Value


def _log_density(distribution: Distribution, x: Any) -> Any:
    return ops.select(distribution._is_valid(), distribution._log_density(x), -math.inf)


class _Flagging:
    """An `Audit` that makes a node of each undefined operation, to be looked at in the samples."""

    shadows = None

    def __init__(self, trace: ModelTrace, outer: Audit) -> None:
        self._trace, self._outer = trace, outer

    def method_for(self, method: Method) -> Method:
        return self._outer.method_for(method)

    def replaces(self, operation: str, is_undefined: Truth) -> bool:
        if context.trace is self._trace:
            self._trace.flag("undefined", is_undefined)
        elif context.trace:  # in a right-hand side, where a value from outside is a symbol too
            self._outer.replaces(operation, context.trace.symbol(is_undefined))
        return False


class Tracing(Run):
    """It notes each site in the trace."""

    def __init__(
        self, rng: np.random.Generator, method: str, has_jacobian: bool, has_gradient: bool
    ) -> None:
        super().__init__(rng)
        self.trace, self.method, self.has_jacobian = ModelTrace(), method, has_jacobian
        self._terms = Terms(self.trace, has_gradient)

    def record(self, model: Model) -> Value:
        """The model's result."""
        trace = self.trace
        audit = self.audit and _Flagging(trace, self.audit)
        with apart(run=self, trace=trace, scopes=trace, audit=audit), following(), self:
            try:
                return trace.scope(model, ())
            except Unbatchable as error:
                trace.refuse(error.args[0])

    @property
    def is_innermost(self) -> bool:
        return _PYRO_STACK[-1] is self

    def _term(self, distribution: Distribution, value: Value) -> Any:
        if self.trace.domain.depth:
            return _log_density(distribution, value)
        return self._terms.applied(_log_density, distribution, value)

    def draw(self, name: str, distribution: Distribution) -> Any:
        return self.trace.effect(self._draw, base_name(name), distribution)

    def _draw(self, name: str, distribution: Distribution) -> Any:
        trace, is_smooth = self.trace, not distribution._not_smooth
        size = dimension(distribution) if is_smooth else 1
        token, inputs, point = trace.coordinates(name, size)
        draw, term = point[:1], 0.0
        if is_smooth:
            draw, log_jacobian = constrain(distribution, point)
            if self.has_jacobian and distribution._real_density:
                term = self._term(InRealSpace(distribution), point)
            else:
                term = self._term(distribution, draw)
                term = term + log_jacobian if self._counts(log_jacobian) else term
        site = trace.site(name, term, distribution, draw)
        site.token, site.inputs, site.dimension = token, inputs, size
        if is_smooth and (type(total := distribution._log_total()) is not float or total):
            site.total = trace.symbol(total).node
        if is_smooth or isinstance(distribution, Wiener):
            return distribution._from_draw(draw if is_smooth else point[0])
        symbol = trace.symbol(point[0])
        if distribution._parameters and not distribution.event_shape:
            return symbol
        return Unknown(symbol, Untraceable(f"the draw `{name}` {distribution._not_smooth}"))

    def _counts(self, log_jacobian: Any) -> bool:
        return self.has_jacobian and (
            type(log_jacobian) is Symbol or (log_jacobian != 0) is not False
        )

    def observed(self, name: str, distribution: Distribution, value: Any) -> None:
        def observe() -> None:
            self.trace.site(base_name(name), self._term(distribution, value), distribution, value)

        self.trace.effect(observe)

    def weighed(self, name: str, log_weight: Any) -> None:
        self.trace.effect(self.trace.site, base_name(name), log_weight, None, None)

    def reweigh(self, log_weight: Any) -> None:
        self.trace.effect(self.trace.site, NO_POINT, log_weight, None, None)

    def reject(self, failed: Any, reason: str, culprit: Distribution | None = None) -> None:
        self.trace.flag("rejection", failed)

    def uses_untraced_randomness(self, what: str) -> None:
        raise untraced_randomness(self.method, what)
