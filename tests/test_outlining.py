"""Loops are traced once from a module's source, and never from a source that it no longer has."""

import importlib.util

import dppl_runtime as rt
import numpy as np
import pytest
from scipy import special, stats

from densities import nodes, potential_of
from support import module, near

pytestmark = pytest.mark.filterwarnings("error::dppl_runtime.DpplWarning")

SOURCE = """let model = lam ys : [Float].
  let mean = assume (Gaussian 0. 1.) in iter (lam y. observe y (Gaussian mean 2.)) ys; mean"""


@pytest.fixture
def imported(folder, cli):
    (folder / "m.dppl").write_text(SOURCE)
    cli("m.dppl", "-o", path := folder / "generated.py")
    spec = importlib.util.spec_from_file_location("generated", path)
    spec.loader.exec_module(found := importlib.util.module_from_spec(spec))
    return found.model, path


def test_an_imported_file_is_traced_once(imported):
    model, _ = imported
    small, large = (potential_of(lambda n=n: model(np.arange(n) / 7)) for n in (20, 2000))
    assert nodes(small) == nodes(large)


@pytest.mark.parametrize("edit", [lambda text: text.replace("mean, 2.0", "mean, 9.0"), str.upper])
def test_a_file_that_has_changed_since_its_import_is_not_believed(imported, edit):
    (model, path), ys = imported, np.arange(40) / 7
    path.write_text(edit(path.read_text()))
    exact = stats.norm.logpdf(0.3) + stats.norm.logpdf(ys, 0.3, 2).sum()
    assert near(potential_of(lambda: model(ys))(np.array([0.3]))[0], exact)


def test_a_link_stays_exact_through_a_helper_and_a_look_up():
    model = module("""let chance = lam a. lam x. sigmoid (a * x)
    let model = lam xs : [Float]. lam picks : [Int].
      let a = assume (Gaussian 0. 1.) in let chances = map (chance a) xs in
      iter (lam at. observe false (Bernoulli (get chances at))) picks; a""").model
    xs, picks = np.linspace(-90, 90, 30), np.arange(60) % 30
    exact = stats.norm.logpdf(2) + special.log_expit(-2 * xs[picks]).sum()
    assert near(potential_of(lambda: model(xs, picks))(np.array([2.0]))[0], exact)


def test_a_start_is_found_under_a_prior_that_overflows_the_likelihood():
    model = module("""let model = lam xs : [Float]. lam counts : [Int].
      let a = assume (Gaussian 0. 1e4) in let b = assume (Gaussian 0. 1e4) in
      iter (lam (x, n). observe n (Poisson (exp (a + b * x)))) (zip xs counts); (a, a + b)""").model
    xs, counts = np.arange(40) % 2.0, np.tile([20, 50], 20)
    fit = rt.infer(lambda: model(xs, counts), rt.NUTS(1000, 300))
    assert near(fit.mean, tuple(special.digamma([400, 1000]) - np.log(20)), 0.01)


def test_integers_beyond_the_floats_keep_their_digits():
    model = module("""let model = lam stamps : [Int]. let a = assume (Gaussian 0. 1.) in
      iter (lam n. observe (int2float (n - head stamps)) (Gaussian a 1.)) stamps; a""").model
    exact = stats.norm.logpdf(0.3) + stats.norm.logpdf(np.arange(20), 0.3).sum()
    potential = potential_of(lambda: model([2**60 + n for n in range(20)]))
    assert near(potential(np.array([0.3]))[0], exact)
