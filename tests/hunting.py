"""Runs a model under every method, on small budgets, and notes all that is said about it."""

import warnings
from functools import cache

import dppl_runtime as rt
import numpy as np
import pytest
from scipy import special

from support import module, near

# Each on a budget for a right answer, and on one that is just enough to meet a fault.
_METHODS = [
    (rt.Importance(2000), rt.Importance(500)),
    (rt.BPF(2000), rt.BPF(500)),
    (rt.APF(1000), rt.APF(200)),
    (rt.LightweightMCMC(1500), rt.LightweightMCMC(200)),
    (rt.TraceMCMC(1500), rt.TraceMCMC(200)),
    (rt.NaiveMCMC(2000), rt.NaiveMCMC(500)),
    (rt.PIMH(300, particles=6), rt.PIMH(40, particles=20)),
    (rt.NUTS(1000, 200), rt.NUTS(300, 100)),
    (rt.TemperedSMC(500), rt.TemperedSMC(200)),
    (rt.MAP(), rt.MAP()),
    (rt.SVI(130, 1000), rt.SVI(30, 500)),
]
every_method, every_method_briefly = (
    pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)
    for methods in zip(*_METHODS)
)


def is_right(fit, log_density, low, high):
    """Against the quadrature of a density. A fit that does not warn has to be about this good."""
    grid = np.linspace(low, high, 40_001)[1:-1]
    weights = special.softmax(log_density(grid))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    if fit.method == "MAP":
        return near(fit.mean / sd, grid[weights.argmax()] / sd, 0.02)
    return near([fit.mean / sd, fit.sd / sd], [mean / sd, 1], 0.3)


@cache
def _model(source):
    return module(source).main


def heard(source, method):
    """The posterior, or None if the model is refused; and the texts of the warnings and error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit, refusals = rt.infer(_model(source), method), []
        except rt.DpplError as error:
            fit, refusals = None, [str(error)]
    return fit, [str(warning.message) for warning in caught] + refusals
