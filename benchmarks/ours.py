"""The ODE benchmarks in dppl2pyro. Each function returns the action to time."""

import warnings

import dppl_runtime as rt
import numpy as np
import pyro

import dppl2pyro
from timing import EXAMPLES

warnings.simplefilter("ignore", rt.DpplWarning)


def _action(run, read, engine="auto"):
    def action():
        pyro.set_rng_seed(0)
        with rt.settings(engine=engine):
            return run()

    action.read = read
    return action


def case_c(engine):
    def read(posterior):
        samples = posterior.samples
        return {
            "θ": np.array([sample.θ for sample in samples]),
            "σ": np.array([sample.σ for sample in samples]),
            "log_weights": posterior.log_weights.numpy(),
            "traces": np.array([[y for _, y in sample.sensitivity] for sample in samples]),
        }

    model = dppl2pyro.load(EXAMPLES / "posterior_sensitivity.dppl").model
    return _action(lambda: rt.infer(model, rt.Importance(1000)), read, engine)  # as in the paper


def case_b(paths):
    model = dppl2pyro.load(EXAMPLES / "random_ode.dppl").model
    return _action(
        lambda: rt.infer(model, rt.Importance(paths)),
        lambda posterior: np.array([[point.y for point in trace] for trace in posterior.samples]),
    )
