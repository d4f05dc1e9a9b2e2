"""`infer`: runs a method, and says what is doubtful about its result."""

import math
import time
from dataclasses import asdict
from typing import Any

from dppl_runtime.calling.boundary import guarded
from dppl_runtime.calling.currying import partial
from dppl_runtime.context import changed, context, nested, users_seed
from dppl_runtime.distributions.base import new_seed
from dppl_runtime.effects import once
from dppl_runtime.errors import DpplError
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.audit.checks import audit
from dppl_runtime.inference.dispatch import outcome_of, runs_of
from dppl_runtime.inference.doubts import doubts, report
from dppl_runtime.inference.failures import main_cause
from dppl_runtime.inference.ownership import watched
from dppl_runtime.inference.recall import remembered
from dppl_runtime.inference.runs import Model
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.values.nests import decided


def infer(model: Model, method: m.Method | None = None) -> Posterior:
    """The posterior of `model()`. Without a method, that of `settings`, or else `Importance()`."""
    if method is None or isinstance(method, m.Default):
        runs = method and method.runs
        method = context.settings.default_method() or (
            m.Importance(runs) if runs else m.Importance()
        )
    if isinstance(model, m.Method):
        raise DpplError("in Python, `infer` takes the model first: `infer(model, NUTS())`")
    if not (callable(model) or context.inside):
        raise DpplError(
            "`infer` takes the model itself, not its result: `infer(lambda: model(data))`"
        )
    if not isinstance(method, m.Method):
        raise DpplError(
            f"{method!r} is not an inference method, such as `Importance(particles=100)`"
        )
    if context.run:
        context.run.uses_untraced_randomness("`infer` inside the model")
    if context.lanes:
        context.lanes.single_out()  # each outer particle gets an inner inference of its own
    with guarded(context.inside), nested("infer"):
        return once(_infer, without_arguments(decided(model)), method)


def without_arguments(model: Any) -> Model:
    """Generated code may pass a plain function of `()`."""
    code = getattr(model, "__code__", None)
    takes_unit = context.inside and code and code.co_argcount > len(model.__defaults__ or ())
    return partial(model) if takes_unit else model


def _infer(model: Model, method: m.Method) -> Posterior:
    outer, model = context.run, watched(model)
    seed = int(outer.rng.integers(2**62)) if outer else new_seed()
    with changed(seed=users_seed()):
        start = time.perf_counter()
        outcome = outcome_of(model, method, seed)
        audited = audit(model, outcome, runs_of(method), time.perf_counter() - start)
    facts = Facts(
        method=type(method).__name__,
        options=asdict(method),
        seed=users_seed(),
        names=list(outcome.names),
        chains=getattr(method, "chains", None),
        log_evidence=outcome.log_evidence,
        accept_rate=outcome.accept_rate,
        divergences=outcome.divergences,
        ess_bound=outcome.ess_bound,
        sizes=outcome.sizes,
        causes=main_cause(outcome.failures),
    )
    is_kept = not outer and outcome.log_weights.max(initial=-math.inf) > -math.inf
    memory = remembered(model, outcome, seed) if is_kept else None
    posterior = Posterior(outcome.samples, outcome.log_weights, facts, memory, outcome.steps)
    report([*audited, *doubts(posterior, outcome)], facts.method)
    return posterior
