"""NUTS on wide and long models, beside vectorised NumPyro. Name models to run only those.

A first fit is 150 + 10 draws, with compiling. The time of a leapfrog step is that of a longer run
less that of such a short one, over the further steps. Both sides run on one core.
"""

import os
import sys
import warnings

import dppl_runtime as rt
import numpy as np
import pyro

import dppl2pyro
from timing import HERE, best, in_new_process, report

WARMUP, SHORT, LONG, DEPTH = 150, 10, 400, 6


def screening(rng):
    features = rng.normal(size=(4000, 60))
    scores = features @ rng.normal(0, 0.3, 60)
    return features, (scores + rng.logistic(size=4000) > 0).astype(int)


def ratings(rng, count=100_000):
    judges, items = rng.integers(300, size=count), rng.integers(200, size=count)
    means = rng.normal(0, 0.5, 300)[judges] + rng.normal(size=200)[items]
    return judges, items, means + 0.8 * rng.standard_t(5, count)


def smoothing(rng):
    level, trend, ys = 0.0, 0.0, []
    for error in rng.normal(0, 0.5, 10_000):
        ys.append(level + 0.8 * trend + error)
        level, trend = level + 0.8 * trend + 0.4 * error, 0.8 * trend + 0.1 * error
    return (np.array(ys),)


def visits(rng):
    def subject():
        ts = np.sort(rng.random(rng.integers(2, 15)))
        counts = rng.poisson(np.exp(2 + rng.normal(0, 0.6) - 0.5 * ts))
        return [(t, n if rng.random() < 0.9 else None) for t, n in zip(ts, counts.tolist())]

    return ([subject() for _ in range(1000)],)


def field(rng):
    places = np.sort(rng.uniform(0, 20, 200))
    return places, np.cos(places) + rng.normal(0, 0.4, 200)


def contender(run):
    """`run(samples)` gives the draws of `scale`, and a function that counts its leapfrog steps."""

    def action():
        return run(SHORT)

    def read(short):
        draws, steps = run(LONG)
        seconds = best(lambda: run(LONG), 2) - best(action, 2)
        return seconds / (steps() - short[1]()), np.mean(draws), np.std(draws)

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    action.read = read
    return action


def ours(name, data):
    model = dppl2pyro.load(HERE / "models" / f"{name}.dppl").model
    warnings.simplefilter("ignore", rt.DpplWarning)

    def run(samples):
        pyro.set_rng_seed(0)
        fit = rt.infer(lambda: model(*data), rt.NUTS(samples, WARMUP, max_depth=DEPTH))
        return fit.samples, lambda: int(fit.to_arviz().sample_stats["n_steps"].sum())

    return contender(run)


def race(name):
    data = globals()[name](np.random.default_rng(1))
    mine = in_new_process("large", "ours", name, data, repeats=0)
    peer = in_new_process("large_numpyro", "fit", name, data, repeats=0)
    (step, mean, sd), (other_step, other_mean, _) = mine.answer, peer.answer
    assert abs(mean - other_mean) < sd
    detail = f"{step * 1e6:.0f} µs, {other_step * 1e6:.0f} µs"
    report(f"{name}: a step, over NumPyro", other_step / step, 1, detail=detail)
    detail = f"{mine.first:.1f} s, {peer.first:.1f} s"
    report(f"{name}: a first fit, over NumPyro", peer.first / mine.first, 1, detail=detail)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["screening", "ratings", "smoothing", "visits", "field"]:
        race(name)
