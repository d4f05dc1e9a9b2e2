"""Random programs around `plate`, which the interpreter takes for `map`.

A vectorised plate draws in another order, so here all draws of a run have the same noise. They
still differ, by their parameters.
"""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pyro
import torch

from dppl2pyro.compiler import translate
from oracle import harness
from oracle.generator import BOOL, FLOAT, SHAPE, UNIT, Generator, N, Place, primitive
from oracle.interpreter import Run, Unusable, quantile

NOISES = [(0.7, 0.45), (-1.2, 0.7)]
_BOUND = {"u": FLOAT, "b": BOOL, "shape": SHAPE, "us": ("sequence", FLOAT)}
_VARIED = ("tuple", ("tuple", FLOAT, BOOL), ("tuple", SHAPE, ("sequence", FLOAT)))
_PATTERN = (
    "tuple",
    ("tuple", ("name", "u"), ("name", "b")),
    ("tuple", ("name", "shape"), ("name", "us")),
)


class PlateGenerator(Generator):
    def plate(self, result, place):
        element = self.type(2, False) if self.chance(0.3) else _VARIED
        count = self.rng.choice([1, 3, 4, 5])
        items = [self.expr(element, replace(place, depth=1)) for _ in range(count)]
        pattern, bound = (_PATTERN, _BOUND) if element == _VARIED else self.pattern(element)
        inside = place.having(bound, place.level)
        body = ("tuple",) if result == UNIT else self.expr(result, inside.inner())
        if place.random and place.depth > 0:
            body = ("then", self.effect(inside.inner()), body)
        return primitive("plate", ("lam", pattern, None, body), ("sequence", *items))

    def program(self, random=True):
        tree = self.plate(self.rng.choice([UNIT, FLOAT, self.type(2, False)]), Place(5))
        return tree, 0

    def sequence(self, type, place):
        if place.depth > 1 and self.chance(0.3):
            return self.plate(type[1], place)
        tree = super().sequence(type, place)
        return primitive("plate", *tree[2:]) if tree[1] == "map" else tree

    def effect(self, place):
        lists = [k for k, v in place.variables.items() if v[0][0] == "sequence" and v[1] == N]
        if not (lists and place.depth > 0 and self.chance(0.7)):
            return super().effect(place)
        name = self.rng.choice(lists)
        pattern, bound = self.pattern(place.variables[name][0][1])
        body = ("lam", pattern, None, self.effect(place.having(bound, N).inner()))
        return ("let", ("any",), None, primitive("plate", body, ("var", name)), ("tuple",))

    def expr(self, type, place):
        """Prefers the elements, so that they go different ways."""
        names = [k for k, v in place.variables.items() if v[0] == type and self.usable(place, *v)]
        if names and self.chance(0.5):
            return ("var", self.rng.choice(names))
        return super().expr(type, place)


class _SameNoise(pyro.poutine.messenger.Messenger):
    def __init__(self, noise):
        self.noise = noise

    def _pyro_sample(self, site):
        if not site["is_observed"] and not pyro.poutine.util.site_is_subsample(site):
            source = getattr(site["fn"], "_source", site["fn"])
            parameters = [harness.plain(p) for p in source._parameters]
            draw = quantile(type(source).__name__, parameters, *self.noise)
            site["value"] = torch.tensor(np.array(draw, float)).expand(site["fn"].batch_shape)


def interpreted(tree, noise, jitter=0.0):
    run = Run(itertools.repeat(noise), jitter=jitter)
    return run.value(tree, {}), run.log_weight


def compare_vectorised(case):
    main = translate(harness.checked(case.text())).module().main
    for noise in NOISES:
        wanted = interpreted(case.tree, noise)
        for jitter in (1e-13, -1e-13):
            if not harness.close(interpreted(case.tree, noise, jitter), wanted, 1e-8):
                raise Unusable
        with pyro.poutine.trace() as tracer, _SameNoise(noise), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*elements are paired")
            value = harness.as_plain(main())
        weight = tracer.trace.log_prob_sum(lambda _, site: site["is_observed"])
        got = value, float(weight)
        assert harness.close(got, wanted, 1e-6), f"vectorised: {got}, not {wanted}"
