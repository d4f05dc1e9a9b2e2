"""The models of `models/` in NumPyro, with diffrax. Those of few parameters get a dense metric."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import sample
from numpyro.distributions import HalfNormal, LogNormal, Normal


def solved(change, start, ts, rates, solver, atol=1e-6):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, z, r: jnp.stack(change(*z, *r))), solver, 0.0, ts[-1], None,
        jnp.array(start), rates, saveat=diffrax.SaveAt(ts=ts), throw=False,
        stepsize_controller=diffrax.PIDController(1e-6, atol), adjoint=diffrax.ForwardMode(),
    ).ys  # fmt: skip


def schools(n, means, errors):
    centre, spread = sample("centre", Normal(0, 10)), sample("spread", HalfNormal(5))
    offsets = sample("offsets", Normal().expand([n]))
    sample("means", Normal(centre + spread * offsets, errors), obs=means)


def groups(n, count, group, xs, ys):
    centre, spread = sample("centre", Normal(0, 5)), sample("spread", HalfNormal(1))
    slope, noise = sample("slope", Normal(0, 5)), sample("noise", HalfNormal(1))
    levels = centre + spread * sample("offsets", Normal().expand([count]))
    sample("ys", Normal(levels[group - 1] + slope * xs, noise), obs=ys)


def cycles(n, ts, prey, predators):
    def change(x, y, a, b, c, d):
        return x * (a - b * y), y * (d * x - c)

    rates = sample("rates", LogNormal(jnp.array([-0.5, -3.5, -0.3, -3.8]), 0.5))
    start = sample("x0", LogNormal(3, 0.5)), sample("y0", LogNormal(2, 0.5))
    states, noise = (
        solved(change, start, ts, rates, diffrax.Dopri5()),
        sample("noise", HalfNormal(0.5)),
    )
    sample("seen", LogNormal(jnp.log(states), noise), obs=jnp.stack([prey, predators], 1))


def patients(n, count, ts, levels):
    def change(gut, blood, up, out):
        return -up * gut, up * gut - out * blood

    def blood(rates):
        return solved(change, (10.0, 0.0), ts, rates, diffrax.Dopri5())[:, 1]

    typical = sample("typical", Normal(jnp.array([0.0, -2.0])))
    spreads = sample("spreads", HalfNormal(0.5).expand([2]))
    rates = jnp.exp(typical + spreads * sample("offsets", Normal().expand([count, 2])))
    # A patient's slopes in two directions, and no more, as in Stan.
    fixed = jax.lax.stop_gradient(rates)
    values, slopes = jax.vmap(blood)(fixed), jax.vmap(jax.jacfwd(blood))(fixed)
    means = values + jnp.einsum("ptr,pr->pt", slopes, rates - fixed)
    sample("levels", Normal(means, sample("noise", HalfNormal(1))), obs=levels)


def enzyme(n, ts, products):
    def change(free, bound, product, affinity, turnover):
        binds = 1e5 * (free * (0.1 - bound) - affinity * bound)
        return -binds, binds - turnover * bound, turnover * bound

    rates = sample("affinity", LogNormal(0, 1)), sample("turnover", LogNormal(1, 1))
    states = solved(change, (10.0, 0.0, 0.0), ts, rates, diffrax.Kvaerno5(), 1e-8)
    sample("products", Normal(states[:, 2], sample("noise", HalfNormal(0.5))), obs=products)


def fit(name, data, truth, draws):
    data = {key: jnp.array(value) if type(value) is list else value for key, value in data.items()}
    start = numpyro.infer.init_to_value(values={k: jnp.array(v) for k, v in truth.items()})
    is_small = name in ("cycles", "enzyme")
    kernel = numpyro.infer.NUTS(
        lambda: globals()[name](**data),
        init_strategy=start,
        dense_mass=is_small,
        forward_mode_differentiation=is_small,
    )
    chain = numpyro.infer.MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)

    @jax.jit  # or else each run would compile again
    def run(key):
        chain.run(key)
        return chain.get_samples()

    return lambda: {key: np.asarray(value) for key, value in run(jax.random.key(0)).items()}
