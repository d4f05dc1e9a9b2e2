"""Random programs mean what the paper's rules say, and the suite that shows it can fail."""

import random

import pytest
from dppl_runtime.batching import frames, lanes, parts
from dppl_runtime.fused import drivers, kernel, ticks
from dppl_runtime.graphs import rules
from hypothesis import given, reject
from hypothesis import strategies as st

from dppl2pyro.lower import batching, body, py
from oracle.generator import Generator
from oracle.harness import Case, compare
from oracle.interpreter import Unusable

cases = st.randoms(use_true_random=True).map(lambda rng: Case(*Generator(rng).program()))


@given(cases)
def test_one_particle_a_batch_and_the_fused_engine_agree_with_the_oracle(case):
    try:
        compare(case)
    except Unusable:
        reject()


def _forget_captures(monkeypatch):
    monkeypatch.setattr(batching.Batching, "captured", frozenset())


def _reorder_effects(monkeypatch):
    monkeypatch.setattr(body, "py", type("Wrong", (), {**vars(py), "is_pure": lambda node: True}))


def _merge_out_of_order(monkeypatch):
    monkeypatch.setattr(parts, "joined", lambda given: (frames.joined(given)[0], None))


def _draw_again_on_replay(monkeypatch):
    monkeypatch.setattr(lanes.Lanes, "once", lambda self, effect, *arguments: effect(*arguments))


def _wrong_slope_in_kernels(monkeypatch):
    monkeypatch.setattr(rules, "partial", lambda graph, number, position: graph.one)
    monkeypatch.setattr(drivers, "ticks_of", ticks.Ticks)
    monkeypatch.setattr(kernel, "ticks_of", ticks.Ticks)
    monkeypatch.setattr(kernel, "native", drivers.native.__wrapped__)


@pytest.mark.parametrize(
    ("plant", "needs"),
    [
        (_forget_captures, ["lam"]),
        (_reorder_effects, ["assume"]),
        (_merge_out_of_order, ["assume"]),
        (_draw_again_on_replay, ["assume"]),
        (_wrong_slope_in_kernels, ["diff", "solveode"]),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, plant, needs):
    def is_caught(seed):
        case = Case(*Generator(random.Random(seed), solves=1 + ("solveode" in needs)).program())
        try:
            if all(word in case.text() for word in needs):
                compare(case)
        except Unusable:
            pass
        except (AssertionError, TypeError):  # a wrong result, or a crash
            return True
        return False

    plant(monkeypatch)
    # A forgotten capture shows in about one program of a thousand, so start with a known one.
    assert any(map(is_caught, [1096, *range(2000)]))
