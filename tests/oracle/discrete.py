"""Random models with a few discrete draws, as `.dppl` text and as the list of all their runs.

Every expression is an integer from 0 to 2. Nothing here uses the compiler or the runtime.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

VALUES = 27


@dataclass(frozen=True)
class Expression:
    text: str
    runs: Any  # from the variables' values to a list of (value, chance, weight)


def _certain(text, value):
    return Expression(text, lambda env: [(value(env), 1.0, 1.0)])


def _then(runs, continuation):
    """Runs with the same value and weight are merged, which keeps the list short."""
    chances = defaultdict(float)
    for value, chance, weight in runs:
        for result, p, w in continuation(value):
            chances[result, round(weight * w, 12)] += chance * p
    return [(value, chance, weight) for (value, weight), chance in chances.items()]


class Models:
    def __init__(self, rng):
        self.rng, self.count = rng, 0

    def model(self):
        """Its result tells of its first two draws too, as the digits of a number in base 3."""
        a, b, rest = self.draw(0, []), self.draw(0, ["a"]), self.expression(4, ["a", "b"])

        def runs_after(i, j):
            return [(9 * i + 3 * j + k, p, w) for k, p, w in rest.runs({"a": i, "b": j})]

        return Expression(
            f"let a = {a.text} in\nlet b = {b.text} in\n9 * a + 3 * b + {rest.text}",
            lambda _: _then(a.runs({}), lambda i: _then(b.runs({"a": i}), partial(runs_after, i))),
        )

    def name(self):
        self.count += 1
        return f"x{self.count}"

    def expression(self, depth, names):
        if depth <= 0:
            return self.rng.choice([self.sum, self.draw])(depth, names)
        kinds = [self.let, self.let, self.branch, self.branch, self.call, self.loop, self.recursion]
        kinds += [self.observe, self.observe, self.weigh, self.resample]
        return self.rng.choice(kinds)(depth - 1, names)

    def table(self, names, choices):
        """A number that depends on a variable."""
        name, values = self.rng.choice(names or [None]), self.rng.choices(choices, k=3)
        if name is None:
            return str(values[0]), lambda env: values[0]
        return f"(get {values} {name})", lambda env: values[env[name]]

    def sum(self, depth, names):
        a, b = self.rng.choices(names, k=2)
        return _certain(f"(modi ({a} + {b} + 1) 3)", lambda env: (env[a] + env[b] + 1) % 3)

    def draw(self, depth, names):
        text, p = self.table(names, [0.15, 0.4, 0.6, 0.85])
        top, high = self.table(names, [1, 2])
        source, masses = self.rng.choice(
            [
                (f"if assume (Bernoulli {text}) then 1 else 0", lambda e: [1 - p(e), p(e)]),
                (f"assume (Binomial 2 {text})", lambda e: _binomial(p(e))),
                (
                    f"assume (UniformDiscrete 0 {top})",
                    lambda e: [1 / (high(e) + 1)] * (high(e) + 1),
                ),
                (
                    f"assume (Categorical [0.5 * {text}, 0.5, 0.5 - 0.5 * {text}])",
                    lambda e: [p(e) / 2, 0.5, 0.5 - p(e) / 2],
                ),
            ]
        )
        return Expression(f"({source})", lambda e: [(k, m, 1.0) for k, m in enumerate(masses(e))])

    def let(self, depth, names):
        name, first = self.name(), self.expression(depth - 1, names)
        body = self.expression(depth, [*names, name])
        return Expression(
            f"(let {name} = {first.text} in\n{body.text})",
            lambda env: _then(first.runs(env), lambda value: body.runs({**env, name: value})),
        )

    def branch(self, depth, names):
        name, value = self.rng.choice(names), self.rng.randrange(2)
        then, otherwise = self.expression(depth, names), self.expression(depth, names)
        return Expression(
            f"(if {name} == {value} then {then.text} else {otherwise.text})",
            lambda env: (then if env[name] == value else otherwise).runs(env),
        )

    def _after(self, statement, weight, depth, names):
        rest = self.expression(depth, names)
        return Expression(
            f"({statement};\n{rest.text})",
            lambda env: [(value, chance, weight(env) * w) for value, chance, w in rest.runs(env)],
        )

    def observe(self, depth, names):
        (text, p), seen = self.table(names, [0.25, 0.5, 0.7]), self.rng.randrange(3)
        statement = f"observe {seen} (Binomial 2 {text})"
        return self._after(statement, lambda env: _binomial(p(env))[seen], depth, names)

    def weigh(self, depth, names):
        text, weight = self.table(names, [0.0, 0.4, 1.0, 2.5])
        return self._after(f"weight {text}", weight, depth, names)

    def resample(self, depth, names):
        return self._after("resample", lambda env: 1.0, depth, names)

    def _function(self, depth, names):
        name = self.name()
        body = self.observe(depth - 1, [*names, name, name])
        return name, body.text, lambda env: lambda value: body.runs({**env, name: value})

    def call(self, depth, names):
        (name, body, step), start = self._function(depth, names), self.rng.choice(names)
        return Expression(
            f"(let f{name} = lam {name}. {body} in f{name} (f{name} {start}))",
            lambda env: _then(step(env)(env[start]), step(env)),
        )

    def loop(self, depth, names):
        (name, body, step), start = self._function(depth - 1, names), self.rng.choice(names)
        return Expression(
            f"(foldl (lam {name}. lam i. {body}) {start} [1, 2, 3])",
            lambda env: _then(_then(step(env)(env[start]), step(env)), step(env)),
        )

    def recursion(self, depth, names):
        """It goes on with a chance of 0.6, up to three times."""
        (name, body, step), start = self._function(depth - 1, names), self.rng.choice(names)

        def runs(env, left, value):
            if not left:
                return [(value, 1.0, 1.0)]
            onward = _then(step(env)(value), lambda value: runs(env, left - 1, value))
            return [(value, 0.4, 1.0), *[(v, 0.6 * chance, w) for v, chance, w in onward]]

        return Expression(
            f"(recursive let go{name} = lam n. lam {name}. if n == 0 || assume (Bernoulli 0.4) "
            f"then {name} else go{name} (n - 1) {body} in go{name} 3 {start})",
            lambda env: runs(env, 3, env[start]),
        )


def _binomial(p):
    return [math.comb(2, k) * p**k * (1 - p) ** (2 - k) for k in range(3)]


def exact(model):
    """Each value's mass, not normalised, and the mean weight as a share of the highest."""
    runs = model.runs({})
    masses = [sum(p * w for value, p, w in runs if value == k) for k in range(VALUES)]
    return masses, sum(masses) / (max(w for _, _, w in runs) or 1)
