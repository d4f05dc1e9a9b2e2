"""Warnings of a running program name the line that they are about."""

import warnings

import dppl_runtime as rt
import pytest
from dppl_runtime.errors import current_line

from support import module, run


def test_each_partial_operation_knows_its_own_line(monkeypatch):
    seen = []
    for name in ("div", "log", "sqrt", "pow", "pdf_gaussian"):
        monkeypatch.setattr(rt, name, lambda *_, n=name: seen.append((n, current_line())) or 1.0)
    module("""let f = lam x.
      log (
        sqrt x
        + pow x
          (pdfGaussian 0. 1. x))
      * (x / x)
      + head (map log [x])""").f(2.0)
    lines = [("sqrt", 3), ("pdf_gaussian", 5), ("pow", 4), ("log", 2), ("div", 6), ("log", 7)]
    assert seen == [(name, f"test.dppl:{line}") for name, line in lines]


@pytest.mark.parametrize(
    "call", ["zip xs ys", "zipWith addi xs ys", "(zip xs) ys", "head (map (zipWith addi xs) [ys])"]
)
def test_pairing_unequal_lengths_warns_once(call):
    source = f"let f = lam xs. lam ys.\n length ({call})\nmexpr map (f [1, 2]) [[1], [1, 2, 3]]"
    with pytest.warns(rt.DpplWarning, match="test.dppl:2: sequences of 2 and 1") as caught:
        assert run(source) == [1, 2]
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("zip xs (tail xs)", "test.dppl"),
        ("zipWith subi (cons 0 xs) xs", "test.dppl"),
        ("let later = snoc xs 0 in zip later xs", "test.dppl"),
        ("zip xs [1]", "test.mc"),
    ],
)
def test_a_shift_is_quiet_and_so_is_miking(call, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(f"mexpr let xs = [1, 2] in length ({call})", name) in (1, 2)
