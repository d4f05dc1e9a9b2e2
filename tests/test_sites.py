"""A fit remembers its model's draws and observations."""

import json
import pickle
from types import SimpleNamespace

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from dppl_runtime.inference import recall
from dppl_runtime.results.groups import import_arviz
from scipy import stats

from support import module, near, posterior, quietly

YS = [0.3, 1.9, 1.1, -0.4, 0.8]
NORMAL = """let model = lam ys.
  let mean = assume (Gaussian 0. 2.) in
  plate (lam y. observe y (Gaussian mean 1.)) ys;
  2. * mean
"""
BRANCHES = """
let wide = assume (Bernoulli 0.5) in
let shifts = create 2 (lam. let shift = assume (Gaussian 0. 1.) in shift) in
HINT
iter (lam y.
    if wide then (observe y (Gaussian (head shifts) 3.); ())
    else (observe y (Gaussian (get shifts 1) 1.); ()))
  [0.5, 1.5, -1.];
wide
"""


def normal_fit(method, ys=YS):
    model = module(NORMAL).model
    return rt.infer(lambda: model(ys), method)


def flat(variable):
    return variable.values.reshape(-1, *variable.shape[2:])


@quietly
@pytest.mark.parametrize(
    "method",
    [rt.Importance(4000), rt.BPF(4000), rt.NaiveMCMC(2000, chains=2), rt.NUTS(400, 100)],
    ids=lambda method: type(method).__name__,
)
def test_the_groups_of_a_normal_model(method):
    data = normal_fit(method).to_arviz()
    mean = flat(data.posterior["mean"])
    assert np.allclose(flat(data.posterior["value"]), 2 * mean)
    assert data.observed_data["y"].values.tolist() == YS
    assert np.allclose(flat(data.log_likelihood["y"]), stats.norm.logpdf(YS, mean[:, None]))
    simulated, variance = flat(data.posterior_predictive["y"]), 1 / (len(YS) + 1 / 4)
    assert near([simulated.mean(), simulated.var()], [sum(YS) * variance, 1 + variance], 0.15)
    assert near((simulated - mean[:, None]).std(), 1, 0.06)


@quietly
@pytest.mark.parametrize("hint", ["", 'print "x";'])
def test_runs_that_branch_and_effects_that_happen_once(hint, capsys):
    fit = posterior(BRANCHES.replace("HINT", hint), rt.Importance(300))
    assert capsys.readouterr().out == "x" * 300 * bool(hint)
    wide, shifts = fit.draws["wide"].numpy(), fit.draws["shift"].numpy()
    assert shifts.shape == (300, 2) and 0 < wide.mean() < 1
    centre, scale = np.where(wide, *shifts.T), np.where(wide, 3, 1)
    exact = stats.norm.logpdf([0.5, 1.5, -1], centre[:, None], scale[:, None])
    assert np.allclose(flat(fit.to_arviz().log_likelihood["y"]), exact)
    assert capsys.readouterr().out == ""


@quietly
def test_all_sites_and_weights_are_one_likelihood_and_only_data_are_simulated():
    source = """let rate = assume (Gamma 2. 1.) in
    iter (lam count. observe count (Poisson rate)) [1, 4];
    (lam shares. observe shares (Dirichlet [rate, 1.])) [0.2, 0.8];
    (lam rest. observe rest (Gaussian 0. 1.)) (2. - rate);
    logWeight (-rate); weight (if rate < 50. then 1. else 0.)"""
    data = posterior(source, rt.Importance(200)).to_arviz()
    rate, terms = flat(data.posterior["rate"]), data.log_likelihood["all"]
    exact = [*stats.poisson.logpmf([[1], [4]], rate), stats.beta.logpdf(0.2, rate, 1)]
    assert np.allclose(flat(terms).T, [*exact, stats.norm.logpdf(2 - rate), -rate, 0 * rate])
    assert terms.site.values.tolist() == ["count", "count", "shares", "rest", "weight", "weight"]
    assert data.observed_data["shares"].values.tolist() == [[0.2, 0.8]]
    simulated = data.posterior_predictive
    assert (set(simulated), simulated["count"].dtype.kind) == ({"count", "shares"}, "i")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["fit.json", "fit.nc"])
def test_arviz_works_on_a_saved_fit(folder, name):
    arviz, fit = import_arviz(), normal_fit(rt.NaiveMCMC(1500, chains=2))
    fit.save(name)
    copies = [rt.Posterior.load(name).to_arviz(), pickle.loads(pickle.dumps(fit)).to_arviz()]
    for data in copies + [arviz.from_netcdf(name) for name in [name] if name.endswith(".nc")]:
        for group in ("posterior", "log_likelihood", "posterior_predictive", "observed_data"):
            assert data[group].equals(fit.to_arviz()[group])
    variance = 1 / (len(YS) - 1 + 1 / 4)
    exact = stats.norm.logpdf(YS, (sum(YS) - np.array(YS)) * variance, np.sqrt(1 + variance))
    assert near(list(arviz.loo(data, pointwise=True).loo_i.values), list(exact), 0.1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_censored_and_missing_values_in_leave_one_out():
    source = """let mean = assume (Gaussian 0. 2.) in
    iter (lam y. observeSome y (Gaussian mean 1.)) [Some 0.4, None (), Some 1.3];
    iter (lam limit. logWeight (logCdf (Gaussian mean 1.) limit)) [0., 10.2, 60.]; mean"""
    fit = posterior(source, rt.NUTS(1000, 200))
    data, mean = fit.to_arviz(), np.array(fit.samples)[:, None]
    exact = [stats.norm.logpdf([0.4, 1.3], mean), stats.norm.logcdf([0, 10.2, 60], mean)]
    assert np.allclose(flat(data.log_likelihood["all"]), np.hstack(exact))
    assert data.observed_data["y"].values.tolist() == [0.4, 1.3]
    assert near(import_arviz().loo(data).elpd_loo, rt.compare([fit])[0].elpd, 0.01)


def test_arrays_that_do_not_match_are_refused(folder):
    normal_fit(rt.Importance(500)).save("fit.json")
    document = json.loads((folder / "fit.json").read_text())
    document["draws"]["mean"] = document["observed"]["y"]["values"]
    (folder / "fit.json").write_text(json.dumps(document))
    with pytest.raises(rt.DpplError, match="damaged"):
        rt.Posterior.load("fit.json")


@quietly
def test_a_fit_keeps_the_data_that_it_saw():
    model, fits, calls = module(NORMAL).model, [], []
    for ys in ([1.0], np.array([2.0])):
        fits.append(rt.infer(lambda: calls.append(0) or model(ys), rt.Importance(50)))  # noqa: B023
    ys[0] = 9
    assert [fit.to_arviz().observed_data["y"].item() for fit in fits] == [1, 2]
    assert len(calls) == 2


@pytest.mark.parametrize("method", [rt.Importance(2000), rt.NUTS(1000)])
@pytest.mark.parametrize("calls", [1, 2])
def test_a_fit_owns_data_that_its_model_reads_from_an_object(method, calls):
    model, holder = module(NORMAL).model, SimpleNamespace(ys=[1.0])
    fit = rt.infer(lambda: [model(holder.ys) for _ in range(calls)], method)
    holder.ys[0] = 2.0
    holder.ys = [3.0, 4.0]
    assert fit.to_arviz().observed_data["y"].values.tolist() == [1.0] * calls


@pytest.mark.parametrize("method", [rt.Importance(2000), rt.NUTS(1000)])
@pytest.mark.parametrize("count", [6, 40])
def test_tied_values_keep_their_own_times(method, count):
    model = module("""let model = lam times. lam ys.
      let slope = assume (Gaussian 0. 0.01) in
      iter (lam i. observe (get ys i) (Gaussian (slope * get times i) 1.))
        (reverse (range 0 (length ys)));
      slope""").model
    times, ys = np.arange(count) / 2, np.arange(count) % 2.0
    fit = rt.infer(lambda: model(times, ys), method)
    data = fit.to_arviz()
    assert data.constant_data["times"].values.tolist() == times[::-1].tolist()
    exact = stats.norm.logpdf(ys[::-1], np.outer(fit.samples, times[::-1]))
    if isinstance(method, rt.NUTS):
        assert np.allclose(flat(data.log_likelihood["ys"]), exact)


@pytest.mark.parametrize("method", [rt.Importance(2000), rt.NUTS(1000)])
@pytest.mark.parametrize(
    ("part", "rows"),
    [
        ("tail", np.s_[1:]),
        ("reverse", np.s_[::-1]),
        ("(lam s. subsequence s 3 20)", np.s_[3:23]),
        ("(lam s. (splitAt s 7).1)", np.s_[7:]),
        ("filter (lam p. p.1 > 0.)", np.s_[1::2]),
    ],
)
def test_a_part_of_the_data_keeps_its_columns(method, part, rows):
    model = module(f"""let model = lam d : {{t : [Float], y : [Float]}}.
      let slope = assume (Gaussian 0. 0.01) in
      iter (lam (mean, y). observe y (Gaussian mean 1.)) ({part} (zip (map (mulf slope) d.t) d.y));
      slope""").model
    times, ys = torch.arange(40.0), torch.arange(40.0) % 2
    fit = rt.infer(lambda: model({"t": list(times), "y": list(ys)}), method)
    assert fit.to_arviz().constant_data["t"].values.tolist() == times.numpy()[rows].tolist()


@quietly
def test_large_data_are_shared_and_still_chosen_rightly():
    model, sets = module(NORMAL).model, [[float(n)] for n in range(20_000)]
    fits = [rt.infer(lambda: model(sets[n]), rt.Importance(50)) for n in (1, 2)]  # noqa: B023
    assert [fit.to_arviz().observed_data["y"].item() for fit in fits] == [1, 2]


def test_a_model_written_by_hand():
    def model():
        mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", pyro.distributions.Normal(mean, 1.0), obs=torch.tensor(0.5))

    data = rt.infer(model, rt.Importance(50)).to_arviz()
    exact = stats.norm.logpdf(0.5, flat(data.posterior["mean"]))
    assert np.allclose(flat(data.log_likelihood["y"])[:, 0], exact, atol=1e-5)


@pytest.mark.parametrize(
    ("source", "note"),
    [
        ("create (assume (Poisson 2.)) (lam. observe 0. (Gaussian x 3.))", "differs between runs"),
        (
            "observe x (Gaussian (expectation (infer (Importance {particles = 3}) (lam. x))) 1.)",
            "inside",
        ),
    ],
)
def test_what_cannot_be_set_side_by_side_is_left_out(source, note):
    fit = posterior(f"let x = assume (Gaussian 0. 1.) in {source}; x", rt.Importance(60))
    with pytest.warns(rt.DpplWarning, match=note):
        assert fit.to_arviz().groups() == ["posterior"]


def test_too_many_points_are_left_out_with_a_note(monkeypatch):
    monkeypatch.setattr(recall, "MOST_POINTS", 500)
    with pytest.warns(rt.DpplWarning, match="of 5 observations are more than 500"):
        data = normal_fit(rt.Importance(2000)).to_arviz()
    assert data.groups() == ["posterior", "observed_data"] and "mean" in data.posterior


@quietly
@pytest.mark.parametrize(
    "loop",
    [
        "plate (lam (m, y). observe y (Poisson m)) (zip (map (lam t. a * t) time) count)",
        "iter (lam i. observe (get count i) (Poisson (a * get time i))) [0, 1, 2, 3]",
        """let rows = zipWith (lam t. lam y. {time = t, y = y}) time count in
        iter (lam r. let m = a * r.time in observe r.y (Poisson m)) rows""",
    ],
)
def test_the_data_beside_an_observation(loop):
    source = f"let model = lam time. lam count. let a = assume (Gamma 2. 1.) in {loop}; a"
    model = module(source).model
    fit = rt.infer(lambda: model([3.0, 1.0, 2.0, 7.0], [2, 1, 2, 3]), rt.Importance(50))
    columns = fit.to_arviz().constant_data
    assert columns["time"].values.tolist() == [3, 1, 2, 7] and "m" not in columns
