"""Effective samples a second under NUTS, beside NumPyro and Stan. Name models to run only those.

One chain of 1,000 + 1,000 on simulated data; the worst parameter of the result counts. The peers
start from the true values. Stan runs if pystan is installed, here or in the Python `STAN_PYTHON`.
"""

import inspect
import json
import os
import subprocess
import sys
import warnings
from importlib.util import find_spec

import dppl_runtime as rt
import numpy as np
import pyro
from dppl_runtime.results.mixing import chain_diagnostics
from scipy.integrate import solve_ivp

import dppl2pyro
from timing import EXAMPLES, HERE, in_new_process, report

DRAWS = 1000


def schools(rng):
    errors = rng.uniform(4, 10, 10)
    data = {"n": 10, "means": rng.normal(rng.normal(5, 4, 10), errors), "errors": errors}
    return data, {"centre": 5.0, "spread": 4.0}


def groups(rng):
    group, xs = rng.integers(80, size=1000), rng.normal(size=1000)
    ys = rng.normal(rng.normal(1.5, 0.3, 80)[group] - 0.6 * xs, 0.7)
    data = {"n": 1000, "count": 80, "group": group + 1, "xs": xs, "ys": ys}
    return data, {"centre": 1.5, "spread": 0.3, "slope": -0.6, "noise": 0.7}


def cycles(rng):
    a, b, c, d = rates = [0.6, 0.03, 0.75, 0.022]

    def change(t, z):
        return z[0] * (a - b * z[1]), z[1] * (d * z[0] - c)

    ts = np.arange(1.0, 21)
    states = solve_ivp(change, (0, 20), (30, 6), t_eval=ts, rtol=1e-9).y
    prey, predators = rng.lognormal(np.log(states), 0.25)
    data = {"n": 20, "ts": ts, "prey": prey, "predators": predators}
    return data, {"rates": rates, "x0": 30.0, "y0": 6.0, "noise": 0.25}


def patients(rng):
    ts = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    up, out = rng.lognormal([[[0.3]], [[-2.3]]], [[[0.5]], [[0.3]]], (2, 12, 1))
    levels = rng.normal(10 * up / (up - out) * (np.exp(-out * ts) - np.exp(-up * ts)), 0.7)
    data = {"n": len(ts), "count": 12, "ts": ts, "levels": levels}
    return data, {"typical": [0.3, -2.3], "spreads": [0.5, 0.3], "noise": 0.7}


def enzyme(rng):
    ts, products = np.loadtxt(EXAMPLES / "enzyme.csv", delimiter=",", skiprows=1).T
    data = {"n": len(ts), "ts": ts, "products": products}
    return data, {"affinity": 2.0, "turnover": 5.0, "noise": 0.1}


def ours(name, data, truth):
    model = dppl2pyro.load(HERE / "models" / f"{name}.dppl").model
    arguments = [data[parameter] for parameter in inspect.signature(model).parameters]
    warnings.simplefilter("ignore", rt.DpplWarning)

    def action():
        pyro.set_rng_seed(0)
        return rt.infer(lambda: model(*arguments), rt.NUTS(DRAWS, DRAWS))

    action.read = lambda fit: {key: [vars(x)[key] for x in fit.samples] for key in truth}
    return action


def by_stan(name, data, truth):
    python = os.environ.get("STAN_PYTHON") or find_spec("stan") and sys.executable
    if not python:
        return None
    job = json.dumps([(HERE / "models" / f"{name}.stan").read_text(), data, truth, DRAWS])
    command = [python, HERE / "with_stan.py"]
    done = subprocess.run(command, input=job, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def summary(draws, truth):
    """The least effective sample size, and the means with their squared errors."""
    columns = np.column_stack([np.reshape(draws[key], (DRAWS, -1)) for key in truth]).T
    sizes = np.array([chain_diagnostics(column[None])[0] for column in columns])
    return sizes.min(), columns.mean(1), columns.var(1) / sizes


def compare(work, mine, theirs, truth):
    (a, means, errors), (b, others, more) = (summary(x[1], truth) for x in (mine, theirs))
    assert (np.abs(means - others) < 5 * np.sqrt(errors + more)).all()
    detail = f"{a:.0f} in {mine[0]:.2f} s, {b:.0f} in {theirs[0]:.2f} s"
    report(work, a / mine[0] / (b / theirs[0]), detail=detail)


def race(name):
    data, truth = globals()[name](np.random.default_rng(1))
    data = {key: np.asarray(value).tolist() for key, value in data.items()}
    mine = in_new_process("samplers", "ours", name, data, truth, repeats=1)
    peer = in_new_process("with_numpyro", "fit", name, data, truth, DRAWS, repeats=1)
    for run in ("first", "repeated"):
        sides = [(getattr(side, run), side.answer) for side in (mine, peer)]
        compare(f"{name}: over NumPyro, {run}", *sides, truth)
    if stan := by_stan(name, data, truth):
        compare(f"{name}: over Stan, both compiled", (mine.repeated, mine.answer), stan, truth)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["schools", "groups", "cycles", "patients", "enzyme"]:
        race(name)
