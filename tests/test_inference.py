"""Each method against exact posteriors."""

import math
import warnings

import dppl_runtime as rt
import numpy as np
import pyro
import pytest
from scipy import integrate, special, stats

from support import failure, module, near, posterior, quietly, run

GENERAL = [
    rt.Importance(20_000),
    rt.BPF(20_000),
    rt.APF(20_000),
    rt.LightweightMCMC(12_000),
    rt.LightweightMCMC(12_000, drift=True, drift_scale=0.5),
    rt.TraceMCMC(12_000),
    rt.NaiveMCMC(20_000),
    rt.PIMH(1200, particles=15),
]
SMOOTH = [rt.NUTS(800, 200), rt.SVI(600, 3000)]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


def agrees(result, mean, sd):
    """To within four and a half standard errors; SVI gets room for its guide's misfit."""
    ess = 300 if result.method == "SVI" else result.effective_sample_size
    assert ess > 150
    return near(result.mean, mean, 4.5 * sd / math.sqrt(ess))


@each(GENERAL + SMOOTH)
def test_conjugate_beta(method):
    result = posterior(
        (
            "let p = assume (Beta 2. 3.) in "
            "iter (lam x. observe x (Bernoulli p)) [true, true, false, true]; p"
        ),
        method,
    )
    exact = stats.beta(5, 4)
    assert agrees(result, exact.mean(), exact.std())
    assert near((result.sd, result.quantile(0.9)), (exact.std(), exact.ppf(0.9)), 0.04)
    if result.log_evidence is not None:
        assert near(result.log_evidence, special.betaln(5, 4) - special.betaln(2, 3), 0.05)


@each(GENERAL)
def test_a_varying_number_of_draws(method):
    source = """
    let n = assume (UniformDiscrete 1 4) in
    observe 3. (Gaussian (foldl addf 0. (create n (lam. assume (Gaussian 1. 1.)))) 1.);
    n
    """
    n = np.arange(1, 5)
    masses = stats.norm.pdf(3, n, np.sqrt(n + 1))
    assert agrees(posterior(source, method), float(n @ masses / masses.sum()), 1.0)


@each(GENERAL)
def test_a_support_that_depends_on_an_earlier_draw(method):
    source = """
    let wide = assume (Bernoulli 0.5) in
    let x = if wide then assume (Uniform 0. 4.) else assume (Uniform -1. 1.) in
    weight (if x > 0.5 then 1. else 0.25);
    wide
    """
    assert agrees(posterior(source, method), (0.875 + 0.03125) / (0.90625 + 0.25 + 0.1875), 0.47)


@each(
    [
        rt.BPF(5000),
        rt.LightweightMCMC(2500),
        rt.TraceMCMC(2500),
        rt.NaiveMCMC(5000),
        rt.PIMH(1500, particles=8),
    ]
)
def test_a_wiener_path(method):
    source = (
        "let w = assume (Wiener ()) in let b = assume (Gaussian 0. 1.) in "
        "observe 2. (Gaussian (w 2. + b) 1.); w 1."
    )
    assert agrees(posterior(source, method), 0.5, math.sqrt(0.75))


@each(SMOOTH)
def test_gradients_through_solve_and_diff(method):
    source = """
    let k = assume (Gamma 4. 0.25) in
    let y = lam k. solveode (RK4 {stepSize = 0.1}) (lam t. lam y. -k * y) 1. 1. in
    observe 0.3 (Gaussian (y k) 0.05);
    observe -0.35 (Gaussian (diff1A y k) 0.1);
    k
    """
    k = np.linspace(1e-3, 6, 4000)
    density = (
        stats.gamma.pdf(k, 4, scale=0.25)
        * stats.norm.pdf(0.3, np.exp(-k), 0.05)
        * stats.norm.pdf(0.35, np.exp(-k), 0.1)
    )
    assert agrees(posterior(source, method), float(k @ density / density.sum()), 0.16)


@quietly
@pytest.mark.parametrize("name", ["auto", "torchdiffeq"])
def test_nuts_on_a_simplex_and_a_moving_bound(name):
    source = """
    let ps = assume (Dirichlet [1., 1., 2.]) in
    observe [3, 0, 1] (Multinomial 4 ps);
    let top = assume (Gamma 6. 0.5) in
    (ps, assume (Uniform 0. top))
    """
    with rt.settings(engine=name):
        result = posterior(source, rt.NUTS(250, 100))
    assert near(result.mean[0], [0.5, 0.125, 0.375], 0.05)
    assert near(result.mean[1], 1.5, 0.35)


@quietly
def test_nuts_finds_the_mode_among_poor_ones_and_rejects_failed_solves():
    source = """
    let speed = assume (Uniform 0. 12.) in
    let blowUp = assume (Gaussian 0. 1.) in
    let ys = odeTrace (Dopri5 {}) (lam t. lam (x, v). (speed * v, -speed * x)) (1., 0.)
      (create 30 (lam i. 0.2 * int2float i)) in
    iteri (lam i. lam y. observe (cos (1.4 * int2float i)) (Gaussian y.0 0.2)) ys;
    solveode (Dopri5 {rtol = 1e-4}) (lam t. lam y. blowUp * y * y) 1. 1.;
    (speed, blowUp)
    """
    result = posterior(source, rt.NUTS(300, 150, chains=2))
    assert near(result.mean[0], 7, 0.01)
    assert result.quantile(1.0)[1] < 1.001
    assert near(result.mean[1], stats.truncnorm.mean(-np.inf, 1), 0.25)


@each(SMOOTH)
@pytest.mark.parametrize(
    ("model", "name"),
    [
        ("let coin = assume (Bernoulli 0.5) in if coin then 1. else 0.", "coin"),
        ("let path = assume (Wiener ()) in path 1.", "path"),
        (
            "if assume (Gaussian 0. 1.) > 0. then let extra = assume (Beta 1. 1.) in extra else 0.",
            "extra",
        ),
    ],
)
def test_gradient_methods_refuse_by_name(method, model, name):
    model = f"logWeight ({model})"
    with pytest.raises(rt.DpplError, match=f"`{name}`.*use `LightweightMCMC`"):
        posterior(model, method)


def kalman(ys):
    mean, variance, evidence = 0.0, 0.0, 0.0
    for y in ys:
        mean, variance = 0.8 * mean, 0.64 * variance + 1
        evidence += stats.norm.logpdf(y, mean, math.sqrt(variance + 0.25))
        gain = variance / (variance + 0.25)
        mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    return mean, evidence


STEP = "let x = assume (Gaussian (0.8 * x) 1.) in observe y (Gaussian x 0.5); HINT x"
# One series, written in ways that make particles part and meet differently.
SERIES = {
    "fold": f"foldl (lam x. lam y. {STEP}) 0. ys",
    "in both branches": (
        f"foldl (lam x. lam y. if assume (Bernoulli 0.3) then ({STEP}) else ({STEP})) 0. ys"
    ),
    "tail calls": (
        f"recursive let go = lam x. lam ys. match ys with [y] ++ ys then go ({STEP}) ys "
        f"else x in go 0. ys"
    ),
    "recursion": (
        f"recursive let go = lam n. if n < 0 then 0. else "
        f"let x = go (n - 1) in let y = get ys n in {STEP} in go (length ys - 1)"
    ),
    "a state of varying form": f"""
        type S in con Up : Float -> S in con Down : [Float] -> S in
        let level = lam s. switch s case Up x then x case Down xs then head xs end in
        level (foldl (lam s. lam y.
          let x = level s in let x = ({STEP}) in
          if x > 0. then Up x
      else Down (create (1 + assume (Binomial 2 0.5)) (lam. x))) (Up 0.) ys)""",
}


@each([rt.BPF(2000), rt.APF(2000)])
@pytest.mark.parametrize("hint", ["", "resample;"])
@pytest.mark.parametrize("form", SERIES)
def test_filters_against_a_kalman_filter(method, hint, form):
    ys = [round(2 * math.cos(0.3 * i), 2) for i in range(40)]
    result = posterior(f"let ys = {ys} in " + SERIES[form].replace("HINT", hint), method)
    mean, evidence = kalman(ys)
    assert near(result.mean, mean, 0.08)
    assert near(result.log_evidence, evidence, 0.9)


@quietly
@each([rt.BPF(8), rt.APF(3)])
@pytest.mark.parametrize("hint", ["", "resample;"])
def test_the_evidence_is_unbiased_for_few_particles(method, hint):
    m = module(f"""
    recursive let go = lam n. lam p.
      if n == 0 || assume (Bernoulli 0.2) then () else
        weight (if assume (Bernoulli p) then 2. else 0.); {hint} go (n - 1) p
    end
    let model = lam. go 3 (assume (Uniform 0. 1.))
    """)
    exact = integrate.quad(lambda p: 0.2 + 1.6 * p * (0.2 + 1.6 * p * (0.2 + 1.6 * p)), 0, 1)[0]
    estimates = np.exp([rt.infer(m.model, method).log_evidence for _ in range(700)])
    assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates)


def test_the_alive_filter_outlasts_the_bootstrap_and_knows_when_to_stop():
    source = (
        "iter (lam p. observe true (Bernoulli (if assume (Bernoulli p) then 1. "
        "else 0.))) [0.5, 0.001, 0.5, 0.0005]"
    )
    assert near(posterior(source, rt.APF(100)).log_evidence, math.log(0.25 * 5e-7), 0.8)
    message = failure(
        "infer (APF {particles = 10}) (lam. observe 2. (Uniform 0. (assume (Beta 1. 1.))))"
    )
    assert "alive filter cannot find live particles" in message


@each([rt.Importance(600), rt.LightweightMCMC(900)])
def test_nested_inference_is_normalised_on_its_own(method):
    source = """
    let p = assume (Uniform 0. 1.) in
    let inner = infer (Importance {particles = 200}) (lam.
      let heads = assume (Bernoulli p) in weight (if heads then 3. else 1.); heads) in
    (p, assume inner)
    """
    chance = integrate.quad(lambda p: 3 * p / (1 + 2 * p), 0, 1)[0]
    assert agrees(posterior(source, method), (0.5, chance), 0.47)


def test_posteriors_over_functions_distributions_and_trees():
    got = run("""
    type T in con Tip : () -> T in con Fork : (T, T) -> T in
    recursive let grow = lam. if assume (Bernoulli 0.25) then Fork (grow (), grow ()) else Tip () in
    recursive let tips = lam t. match t with Fork (a, b) then tips a + tips b else 1. in
    let things = infer (Importance {particles = 4000}) (lam.
      let a = assume (Gaussian 0. 1.) in
      observe 2. (Gaussian a 1.);
      recursive let times = lam n. if n == 0 then 0. else a + times (n - 1) in
      (times, Gaussian a 0.1, grow ())) in
    expectation (infer (Importance {particles = 4000}) (lam.
      let (times, d, tree) = assume things in (times 2, assume d, tips tree)))
    """)
    assert near(got, (2, 1, 1.5), 0.2)


@quietly
@each(
    [
        rt.Importance(50),
        rt.BPF(50),
        rt.APF(50),
        rt.TraceMCMC(50),
        rt.PIMH(10, particles=5),
        rt.NUTS(10, 10),
        rt.SVI(10, 10),
    ]
)
def test_a_seed_decides_the_result(method):
    m = module("let model = lam. let x = assume (Gaussian 0. 1.) in observe 1. (Gaussian x 1.); x")

    def samples(seed):
        pyro.set_rng_seed(seed)
        return rt.infer(m.model, method).samples

    assert samples(1) == samples(1) != samples(2)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (
            "observe 0. (Gaussian (assume (Gaussian 0. 1.)) 0.001)",
            rt.Importance(1000),
            "effective sample size is only",
        ),
        ("weight (assume (Gaussian -1.2 1.))", rt.Importance(20_000), "particles are dead"),
        (
            "\nassume (Gamma (assume (Gaussian 1. 1.)) 1.)",
            rt.Importance(1000),
            r"\d+ runs got weight 0 at test.dppl:2",
        ),
        ("logWeight (inf - inf * assume (Gaussian 0. 1.))", rt.BPF(100), "NaN or infinite"),
        (
            "let x = assume (Gaussian 0. 1.) in observe 1. (Gaussian (x * x) 1e-4); x",
            rt.TraceMCMC(300, chains=4),
            "R-hat",
        ),
    ],
)
def test_one_warning_says_what_to_try(model, method, message):
    with pytest.warns(rt.DpplWarning, match=message) as caught:
        posterior(model, method)
    assert len(caught) == 1
    assert any(advice in str(caught[0].message) for advice in ("try ", "narrow the priors"))


def test_a_sound_result_has_no_warning_and_full_diagnostics():
    with warnings.catch_warnings():
        warnings.simplefilter("error", rt.DpplWarning)
        result = posterior("assume (Gaussian 3. 2.)", rt.NUTS(300, 100, chains=2))
    assert (len(result.samples), result.divergences, result.log_evidence) == (600, 0, None)
    assert result.r_hat < 1.05
    assert near(result.log_weights.exp().sum(), 1)


@quietly
@each([rt.Importance(10), rt.BPF(10), rt.NaiveMCMC(10), rt.TraceMCMC(10)])
def test_impossible_evidence(method):
    result = posterior("observe 2 (Binomial 1 0.5); 1.", method)
    assert rt.is_degenerate(result)
    with pytest.raises(rt.DpplError, match="every run has weight 0"):
        rt.expectation(result)


def test_zero_particles():
    assert failure("\ninfer (BPF {particles = 0}) (lam. 1.)").startswith(
        "test.dppl:2: `particles` of `BPF`"
    )


@each([rt.BPF(300, resample="align"), rt.APF(300, resample="align")])
def test_a_filter_waits_for_the_weight_that_follows_a_branch(method):
    source = """
    let tilt = lam x. if x > 0. then logWeight (20. * x) else () in
    let x = assume (Gaussian 0. 1.) in
    tilt x; logWeight (if x > 0. then -20. * x else 0.); x
    """
    result = posterior(source, method)
    assert near(result.log_evidence, 0)
    assert len(set(result.samples)) == 300


def test_a_series_inside_a_branch_is_still_filtered():
    source = """
    let step = lam sd. lam. observe 0. (Gaussian (assume (Gaussian 0. sd)) 0.5) in
    let series = lam sd. iter (step sd) (create 60 (lam i. i)) in
    if assume (Bernoulli 0.5) then series 1. else series 1.02
    """
    exact = [60 * stats.norm.logpdf(0, 0, math.hypot(sd, 0.5)) for sd in (1, 1.02)]
    evidence = posterior(source, rt.BPF(8000)).log_evidence
    assert near(evidence, special.logsumexp(exact, b=0.5), 0.5)


def test_swapped_arguments_are_named():
    with pytest.raises(rt.DpplError, match="takes the model first"):
        rt.infer(rt.NUTS(), lambda: 1.0)
