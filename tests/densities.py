"""One model's log density and gradient, by the different ways that there are to them."""

import sys
from unittest.mock import patch

import numpy as np
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.inference.gradient.potential import Potential
from dppl_runtime.structure.trace import ModelTrace


def potential_of(model, **options):
    with guarded(False):
        return Potential(np.random.default_rng(0), model, "NUTS", **options)


def unrolled(model):
    with patch.object(ModelTrace, "shortest", sys.maxsize):
        return potential_of(model)


def in_python(potential, point):
    """The program as it is written, on tensors, with torch's gradient."""
    with guarded(False):
        return potential._by_autograd(point)


def nodes(potential):
    return len(potential.graph.trace.graph.nodes)


def agree(found, expected, tolerance=1e-9):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance * (1 + np.abs(b).max()))
    return True
