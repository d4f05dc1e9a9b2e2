"""A gradient of a generated model under Pyro's handlers, against the same model written by hand."""

from functools import partial

import dppl_runtime as rt
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torchdiffeq import odeint

from timing import best, module_of, report

_MODELS = """
let regression = lam xs. lam ys.
  let a = assume (Gaussian 0. 1.) in
  let b = assume (Gaussian 0. 1.) in
  let noise = assume (HalfNormal 1.) in
  plate (lam (x, y). observe y (Gaussian (a + b * x) noise)) (zip xs ys);
  (a, b)

let hierarchy = lam groups. lam index. lam xs. lam ys.
  let mu = assume (Gaussian 0. 1.) in
  let tau = assume (HalfNormal 1.) in
  let b = assume (Gaussian 0. 1.) in
  let alpha = plate (lam. assume (Gaussian mu tau)) groups in
  plate (lam (g, (x, y)). observe y (Gaussian (get alpha g + b * x) 0.5)) (zip index (zip xs ys));
  alpha

let population = lam times. lam doses. lam levels.
  let typical = assume (Gaussian 0. 1.) in
  plate
    (lam (dose, seen).
      let k = assume (LogNormal typical 0.3) in
      let change = lam t. lam (gut, blood). (-2. * gut, 2. * gut - k * blood) in
      let states = odeTrace (RK4 {stepSize = 0.25}) change (dose, 0.) times in
      plate (lam (state, y). observe y (Gaussian state.1 0.1)) (zip states seen))
    (zip doses levels);
  typical

let unequal = lam subjects.
  let typical = assume (Gaussian 0. 1.) in
  plate
    (lam rows.
      let k = assume (LogNormal typical 0.3) in
      let change = lam t. lam (gut, blood). (-2. * gut, 2. * gut - k * blood) in
      let times = map (lam row. row.time) rows in
      let states = odeTrace (RK4 {stepSize = 0.25}) change ((head rows).dose, 0.) times in
      plate (lam (state, row). observe row.y (Gaussian state.1 0.1)) (zip states rows))
    subjects;
  typical
"""


def number(x):
    return torch.tensor(x, dtype=torch.float64)


def regression(xs, ys):
    a = pyro.sample("a", dist.Normal(number(0), 1.0))
    b = pyro.sample("b", dist.Normal(number(0), 1.0))
    noise = pyro.sample("noise", dist.HalfNormal(number(1)))
    with pyro.plate("data", len(xs)):
        pyro.sample("y", dist.Normal(a + b * xs, noise), obs=ys)


def hierarchy(groups, index, xs, ys):
    mu = pyro.sample("mu", dist.Normal(number(0), 1.0))
    tau = pyro.sample("tau", dist.HalfNormal(number(1)))
    b = pyro.sample("b", dist.Normal(number(0), 1.0))
    with pyro.plate("groups", len(groups)):
        alpha = pyro.sample("alpha", dist.Normal(mu, tau))
    with pyro.plate("data", len(xs)):
        pyro.sample("y", dist.Normal(alpha[index] + b * xs, 0.5), obs=ys)


def population(times, doses, levels, mask=True):
    typical = pyro.sample("typical", dist.Normal(number(0), 1.0))
    with pyro.plate("subjects", len(doses)):
        k = pyro.sample("k", dist.LogNormal(typical, 0.3))

        def change(t, y):
            return torch.stack([-2 * y[0], 2 * y[0] - k * y[1]])

        start, grid = torch.stack([doses, 0 * doses]), torch.cat([times.new_zeros(1), times])
        states = odeint(change, start, grid, method="rk4", options={"step_size": 0.25})
        with pyro.plate("times", len(times)), poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(states[1:, 1], 0.1), obs=levels.T)


def compare(work, ours, by_hand, values, *data):
    values = {name: number(value).requires_grad_() for name, value in values.items()}

    def gradient(model):
        trace = poutine.trace(pyro.condition(model, values)).get_trace(*data)
        return torch.autograd.grad(trace.log_prob_sum(), list(values.values()))

    torch.testing.assert_close(gradient(ours), gradient(by_hand), rtol=1e-3, atol=1e-6)
    # In turns, so that a busy machine slows both alike.
    rounds = [[best(lambda m=m: gradient(m)) for m in (ours, by_hand)] for _ in range(10)]
    a, b = map(min, zip(*rounds))
    report(f"{work}: gradient over Pyro's", a / b, 2, True, f"{a * 1e3:.2f} ms, {b * 1e3:.2f} ms")


def main():
    generated = module_of(_MODELS)
    xs, ys = torch.randn(2, 1000, dtype=torch.float64)
    values = {"a": 0.1, "b": 0.5, "noise": 1.2}
    compare("regression, 1,000 rows", generated.regression, regression, values, xs, ys)

    values = {"mu": 0.1, "tau": 0.8, "b": 0.5, "alpha": torch.randn(85).tolist()}
    data = torch.arange(85), torch.randint(85, (1000,)), xs, ys
    compare("hierarchy, 85 groups", generated.hierarchy, hierarchy, values, *data)

    values = {"typical": -0.5, "k": (0.3 + torch.rand(12)).tolist()}
    times, doses = number(range(1, 11)) / 2, 1 + torch.rand(12, dtype=torch.float64)
    data = times, doses, torch.rand(12, 10, dtype=torch.float64)
    counts = 5 + torch.arange(12) % 6
    subjects = [
        [{"time": t, "dose": dose, "y": y} for t, y in zip(times[:count].tolist(), ys)]
        for count, dose, ys in zip(counts, doses.tolist(), data[2].tolist())
    ]
    from_rows = partial(generated.unequal, subjects)
    masked = partial(population, *data, torch.arange(10)[:, None] < counts)
    for engine in ("torchdiffeq", "fused"):
        with rt.settings(engine=engine):
            compare(f"12 subjects, {engine}", generated.population, population, values, *data)
            compare(f"12 with unequal rows, {engine}", from_rows, masked, values)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
