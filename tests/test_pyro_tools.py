"""From one seed, each of Pyro's tools gives the same on a generated model as on its twin."""

import importlib
import warnings

import dppl_runtime as rt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer import autoguide, reparam

import dppl2pyro
from support import module

pytestmark = pytest.mark.filterwarnings(
    "ignore:TraceEnum_ELBO found no",
    "ignore::torch.jit.TracerWarning",
    "ignore::FutureWarning",
    "ignore::DeprecationWarning",
)

SOURCE = """
let hierarchy = lam index. lam ys.
  let mu = assume (Gaussian 0. 2.) in
  let tau = assume (LogNormal 0. 0.5) in
  let noise = assume (Gamma 4. 0.25) in
  let groups = [0, 1, 2] in
  let alpha = plate (lam. assume (StudentT 5. mu tau)) groups in
  plate (lam (g, y). observe y (Gaussian (get alpha g) noise)) (zip index ys);
  mu

let mixture = lam ys.
  let share = assume (Beta 2. 2.) in
  plate (lam y. let z = assume (Bernoulli share) in
    observe y (Gaussian (if z then 2. else 0.) 1.)) ys

let mean = lam ys.
  let mu = assume (Gaussian 0. 1.) in plate (lam y. observe y (Gaussian mu 1.)) ys; mu
"""
INDEX = torch.tensor([0, 1, 2, 1, 0])
YS = torch.tensor([0.3, 2.1, -0.7, 1.6, 0.0], dtype=torch.float64)


def number(x):
    return torch.tensor(x, dtype=torch.float64)


def hierarchy(index, ys):
    mu = pyro.sample("mu", dist.Normal(number(0), 2.0))
    tau = pyro.sample("tau", dist.LogNormal(number(0), 0.5))
    noise = pyro.sample("noise", dist.Gamma(number(4), 4.0))
    with pyro.plate("groups_plate", 3):
        alpha = pyro.sample("alpha", dist.StudentT(number(5), mu, tau))
    with pyro.plate("ys_plate", 5):
        pyro.sample("y", dist.Normal(alpha[..., index], noise), obs=ys)
    return mu


def mixture(ys):
    share = pyro.sample("share", dist.Beta(number(2), 2.0))
    with pyro.plate("ys_plate_2", 5):
        z = pyro.sample("z", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(2 * z, 1.0), obs=ys)


@pytest.fixture(scope="module")
def m():
    return module(SOURCE)


def agree(tool, ours, by_hand):
    results = []
    for model in (ours, by_hand):
        pyro.clear_param_store()
        pyro.set_rng_seed(3)
        results.append(tool(model))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)


def losses(model, guide, elbo, data=(INDEX, YS)):
    svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), elbo)
    return [svi.step(*data) for _ in range(4)]


def chain(kernel, data=(INDEX, YS)):
    run = infer.MCMC(kernel, 4, 4, disable_progbar=True)
    run.run(*data)
    return run


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(poutine.block(model, expose=["mu"])))
    guide.append(autoguide.AutoNormal(poutine.block(model, hide=["mu"])))
    return guide


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "guide",
    [
        autoguide.AutoDelta,
        autoguide.AutoNormal,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoLaplaceApproximation,
        autoguide.AutoNormalMessenger,
        autoguide.AutoHierarchicalNormalMessenger,
        autoguide.AutoRegressiveMessenger,
        guide_list,
    ],
)
def test_automatic_guides(m, guide):
    agree(lambda model: losses(model, guide(model), infer.Trace_ELBO()), m.hierarchy, hierarchy)


@pytest.mark.parametrize(
    "guide", [autoguide.AutoStructured, autoguide.AutoGaussian, autoguide.AutoIAFNormal]
)
def test_guides_that_make_their_parameters_in_the_default_precision(m, guide, float64):
    agree(lambda model: losses(model, guide(model), infer.Trace_ELBO()), m.hierarchy, hierarchy)


def test_the_laplace_approximation(m):
    def fit(model):
        guide = autoguide.AutoLaplaceApproximation(model)
        svi = infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), infer.Trace_ELBO())
        for _ in range(100):
            svi.step(YS)
        return guide.laplace_approximation(YS).get_posterior()

    pyro.clear_param_store()
    fitted = fit(m.mean)
    assert fitted.mean.item() == pytest.approx(YS.sum().item() / 6, abs=0.02)
    assert fitted.variance.item() == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "elbo",
    [
        infer.TraceGraph_ELBO,
        infer.TraceMeanField_ELBO,
        infer.TraceEnum_ELBO,
        infer.RenyiELBO,
        infer.JitTrace_ELBO,
        lambda: infer.Trace_ELBO(num_particles=3, vectorize_particles=True),
    ],
)
def test_objectives(m, elbo):
    def fit(model):
        return losses(model, autoguide.AutoNormal(model), elbo())

    agree(fit, m.hierarchy, hierarchy)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("given", [{}, {"mu": torch.arange(4.0, dtype=torch.float64)}])
def test_predictive(m, parallel, given):
    def predict(model):
        drawn = infer.Predictive(model, given, num_samples=4, parallel=parallel)(INDEX, None)
        return {name: value.reshape(4, -1) for name, value in drawn.items()}

    agree(predict, m.hierarchy, hierarchy)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(
    ("kernel", "options"),
    [(infer.NUTS, {"max_tree_depth": 3}), (infer.HMC, {"trajectory_length": 0.1})],
)
def test_hamiltonian_kernels(m, kernel, options, jit):
    def sample(model):
        return chain(kernel(model, jit_compile=jit, **options)).get_samples()

    agree(sample, m.hierarchy, hierarchy)


def test_two_chains_in_processes(folder, monkeypatch):
    (folder / "for_chains.py").write_text(dppl2pyro.transpile(SOURCE), encoding="utf-8")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr("torch.multiprocessing.cpu_count", lambda: 3)
    kernel = infer.NUTS(importlib.import_module("for_chains").mean)
    run = infer.MCMC(kernel, 60, 20, num_chains=2, mp_context="spawn", disable_progbar=True)
    run.run(YS)
    draws = run.get_samples(group_by_chain=True)["mu"]
    assert draws.shape == (2, 60) and draws.mean().item() == pytest.approx(
        YS.sum().item() / 6, abs=0.25
    )


@pytest.mark.parametrize(
    "config",
    [
        lambda: {"mu": reparam.LocScaleReparam(0.0)},
        lambda: {"alpha": reparam.LocScaleReparam()},
        lambda: {"alpha": reparam.StudentTReparam()},
        lambda: {"tau": reparam.TransformReparam()},
        reparam.AutoReparam,
        reparam.MinimalReparam,
    ],
)
def test_reparameterisers(m, config):
    def fit(model):
        model = poutine.reparam(model, config())
        return losses(model, autoguide.AutoNormal(model), infer.Trace_ELBO())

    agree(fit, m.hierarchy, hierarchy)


def test_neural_transport(m):
    def sample(model):
        guide = autoguide.AutoDiagonalNormal(model)
        losses(model, guide, infer.Trace_ELBO())
        warped = reparam.NeuTraReparam(guide.requires_grad_(False)).reparam(model)
        return chain(infer.NUTS(warped, max_tree_depth=2)).get_samples()

    agree(sample, m.hierarchy, hierarchy)


def by_svi(model, elbo=infer.TraceEnum_ELBO):
    guide = autoguide.AutoNormal(poutine.block(model, expose=["share"]))
    return losses(model, guide, elbo(max_plate_nesting=1), (YS,))


def by_nuts(model):
    return chain(infer.NUTS(model, max_tree_depth=2), (YS,)).get_samples()


def most_probable(model):
    decoded = infer.infer_discrete(pyro.condition(model, {"share": number(0.4)}), -2, temperature=0)
    return poutine.trace(decoded).get_trace(YS).nodes["z"]["value"]


def by_svi_with_jit(model):
    return by_svi(model, infer.JitTraceEnum_ELBO)


@pytest.mark.parametrize("tool", [by_svi, by_svi_with_jit, by_nuts, most_probable])
def test_enumeration(m, tool):
    # Our discrete draws take other random numbers, and tools draw once to look at the model.
    def seeded(model):
        def reseeding(ys):
            with torch.random.fork_rng([]):
                model(ys)

        return tool(infer.config_enumerate(reseeding))

    agree(seeded, m.mixture, mixture)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_arviz_and_leaving_one_out(m):
    arviz = pytest.importorskip("arviz")

    def pointwise(model):
        run = infer.MCMC(infer.NUTS(model, max_tree_depth=2), 30, 5, disable_progbar=True)
        run.run(INDEX, YS)
        data = arviz.from_pyro(run)
        assert np.array_equal(data.observed_data["y"], YS)
        return arviz.loo(data, pointwise=True).loo_i.values

    agree(pointwise, m.hierarchy, hierarchy)


def test_jit_refuses_a_branch_on_a_draw_and_takes_one_on_data():
    m = module("""
    let on = lam threshold. lam ys.
      let mu = assume (Gaussian 0. 1.) in
      plate (lam y. if y > threshold mu then observe y (Gaussian mu 1.) else logWeight (-mu)) ys
    let data = lam ys. on (lam. 0.) ys
    let draw = lam ys. on (lam mu. mu) ys
    let single = lam ys. if assume (Gaussian 0. 1.) > 0. then weight (head ys) else ()
    let rounded = lam ys. weight (get ys (floorfi (assume (Uniform 0. 2.))))""")

    def sample(model, jit):
        return chain(infer.NUTS(model, max_tree_depth=2, jit_compile=jit), (YS,)).get_samples()

    agree(lambda jit: sample(m.data, jit), True, False)
    for model in (m.draw, m.single, m.rounded):
        with pytest.raises(rt.DpplError, match="branches on a draw.*without `jit_compile`"):
            sample(model, True)


def test_jit_through_a_solve():
    source = """let model = lam ys. let k = assume (LogNormal 0. 0.3) in
      let levels = odeTrace (%s) (lam t. lam y. -k * y) 1. [0.1, 0.2] in
      plate (lam (level, y). observe y (Gaussian level 1.)) (zip levels ys)"""

    def sample(method, jit):
        kernel = infer.NUTS(module(source % method).model, max_tree_depth=1, jit_compile=jit)
        with rt.settings(engine="auto" if jit else "torchdiffeq"):
            return chain(kernel, (YS[:2],)).get_samples()

    agree(lambda jit: sample("EF {stepSize = 0.1}", jit), True, False)
    with warnings.catch_warnings(), pytest.raises(rt.DpplWarning, match="keeps the steps"):
        warnings.simplefilter("error", rt.DpplWarning)
        sample("Dopri5 {rtol = 1e-2, atol = 1e-2}", True)
