"""Random models that loop over data: nested, ragged, with gaps, look-ups, branches and folds."""

import numpy as np

HEAD = """let model = lam xs : [Float]. lam ys : [Float]. lam ks : [Int]. lam groups : [[Float]].
  lam table : [[Float]]. lam gaps : [Option Float].
  let a = assume (Gaussian 0. 1.) in let b = assume (Gaussian 0. 1.) in
"""
ROWS = 5


def data(rng):
    xs, ys = rng.normal(size=(2, ROWS)).tolist()
    ks = rng.integers(ROWS, size=ROWS).tolist()
    groups = [rng.normal(size=size).tolist() for size in rng.permutation([0, 1, 2, 3, 3])]
    gaps = [x if rng.random() < 0.6 else None for x in rng.normal(size=ROWS).tolist()]
    return xs, ys, ks, groups, rng.normal(size=(ROWS, ROWS)).tolist(), gaps


class Scope(dict):
    """The variables of each kind. `data` are floats that depend on no draw, `full` sequences have
    `ROWS` elements, and an `index` is below that."""

    def having(self, **names):
        return Scope({k: [*v, *([names[k]] if k in names else [])] for k, v in self.items()})


class Generator:
    def __init__(self, seed):
        self.rng, self.count = np.random.default_rng(seed), 0

    def program(self):
        scope = Scope(float=["a", "b"], data=[], index=[], full=["xs", "ys"], any=[])
        return HEAD + self.block(scope, 3, True, may_plate=True)

    def name(self):
        self.count += 1
        return f"v{self.count}"

    def one(self, options):
        chosen = options[self.rng.integers(len(options))]
        return chosen() if callable(chosen) else chosen

    def datum(self, scope):
        options = [f"({self.rng.normal():.2f})", *scope["data"], *scope["data"]]
        return self.one(options + [f"(int2float {index})" for index in scope["index"]])

    def index(self, scope):
        known = self.one([str(self.rng.integers(ROWS)), *scope["index"], *scope["index"]])
        return self.one([known, f"(get ks {known})", f"(modi ({known} + 2) {ROWS})"])

    def sequence(self, scope):
        whole = self.one(scope["full"])
        views = [whole, f"(tail {whole})", f"(reverse {whole})", f"(cons a {whole})"]
        views += [
            f"(subsequence {whole} {self.index(scope)} 2)",
            f"(get groups {self.index(scope)})",
        ]
        return self.one(views + scope["any"] * 3)

    def number(self, scope, depth):
        if depth <= 0:
            return self.one([*scope["float"], lambda: self.datum(scope)])

        def part(inner=scope):
            return self.number(inner, depth - 1)

        x, state = self.name(), self.name()
        inner = scope.having(float=x)
        return self.one(
            [
                lambda: f"({part()} {self.one('+-*')} {part()})",
                lambda: f"({self.one(['tanh', 'sin', 'absf'])} {part()})",
                lambda: f"(if {part()} < {self.datum(scope)} then {part()} else {part()})",
                lambda: f"(get {self.one(scope['full'])} {self.index(scope)})",
                lambda: f"(sum (map (lam {x}. {part(inner)}) {self.sequence(scope)}))",
                lambda: f"(dot (get table {self.index(scope)}) {self.one(scope['full'])})",
                lambda: (
                    f"(foldl (lam {state}. lam {x}. sin {part(inner.having(float=state))}) "
                    f"{part()} {self.sequence(scope)})"
                ),
            ]
        )

    def block(self, scope, depth, may_draw, may_plate=False):
        """Statements, and then a float."""
        lines = []
        for _ in range(self.rng.integers(1, 3 + depth // 2)):
            line, scope = self.statement(scope, depth, may_draw, may_plate)
            lines.append(line)
        return "\n".join([*lines, self.number(scope, 1)])

    def statement(self, scope, depth, may_draw, may_plate):
        v, x, y = self.name(), self.name(), self.name()

        def body(may_draw=may_draw, **names):
            return f"({self.block(scope.having(**names), depth - 1, may_draw)})"

        def normal():
            return f"(Gaussian {self.number(scope, 2)} (1. + absf {self.number(scope, 0)}))"

        full, datum = self.one(scope["full"]), self.datum(scope)
        options = [("", lambda: f"observe {datum} {normal()}")] * 2
        options += [("float", lambda: f"assume {normal()}")] * may_draw
        options += [
            ("full", lambda: f"mapi (lam {y}. lam {x}. {body(index=y, float=x)}) {full}"),
            ("full", lambda: f"map (lam ({x}, {y}). {body(data=x, index=y)}) (zip xs ks)"),
            ("full", lambda: f"map (lam {x}. {body(any=x)}) groups"),
            ("full", lambda: f"map (lam {x}. {body(full=x)}) table"),
            (
                "full",
                lambda: (
                    f"map (lam {y}. match {y} with Some {x} then {body(data=x)} else {body()}) gaps"
                ),
            ),
            ("any", lambda: f"map (lam {x}. {body(float=x)}) {self.sequence(scope)}"),
            ("any", lambda: f"create {self.index(scope)} (lam {y}. {body(index=y)})"),
            ("float", lambda: f"if {datum} < 0.2 then {body()} else {body()}"),
            ("float", lambda: f"if {self.number(scope, 1)} < 0.2 then {body(False)} else a"),
            (
                "float",
                lambda: (
                    f"foldl (lam {y}. lam {x}. {self.one([f'{y} + ', '', 'tanh '])}"
                    f"({self.block(scope.having(float=x).having(float=y), depth - 1, may_draw)})) "
                    f"{self.number(scope, 0)} {self.sequence(scope)}"
                ),
            ),
        ] * (depth > 0)
        options += [("full", lambda: f"plate (lam {x}. {body(False, data=x)}) ys")] * may_plate
        kind, text = options[self.rng.integers(len(options))]
        return f"let {v if kind else '_'} = {text()} in", scope.having(**{kind: v})
