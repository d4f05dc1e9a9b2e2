"""The examples, against closed forms, SciPy and quadrature."""

import math
import re
import runpy

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import dppl2pyro
from dppl2pyro.syntax import tree
from support import EXAMPLES, checked, near, numbers

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")

ARGUMENTS = {
    "logistic": lambda m: m.model([0, 1], [2, 3]),
    "predator_prey": lambda m: m.model([0, 1], [30, 40], [6, 7]),
    "doses": lambda m: m.model([1, 2], [1, 3]),
    "enzyme": lambda m: m.model([1, 2], [0.4, 0.8]),
    "oscillator": lambda m: m.positions(torch.tanh, [1.0]),
    "decay": lambda m: m.patient(0.5, [1.0], [6.0]),
    "lotka_volterra": lambda m: m.lotkaVolterra(1.5, 0.0, m.start),
}


def load(name):
    return dppl2pyro.load(EXAMPLES / f"{name}.dppl")


def sensitivities(θ, times):
    """The state and its derivative in θ, from the sensitivity equations."""

    def slope(t, z):
        u, v, du, dv = z
        return [θ * u - u * v, u * v - 3 * v, u + (θ - v) * du - u * dv, v * du + (u - 3) * dv]

    return solve_ivp(slope, (0, times[-1]), [1, 1, 0, 0], "DOP853", times, rtol=1e-11, atol=1e-11).y


def test_regression():
    m = load("regression")
    x, y = np.array(m.inputs), np.array(m.outputs)
    result = m.main()
    assert near((result.mean, result.sd), ((1 + x @ y) / (1 + x @ x), (1 + x @ x) ** -0.5), 0.01)
    assert near(
        result.log_evidence,
        stats.multivariate_normal.logpdf(y, x, np.eye(13) + np.outer(x, x)),
        0.06,
    )


def test_case_study_a():
    result = load("sensitivities").main()
    exact = sensitivities(1.5, 0.05 * np.arange(1, 201))[2:].T.tolist()
    for trace in (result.outside, result.inside):
        assert near([(point.prey, point.predators) for point in trace], exact, 1e-6)


def test_case_study_b():
    """y(5) is the integral of exp(s - 5) sin w(s); a Riemann sum over the same path checks it."""
    m = load("random_ode")
    traced = pyro.poutine.trace(m.model).get_trace()
    path, times = (
        rt.Wiener()._decode(traced.nodes["w"]["value"]),
        torch.arange(0.5, 50_000, dtype=torch.float64) / 1e4,
    )
    assert near(
        traced.nodes["_RETURN"]["value"][-1].y,
        (torch.exp(times - 5) * path(times).sin()).sum() / 1e4,
        1e-3,
    )
    assert near(m.main().sd[-1].w, math.sqrt(5), 0.5)


def test_case_study_c_against_quadrature():
    m = load("posterior_sensitivity")
    θs, σs = np.linspace(1.1, 1.9, 81), np.linspace(0.005, 0.995, 100)
    prey = np.array([sensitivities(θ, 0.1 * np.arange(11))[0] for θ in θs])
    likelihood = stats.norm.pdf(m.counts, prey[:, None], σs[:, None]).prod(-1)
    joint = likelihood * np.outer(stats.norm.pdf(θs, 1), stats.beta.pdf(σs, 2, 2))
    masses = joint / joint.sum()
    values = [θs[:, None], σs, np.array([[sensitivities(θ, [2.0])[2, 0]] for θ in θs])]
    pyro.set_rng_seed(1)  # as in `make demo`
    result = m.main()
    assert result.effective_sample_size > 400
    mean, errors = result.mean, 4 / math.sqrt(result.effective_sample_size)
    for got, exact in zip((mean.θ, mean.σ, mean.sensitivity[39][1]), values):
        centre = (masses * exact).sum()
        assert near(got, centre, errors * math.sqrt((masses * (exact - centre) ** 2).sum()))
    assert near(result.log_evidence, math.log(joint.sum() * 1e-4), errors)


@pytest.mark.parametrize(("name", "table"), [("logistic", "yeast"), ("predator_prey",) * 2])
def test_a_fit_to_a_table_gives_no_warning(cli, name, table):
    data = ["--entry", "model", "--data", EXAMPLES / f"{table}.csv"]
    status, _, messages = cli(
        "run", EXAMPLES / f"{name}.dppl", *data, "--method", "NUTS", "--seed", 1
    )
    assert (status, messages) == (0, "")


@pytest.mark.parametrize(
    ("name", "truth"), [("doses", (0.7, 1.1, 0.15, 20, 0.08)), ("enzyme", (2, 5, 0.1))]
)
def test_a_fit_finds_the_values_behind_its_data(name, truth):
    columns = np.loadtxt(EXAMPLES / f"{name}.csv", delimiter=",", skiprows=1).T
    model = load(name).model
    result = rt.infer(lambda: model(*columns), rt.NUTS(500, 300))
    assert (np.abs(np.subtract(result.mean, truth)) < 3.5 * np.array(result.sd)).all()
    assert (np.divide(result.sd, truth) < 0.3).all()


def without_annotations(path):
    text = path.read_text(encoding="utf-8")
    nodes = tree.walk(checked(text, str(path)).program)
    spans = [
        n.annotation.span
        for n in nodes
        if getattr(n, "annotation", None) and n.span.source.name == str(path)
    ]
    for span in sorted(spans, key=lambda span: -span.start):
        text = text[: text.rindex(":", 0, span.start)].rstrip() + text[text.index(".", span.end) :]
    return text


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.dppl")))
def test_the_same_result_without_annotations(folder, name):
    for path in (EXAMPLES / f"{name}.dppl", EXAMPLES / "lotka_volterra.dppl"):
        (folder / path.name).write_text(without_annotations(path), encoding="utf-8")
    assert not re.search(r"lam [^.]*:", (folder / f"{name}.dppl").read_text(encoding="utf-8"))
    results = []
    for place in (EXAMPLES, folder):
        pyro.set_rng_seed(0)
        result = ARGUMENTS.get(name, lambda m: m.main())(dppl2pyro.load(place / f"{name}.dppl"))
        results.append(numbers(result.mean if isinstance(result, rt.Posterior) else result))
    assert results[0] == pytest.approx(results[1], rel=1e-9)


def test_a_neural_term_is_trained_through_a_generated_function():
    _, losses = runpy.run_path(str(EXAMPLES / "neural_ode.py"))["train"](60)
    assert losses[-1] < losses[0] / 10


def test_a_generated_model_in_a_plate_is_fitted_by_svi():
    example = runpy.run_path(str(EXAMPLES / "hierarchy.py"))
    rates, levels = example["simulate"]()
    medians = example["fit"](levels, 300)
    assert near(medians["rate"].tolist(), rates.tolist(), 0.05)
    assert near(medians["typical"], rates.log().mean().exp(), 0.08)
