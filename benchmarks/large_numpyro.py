"""The models of `large.py` in NumPyro, vectorised by hand."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import sample

from large import DEPTH, WARMUP, contender


def screening(scale, features, outcomes):
    effects = sample("effects", dist.Normal(0, scale).expand([features.shape[1]]))
    sample("outcomes", dist.Bernoulli(logits=features @ effects), obs=outcomes)


def ratings(scale, judges, items, ratings):
    leniency = sample("leniency", dist.Normal(0, 0.5).expand([300]))
    quality = sample("quality", dist.Normal().expand([200]))
    sample("ratings", dist.StudentT(5, leniency[judges] + quality[items], scale), obs=ratings)


def smoothing(scale, ys):
    gain, damping = sample("gain", dist.Uniform()), sample("damping", dist.Uniform())

    def step(state, y):
        forecast = state[0] + damping * state[1]
        error = y - forecast
        return (forecast + gain * error, damping * state[1] + 0.1 * error), forecast

    sample("ys", dist.Normal(jax.lax.scan(step, (0.0, 0.0), ys)[1], scale), obs=ys)


def visits(scale, subjects, ts, counts):
    trend = sample("trend", dist.Normal())
    offsets = sample("offsets", dist.Normal(0, scale).expand([1000]))
    sample("counts", dist.Poisson(jnp.exp(2 + offsets[subjects] + trend * ts)), obs=counts)


def field(scale, places, ys):
    d = jnp.abs(places[:, None] - places) / sample("reach", dist.LogNormal())
    covariance = (1 + d) * jnp.exp(-d) + scale**2 * jnp.eye(len(places))
    sample("ys", dist.MultivariateNormal(jnp.zeros(len(places)), covariance), obs=ys)


def fit(name, data):
    if name == "visits":
        data = zip(*[(i, t, n) for i, own in enumerate(data[0]) for t, n in own if n is not None])
    columns = [jnp.asarray(np.asarray(column)) for column in data]

    def model(*columns):
        globals()[name](sample("scale", dist.HalfNormal()), *columns)

    @cache
    def chain(samples):
        kernel = numpyro.infer.NUTS(model, max_tree_depth=DEPTH)
        return numpyro.infer.MCMC(
            kernel, num_warmup=WARMUP, num_samples=samples, progress_bar=False
        )

    def run(samples):
        chain(samples).run(jax.random.PRNGKey(0), *columns, extra_fields=["num_steps"])
        steps = int(chain(samples).get_extra_fields()["num_steps"].sum())
        return np.asarray(chain(samples).get_samples()["scale"]), lambda: steps

    return contender(run)
