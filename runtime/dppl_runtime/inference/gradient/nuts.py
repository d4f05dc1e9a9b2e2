"""NUTS: the native sampler on threads, or Pyro's on the reference engine."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, get_type_hints

import numpy as np

from dppl_runtime.context import engine
from dppl_runtime.engines.choice import can_compile
from dppl_runtime.fused.kernel import Faulted
from dppl_runtime.fused.threads import in_threads
from dppl_runtime.inference.gradient.metric import Metric
from dppl_runtime.inference.gradient.modes import Modes, find_modes
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.inference.gradient.pyro_methods import pyro_chain
from dppl_runtime.inference.methods import NUTS
from dppl_runtime.inference.outcome import Doubt, Outcome, Transition
from dppl_runtime.inference.runs import Model

if TYPE_CHECKING:
    from dppl_runtime.inference.gradient.chain import Chain, Target

_Samples = tuple[np.ndarray, np.ndarray]  # the points, and their transitions
_PREPARING, _SAMPLING, _RESULTS = range(3)  # streams of random numbers
_FEW_CUT_SHORT = 0.2  # of a chain's trajectories


def nuts(
    _: np.random.Generator, model: Model, method: NUTS, seed: int, numbers: Sequence[int]
) -> Outcome:
    """Some of the chains. Each depends on the seed and its number alone."""
    potential = Potential(np.random.default_rng([seed, _PREPARING]), model, "NUTS")
    rngs = [np.random.default_rng([seed, _RESULTS, number]) for number in numbers]
    if not potential.dimension:
        potential.layout.placed(method.init or {})
        outcomes = [potential.results(np.empty((method.samples, 0)), rng) for rng in rngs]
        return replace(Outcome.joined(outcomes), divergences=0)
    if 0 in numbers:
        potential.say_if_slow()
    modes = find_modes(potential, method.init)
    found = _Sampler(potential, modes, method, seed).sampled(numbers)
    outcomes = [potential.results(points, rng) for (points, _), rng in zip(found, rngs)]
    if not all(outcome.samples.count for outcome in outcomes):
        return Outcome.joined(outcomes).picked(np.empty(0, int))
    columns = np.concatenate([transitions for _, transitions in found]).T
    steps = {n: x.astype(kind) for (n, kind), x in zip(get_type_hints(Transition).items(), columns)}
    potential.highest = max(potential.highest, steps["lp"].max())
    return replace(
        joined := Outcome.joined(outcomes),
        steps=steps,
        failures=joined.failures + (potential.failures(found[0][0]) if 0 in numbers else Counter()),
        accept_rate=float(steps["acceptance_rate"].mean()),
        divergences=int(steps["diverging"].sum()),
        doubts=[*modes.doubts(), *potential.doubts(), *_cut_short(steps["n_steps"], method)],
    )


def _cut_short(steps: np.ndarray, method: NUTS) -> list[Doubt]:
    """Each chain is judged alone, so that it does not matter which of them ran together."""
    is_longest = steps.reshape(-1, method.samples) >= 2**method.max_depth - 1
    if is_longest.mean(1).max() <= _FEW_CUT_SHORT:
        return []
    problem = (
        f"over {_FEW_CUT_SHORT:.0%} of a chain's trajectories reached the limit of "
        f"`maxDepth = {method.max_depth}`, so it may have explored only a part of the posterior"
    )
    return [Doubt(problem, "raise `maxDepth` or `warmup`, or untangle the parameters")]


class _Sampler:
    def __init__(self, potential: Potential, modes: Modes, method: NUTS, seed: int) -> None:
        self.potential, self.modes, self.method, self.seed = potential, modes, method, seed

    def sampled(self, numbers: Sequence[int]) -> list[_Samples]:
        if engine() == "torchdiffeq" or not can_compile():
            return list(map(self._by_pyro, numbers))
        if self.potential.compiled:
            try:
                return self._on_threads(numbers)
            except Faulted as fault:
                self.potential(fault.args[0])  # as a rule this raises the program's own error
        return list(map(self._through_python, numbers))

    def _by_pyro(self, number: int) -> _Samples:
        rng = np.random.default_rng([self.seed, _SAMPLING, number])
        return pyro_chain(rng, *self.modes.start(number, self.method.chains, rng), self.method)

    def _chain(self, number: int, target: "Target") -> "Chain":
        from dppl_runtime.inference.gradient.chain import Chain

        rng = np.random.default_rng([self.seed, _SAMPLING, number])
        space, start = self.modes.start(number, self.method.chains, rng)
        metric = Metric.of_basis(space.origin, space.basis)
        return Chain(rng, target, metric, space.points(start), self.method)

    def _through_python(self, number: int) -> _Samples:
        from dppl_runtime.inference.gradient.chain import InPython

        density = InPython(self.potential)
        return density.run(self._chain(number, density.target))

    def _on_threads(self, numbers: Sequence[int]) -> list[_Samples]:
        from dppl_runtime.inference.gradient.chain import Chain, Target

        compiled = self.potential.compiled
        assert compiled
        machine, flags = compiled.machine, len(compiled.doubts)
        code = machine.address, machine.program.ctypes.data
        chains = [
            self._chain(number, Target(*code, machine.memory(), machine.stop, flags))
            for number in numbers
        ]

        def report_progress() -> None:
            for chain in chains:
                chain.report_progress()

        with machine.running():
            found = in_threads(Chain.run, [[x] for x in chains], machine.stop, report_progress)
        for chain in chains:
            compiled.hear(chain.raised)
            if np.isfinite(chain.state["blind_density"]):
                self.potential(chain.blind)  # which takes note of it
        return found
