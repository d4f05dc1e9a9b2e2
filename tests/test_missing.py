"""`Option`, from files and from Python, and the hints for slips."""

import math
import pickle

import cloudpickle
import dppl_runtime as rt
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import dppl2pyro
from support import module, near, python, rejection, run

PROGRAM = """
let filled = lam y. match y with Some x then x else -1.
let series = lam ys. map filled ys
let both = lam ys. lam zs. (series ys, series zs)
let table = lam rows. map (lam r. (r.time + 0., filled r.level)) rows
let names = lam arm : [Option String]. map (lam a. match a with Some s then s else "?") arm
let same = lam ys : [Option Int]. ys
let strict = lam ys : [Float]. ys
let model = lam xs. lam ys.
  let mu = assume (Gaussian 0. 1.) in
  plate (lam (x, y). observeSome y (Gaussian (mu * x) 1.)) (zip xs ys);
  mu
"""


@pytest.fixture(scope="module")
def m():
    return module(PROGRAM)


@pytest.mark.parametrize(
    ("entry", "name", "text", "expected"),
    [
        (
            "series",
            "d.csv",
            'ys\n1.5\nNA\nNaN\n.\n\n2\n""\n',
            "[1.5, -1.0, -1.0, -1.0, -1.0, 2.0, -1.0]",
        ),
        ("both", "d.csv", "ys;zs\n1,5;\n;\n.;2\n", "([1.5, -1.0, -1.0], [-1.0, -1.0, 2.0])"),
        ("table", "d.csv", "Time,Level\n1,\n2,3\n", "[(1.0, -1.0), (2.0, 3.0)]"),
        ("series", "d.csv", "ys\n2024-01-03\nNA\n2024-01-01\n", "[2.0, -1.0, 0.0]"),
        ("names", "d.csv", "arm\nnone\nNA\nNa\n", '["none", "?", "Na"]'),
        ("series", "d.json", '{"ys": [1, null, NaN, "NA"]}', "[1.0, -1.0, -1.0, -1.0]"),
    ],
)
def test_from_files(cli, folder, entry, name, text, expected):
    (folder / "m.dppl").write_text(PROGRAM)
    (folder / name).write_text(text)
    assert cli("run", "m.dppl", "--entry", entry, "--data", name) == (0, f"{expected}\n", "")


def test_from_a_flag_and_for_other_types(cli, folder):
    (folder / "m.dppl").write_text(PROGRAM)
    assert (
        cli("run", "m.dppl", "--entry", "series", "--set", "ys=1.,NA,.")[1] == "[1.0, -1.0, -1.0]\n"
    )
    assert cli("run", "m.dppl", "--entry", "same", "--set", "ys=2,NA")[1] == "[Some 2, None ()]\n"
    assert cli("run", "m.dppl", "--entry", "filled", "--set", "y=NA")[1] == "-1.0\n"
    status, _, messages = cli("run", "m.dppl", "--entry", "strict", "--set", "ys=1,NA")
    assert status == 1
    assert "`Option Float`" in messages


def test_from_python(m):
    gaps = [1.0, math.nan]
    other = module('include "option.mc" let nothing = None ()')
    for given in (
        [1, None],
        gaps,
        np.array(gaps),
        torch.tensor(gaps),
        pd.Series([1, None], dtype="Int64"),
        [1, pd.NA],
        [m.Some(1), m.None_()],
        [other.Some(1.0), other.nothing],
    ):
        assert m.series(given) == [1, -1]
    with pytest.raises(rt.DpplError, match="`Option"):
        rt.infer(lambda: m.model([1.0, None], gaps), rt.Importance(10))


def test_a_data_frame_is_a_sequence_of_records(m):
    frame = pd.DataFrame({"note": ["a", None], "Time": [1, 2], "level": [None, 3.0]}, index=[7, 9])
    assert m.table(frame) == [(1, -1), (2, 3)]
    with pytest.raises(rt.DpplError, match="missing in row 9.*`Option Float`"):
        m.table(frame.assign(Time=[1, None]))
    with pytest.raises(rt.DpplError, match="one column for `level`, but has `note`, `Time`"):
        m.table(frame.drop(columns="level"))


def test_observe_some_is_one_masked_site_named_after_its_data(m):
    xs, ys = [1.0, 2.0, 3.0], [0.5, None, 2.0]
    trace = pyro.poutine.trace(pyro.condition(m.model, {"mu": torch.tensor(0.5)})).get_trace(xs, ys)
    assert trace.nodes["y"]["mask"].tolist() == [True, False, True]
    assert near(trace.log_prob_sum(), stats.norm.logpdf([0.5, 0.0, 0.5]).sum())
    assert pyro.poutine.trace(m.model).get_trace(xs, None).nodes["y"]["value"].shape == (3,)
    assert near(rt.infer(lambda: m.model(xs, ys), rt.Importance(20_000)).mean, 6.5 / 11, 0.02)


def test_observe_some_of_what_only_some_particles_have():
    evidence = run("""
    let seen = observeSome in
    distEmpiricalNormConst (infer (Importance {particles = 20000}) (lam.
      seen (if assume (Bernoulli 0.5) then Some true else None ()) (Bernoulli 0.2)))
    """)
    assert near(evidence, math.log(0.6), 0.03)


def test_the_library_has_the_same_type_and_a_program_may_have_its_own():
    assert run('let early = Some 2 include "option.mc" mexpr optionGetOr 0 early') == 2
    own = "type Option con Some : Int -> Option let mine = Some 1"
    assert run(f'{own} include "option.mc" mexpr optionGetOr 0. (Some 0.5)') == 0.5
    assert "cannot be differentiated" in rejection(
        "lam x : FloatP. observeSome (Some x) (Gaussian 0. 1.)"
    )


def test_a_saved_variant_is_of_its_type(m, folder):
    rt.infer(module("let model = lam. Some 2.").model, rt.Importance(3)).save("fit.json")
    loaded = rt.Posterior.load("fit.json").samples[0]
    assert isinstance(loaded, m.Option)
    assert not isinstance(loaded, m.None_)
    assert m.filled(loaded) == 2


def test_a_partial_application_pickles(folder):
    (folder / "add.dppl").write_text("let add = lam x. lam y. lam z. x + y * z + 0.")
    assert pickle.loads(pickle.dumps(dppl2pyro.load("add.dppl").add(1)(2)))(3) == 7


@pytest.mark.parametrize(
    ("source", "hint"),
    [
        ("observe 1 (Bernoulli 0.3)", "`observe (y == 1) (Bernoulli p)`"),
        ("observe (Some 1.) (Gaussian 0. 1.)", "write `observeSome`"),
        ("1. + Some 1.", "it may be missing"),
        ("lam N. N + 1", "write `n`"),
        ("let Sigma = 3. in Sigma", "write `sigma`"),
        ("lam (a, K). a", "write `k`"),
        ("lam row. row.Y", "write `y`"),
        ("lam n. create N (lam. n)", "did you mean `n`"),
    ],
)
def test_slips(source, hint):
    assert hint in rejection(source)


def test_the_constructors_go_along_with_code_that_is_pickled_by_value(m, folder):
    (folder / "sent").write_bytes(cloudpickle.dumps((m.None_(), m.series)))
    code = "import pickle; gap, f = pickle.load(open('sent', 'rb')); print(f([gap, 2, None]))"
    assert python("-c", code).stdout == "[-1.0, 2.0, -1.0]\n"
