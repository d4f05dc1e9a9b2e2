"""Saving, loading and drawing posteriors."""

import csv
import json
import math
import os
import sys
from pathlib import Path

import dppl_runtime as rt
import numpy as np
import pytest

from support import module, near, posterior, quietly

SAVED = Path(__file__).parent / "saved"
NUMERIC = (
    "let θ = assume (Gaussian 0. 1.) in weight (θ + 1.); "
    "{θ = θ, path = create 6 (lam i. (int2float i, θ * int2float i))}"
)
MIXED = """
type T in con Tip : Float -> T in con Fork : (T, [Int]) -> T in
let n = assume (Poisson 1.) in
(create n (lam i. (i, 1. / int2float n)), if n > 1 then Fork (Tip inf, [n]) else Tip 0.,
      "=SUM(A1)", n > 0, ())
"""


def whole(result):
    summaries = (
        result.log_evidence,
        result.effective_sample_size,
        result.r_hat,
        result.divergences,
    )
    return (
        repr(result.samples),
        result.log_weights.tolist(),
        summaries,
        result.method,
        result.seed,
        str(result),
    )


@quietly
@pytest.mark.parametrize(
    ("source", "method", "name"),
    [
        (NUMERIC, rt.Importance(200), "fit.json"),
        (NUMERIC, rt.BPF(200), "fit.nc"),
        (NUMERIC, rt.TraceMCMC(50, chains=2), "FIT.JSON"),
        (MIXED, rt.Importance(40), "fit.json"),
        ("let n = assume (Poisson 1.) in ({n = n, no = ()}, [n > 0], [])", rt.BPF(9), "fit.json"),
        ("weight 0.", rt.Importance(4), "fit.json"),
    ],
)
def test_a_saved_posterior_opens_whole(folder, source, method, name):
    result = posterior(source, method)
    result.save(name)
    assert whole(rt.Posterior.load(name)) == whole(result)
    assert os.listdir() == [name]


def test_the_json_is_strict_and_plain(cli, folder):
    (folder / "m.dppl").write_text(NUMERIC, encoding="utf-8")
    assert cli("run", "m.dppl", "--seed", 7, "--particles", 300, "--out", "fit.json")[0] == 0
    document = json.loads((folder / "fit.json").read_text(), parse_constant=pytest.fail)
    assert (document["format_version"], document["method"], document["seed"]) == (
        2,
        "Importance",
        7,
    )
    assert "-Infinity" in document["log_weights"]
    weights = np.exp(np.array(document["log_weights"], float))
    expected = np.array([max(sample["θ"] + 1, 0) for sample in document["samples"]])
    assert near(list(weights), list(expected / expected.sum()))
    assert near(document["log_evidence"], math.log(expected.mean()))


def test_format_version_1_still_opens():
    """The file is never to be changed: users have stored files like it."""
    result = rt.Posterior.load(SAVED / "version_1.json")
    assert (
        repr(result.samples)
        == "[(Record(n=1, x=[0.5, inf]), Tip('a')), (Record(n=2, x=[]), Fork((True, -1.0)))]"
    )
    assert near(result.log_weights.exp().tolist(), [0.25, 0.75])
    assert (result.log_evidence, result.method, result.seed) == (-1.5, "Importance", 7)


@pytest.mark.parametrize(
    ("name", "summaries"),
    [
        ("version_1_chains.json", ("NUTS", 16, 0.5671, None, 2)),
        ("version_1_filter.nc", ("BPF", 12, 0.2751, -3.2391, None)),
    ],
)
def test_what_the_first_release_saved_opens_whole(folder, name, summaries):
    """The numbers are those that it printed. The files are never to be changed."""
    fit = rt.Posterior.load(SAVED / name)
    found = (fit.method, len(fit.samples), round(fit.mean.mean, 4))
    assert (*found, fit.log_evidence and round(fit.log_evidence, 4), fit.divergences) == summaries
    assert set(fit.to_arviz().posterior.data_vars) == {"line", "mean"} and not fit.draws
    fit.save("again.json")
    assert whole(rt.Posterior.load("again.json")) == whole(fit)


def test_a_loaded_posterior_can_be_drawn_from_by_a_program(folder):
    m = module("""
    type T con Tip : Float -> T con Gap : () -> T
    let first = lam. if assume (Bernoulli 0.25) then Tip 4. else Gap ()
    let second = lam prior. lam. match assume prior with Tip x then x else 0.
    """)
    rt.infer(m.first).save("fit.json")
    assert near(rt.infer(lambda: m.second(rt.Posterior.load("fit.json"))).mean, 1, 0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 3'), "needs a newer"),
        (lambda text: text.replace('"n": 2', '"n": "two"'), "damaged"),
        (lambda text: "[]", "not a saved posterior"),
    ],
)
def test_a_bad_file_is_refused(folder, change, message):
    (folder / "fit.json").write_text(change((SAVED / "version_1.json").read_text()))
    with pytest.raises(rt.DpplError, match=message):
        rt.Posterior.load("fit.json")


def test_a_failed_save_leaves_the_old_file(folder):
    (folder / "fit.json").write_text("old")
    with pytest.raises(rt.DpplError, match="functions"):
        posterior("weight 1.; lam x. x", rt.Importance(2)).save("fit.json")
    assert (os.listdir(), (folder / "fit.json").read_text()) == (["fit.json"], "old")


def test_csv_has_a_column_for_each_part_and_text_stays_text(folder):
    result = posterior(
        'let x = assume (Gaussian 0. 1.) in (x, {words = ["=1+1", "007", "plain"]})',
        rt.Importance(3),
    )
    result.save("fit.csv")
    header, *rows = csv.reader((folder / "fit.csv").read_text().splitlines())
    assert header == ["x", "value.1.words[0]", "value.1.words[1]", "value.1.words[2]", "log_weight"]
    assert [float(row[0]) for row in rows] == [sample[0] for sample in result.samples]
    assert rows[0][1:4] == ["'=1+1", "'007", "plain"]


@quietly
def test_arviz_gets_equal_weights_and_chains():
    result = posterior(NUMERIC, rt.Importance(5000))
    draws = result.to_arviz().posterior
    assert draws["path"].shape == (1, 5000, 6, 2)
    assert near(float(draws["θ"].mean()), result.mean.θ, 0.02)
    assert posterior(NUMERIC, rt.TraceMCMC(40, chains=3)).to_arviz().posterior["θ"].shape == (3, 40)


def test_the_picture_follows_the_shape_and_the_weights(folder):
    result = posterior(NUMERIC, rt.Importance(5000))
    fan, histogram = result.plot("fit.png").axes
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert (len(fan.collections), fan.lines[-1].get_xdata().tolist()) == (6, [0, 1, 2, 3, 4, 5])
    heights, edges, _ = histogram.patches[0].get_data()
    assert near(float(heights * np.diff(edges) @ (edges[1:] + edges[:-1]) / 2), result.mean.θ, 0.02)


@pytest.mark.parametrize(
    ("package", "flag", "name"),
    [("matplotlib.figure", "--plot", "a.png"), ("arviz", "--out", "a.nc")],
)
def test_a_missing_extra_names_its_install_command(cli, folder, monkeypatch, package, flag, name):
    (folder / "m.dppl").write_text("1.")
    monkeypatch.setitem(sys.modules, package, None)
    status, output, messages = cli("run", "m.dppl", flag, name)
    assert (status, output) == (2, "") and "pip install" in messages


def test_a_variable_named_like_a_dimension_reaches_arviz():
    value = rt.Record(chain=1.0, chain_=2.0, draw=[3.0, 4.0], x=[5.0], x_dim_0=6.0)
    found = rt.Empirical([(0.0, value)] * 3).to_arviz().posterior
    assert {name: found[name].values[0, 0].tolist() for name in found.data_vars} == {
        "chain__": 1.0,
        "chain_": 2.0,
        "draw_": [3.0, 4.0],
        "x": [5.0],
        "x_dim_0_": 6.0,
    }
