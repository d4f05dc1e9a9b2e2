"""Random well-typed programs, built from the type that they are to have.

The generator keeps track of modifiers and effects, so the checker has to accept what it makes.
A `reckless` one sometimes ignores them, and the checker then has to reject what has no meaning.
"""

from dataclasses import dataclass, field, replace

A, P, N = range(3)
FLOAT, INT, BOOL, UNIT, SHAPE = "Float", "Int", "Bool", "()", "Shape"
PAIR = ("tuple", FLOAT, FLOAT)
# Few names, so that they shadow each other; among them some that Python or the emitter also use.
NAMES = ["x", "y", "z", "x'", "x_2", "f", "i", "len", "lambda", "step", "value", "item", "a", "rt"]


@dataclass(frozen=True)
class Place:
    """What an expression may use, and the lowest modifier that its floats may have."""

    depth: int
    level: int = N
    random: bool = True
    variables: dict = field(default_factory=dict)  # name: (type, level)
    operators: int = 0  # `diff` and `solve` around here

    def inner(self, **changes):
        return replace(self, depth=self.depth - 1, **changes)

    def needing(self, level):
        return self.inner(level=max(level, self.level))

    def having(self, bound, level):
        return replace(self, variables=self.variables | {k: (t, level) for k, t in bound.items()})


def holds_function(type):
    return isinstance(type, tuple) and (type[0] == "->" or any(map(holds_function, type[1:])))


def written(type, level):
    match type:
        case "Float":
            return f"Float{'APN'[level]}"
        case "tuple", a, b:
            return f"({written(a, level)}, {written(b, level)})"
        case "record", a, b:
            return f"{{p : {written(a, level)}, q : {written(b, level)}}}"
        case "sequence", a:
            return f"[{written(a, level)}]"
        case "->", a, b, random:
            return f"({written(a, level)} -> {'Rnd ' * random}({written(b, level)}))"
    return type


def literal(value):
    return ("literal", value)


def primitive(name, *arguments):
    return ("primitive", name, *arguments)


class Generator:
    def __init__(self, rng, reckless=False, solves=1.0):
        self.rng, self.reckless, self.solves = rng, reckless, solves

    def chance(self, p):
        return self.rng.randrange(100) >= 100 * (1 - p)

    def weighted(self, options):
        ticket = self.rng.randrange(sum(weight for weight, _ in options))
        for weight, option in options:
            if (ticket := ticket - weight) < 0:
                return option

    def program(self, random=True):
        """A tree, and how many of its outermost `let`s may be declarations."""
        place, lets = Place(self.rng.choice([3, 4, 4, 5]), random=False), []
        declared = self.rng.randrange(3)
        for index in range(declared + self.rng.randrange(4)):
            place = replace(place, random=random and index >= declared)
            *let, place = self.binding(
                place, [FLOAT, FLOAT, self.type(2, True), self.function_type()]
            )
            lets.append(let)
        tree = self.expr(self.type(2, False), replace(place, random=random))
        for let in reversed(lets):
            tree = ("let", *let, tree)
        return tree, 0 if self.reckless else declared

    def type(self, depth=1, functions=True):
        kinds = [(6, FLOAT), (2, INT), (1, BOOL), (1, SHAPE)]
        kinds += [(2, "tuple"), (2, "sequence"), (1, "record"), (2 * functions, "->")] * (depth > 0)
        kind = self.weighted(kinds)
        if kind == "->":
            return self.function_type(depth - 1)
        count = {"tuple": 2, "record": 2, "sequence": 1}.get(kind)
        return (kind, *[self.type(depth - 1, functions) for _ in range(count)]) if count else kind

    def function_type(self, depth=1):
        return (
            "->",
            UNIT if self.chance(0.15) else self.type(depth),
            self.type(depth),
            self.chance(0.3),
        )

    def pattern(self, type, taken=()):
        """A pattern that always matches, and what it binds."""
        if type[0] in ("tuple", "record") and self.chance(0.5):
            first, bound = self.pattern(type[1], taken)
            second, more = self.pattern(type[2], [*taken, *bound])
            parts = (first, second) if type[0] == "tuple" else (("p", first), ("q", second))
            return (type[0], *parts), bound | more
        if self.chance(0.07):
            return ("any",), {}
        name = self.rng.choice([name for name in NAMES if name not in taken])
        return ("name", name), {name: type}

    def annotation(self, type, level):
        return written(type, level) if self.chance(0.25) else None

    def binding(self, place, types):
        type, level = self.rng.choice(types), self.rng.choice([N, N, P, A, place.level])
        value = self.expr(type, place.inner(level=level))
        pattern, bound = self.pattern(type)
        return pattern, self.annotation(type, level), value, place.having(bound, level)

    def lam(self, parameters, result, place, levels=None):
        if not parameters:
            return self.expr(result, place)
        level, *levels = levels or [place.level] * len(parameters)
        pattern, bound = self.pattern(parameters[0])
        body = self.lam(parameters[1:], result, place.having(bound, level), levels)
        return ("lam", pattern, self.annotation(parameters[0], level), body)

    def usable(self, place, type, level):
        if self.reckless and self.chance(0.4):
            return True
        return level == place.level if holds_function(type) else level >= place.level

    def expr(self, type, place):
        if self.reckless and self.chance(0.03):
            place = replace(place, random=True)
        names = [
            k
            for k, (t, level) in place.variables.items()
            if t == type and self.usable(place, t, level)
        ]
        if names and self.chance(0.85 if place.depth <= 0 else 0.15):
            return ("var", self.rng.choice(names))
        if place.depth <= 0:
            return self.introduce(type, place)
        options = [
            (4, self.introduce),
            (3, self.let),
            (2, self.branch),
            (1, self.switch),
            (3, self.call),
        ]
        options += [
            (1, self.project),
            (1, self.fold),
            (1, self.recursion),
            (2 * place.random, self.then),
        ]
        options += {
            FLOAT: [(9, self.arithmetic)],
            INT: [(7, self.integer)],
            BOOL: [(12, self.test)],
        }.get(type, [])
        if type[0] == "sequence":
            options.append((9, self.sequence))
        if type in (FLOAT, INT, BOOL) and place.random:
            options.append((5, self.draw))
        if type in (FLOAT, PAIR) and place.operators < 3:
            options += [
                (2 + 2 * self.reckless, self.diff),
                (int(self.chance(0.5 * self.solves)), self.solve),
            ]
        return self.weighted(options)(type, place)

    def introduce(self, type, place):
        match type:
            case "Float":
                if place.random and self.chance(0.4):
                    return ("assume", "Gaussian", literal(0.0), literal(1.0))
                return literal(self.rng.choice([1.0, 0.5, -0.3, 0.0, 2.0, 1.7, -1.1]))
            case "Int":
                return literal(self.rng.choice([1, 0, 2, 3, -2]))
            case "Bool":
                return (
                    ("assume", "Bernoulli", literal(0.5))
                    if place.random
                    else literal(self.chance(0.5))
                )
            case "()":
                return ("tuple",)
            case "Shape":
                name = self.rng.choice(["Dot", "Line", "Link"][: 2 + (place.depth > 0)])
                payload = {"Dot": UNIT, "Line": FLOAT, "Link": ("tuple", FLOAT, SHAPE)}[name]
                return ("construct", name, self.expr(payload, place.inner()))
            case "tuple", a, b:
                return ("tuple", self.expr(a, place.inner()), self.expr(b, place.inner()))
            case "record", a, b:
                if place.depth > 0 and self.chance(0.3):
                    return (
                        "update",
                        self.expr(type, place.inner()),
                        "q",
                        self.expr(b, place.inner()),
                    )
                fields = [("p", a), ("q", b)][:: self.rng.choice([1, -1])]
                return ("record", *[(label, self.expr(t, place.inner())) for label, t in fields])
            case "sequence", a:
                return (
                    "sequence",
                    *[self.expr(a, place.inner()) for _ in range(self.rng.randrange(4))],
                )
            case "->", "Float", "Float", _ if self.chance(0.3):
                unary = ("builtin", self.rng.choice(["sin", "tanh"]), 1)
                return (
                    unary
                    if self.chance(0.5)
                    else ("apply", ("builtin", "mulf", 2), self.expr(FLOAT, place.inner()))
                )
        return self.lam([type[1]], type[2], place.inner(random=type[3]))

    def let(self, type, place):
        *let, inside = self.binding(place, [self.type(), self.function_type(), type])
        return ("let", *let, self.expr(type, inside.inner()))

    def branch(self, type, place):
        return (
            "if",
            self.expr(BOOL, place.inner()),
            *[self.expr(type, place.inner()) for _ in "ab"],
        )

    def switch(self, type, place):
        element = self.type(0)
        subject = self.rng.choice([SHAPE, ("sequence", element), INT])
        (x, first), anything = self.pattern(FLOAT if subject == SHAPE else element), (("any",), {})
        rest, second = self.pattern(subject, list(first))
        if subject == SHAPE:
            link = ("construct", "Link", ("tuple", x, rest))
            either = (
                "either",
                ("construct", "Line", x),
                ("construct", "Link", ("tuple", x, ("any",))),
            )
            arms = [(link, first | second), (either, first), anything][self.rng.randrange(2) :]
        elif subject == INT:
            arms = [(("either", literal(0), literal(2)), {}), (literal(1), {}), (rest, second)]
        else:
            ends = ("first", x, rest) if self.chance(0.5) else ("last", rest, x)
            arms = [(("sequence", x), first), (ends, first | second), anything][
                self.rng.randrange(2) :
            ]
        cases = [
            (p, self.expr(type, place.having(bound, place.level).inner())) for p, bound in arms
        ]
        return ("switch", self.expr(subject, place.inner()), *cases)

    def call(self, type, place):
        candidates = []
        for name, (function, level) in place.variables.items():
            parameters, fits = (
                [],
                self.reckless
                or level == place.level
                or level > place.level
                and not holds_function(type),
            )
            while (
                fits and function[0] == "->" and (place.random or not function[3] or self.reckless)
            ):
                parameters, function = [*parameters, function[1]], function[2]
                candidates += [(name, parameters, level)] * (function == type)
        if candidates and self.chance(0.85):
            name, parameters, level = self.rng.choice(candidates)
            return (
                "apply",
                ("var", name),
                *[self.expr(p, place.inner(level=level)) for p in parameters],
            )
        parameters, function = [self.type() for _ in range(self.rng.choice([1, 2]))], type
        for parameter in reversed(parameters):
            function = ("->", parameter, function, place.random and self.chance(0.5))
        return ("apply", *[self.expr(t, place.inner()) for t in [function, *parameters]])

    def project(self, type, place):
        kind = self.rng.choice(["tuple", "record", "sequence"])
        if kind != "sequence":
            whole = self.expr((kind, type, self.type(0)), place.inner())
            return ("project", whole, 0 if kind == "tuple" else "p")
        items = primitive(
            "cons", self.expr(type, place.inner()), self.expr((kind, type), place.inner())
        )
        return (
            "let",
            ("name", "all'"),
            None,
            items,
            primitive("get", ("var", "all'"), self.index(place)),
        )

    def index(self, place, count=("primitive", "length", ("var", "all'"))):
        # The index is evaluated first, so that nothing in it can shadow `all'`.
        n = self.expr(INT, place.inner())
        return (
            "let",
            ("name", "n'"),
            None,
            n,
            primitive("modi", primitive("*", ("var", "n'"), ("var", "n'")), count),
        )

    def fold(self, type, place):
        element, name = self.type(0), self.rng.choice(["foldl", "foldl", "foldr"])
        step = self.lam([type, element][:: 1 if name == "foldl" else -1], type, place.inner())
        if type == element == FLOAT and self.chance(0.2):
            step = ("builtin", self.rng.choice(["addf", "subf"]), 2)
        return primitive(
            name,
            step,
            self.expr(type, place.inner()),
            self.expr(("sequence", element), place.inner()),
        )

    def recursion(self, type, place):
        names = ["go", "og"][: self.rng.choice([1, 1, 2])]
        state, bound = self.pattern(type)
        inside, functions = place.having(bound, place.level).inner(), []
        for name, other in zip(names, reversed(names)):
            again = (
                "apply",
                ("var", other),
                primitive("-", ("var", "n"), literal(1)),
                self.expr(type, inside),
            )
            if self.chance(0.35):
                pattern, more = self.pattern(type)
                again = (
                    "let",
                    pattern,
                    None,
                    again,
                    self.expr(type, inside.having(more, place.level)),
                )
            done = primitive("<", ("var", "n"), literal(1))
            done = ("or", done, self.expr(BOOL, inside.inner())) if self.chance(0.4) else done
            body = ("if", done, self.expr(type, inside.inner()), again)
            functions.append((name, ("lam", ("name", "n"), None, ("lam", state, None, body))))
        start = (
            "apply",
            ("var", "go"),
            self.index(place, literal(5)),
            self.expr(type, place.inner()),
        )
        return ("recursive", functions, start)

    def then(self, type, place):
        return ("then", self.effect(place.inner()), self.expr(type, place.inner()))

    def effect(self, place):
        kind, fixed = self.rng.randrange(5 if place.depth > 0 else 3), place.needing(N)
        if kind < 2:
            return ("observe", self.expr(FLOAT, fixed), self.expr(FLOAT, fixed), self.scale(fixed))
        if kind == 2:
            return ("weight", primitive("+", literal(1.5), self.expr(FLOAT, fixed)))
        if kind == 3:
            return ("if", self.expr(BOOL, place.inner()), self.effect(place.inner()), ("tuple",))
        pattern, bound = self.pattern(FLOAT)
        body = ("lam", pattern, None, self.effect(place.having(bound, N).inner()))
        return primitive("iter", body, self.expr(("sequence", FLOAT), fixed))

    def scale(self, place):
        return primitive("+", literal(1.5), primitive("sin", self.expr(FLOAT, place.inner())))

    def draw(self, type, place):
        fixed = place.needing(N)
        if type == FLOAT:
            return ("assume", "Gaussian", self.expr(FLOAT, fixed), self.scale(fixed))
        if type == BOOL:
            return ("assume", "Bernoulli", primitive("/", self.scale(fixed), literal(3.0)))
        return ("assume", "UniformDiscrete", literal(0), literal(self.rng.choice([1, 3])))

    def arithmetic(self, type, place):
        names = [
            "+",
            "+",
            "-",
            "*",
            "*",
            "/",
            "addf",
            "negf",
            "sin",
            "cos",
            "tanh",
            "exp",
            "log",
            "sqrt",
        ]
        name = self.rng.choice(
            [*names, "absf", "maxf", "minf", "int2float", *["wiener"] * 4 * self.reckless]
        )
        if name == "int2float":
            return primitive(name, self.expr(INT, place.inner()))
        inside = place.needing({"absf": P, "maxf": P, "minf": P, "wiener": N}.get(name, A))
        count = 2 if name in ("+", "-", "*", "/", "addf", "maxf", "minf") else 1
        return primitive(name, *[self.expr(FLOAT, inside) for _ in range(count)])

    def integer(self, type, place):
        name = self.rng.choice(["+", "-", "*", "divi", "modi", "length", "floorfi"])
        if name == "length":
            return primitive(name, self.expr(("sequence", self.type(0)), place.inner()))
        if name == "floorfi":
            return primitive(name, self.expr(FLOAT, place.inner(level=P)))
        right = (
            literal(self.rng.choice([2, -3]))
            if name in ("divi", "modi")
            else self.expr(INT, place.inner())
        )
        return primitive(name, self.expr(INT, place.inner()), right)

    def test(self, type, place):
        name = self.rng.choice(["<", "<", ">=", "==", "and", "or", "not"])
        if name in ("and", "or"):
            return (name, self.expr(BOOL, place.inner()), self.expr(BOOL, place.inner()))
        if name == "not":
            return primitive(name, self.expr(BOOL, place.inner()))
        operand = INT if name == "==" or self.chance(0.2) else FLOAT
        return primitive(name, *[self.expr(operand, place.inner(level=P)) for _ in "ab"])

    def sequence(self, type, place):
        inner, element, other = place.inner(), type[1], self.type(0)
        others = ("sequence", other)
        forms = {
            "cons": [element, type],
            "snoc": [type, element],
            "concat": [type, type],
            "reverse": [type],
            "map": [[other], others],
            "mapi": [[INT, other], others],
            "zipWith": [[other, other], others, others],
            "create": [None, [INT]],
        }
        name = self.rng.choice(list(forms))
        arguments = [
            self.index(place, literal(4))
            if part is None
            else self.lam(part, element, inner)
            if isinstance(part, list)
            else self.expr(part, inner)
            for part in forms[name]
        ]
        return primitive(name, *arguments)

    def diff(self, type, place):
        kind, domain = self.rng.choice([A, P]), self.rng.choice([FLOAT, FLOAT, PAIR])
        # What the function captures must suit the place; only its own argument may be lower.
        visible = {k: v for k, v in place.variables.items() if v[1] >= place.level or self.reckless}
        inside = place.inner(
            level=min(kind, place.level),
            random=False,
            variables=visible,
            operators=place.operators + 1,
        )
        function = self.lam([domain], type, inside, [kind])
        point = self.expr(domain, place.needing(kind))
        return ("diff", "AP"[kind], function, point, self.expr(domain, place.inner()))

    def solve(self, type, place):
        time = max(P, place.level)
        inside = place.inner(random=False, operators=place.operators + 2)
        function = self.lam([FLOAT, type], type, inside, [time, place.level])
        end = (
            primitive("sin", self.expr(FLOAT, place.needing(time)))
            if self.chance(0.5)
            else literal(0.7)
        )
        method, step = self.rng.choice([("EF", 0.3), ("RK4", 0.6)])
        return ("solve", method, step, function, self.expr(type, place.inner()), end)
