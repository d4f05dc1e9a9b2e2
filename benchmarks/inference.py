"""Batched inference against Pyro written by hand, and how the filters grow."""

import warnings

import dppl_runtime as rt
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine

import dppl2pyro
from timing import EXAMPLES, best, module_of, report, timed


def straight_line(particles=1_000_000):
    regression = dppl2pyro.load(EXAMPLES / "regression.dppl")
    inputs, outputs = (
        torch.tensor(v, dtype=torch.float64) for v in (regression.inputs, regression.outputs)
    )
    one = torch.ones((), dtype=torch.float64)

    def vectorised():
        with pyro.plate("particles", particles):
            slope = pyro.sample("slope", dist.Normal(one, one))
            for index, (x, y) in enumerate(zip(inputs, outputs)):
                pyro.sample(f"y{index}", dist.Normal(slope * x, one), obs=y)
        return slope

    def by_hand():
        with pyro.validation_enabled(False):
            trace = poutine.trace(vectorised).get_trace()
            sites = [trace.nodes[name] for name in trace.observation_nodes]
            log_weights = sum(site["fn"].log_prob(site["value"]) for site in sites)
            return float(log_weights.softmax(0) @ trace.nodes["_RETURN"]["value"])

    def ours():
        return rt.infer(regression.model, rt.Importance(particles)).mean

    assert abs(ours() - by_hand()) < 0.005
    a, b = best(ours), best(by_hand)
    report(
        "a million particles: time over hand-vectorised Pyro",
        a / b,
        1.5,
        True,
        f"{a:.2f} s, {b:.2f} s",
    )


def birth_death(particles=100_000, by_hand_particles=3000):
    generated = dppl2pyro.load(EXAMPLES / "birth_death.dppl")

    def survivors(name, rate, span):
        wait = pyro.sample(f"wait{name}", dist.Exponential(rate + 0.5))
        if wait > span:
            return 1
        if pyro.sample(f"birth{name}", dist.Bernoulli(rate / (rate + 0.5))):
            return sum(survivors(name + side, rate, span - wait) for side in "lr")
        return 0

    def model():
        rate = pyro.sample("rate", dist.Uniform(torch.tensor(0.2, dtype=torch.float64), 1.5))
        pyro.sample("seen", dist.Poisson(survivors("", rate, 2.0) + 0.1), obs=torch.tensor(4.0))
        return rate

    with pyro.validation_enabled(False):
        theirs, traces = timed(pyro.infer.Importance(model, num_samples=by_hand_particles).run)
    ours, posterior = timed(lambda: rt.infer(generated.model, rt.Importance(particles)))
    assert abs(posterior.mean - pyro.infer.EmpiricalMarginal(traces).mean) < 0.06
    a, b = particles / ours, by_hand_particles / theirs
    report(
        "birth-death: particles a second over pyro.infer.Importance",
        a / b,
        20,
        False,
        f"{a:,.0f}, {b:,.0f}",
    )


_SERIES = """
let plain = lam ys. foldl (lam x. lam y.
  let x = assume (Gaussian (0.9 * x) 1.) in observe y (Gaussian x 0.5); x) 0. ys
let switching = lam ys. foldl (lam x. lam y.
  let x = if assume (Bernoulli 0.2) then assume (Gaussian 0. 3.) else assume (Gaussian x 0.5) in
  observe y (Gaussian x 0.5); resample; x) 0. ys
"""


def filters():
    series, ys = module_of(_SERIES), (3 * torch.arange(1000.0).mul(0.2).sin()).tolist()
    for name in ("plain", "switching"):
        for method in (rt.BPF(2000), rt.APF(2000)):

            def run(count, model=getattr(series, name), method=method):  # noqa: B008
                return best(lambda: rt.infer(lambda: model(ys[:count]), method), 3)

            small, large = run(100), run(1000)
            work = f"{type(method).__name__}, 1,000 observations against 100: {name}"
            report(work, large / small, 15, True, f"{large:.2f} s, {small:.3f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rt.DpplWarning)
    pyro.set_rng_seed(0)
    straight_line()
    birth_death()
    filters()
