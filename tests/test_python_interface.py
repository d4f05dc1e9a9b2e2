"""Generated modules inside Pyro and PyTorch programs."""

import inspect
import math
import sys

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats

import dppl2pyro
from support import module, near, python

SOURCE = """
let model = lam ys. lam u : ().
  let mu = assume (Gaussian 0. 2.) in
  let sigma = assume (HalfNormal 1.) in
  iter (lam y. observe y (Gaussian mu 1.)) ys;
  weight 0.1;
  (mu, sigma)
let walk = lam. foldl (lam x. lam. let step = assume (Gaussian 0. 1.) in x + step) 0. [1, 2, 3]
let kinds = lam.
  let coin = assume (Bernoulli 0.5) in
  let n = assume (Poisson 2.) in
  let ps = assume (Dirichlet [1., 1.]) in
  let w = assume (Wiener ()) in
  (coin, length (create n (lam i. i)), ps, w 1. - w 1.)
let softplus = lam x. if x > 30. then x else log (1. + exp x)
let dot = lam xs. lam ys. foldl addf 0. (zipWith mulf xs ys)
let area = lam box. box.width * absf box.height
let norms = lam points. map (lam (x, y). sqrt (x * x + y * y)) points
let scaler = lam a. let b = 2. * a in lam x. b * x
let flow = lam f : Float -> (Float, Float) -> (Float, Float).
      solveode (EF {stepSize = 0.5}) f (1., 2.) 1.
let slope = lam f : Float -> Float. diff1A f 0.5
let fragile = lam. let a = assume (Gaussian 0. 1.) in
      observe 2. (Gaussian (solve (lam (t, y). a * y * y) 1. 1.) 1.)
"""


@pytest.fixture(scope="module")
def m():
    return module(SOURCE)


def test_signatures_and_docstrings(m):
    assert list(inspect.signature(m.model).parameters) == ["ys"]
    assert m.softplus.__doc__ == "softplus : FloatP -> FloatP"
    assert m.dot(ys=[2], xs=[3]) == m.dot([3])([2]) == m.scaler(1.0)(3) == 6.0


def test_trace_and_condition(m):
    trace = poutine.trace(
        poutine.condition(m.model, {"mu": torch.tensor(0.5), "sigma": 1.0})
    ).get_trace([1.0, 2.0])
    assert [name for name in trace.nodes if name[0] != "_"] == [
        "mu",
        "sigma",
        "y",
        "y__1",
        "weight",
    ]
    expected = (
        stats.norm.logpdf([0.25, 0.5, 1.5]).sum()
        - math.log(2)
        + stats.halfnorm.logpdf(1)
        + math.log(0.1)
    )
    assert near(trace.log_prob_sum(), expected, 1e-12)


def test_repeats_are_numbered_in_each_run(m):
    for _ in range(2):
        assert poutine.trace(m.walk).get_trace().stochastic_nodes == ["step", "step__1", "step__2"]
    assert poutine.trace(lambda: m.walk() + m.walk()).get_trace().stochastic_nodes[-1] == "step__5"


def test_sites_hold_tensors_and_the_program_its_own_values(m):
    trace = poutine.trace(poutine.condition(m.kinds, {"n": torch.tensor(3.0)})).get_trace()
    coin, n, ps, zero = trace.nodes["_RETURN"]["value"]
    assert (type(coin), n, type(ps), zero) == (bool, 3, list, 0)
    assert all(isinstance(trace.nodes[name]["value"], torch.Tensor) for name in ("coin", "ps", "w"))
    assert trace.log_prob_sum().isfinite()
    trace = poutine.trace(m.kinds).get_trace()
    assert poutine.replay(m.kinds, trace)() == trace.nodes["_RETURN"]["value"]


def test_pyros_own_nuts_svi_and_predictive(m):
    ys, exact = np.array([1.0, 2.0]), 3 / 2.25
    chain = pyro.infer.MCMC(pyro.infer.NUTS(m.model), 150, 60, disable_progbar=True)
    chain.run(ys)
    assert near(chain.get_samples()["mu"].mean(), exact, 0.3)
    pyro.clear_param_store()
    guide = pyro.infer.autoguide.AutoNormal(m.model)
    svi = pyro.infer.SVI(m.model, guide, pyro.optim.Adam({"lr": 0.03}), pyro.infer.Trace_ELBO())
    for _ in range(200):
        svi.step(ys)
    assert near(guide.median()["mu"], exact, 0.4)
    for parallel in (False, True):
        draws = pyro.infer.Predictive(m.walk, num_samples=300, parallel=parallel)()
        assert near(draws["step__2"].std(), 1, 0.2)


def test_a_failed_solve_under_pyro_is_weight_zero(m):
    with pytest.warns(rt.DpplWarning, match="the solve failed"):
        trace = poutine.trace(poutine.condition(m.fragile, {"a": torch.tensor(5.0)})).get_trace()
    assert trace.log_prob_sum() == -math.inf


def test_infer_from_python(m):
    def by_hand():
        shift = pyro.sample("shift", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("seen", pyro.distributions.Normal(shift, 1.0), obs=torch.tensor(2.0))
        return torch.sin(torch.as_tensor(m.walk())) * 0 + shift

    assert near(rt.infer(by_hand, rt.Importance(1500)).mean, 1, 0.15)
    conditioned = poutine.condition(m.walk, {"step__1": torch.tensor(5.0)})
    assert near(rt.infer(conditioned, rt.Importance(500)).mean, 5, 0.3)
    with rt.settings(method=rt.BPF(7)):
        assert (rt.infer(m.walk).method, len(rt.infer(m.walk).samples)) == ("BPF", 7)


def test_a_posterior_is_a_pyro_distribution(m):
    result = rt.infer(lambda: m.model([3.0]), rt.Importance(4000))

    def model():
        with pyro.plate("many", 3000):
            return pyro.sample("pair", result)

    trace = poutine.trace(model).get_trace()
    assert near(trace.nodes["pair"]["value"][0].mean(), 2.4, 0.12)
    assert trace.log_prob_sum().isfinite()


@pytest.mark.parametrize("convert", [list, tuple, np.array, np.float32, torch.tensor])
def test_sequences_of_any_kind(m, convert):
    got = m.norms(convert([[3, 4], [6, 8]]))
    assert near(got, [5, 10]) and isinstance(got, list)
    assert near(m.dot(convert([1, 2]), convert([0.5, 0.25])), 1)


def test_gradients_reach_a_callers_float32_tensor(m):
    xs = torch.tensor([1.0, 2.0], requires_grad=True)
    total = m.dot(xs, xs) + m.area({"width": xs[0], "height": -3})
    total.backward()
    assert total.dtype == torch.float64
    assert xs.grad.tolist() == [5, 4]


def test_a_branch_on_a_batch_goes_elementwise_and_leaks_no_nan(m):
    x = torch.tensor([[-1.0, 0.0], [2.0, 5000.0]], dtype=torch.float64, requires_grad=True)
    y = m.softplus(x)
    y.sum().backward()
    assert torch.allclose(y, torch.nn.functional.softplus(x))
    assert torch.allclose(x.grad, x.sigmoid())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m: m.norms(np.ones((2, 3))),
            r"element 0 of `points` of `norms` has to be \(Float, Float\), but is a list of 3",
        ),
        (
            lambda m: m.dot(torch.ones(2, 2), [1]),
            r"`xs` of `dot` has to be \[Float\], but is an array of shape \(2, 2\)",
        ),
        (lambda m: m.dot(1.0, [1]), "`xs` of `dot` has to be"),
        (lambda m: m.softplus("1"), "has to be Float"),
        (lambda m: m.area({"width": 1}), "has no `height`"),
        (lambda m: m.slope(3), "has to be a function"),
        (lambda m: m.area({"width": torch.ones(2), "height": torch.ones(3)}), "do not broadcast"),
    ],
)
def test_a_wrong_shape_is_explained(m, call, message):
    with pytest.raises(rt.DpplError, match=message):
        call(m)


class Stacked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, bias=False)
        self.layer.weight.data = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])

    def forward(self, t, y):
        return self.layer(y)


class Unstacked(Stacked):
    def forward(self, t, y):
        return tuple(self.layer(torch.stack(y)))


@pytest.mark.parametrize("network", [Stacked(), Unstacked()])
def test_a_module_as_a_right_hand_side(m, network):
    y = m.flow(network)
    assert near(y, (2.75, 0.5))
    assert torch.autograd.grad(y[0], network.layer.weight)[0].abs().sum() > 0


def test_python_functions_keep_their_derivatives(m):
    assert near(m.slope(torch.sin), math.cos(0.5))
    assert near(m.slope(torch.nn.Tanh()), 1 - math.tanh(0.5) ** 2)
    assert near(m.flow(lambda t: lambda y: (y[1], -y[0])), (2.75, 0.5))


def test_nothing_global_changes(m):
    def state():
        store = pyro.get_param_store()
        validation = (
            pyro.distributions.is_validation_enabled(),
            torch.distributions.Distribution._validate_args,
        )
        return (
            torch.get_default_dtype(),
            validation,
            sys.getrecursionlimit(),
            set(store.keys()),
            torch.is_grad_enabled(),
        )

    before = state()
    with poutine.trace() as tracer:
        rt.infer(m.walk, rt.SVI(5, 5))
    dppl2pyro.transpile("1.")
    assert state() == before
    assert not tracer.trace.nodes


def test_compiling_imports_no_torch_and_running_no_compiler():
    compiles = "import sys, dppl2pyro; dppl2pyro.transpile('1.'); print('torch' in sys.modules)"
    runs = "import sys, dppl_runtime; print('dppl2pyro' in sys.modules)"
    assert python("-c", compiles).stdout == python("-c", runs).stdout == "False\n"
