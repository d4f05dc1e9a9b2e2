"""The paper's evaluation rules on plain floats, with tagged dual numbers for `diff`.

It walks the generator's own trees, so it does not even share the parser with the compiler.
"""

import math
import operator
import random
from dataclasses import dataclass
from itertools import count


class Meaningless(Exception):
    """The program did what the checker promises that no accepted program does."""


class Unusable(Exception):
    """The run says nothing: it takes too long, or its numbers overflow."""


@dataclass(frozen=True)
class Dual:
    tag: int  # a later `diff` has a higher tag, and wraps the duals of earlier ones
    analytic: bool
    value: object
    slope: object


def _split(x, outer):
    return (x.value, x.slope) if isinstance(x, Dual) and x.tag == outer.tag else (x, 0.0)


def _outermost(*xs):
    return max((x for x in xs if isinstance(x, Dual)), key=lambda x: x.tag, default=None)


def binary(plain, rule):
    def operation(a, b):
        outer = _outermost(a, b)
        if outer is None:
            return plain(a, b)
        (x, dx), (y, dy) = _split(a, outer), _split(b, outer)
        return Dual(outer.tag, outer.analytic, operation(x, y), rule(x, dx, y, dy))

    return operation


def unary(plain, derivative):
    def operation(a):
        if not isinstance(a, Dual):
            return plain(a)
        return Dual(a.tag, a.analytic, operation(a.value), mul(derivative(a.value), a.slope))

    return operation


add = binary(operator.add, lambda x, dx, y, dy: add(dx, dy))
sub = binary(operator.sub, lambda x, dx, y, dy: sub(dx, dy))
mul = binary(operator.mul, lambda x, dx, y, dy: add(mul(dx, y), mul(x, dy)))
_div = binary(operator.truediv, lambda x, dx, y, dy: _div(sub(dx, mul(_div(x, y), dy)), y))
sin = unary(math.sin, lambda x: cos(x))
cos = unary(math.cos, lambda x: sub(0.0, sin(x)))
tanh = unary(math.tanh, lambda x: sub(1.0, mul(tanh(x), tanh(x))))
exp = unary(math.exp, lambda x: exp(x))
_log = unary(math.log, lambda x: _div(1.0, x))
_sqrt = unary(math.sqrt, lambda x: _div(0.5, _sqrt(x)))


def primal(x):
    return primal(x.value) if isinstance(x, Dual) else x


def has_analytic_tag(x):
    return isinstance(x, Dual) and (x.analytic or has_analytic_tag(x.value))


def branch_on(x):
    if has_analytic_tag(x):
        raise Meaningless("an analytic derivative reached a branch")
    return primal(x)


def constant(x, where):
    if isinstance(x, Dual):
        raise Meaningless(f"a derivative reached {where}")
    return x


def _truncated(a, b):
    return int(math.copysign(abs(a) // abs(b), a * b))


PRIMITIVES = {
    "+": add,
    "-": sub,
    "*": mul,
    "/": lambda a, b: 0.0 if primal(b) == 0 else _div(a, b),
    "<": lambda a, b: branch_on(a) < branch_on(b),
    ">=": lambda a, b: branch_on(a) >= branch_on(b),
    "==": lambda a, b: branch_on(a) == branch_on(b),
    "negf": lambda a: mul(-1.0, a),
    "sin": sin,
    "cos": cos,
    "tanh": tanh,
    "exp": exp,
    "log": lambda a: 0.0 if primal(a) <= 0 else _log(a),
    "sqrt": lambda a: 0.0 if primal(a) <= 0 else _sqrt(a),
    "absf": lambda a: mul(-1.0, a) if branch_on(a) < 0 else a,
    "maxf": lambda a, b: a if branch_on(a) > branch_on(b) else b,
    "minf": lambda a, b: a if branch_on(a) < branch_on(b) else b,
    "floorfi": lambda a: math.floor(branch_on(a)),
    "int2float": float,
    "divi": _truncated,
    "modi": lambda a, b: a - b * _truncated(a, b),
    "not": operator.not_,
    "length": len,
    "cons": lambda x, xs: [x, *xs],
    "snoc": lambda xs, x: [*xs, x],
    "concat": operator.add,
    "reverse": lambda xs: xs[::-1],
    "get": operator.getitem,
    "set": lambda xs, i, x: [*xs[:i], x, *xs[i + 1 :]],
    "create": lambda n, f: [f(i) for i in range(n)],
    "map": lambda f, xs: [f(x) for x in xs],
    "plate": lambda f, xs: [f(x) for x in xs],
    "mapi": lambda f, xs: [f(i)(x) for i, x in enumerate(xs)],
    "zipWith": lambda f, xs, ys: [f(x)(y) for x, y in zip(xs, ys)],
    "iter": lambda f, xs: [f(x) for x in xs] and () or (),
    "foldl": lambda f, acc, xs: _fold(lambda acc, x: f(acc)(x), acc, xs),
    "foldr": lambda f, acc, xs: _fold(lambda acc, x: f(x)(acc), acc, xs[::-1]),
    "wiener": lambda t: math.sin(constant(t, "a Wiener path")),
}
PRIMITIVES |= {"addf": add, "mulf": mul, "subf": sub}


def _fold(step, acc, xs):
    for x in xs:
        acc = step(acc, x)
    return acc


def nest_map(f, *nests):
    if isinstance(nests[0], tuple):
        return tuple(nest_map(f, *parts) for parts in zip(*nests))
    return f(*nests)


def quantile(name, parameters, normal, uniform):
    """A draw from a particle's next two random numbers. Works on arrays too."""
    match name, parameters:
        case "Gaussian", (mu, sigma):
            return mu + sigma * normal
        case "Bernoulli", (p,):
            return uniform < p
        case "UniformDiscrete", (low, high):
            return low + (uniform * (high - low + 1)) // 1
    raise ValueError(name)


class Run:
    """One run. With `jitter`, inexact results are disturbed, to expose fragile programs."""

    def __init__(self, noise=(), jitter=0.0, by_differences=False):
        self.noise, self.log_weight, self.sites = iter(noise), 0.0, 0
        self.jitter, self.rng, self.by_differences = jitter, random.Random(0), by_differences
        self.tags, self.fuel, self.deterministic = count(), 30_000, 0

    def inexact(self, x):
        if not isinstance(primal(x), float):
            return x
        if not abs(primal(x)) < 1e12:
            raise Unusable
        return add(x, self.jitter * self.rng.uniform(-1, 1) * (1 + abs(primal(x))))

    def effect(self):
        self.sites += 1
        if self.deterministic:
            raise Meaningless("a function under `diff` or `solve` is random")

    def value(self, node, env):
        self.fuel -= 1
        if self.fuel < 0:
            raise Unusable
        kind, *parts = node
        return getattr(self, f"_{kind}")(env, *parts)

    def _literal(self, env, value):
        return value

    def _var(self, env, name):
        return env[name]

    def _lam(self, env, pattern, annotation, body):
        return lambda argument: self.value(body, {**env, **match(pattern, argument)})

    def _apply(self, env, function, *arguments):
        result = self.value(function, env)
        for argument in arguments:
            result = result(self.value(argument, env))
        return result

    def _let(self, env, pattern, annotation, value, body):
        return self.value(body, {**env, **match(pattern, self.value(value, env))})

    def _recursive(self, env, functions, body):
        env = dict(env)
        env.update({name: self.value(function, env) for name, function in functions})
        return self.value(body, env)

    def _then(self, env, first, second):
        self.value(first, env)
        return self.value(second, env)

    def _if(self, env, test, then, otherwise):
        return self.value(then if self.value(test, env) else otherwise, env)

    def _and(self, env, left, right):
        return self.value(left, env) and self.value(right, env)

    def _or(self, env, left, right):
        return self.value(left, env) or self.value(right, env)

    def _switch(self, env, subject, *arms):
        value = self.value(subject, env)
        for pattern, body in arms:
            if (bound := match(pattern, value)) is not None:
                return self.value(body, {**env, **bound})
        raise Meaningless("no pattern matches")

    def _tuple(self, env, *items):
        return tuple(self.value(item, env) for item in items)

    def _sequence(self, env, *items):
        return [self.value(item, env) for item in items]

    def _record(self, env, *fields):
        return {label: self.value(item, env) for label, item in fields}

    def _update(self, env, record, label, item):
        return {**self.value(record, env), label: self.value(item, env)}

    def _project(self, env, record, label):
        return self.value(record, env)[label]

    def _construct(self, env, name, payload):
        return {"constructor": name, "value": self.value(payload, env)}

    def _primitive(self, env, name, *arguments):
        values = [self.value(argument, env) for argument in arguments]
        if any(type(value) is int and abs(value) > 2**50 for value in values):
            raise Unusable
        try:
            result = PRIMITIVES[name](*values)
        except (OverflowError, ZeroDivisionError):
            raise Unusable from None
        if isinstance(result, list) and len(result) > 300:
            raise Unusable
        return (
            self.inexact(result)
            if name in ("sin", "cos", "tanh", "exp", "log", "sqrt", "/", "*")
            else result
        )

    def _builtin(self, env, name, arity):
        def curried(given):
            return (
                PRIMITIVES[name](*given) if len(given) == arity else lambda x: curried([*given, x])
            )

        return curried([])

    def _assume(self, env, name, *parameters):
        values = [constant(self.value(p, env), "a distribution") for p in parameters]
        self.effect()
        try:
            draw = quantile(name, values, *next(self.noise))
        except StopIteration:
            raise Unusable from None
        return int(draw) if name == "UniformDiscrete" else draw

    def _observe(self, env, x, mu, sigma):
        x, mu, sigma = (constant(self.value(p, env), "an observation") for p in (x, mu, sigma))
        self.effect()
        self.log_weight += -0.5 * ((x - mu) / sigma) ** 2 - math.log(sigma * math.sqrt(2 * math.pi))
        return ()

    def _weight(self, env, r):
        r = constant(self.value(r, env), "a weight")
        self.effect()
        self.log_weight += math.log(r) if r > 0 else -math.inf
        return ()

    def _diff(self, env, kind, function, point, direction):
        f, x, dx = (self.value(part, env) for part in (function, point, direction))
        self.deterministic += 1
        if self.by_differences and kind == "A" and self.deterministic == 1:
            up, down = (f(nest_map(lambda a, b, h=h: a + h * b, x, dx)) for h in (1e-5, -1e-5))
            result = nest_map(lambda a, b: (a - b) / 2e-5, up, down)
        else:
            seed = Dual(next(self.tags), kind == "A", 0, 0)
            y = f(nest_map(lambda a, b: Dual(seed.tag, seed.analytic, a, b), x, dx))
            result = nest_map(lambda a: self.inexact(_split(a, seed)[1]), y)
        self.deterministic -= 1
        return result

    def _solve(self, env, method, step, function, start, end):
        f, y, end = (self.value(part, env) for part in (function, start, end))
        self.deterministic += 1
        steps = max(math.ceil(abs(branch_on(end)) / step - 1e-9), isinstance(end, Dual))
        signed = math.copysign(step, primal(end))
        for index in range(steps):
            t = index * signed
            y = runge_kutta(method, f, t, y, sub(end, t) if index == steps - 1 else signed)
        self.deterministic -= 1
        return nest_map(self.inexact, y)


def runge_kutta(method, f, t, y, h):
    def moved(*terms):
        result = y
        for weight, slope in terms:
            result = nest_map(lambda a, k, w=weight: add(a, mul(mul(w, h), k)), result, slope)
        return result

    k1 = f(t)(y)
    if method == "EF":
        return moved((1.0, k1))
    k2 = f(add(t, mul(1 / 3, h)))(moved((1 / 3, k1)))
    k3 = f(add(t, mul(2 / 3, h)))(moved((-1 / 3, k1), (1.0, k2)))
    k4 = f(add(t, h))(moved((1.0, k1), (-1.0, k2), (1.0, k3)))
    return moved((1 / 8, k1), (3 / 8, k2), (3 / 8, k3), (1 / 8, k4))


def match(pattern, value):
    """The variables that the pattern binds, or None if it does not match."""
    kind, *parts = pattern
    if kind in ("name", "any"):
        return dict.fromkeys(parts, value)
    if kind == "literal":
        return {} if value == parts[0] else None
    if kind == "either":
        first = match(parts[0], value)
        return match(parts[1], value) if first is None else first
    if kind == "construct":
        return match(parts[1], value["value"]) if value["constructor"] == parts[0] else None
    if kind == "record":
        pairs = [(part, value[label]) for label, part in parts]
    elif kind == "first":
        pairs = value and [(parts[0], value[0]), (parts[1], value[1:])] or None
    elif kind == "last":
        pairs = value and [(parts[0], value[:-1]), (parts[1], value[-1])] or None
    else:
        pairs = list(zip(parts, value)) if len(parts) == len(value) else None
    found = [match(*pair) for pair in pairs or ()]
    return None if pairs is None or None in found else {k: v for f in found for k, v in f.items()}
