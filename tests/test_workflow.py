"""After a fit: its table, predictions, comparisons and pictures."""

import json

import dppl_runtime as rt
import numpy as np
import pytest
from dppl_runtime.results.groups import import_arviz
from dppl_runtime.results.loo import left_out
from scipy import stats

from support import module, near, posterior, quietly

YS = [0.3, 1.9, 1.1, -0.4, 0.8, 2.2]
MODELS = """
let normal = lam noise. lam ys.
  let mean = assume (Gaussian 0. 2.) in
  iter (lam y. observe y (Gaussian mean noise)) ys;
  mean
let lines = lam rows.
  let slope = assume (Gaussian 1. 1.) in
  iter (lam own. iter (lam r. observeSome r.level (Gaussian (slope * r.hours) 0.5)) own)
    (groupBy (lam r. r.patient) rows);
  slope
let growth = lam day. lam cells.
  let rate = assume (Gaussian 0.3 0.1) in
  iter (lam (n, seen). observe seen (Gaussian n 0.3)) (zip (map (lam t. exp (rate * t)) day) cells);
  {rate = rate, curve = create 21 (lam i. let t = 0.2 * int2float i in (t, exp (rate * t)))}
"""
ROWS = "patient,hours,level\nb,3,3.2\na,1,0.8\nb,1,1.1\na,2,NA\nb,2,1.7\na,3,3.3\na,4,3.9\n"
NORMAL = ("run", "m.dppl", "--entry", "normal", "--seed", 1, "--set", "noise=1", "--set")


@pytest.fixture
def m(folder):
    (folder / "m.dppl").write_text(MODELS)
    return module(MODELS)


def fit_of(m, noise, ys=YS, method=rt.Importance(20_000)):  # noqa: B008
    return rt.infer(lambda: m.normal(noise, ys), method)


def exact_elpds(noise):
    variance = 1 / ((len(YS) - 1) / noise**2 + 1 / 4)
    means = (sum(YS) - np.array(YS)) / noise**2 * variance
    return stats.norm.logpdf(YS, means, np.sqrt(noise**2 + variance))


@quietly
def test_the_table_has_mixing_in_each_row_and_a_trace_in_one():
    source = """let a = assume (Gaussian 0. 1.) in
    {a = a, few = [a, a], curve = create 6 (lam i. (int2float i, a + int2float i))}"""
    fit = posterior(source, rt.TraceMCMC(300, chains=2))
    header, *rows = [line.split() for line in str(fit).partition("\n\n")[0].splitlines()]
    assert header[-2:] == ["ESS", "R-hat"]
    assert [row[0] for row in rows] == ["a", "few[0]", "few[1]", "curve[0..5]"]
    arviz, draws = import_arviz(), fit.draws["a"].numpy().reshape(2, -1)
    assert near([float(x) for x in rows[0][-2:]], [arviz.ess(draws), arviz.rhat(draws)], 1)
    assert near([float(x) for x in rows[3][1].split("..")], [fit.mean.a, fit.mean.a + 5], 0.01)


def test_a_mode_and_tempering_from_the_command_line(m, cli, folder):
    (folder / "start.json").write_text('{"mean": 0.5}')
    output = cli(*NORMAL, "ys=1", "--method", "MAP", "--init", "start.json", "--plot", "a.png")[1]
    assert output.split()[:3] == ["mode", "mean", "0.8"]
    output = cli(*NORMAL, "ys=1", "--method", "TemperedSMC", "--particles", 500)[1]
    evidence = output.partition("log evidence:")[2].split()[0]
    assert near(float(evidence), stats.norm.logpdf(1, 0, 5**0.5), 0.15)


@quietly
def test_the_options_and_statistics_of_nuts(m, cli):
    flags = ("--method", "NUTS", "--samples", 50, "--max-depth", 1, "--target-accept", 0.9)
    assert cli(*NORMAL, "ys=1", *flags, "--out", "fit.json")[0] == 0
    with open("fit.json") as file:
        assert json.load(file)["options"]["target_accept"] == 0.9
    fit = rt.Posterior.load("fit.json")
    data = fit.to_arviz()
    assert data.sample_stats["tree_depth"].values.max() == 1
    assert data.sample_stats["diverging"].dtype == bool and import_arviz().bfmi(data)[0] > 0


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--method", "MAP", "--particles", 5), 2, "MAP has no `--particles`"),
        (("--max-depth", 5), 2, "Importance has no `--max-depth`"),
        (("--method", "NUTS", "--target-accept", 2), 2, "from 0 to 1"),
        (("--init", "m.dppl"), 2, "row 2"),
        (("--init", "bad.json"), 2, "`mean` has to be a finite number"),
        (("--init", "good.json"), 0, "no effect on Importance"),
        (("--plot-by", "id"), 2, "needs a picture"),
        (("--plot", "a.png", "--plot-x", "id"), 1, "no column `id`"),
    ],
)
def test_flags_that_cannot_work_say_so(m, cli, folder, flags, status, message):
    (folder / "bad.json").write_text('{"mean": "1"}')
    (folder / "good.json").write_text('{"mean": 1}')
    found = cli(*NORMAL, "ys=1", *flags)
    assert found[0] == status and message in found[2]


def test_predictions_have_the_moments_of_the_closed_form(m):
    before = rt.predict(lambda: m.normal(1.0, YS), "prior", samples=8000)
    assert near([before.mean.y, before.variance.y], [[0] * 6, [5] * 6], 0.3)
    after, variance = rt.predict(fit_of(m, 1.0)), 1 / (6 + 1 / 4)
    assert near(
        [after.mean.y, after.variance.y], [[sum(YS) * variance] * 6, [1 + variance] * 6], 0.08
    )
    assert set(before.to_arviz().groups()) == {"prior", "prior_predictive", "observed_data"}


@quietly
@pytest.mark.parametrize("hint", ["", 'print "";'])
def test_the_prior_ignores_impossible_data_but_keeps_a_constraint(hint):
    source = f"""let top = assume (Uniform -1. 1.) in {hint}
    weight (if top > 0. then 1. else 0.); logWeight (9. * top);
    (lam y. observe y (Uniform 0. top)) 5."""
    assert near(rt.predict(module(source).main, "prior", 3000).mean.y, [0.25], 0.03)


def test_predictions_from_the_command_line(m, cli, folder):
    assert cli(*NORMAL, "ys=1,2", "--predict", "prior", "--samples", 30, "--out", "a.csv")[0] == 0
    header, *rows = (folder / "a.csv").read_text().splitlines()
    assert (header, len(rows)) == ("y[0],y[1],log_weight", 30)
    direct = cli(*NORMAL, "ys=1,2", "--predict", "posterior")
    cli(*NORMAL, "ys=1,2", "--out", "fit.json")
    assert cli("show", "fit.json", "--predict", "posterior") == direct
    assert cli("show", "fit.json", "--out", "fit.json")[0] == 2


def test_a_comparison_matches_exact_leave_one_out(m):
    best, other = rt.compare({"wide": fit_of(m, 3.0, YS[::-1]), "right": fit_of(m, 1.0)})
    right, gap = exact_elpds(1), exact_elpds(3) - exact_elpds(1)
    assert (best.name, best.difference, other.name) == ("right", 0, "wide")
    assert near([best.elpd, best.se], [right.sum(), right.std() * 6**0.5], 0.1)
    assert near([other.difference, other.difference_se], [gap.sum(), gap.std() * 6**0.5], 0.1)


@pytest.mark.parametrize("far", [0.5, 6])
def test_smoothing_is_that_of_arviz(far):
    terms = stats.norm.logpdf(far, np.random.default_rng(1).normal(0, 0.7, 2000))
    log_weights, k = import_arviz().psislw(-terms)
    assert near(left_out(terms), (np.log(np.exp(log_weights + terms).sum()), float(k)), 1e-3)


def test_a_censored_value_that_is_all_but_certain_has_no_influence():
    terms = stats.norm.logcdf(np.random.default_rng(1).normal(12, 1.5, 1000))
    assert near(left_out(terms), (0, 0))


def test_compare_warns_of_an_outlier_and_refuses_other_data(m, cli):
    fit_of(m, 1.0, [0.0, 16.0], rt.NUTS(500)).save("outlier.json")
    for name, ys in {"a": YS, "short": YS[1:], "other": [0.4, *YS[1:]]}.items():
        fit_of(m, 1.0, ys, rt.Importance(2000)).save(f"{name}.json")
    fit_of(m, 1.0, YS, rt.MAP()).save("mode.json")
    assert "Pareto k is above" in cli("compare", "outlier.json")[2]
    for name, message in [
        ("short", "one has 6 observations, and the other 5"),
        ("other", "one observes 0.3 where the other observes 0.4"),
        ("mode", "takes many samples"),
    ]:
        status, output, messages = cli("compare", "a.json", f"{name}.json")
        assert (status, output) == (1, "") and message in messages


def test_each_subject_has_a_panel_with_its_own_data(m, cli, folder):
    (folder / "rows.csv").write_text(ROWS)
    cli("run", "m.dppl", "--entry", "lines", "--data", "rows.csv", "--out", "fit.json")
    fit = rt.Posterior.load("fit.json")
    b, a, slope = fit.plot().axes
    assert [axes.get_title() for axes in (b, a, slope)] == ["patient b", "patient a", "slope"]
    assert (a.get_xlabel(), a.get_ylabel()) == ("hours", "level")
    assert a.collections[-1].get_offsets().tolist() == [[1, 0.8], [3, 3.3], [4, 3.9]]
    assert b.collections[-1].get_offsets().tolist() == [[1, 1.1], [2, 1.7], [3, 3.2]]
    assert near(list(a.lines[-1].get_ydata()), [fit.mean * t for t in (1, 3, 4)], 0.05)
    top = a.collections[0].get_paths()[0].vertices[:, 1].max()
    assert near(top, 4 * fit.mean + 1.96 * np.hypot(0.5, 4 * fit.sd), 0.15)


def test_the_axis_is_not_the_column_whose_logarithm_is_observed():
    model = module("""let model = lam rows. let a = assume (Gaussian 0. 1.) in
    iter (lam r. observe (log r.amount) (Gaussian (a * r.size) 1.)) rows""").model
    rows = [{"amount": y, "size": x} for x, y in [(1, 2.0), (1, 0.5), (2, 3.0), (3, 1.0)]]
    (axes,) = rt.infer(lambda: model(rows)).plot().axes
    assert axes.get_xlabel() == "size"


def test_the_data_lie_over_a_finer_curve_of_the_result(m):
    fit = rt.infer(lambda: m.growth([0.0, 1.0, 2.0, 4.0], [1.1, 1.3, 1.9, 3.2]))
    data, _ = fit.plot().axes
    assert (data.get_xlabel(), data.get_ylabel()) == ("day", "cells")
    assert len(data.lines[-1].get_xdata()) == 21
    assert [axes.get_title() for axes in fit.plot(kind="result").axes] == ["curve", "rate"]


@quietly
def test_chains_and_divergences_are_drawn_by_arviz():
    funnel = "let v = assume (Gaussian 0. 3.) in let x = assume (Gaussian 0. (exp v)) in ()"
    fit = posterior(funnel, rt.NUTS(200, 100, chains=2, target_accept=0.3))
    assert [axes.get_title() for axes in fit.plot(kind="trace").axes] == ["v", "v", "x", "x"]
    (axes,) = fit.plot(kind="pairs").axes
    assert len(axes.lines[-1].get_xdata()) == fit.divergences > 0
