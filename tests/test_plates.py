"""`plate` means `map`, and is one site under Pyro's handlers."""

import math

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
import torch
from hypothesis import given, reject
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Predictive, TraceEnum_ELBO, config_enumerate
from scipy import stats

import dppl2pyro
from oracle import harness
from oracle.interpreter import Unusable
from oracle.plates import PlateGenerator, compare_vectorised
from support import module, near, quietly, rejection

normal = stats.norm.logpdf
OPTION = "type Option a  con Some : all a. a -> Option a  con None : all a. () -> Option a\n"
LINE = """let model = lam xs. lam ys.
  let a = assume (Gaussian 0. 1.) in
  plate (lam (x, y). observe y (Gaussian (a * x) 0.5)) (zip xs ys);
  a"""
NESTED = """let model = lam groups.
  let mu = assume (Gaussian 0. 1.) in
  plate (lam ys. let z = assume (Gaussian mu 1.) in
    plate (lam y. observe y (Gaussian z 1.)) ys) groups;
  mu"""


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def traced(model, values, *data):
    trace = poutine.trace(pyro.condition(model, values)).get_trace(*data)
    return poutine.util.prune_subsample_sites(trace)


def shapes(trace):
    trace.compute_log_prob()
    return {k: tuple(site["log_prob"].shape) for k, site in trace.nodes.items() if k[0] != "_"}


@given(st.randoms(use_true_random=True))
def test_plate_means_map_in_random_programs(rng):
    case = harness.Case(*PlateGenerator(rng, solves=0.2).program())
    try:
        with rt.settings(engine="torchdiffeq"):
            compare_vectorised(case)
    except Unusable:
        reject()
    except dppl2pyro.CompileError as error:
        assert "calls itself" in str(error)
        reject()


@quietly
@pytest.mark.parametrize(
    "method",
    [
        rt.Importance(300),
        rt.BPF(300),
        rt.APF(100),
        rt.LightweightMCMC(100),
        rt.TraceMCMC(100),
        rt.NaiveMCMC(100),
        rt.PIMH(20, 10),
        rt.NUTS(20, 20),
        rt.SVI(20, 20),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_method_gives_the_samples_of_map(method):
    def samples(source):
        pyro.set_rng_seed(1)
        model = module(source).model
        return rt.infer(lambda: model([[1.0], [], [2.0, 0.5, 2.0]]), method).samples

    assert samples(NESTED) == samples(NESTED.replace("plate", "map"))


def test_a_straight_body_is_written_in_place():
    assert (
        '    with pyro.plate("ys_plate"):\n'
        "        for x, y in rt.at_once(rt.zip(xs, ys)):\n"
        '            pyro.sample("y", rt.Gaussian(a * x, 0.5), obs=y)\n'
    ) in dppl2pyro.transpile(LINE)


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_one_site_for_all_elements(convert):
    xs, ys = [0.0, 1.0, 2.0], [0.5, 1.0, 4.0]
    trace = traced(module(LINE).model, {"a": tensor(1.5)}, convert(xs), convert(ys))
    assert shapes(trace) == {"a": (), "y": (3,)}
    assert near(trace.log_prob_sum(), normal(1.5) + normal(ys, 1.5 * np.array(xs), 0.5).sum())


def test_a_callers_tensor_reaches_the_site_with_its_gradient():
    xs, ys = tensor([1.0, 2.0]).requires_grad_(), tensor([1.0, 1.0])
    trace = traced(module(LINE).model, {"a": tensor(1.0)}, xs, ys)
    assert trace.nodes["y"]["value"] is ys
    assert near(list(torch.autograd.grad(trace.log_prob_sum(), xs)[0]), [0, -4])


def test_an_empty_plate_has_no_site():
    assert shapes(traced(module(LINE).model, {}, [], [])) == {"a": ()}


def test_a_draw_that_is_the_result_takes_the_plates_name():
    m = module("""
    let spread = lam mu. lam. assume (Gaussian mu 1.)
    let model = lam groups. lam index. lam ys.
      let alpha = plate (lam. assume (Gaussian 0. 1.)) groups in
      let beta = plate (spread 2.) groups in
      let grid = plate (lam. plate (lam. assume (Gaussian 0. 1.)) ys) groups in
      plate (lam (g, y). observe y (Gaussian (get alpha g + get (get grid g) 1) 1.)) (zip index ys);
      alpha""")
    grid = tensor([[0.0, 0.0], [10.0, 20.0], [0.0, 0.0]])
    values = {"alpha": tensor([1.0, 2.0]), "grid": grid}
    trace = traced(m.model, values, range(2), torch.tensor([1, 0, 1]), [0.0, 0.0, 0.0])
    assert shapes(trace) == {"alpha": (2,), "beta": (2,), "grid": (3, 2), "y": (3,)}
    assert trace.nodes["y"]["fn"].loc.tolist() == [22, 11, 22]
    assert trace.nodes["_RETURN"]["value"].tolist() == [1, 2]
    with pytest.raises(rt.DpplError, match="test.dppl:7: index 2 is out of range"):
        traced(m.model, {}, range(2), [1, 2, 0], [0.0, 0.0, 0.0])


@pytest.mark.parametrize("convert", [list, tensor])
@pytest.mark.parametrize("middle", [[], [3.0, 4.0]])
def test_unequal_lengths_become_a_mask(convert, middle):
    groups, z = [[1.0], middle, [2.0, 0.5, 2.0]], [0.1, 0.2, 0.3]
    values = {"mu": tensor(0.0), "z": tensor(z)}
    trace = traced(module(NESTED).model, values, [convert(ys) for ys in groups])
    assert shapes(trace) == {"mu": (), "z": (3,), "y": (3, 3)}
    assert trace.nodes["y"]["mask"].sum(0).tolist() == [1, len(middle), 3]
    expected = sum(normal(ys, mean).sum() for ys, mean in zip(groups, z))
    assert near(trace.log_prob_sum(), normal([0, *z]).sum() + expected)


def test_a_match_on_a_variant_becomes_a_mask():
    m = module(f"""{OPTION}
    let observeSome = lam seen. lam d. match seen with Some y then observe y d else ()
    let model = lam rows.
      let a = assume (Gaussian 0. 1.) in
      plate (lam row.
        observeSome row.y (Gaussian (a * row.x) 1.);
        let z = assume (Gaussian row.x 1.) in
        observe row.x (Gaussian z 1.)) rows""")
    ys = [m.Some(2.0), m.None_(), m.Some(-1.0)]
    rows = [{"x": x, "y": y, "label": str(x)} for x, y in zip([1.0, 2.0, 3.0], ys)]
    a = tensor(0.5).requires_grad_()
    trace = traced(m.model, {"a": a, "z": tensor([1.0, 2.0, 3.0])}, rows)
    assert shapes(trace) == {"a": (), "y": (3,), "z": (3,), "x": (3,)}
    assert trace.nodes["y"]["mask"].tolist() == [True, False, True]
    assert near(trace.log_prob_sum(), normal([0.5, 1.5, -2.5, *[0] * 6]).sum())
    assert near(torch.autograd.grad(trace.log_prob_sum(), a)[0], -0.5 + 1.5 - 7.5)


def test_a_branch_not_taken_neither_fails_nor_spoils_the_gradient():
    m = module("""let model = lam xs.
      let a = assume (Gaussian 0. 1.) in
      plate (lam (i, x).
        if i < 2 then observe (get [1., 2.] i) (Gaussian (exp (a * x)) 1.) else logWeight (-a))
        (zip [0, 1, 2] xs)""")
    a = tensor(1.0).requires_grad_()
    total = traced(m.model, {"a": a}, [0.0, 1.0, 5000.0]).log_prob_sum()
    assert near(total, normal([1, 0, 2 - math.e]).sum() - 1)
    assert near(torch.autograd.grad(total, a)[0], -2 + (2 - math.e) * math.e)


@pytest.mark.parametrize("time", ["row.time", "log (exp row.time)"])  # padded; split by length
def test_subjects_with_times_of_their_own(engine, time):
    m = module(f"""let model = lam subjects.
      plate (lam rows.
        let k = assume (LogNormal 0. 1.) in
        let times = map (lam row. {time}) rows in
        let levels = odeTrace (RK4 {{stepSize = 0.05}}) (lam t. lam y. -k * y) 1. times in
        plate (lam (level, row). observe row.seen (Gaussian level 0.1)) (zip levels rows))
        subjects""")
    times, rates = [[0.1, 0.3], [0.2], [0.1, 0.2, 0.4], [0.3, 0.4]], [0.5, 1.0, 1.5, 2.0]
    subjects = [[{"time": t, "seen": 0.7} for t in own] for own in times]
    k = tensor(rates).requires_grad_()
    trace = traced(m.model, {"k": k}, subjects)
    assert shapes(trace) == {"k": (4,), "seen": (3, 4)}
    by_hand = sum(
        torch.distributions.Normal(torch.exp(-rate * tensor(own)), 0.1).log_prob(tensor(0.7)).sum()
        for rate, own in zip(k, times)
    )
    total = trace.log_prob_sum(lambda name, _: name == "seen")
    assert near(total, by_hand, 1e-4)
    assert near(*[list(torch.autograd.grad(x, k)[0]) for x in (total, by_hand)], 1e-4)


def test_data_that_are_none_are_drawn():
    model, xs = module(LINE).model, tensor([0.0, 1.0, 2.0])
    for parallel in (False, True):
        drawn = Predictive(model, {"a": tensor([2.0] * 200)}, parallel=parallel)(xs, None)["y"]
        assert drawn.shape == (200, 3) and near(list(drawn.mean(0)), [0, 2, 4], 0.15)
    looped = module(LINE.replace("plate", "iter")).model
    assert poutine.trace(looped).get_trace([1.0, 2.0], None).stochastic_nodes == ["a", "y", "y__1"]
    for data in [(None, xs), (None, None)]:
        with pytest.raises(rt.DpplError, match="`xs` of `model` is None"):
            traced(model, {}, *data)


def test_nested_plates_beside_a_batch_of_particles():
    model, groups = module(NESTED).model, [[1.0], [], [2.0, 0.5]]
    z = torch.randn(5, 3, dtype=torch.float64)
    trace = traced(pyro.plate("particles", 5, dim=-3)(model), {"z": z[:, None]}, groups)
    assert shapes(trace) == {"mu": (5, 1, 1), "z": (5, 1, 3), "y": (5, 2, 3)}
    expected = normal(1, z[:, 0]) + normal(2, z[:, 2]) + normal(0.5, z[:, 2])
    assert near(list(trace.nodes["y"]["log_prob"].sum((1, 2))), list(expected))


@pytest.mark.parametrize(
    "body",
    [
        "observe y (Gaussian (if z then 2. else 0.) 1.)",
        "if z then observe y (Gaussian 2. 1.) else observe y (Gaussian 0. 1.)",
        "observe y (if z then Gaussian 2. 1. else Gaussian 0. 1.)",
        """if z then (let w = assume (Bernoulli 0.5) in observe y (Gaussian 2. 1.))
        else observe y (Gaussian 0. 1.)""",
    ],
)
def test_a_mixture_is_summed_out(body):
    m = module(f"let model = lam ys. plate (lam y. let z = assume (Bernoulli 0.3) in {body}) ys")
    ys = np.array([0.1, 2.5, 1.0])
    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(config_enumerate(m.model), lambda ys: None, ys)
    assert near(-loss, np.log(0.3 * stats.norm.pdf(ys, 2) + 0.7 * stats.norm.pdf(ys)).sum())


def test_an_enumerated_draw_cannot_leave_its_plate():
    m = module("""let model = lam ys.
      let z = plate (lam. assume (Bernoulli 0.3)) ys in
      plate (lam (z, y). observe y (Gaussian (if z then 2. else 0.) 1.)) (zip z ys)""")
    with pytest.raises(rt.DpplError, match="test.dppl:3: .*all its uses are in that plate"):
        TraceEnum_ELBO(max_plate_nesting=1).loss(config_enumerate(m.model), lambda _: None, [1, 2])


def test_a_plate_without_sites_keeps_clear_of_an_enumerated_draw():
    m = module("""let model = lam xs.
      let z = assume (Bernoulli 0.3) in
      observe 1. (Gaussian (foldl addf 0. (plate (lam x. if z then x else 0.) xs)) 1.)""")
    loss = TraceEnum_ELBO().loss(config_enumerate(m.model), lambda _: None, [1.0, 2.0])
    assert near(-loss, math.log(0.3 * stats.norm.pdf(2) + 0.7 * stats.norm.pdf(1)))


def test_distributions_over_sequences_and_paths():
    m = module("""let model = lam rows. plate (lam (k, counts).
      let ps = assume (Dirichlet [1., 2., 3.]) in
      let w = assume (Wiener ()) in
      observe k (Categorical ps);
      observe counts (Multinomial (foldl addi 0 counts) ps);
      w 1. - w 1.) rows""")
    rows, ps = [(0, [1, 0, 1]), (2, [0, 3, 1])], [[0.2, 0.3, 0.5], [0.1, 0.8, 0.1]]
    trace = traced(m.model, {"ps": tensor(ps)}, rows)
    assert shapes(trace) == dict.fromkeys(["ps", "w", "k", "counts"], (2,))
    expected = sum(
        stats.dirichlet.logpdf(p, [1, 2, 3])
        + math.log(p[k])
        + stats.multinomial.logpmf(c, sum(c), p)
        for (k, c), p in zip(rows, ps)
    )
    assert near(trace.log_prob_sum(), expected)


def test_tensors_stay_on_the_device_of_the_inputs():
    """With another default device, a tensor that ignores the inputs lands there."""
    groups, values = [[1.0], [], [2.0, 0.5]], {"mu": tensor(0.0), "z": tensor([1.0, 2.0, 3.0])}
    model = module(NESTED).model
    with torch.device("meta"):
        trace = traced(model, values, groups)
        assert trace.nodes["z"]["fn"].scale.device.type == "cpu"
        total = trace.log_prob_sum(lambda name, _: name == "y")
    assert near(total, normal([0, 1, 2.5]).sum())


def test_under_infer_a_plate_has_no_site_for_a_vector():
    model = pyro.condition(module(NESTED).model, {"z": tensor([1.0, 2.0])})
    with pytest.raises(rt.DpplError, match="`z`, `z__1` and so on"):
        rt.infer(lambda: model([[1.0], [2.0]]), rt.Importance(5))


def test_draws_in_the_padding_keep_the_posterior_proper():
    m = module("""let model = lam groups. plate (plate (lam y.
      let z = assume (Bernoulli 0.3) in
      if y > 0. then observe y (Gaussian (if z then 2. else 0.) 1.) else ())) groups""")
    groups, seen = [[1.0, -1.0], [2.0], [0.5, 3.0, 1.5]], np.array([1, 2, 0.5, 3, 1.5])
    loss = TraceEnum_ELBO(max_plate_nesting=2).loss(
        config_enumerate(m.model), lambda _: None, groups
    )
    assert near(-loss, np.log(0.3 * stats.norm.pdf(seen, 2) + 0.7 * stats.norm.pdf(seen)).sum())


def test_a_guide_may_subsample():
    def guide():
        pyro.plate("ys_plate", 4, subsample=torch.tensor([3, 1]))

    model = poutine.replay(module(LINE).model, poutine.trace(guide).get_trace())
    site = traced(model, {}, [0.0] * 4, [1.0, 2.0, 3.0, 4.0]).nodes["y"]
    assert (site["value"].tolist(), site["scale"]) == ([4, 2], 2)


def test_one_plate_may_run_twice_and_inside_itself():
    m = module("""
    let each = lam f. lam xs. plate f xs
    let model = lam ys.
      each (each (lam y. observe y (Gaussian 0. 1.))) ys;
      map (plate (lam y. observe y (Gaussian 0. 1.))) ys""")
    trace = traced(m.model, {}, [[1.0, 2.0], [3.0]])
    assert shapes(trace) == {"y": (2, 2), "y__1": (2,), "y__2": (1,)}
    assert near(trace.log_prob_sum(), 2 * normal([1, 2, 3]).sum())


def test_a_failure_leaves_pyros_stack_as_it_was():
    m = module("let model = lam xs. plate (lam i. observe (get [1.] i) (Gaussian 0. 1.)) xs")
    for model in (m.model, poutine.trace(m.model)):
        with pytest.raises(rt.DpplError, match="index 1 is out of range"):
            model([0, 1])
    assert not poutine.runtime._PYRO_STACK
    assert shapes(traced(m.model, {}, [0, 0])) == {"obs": (2,)}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("wait 0", "`wait` (line 4), a random function that calls itself"),
        ("helper 0", "a random function that calls itself"),
        ('printLn "x"', "`printLn`"),
        ("infer (Importance {particles = 9}) (lam. assume (Beta 1. 1.))", "`infer`"),
    ],
)
def test_what_cannot_be_vectorised_is_rejected(body, cause):
    message = rejection(f"""
    recursive let wait = lam n. if assume (Bernoulli 0.5) then n else wait (n + 1) end
    let helper = lam n. wait n
    mexpr plate (lam. {body}) [1, 2]""")
    assert cause in message and "write `map`" in message
