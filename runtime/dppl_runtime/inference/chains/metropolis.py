"""Metropolis-Hastings over whole runs of a program."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dppl_runtime.batching.lanes import Abandon
from dppl_runtime.context import changed, context
from dppl_runtime.distributions.base import Distribution
from dppl_runtime.inference import methods as m
from dppl_runtime.inference.failures import Failures
from dppl_runtime.inference.outcome import Outcome
from dppl_runtime.inference.particles.bootstrap import bootstrap
from dppl_runtime.inference.particles.importance import chunks, weighted_runs
from dppl_runtime.inference.record import MOST_DRAWS, Draws, Record
from dppl_runtime.inference.runs import Model, SingleRun, draw_one
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.statistics import log_sum, multinomial
from dppl_runtime.values.kinds import Draw, Value

_TRIES_TO_START = 100_000
_Stream = Mapping[str, Any]  # the state of a generator
_SKIP = 2**32  # random numbers, more than any draw takes
# A draw's name, how often that came before, and its kind. Plain, since each draw makes one.
_Address = tuple[str, int, type[Distribution]]


class _Draw(NamedTuple):
    value: Value
    log_density: float
    stream: _Stream | None  # see `_Proposal`


def warmup(iterations: int) -> int:
    """Iterations that a chain runs, and throws away, before those that were asked for."""
    return iterations // 10


def _accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0 or rng.random() < math.exp(log_ratio)


def _nothing_alive(failures: Failures) -> Outcome:
    return replace(Outcome.empty(failures), accept_rate=0.0)


# Proposals that keep a part of the current run


@dataclass(frozen=True)
class _State:
    value: Value
    weight: float
    draws: dict[_Address, _Draw]
    drawn: Draws


class _Proposal(SingleRun):
    """A run that keeps some draws of the last one, scored under their distributions of now.

    A draw that has rounded to the edge of its support, as most do under a tiny shape, has no finite
    density to be scored by. For such a draw the chain keeps the random stream that made it, and
    draws from that again. The move can be undone only if the new value is at the edge too.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self._again = np.random.default_rng(0)
        self._counts: dict[str, int] = {}
        self.draws: dict[_Address, _Draw] = {}

    def propose(self, model: Model, kept: dict[_Address, _Draw]) -> _State:
        self._kept, self._counts, self.draws = kept, {}, {}
        self.rescoring = 0.0
        value = self.run(model)
        return _State(value, self.weight, self.draws, self.drawn())

    def choose(self, name: str, distribution: Distribution) -> Value:
        count = self._counts.get(name, 0)
        self._counts[name] = count + 1
        address = (name, count, type(distribution))
        kept = self._kept.get(address)
        draw = self._keep(distribution, *kept) if kept else self._new(distribution)
        self.draws[address] = draw
        self.weight += distribution._log_total()
        return draw.value

    def _new(self, distribution: Distribution) -> _Draw:
        stream = self.rng.bit_generator.state
        draw = draw_one(distribution, self.rng)
        density = float(distribution._draw_density(draw))
        is_inside = math.isfinite(density)
        return _Draw(draw, density, None if is_inside else _set_aside(self.rng, stream))

    def _keep(
        self, distribution: Distribution, draw: Draw, before: float, stream: _Stream | None
    ) -> _Draw:
        if stream:
            self._again.bit_generator.state = stream
            draw = draw_one(distribution, self._again)
        density = float(distribution._draw_density(draw))
        if math.isfinite(density) == bool(stream):
            raise Abandon
        if not stream:
            self.rescoring += density - before
        return _Draw(draw, density, stream)


def _set_aside(rng: np.random.Generator, stream: _Stream) -> _Stream:
    """Skip so far ahead that no later use of the stream shares numbers with the chain."""
    rng.bit_generator.advance(_SKIP)  # type: ignore[attr-defined]
    return stream


def _kept_draws(
    rng: np.random.Generator, state: _State, method: m.Chain
) -> tuple[dict[_Address, _Draw], _Address | None]:
    """The draws that a proposal keeps, and the one that it picked to change, if any."""
    if not state.draws:
        return {}, None
    if isinstance(method, m.LightweightMCMC) and rng.random() < method.global_prob:
        return {}, None
    addresses = list(state.draws)
    place = int(rng.integers(len(addresses)))
    picked = addresses[place]
    if not isinstance(method, m.LightweightMCMC):
        return {address: state.draws[address] for address in addresses[:place]}, picked
    kept = dict(state.draws)
    draw, density, stream = kept.pop(picked)
    _, _, kind = picked
    if method.drift and type(draw) is float and not kind._not_smooth:
        moved = draw + method.drift_scale * rng.standard_normal()
        kept[picked] = _Draw(moved, density, stream and _set_aside(rng, rng.bit_generator.state))
    return kept, picked


def local_chain(rng: np.random.Generator, model: Model, method: m.Chain) -> Outcome:
    """`LightweightMCMC` and `TraceMCMC`."""
    run = _Proposal(rng)
    for _ in range(_TRIES_TO_START):
        if (state := run.propose(model, {})).weight > -math.inf:
            break
    else:
        return _nothing_alive(run.failures)
    names, values, index, accepted = run.names_of(state.value), [state.value], [], 0
    drawn: list[Draws] = []
    stride = 1 + method.chains * method.iterations * len(state.draws) // MOST_DRAWS
    for iteration in range(-warmup(method.iterations), method.iterations):
        kept, picked = _kept_draws(rng, state, method)
        proposal = run.propose(model, kept)
        # Fresh draws cancel against their own proposal density. What is left is the weights, the
        # kept draws, and the chance of picking this draw again from a run of another length.
        log_ratio = proposal.weight - state.weight + run.rescoring
        if picked:
            is_reversible = picked in proposal.draws
            log_ratio += (
                math.log(len(state.draws) / len(proposal.draws)) if is_reversible else -math.inf
            )
        if _accepts(rng, log_ratio):
            state, accepted = proposal, accepted + (iteration >= 0)
            values.append(state.value)
        if iteration >= 0:
            index.append(len(values) - 1)
            if iteration % stride == 0:
                drawn.append(state.drawn)
        context.progress(1)
    samples = Samples.of(values[index[0] :]).picked(np.array(index) - index[0])
    rate = accepted / method.iterations
    record = Record.of(drawn, np.arange(len(index)) // stride, stride == 1)
    return Outcome(samples, np.zeros(len(index)), record, run.failures, names, accept_rate=rate)


# Proposals that know nothing of the current run


def _independent_chain(
    rng: np.random.Generator, propose: Callable[[int], Outcome], method: m.Chain, tries: int
) -> Outcome:
    """`propose(n)` makes `n` proposals, and returns those that are alive with their weights."""
    total = warmup(method.iterations) + method.iterations
    first, failures = Outcome.joined([propose(1)]), Failures()
    spent = 1
    while log_sum(first.log_weights) == -math.inf:
        failures += first.failures
        if spent >= tries:
            return _nothing_alive(failures)
        first, spent = propose(spent), 2 * spent
    start = int(first.log_weights.argmax())
    proposals = Outcome.joined([first, propose(total)])
    # Those that died early are missing from the list, and take their turns at random.
    turns = rng.permutation(total) + first.samples.count
    weights = [*proposals.log_weights.tolist(), *[-math.inf] * total]
    index, accepted, current = [], 0, start
    for iteration, turn in enumerate(turns.tolist(), -warmup(method.iterations)):
        if _accepts(rng, weights[turn] - weights[current]):
            current, accepted = turn, accepted + (iteration >= 0)
        if iteration >= 0:
            index.append(current)
    return replace(
        proposals.picked(np.array(index)),
        doubts=(),  # a poor proposal costs a chain efficiency only
        log_evidence=log_sum(proposals.log_weights[first.samples.count :]) - math.log(total),
        accept_rate=accepted / method.iterations,
    )


def naive_chain(rng: np.random.Generator, model: Model, method: m.NaiveMCMC) -> Outcome:
    def propose(count: int) -> Outcome:
        total = method.chains * (warmup(method.iterations) + method.iterations)
        return Outcome.joined([weighted_runs(rng, model, width, total) for width in chunks(count)])

    return _independent_chain(rng, propose, method, _TRIES_TO_START)


def particle_chain(rng: np.random.Generator, model: Model, method: m.PIMH) -> Outcome:
    """A proposal is one particle of a filter, weighted by that filter's evidence."""

    def one() -> Outcome:
        with changed(progress=lambda count: None):
            outcome = bootstrap(rng, model, m.BPF(method.particles), is_proposal=True)
        context.progress(1)
        if outcome.log_evidence == -math.inf:
            return Outcome.empty(outcome.failures)
        index = multinomial(outcome.log_weights, 1, rng)
        return outcome.picked(index, np.array([outcome.log_evidence])).recording(0)

    tries = max(10, _TRIES_TO_START // method.particles)
    return _independent_chain(
        rng, lambda n: Outcome.joined([one() for _ in range(n)]), method, tries
    )
