"""`findRoot` and `solveRoot`. They search on bare values, and attach derivatives afterwards."""

import math
from collections.abc import Callable, Sequence
from itertools import product

from dppl_runtime.batching.batch import unwrap
from dppl_runtime.context import context, nested
from dppl_runtime.diff import as_scope, diff
from dppl_runtime.graphs.derivatives import factor_at, solved
from dppl_runtime.graphs.linear import Solver, attached, factored
from dppl_runtime.graphs.tracing import Trace
from dppl_runtime.solvers.control import EPSILON, any_of, greater, lesser, magnitude
from dppl_runtime.solvers.hazards import required
from dppl_runtime.values import ops
from dppl_runtime.values.kinds import Number, SomeNumber, Truth, Value
from dppl_runtime.values.nests import Outline, flatten, leaves_like, unflatten
from dppl_runtime.values.ops import div, negation, select

_Numbers = list[Number]
_Entries = dict[tuple[int, int], Number]  # of a Jacobian, by row and column
_MOST_ROUNDS = 400.0
_POLE = 1e-3  # of the values at the ends: what is left at a change of sign that is no zero
_NEARBY, _GROWTH = 1e-3, 3.0  # a part of the bracket, and the least growth of a value within it
_EXACT, _NOISY = 1e-11, 1e-7  # Newton steps that end the search; the second if nothing helps more
_ROUNDING = 16 * EPSILON  # of the terms of an equation
_DESCENT, _LEAST_DAMPING = 1e-4, 1e-10
_SINGULAR = 1e13  # a condition number


class _Equations:
    """`f` on flat lists of numbers, run as it is."""

    def __init__(self, f: Callable[[Value], Value], outline: Outline, size: int) -> None:
        self.f, self.outline, self.size = f, outline, size

    def _flat(self, *x: Number) -> _Numbers:
        result = self.f(unflatten(self.outline, x))
        return leaves_like(self.outline, result, "the argument and the result of a function")

    def residual(self, x: _Numbers) -> _Numbers:
        return context.lanes.in_place(self._flat, tuple(x)) if context.lanes else self._flat(*x)

    def solver(self, x: _Numbers) -> tuple[Solver, _Entries]:
        """With the Jacobian, and its entries."""
        units = [[float(i == j) for i in range(self.size)] for j in range(self.size)]
        columns = [diff(self.residual, x, unit) for unit in units]
        entries = {
            (i, j): ops.detach(columns[j][i]) for i, j in product(range(self.size), repeat=2)
        }
        return factored(self.size, tuple(entries), list(entries.values())), entries

    def repeat(
        self, body: Callable[[_Numbers], tuple[Truth, _Numbers]], carried: _Numbers
    ) -> _Numbers:
        going: Truth = True
        while ops.anywhere(unwrap(going)):
            again, following = body(carried)
            carried = [select(going, ops.detach(a), b) for a, b in zip(following, carried)]
            going = going & again
        return carried

    def attached(self, root: _Numbers) -> _Numbers:
        return attached(self.residual, root, lambda: self.solver(root)[0])


class _Traced(_Equations):
    """`f` as a graph, for a search that becomes a loop of the trace."""

    def __init__(
        self, trace: Trace, f: Callable[[Value], Value], outline: Outline, size: int
    ) -> None:
        super().__init__(f, outline, size)
        with trace.inner() as inner:
            inner.finds_switches = False
            inputs = [inner.input(place) for place in range(size)]
            results = inner.scope(self._flat, tuple(inputs))
            self.function = inner.closed(inputs, results)
            self.fault = inner.closed(inputs, inner.symbols([inner.fault]))
        self.trace, self.captured = trace, list(map(trace.symbol, inner.captured))

    def residual(self, x: _Numbers) -> _Numbers:
        assert isinstance(context.trace, Trace)
        return context.trace.inlined(self.function, x + self.captured)

    def solver(self, x: _Numbers) -> tuple[Solver, _Entries]:
        trace = context.trace
        assert isinstance(trace, Trace)
        factor = factor_at(trace.graph, self.function, trace.nodes(x + self.captured))
        _, entries, (_, pattern) = trace.graph.nodes[factor]

        def solve(right: Sequence[Number]) -> _Numbers:
            return trace.symbols(solved(trace.graph, factor, trace.nodes(right)))

        return solve, dict(zip(pattern, trace.symbols(entries)))

    def repeat(
        self, body: Callable[[_Numbers], tuple[Truth, _Numbers]], carried: _Numbers
    ) -> _Numbers:
        return self.trace.loop(body, carried, is_flat=True)

    def attached(self, root: _Numbers) -> _Numbers:
        trace = self.trace
        trace.fail_if(trace.inlined(self.fault, root + self.captured)[0])
        node = trace.graph.add("implicit", *trace.nodes(root + self.captured), detail=self.function)
        return trace.symbols(trace.graph.parts(node, self.size))


def _equations(f: Callable[[Value], Value], outline: Outline, size: int) -> _Equations:
    if isinstance(context.trace, Trace):
        return _Traced(context.trace, f, outline, size)
    return _Equations(f, outline, size)


def _result(equations: _Equations, root: _Numbers, name: str) -> _Numbers:
    if context.trace:
        return equations.attached(root)
    moving = equations.attached(root)
    is_regular: Truth = True
    for x in moving if moving is not root else ():
        is_regular = is_regular & ops.is_finite(x)
    return required(
        is_regular, f"the root of `{name}` has no derivative: its Jacobian is singular", moving
    )


def find_root(f: Callable[[Value], Value], low: Number, high: Number) -> SomeNumber:
    """A zero of `f` between two points at which its sign differs."""
    with nested("findRoot"):
        return as_scope(_bracketed, f, ops.detach(low), ops.detach(high))


def _bracketed(f: Callable[[Value], Value], low: Number, high: Number) -> Number:
    """Chandrupatla (1997): inverse quadratic interpolation where that is safe, or else halving."""
    equations = _equations(f, None, 1)
    at_low, at_high = (ops.detach(equations.residual([x])[0]) for x in (low, high))
    differs: Truth = (at_low <= 0.0) & (at_high >= 0.0) | (at_low >= 0.0) & (at_high <= 0.0)
    differs = differs & ops.is_finite(high - low)
    (low,) = required(differs, "`findRoot` needs finite ends, at which the signs differ", [low])
    floor = 1e-40 * magnitude(high - low)

    def narrowed(carried: _Numbers) -> tuple[Truth, _Numbers]:
        rounds, share, a, at_a, b, at_b = carried
        x = a + share * (b - a)
        at_x = ops.detach(equations.residual([x])[0])
        is_same = (at_x < 0.0) == (at_a < 0.0)
        c, at_c = select(is_same, a, b), select(is_same, at_a, at_b)
        b, at_b = select(is_same, b, a), select(is_same, at_b, at_a)
        place, rise = div(x - b, c - b), div(at_x - at_b, at_c - at_b)
        is_safe = (rise * rise < place) & ((1.0 - rise) * (1.0 - rise) < 1.0 - place)
        share = div(at_x, at_b - at_x) * div(at_c, at_b - at_c)
        share = share + div(c - x, b - x) * div(at_x, at_c - at_x) * div(at_b, at_c - at_b)
        least = div(EPSILON * magnitude(x) + floor, magnitude(b - x))
        share = lesser(1.0 - least, greater(least, select(is_safe, share, 0.5)))
        goes_on = (least < 0.5) & (magnitude(at_x) > 0.0) & (rounds < _MOST_ROUNDS)
        return goes_on, [rounds + 1.0, share, x, at_x, b, at_b]

    first = select(at_low == 0.0, 0.0, select(at_high == 0.0, 1.0, 0.5))
    *_, a, at_a, b, at_b = equations.repeat(narrowed, [0.0, first, low, at_low, high, at_high])
    root, left = (
        select(magnitude(at_b) < magnitude(at_a), b, a),
        lesser(magnitude(at_a), magnitude(at_b)),
    )
    ends = [select(ops.is_finite(x), magnitude(x), 1.0) for x in (at_low, at_high)]
    # A huge end would excuse any jump. So the value also has to grow on the way out from the root.
    reach = _NEARBY * magnitude(high - low)
    nearby = root + select(root < select(root == a, b, a), -reach, reach)
    nearby = greater(lesser(low, high), lesser(greater(low, high), nearby))
    is_level = _GROWTH * left > magnitude(ops.detach(equations.residual([nearby])[0]))
    is_jump = (
        is_level & (magnitude(nearby - root) > 0.5 * reach) & (left > _ROUNDING * lesser(*ends))
    )
    is_zero = (left <= _POLE * greater(*ends)) & negation(is_jump)
    reason = "`findRoot` found a jump, a pole or a NaN, and no zero"
    return _result(equations, required(is_zero, reason, [root]), "findRoot")[0]


def solve_root(f: Callable[[Value], Value], guess: Value) -> Value:
    """A zero of `f`, from nests to nests of the same form, near the guess."""
    with nested("solveRoot"):
        return as_scope(_near, f, guess)


def _largest(numbers: Sequence[Number]) -> Number:
    """In magnitude; NaN if one is."""
    result: Number = 0.0
    for x in numbers:
        size = magnitude(x)
        result = select((size <= result) | negation(result >= 0.0), result, size)
    return result


def _near(f: Callable[[Value], Value], guess: Number) -> Number:
    """Newton's method. A step is halved until the residual falls.

    Each equation is measured against its own terms, and each unknown against its own size, so that
    a large one hides nothing of the others.
    """
    leaves, outline = flatten(guess)
    if not (size := len(leaves)):
        return guess
    equations, start = _equations(f, outline, size), list(map(ops.detach, leaves))

    def improved(carried: _Numbers) -> tuple[Truth, _Numbers]:
        rounds, damping, norm, _, was_singular, was_near, *rest = carried
        x, step, units = rest[:size], rest[size : 2 * size], rest[2 * size :]
        trial = [a + damping * b for a, b in zip(x, step)]
        values = list(map(ops.detach, equations.residual(trial)))
        is_better = _largest(list(map(div, values, units))) <= (1.0 - _DESCENT * damping) * norm
        solve, jacobian = equations.solver(trial)
        following, sizes = solve([-value for value in values]), list(map(magnitude, trial))
        felt = _felt(solve, jacobian, sizes)
        is_exact = _is_within(following, [_EXACT * a + _ROUNDING * b for a, b in zip(sizes, felt)])
        is_exact = is_better & is_exact
        is_noise = negation(is_better) | (rounds >= _MOST_ROUNDS)
        is_found = is_exact | is_noise & (was_near != 0.0)
        # The guess is the only measure of an unknown whose root is 0.
        near = [_NOISY * (a + lesser(1.0, magnitude(b))) for a, b in zip(sizes, start)]
        is_near = _is_within(following, [a + 64 * _ROUNDING * b for a, b in zip(near, felt)])
        is_singular = is_better & negation(_condition(solve, jacobian, sizes, felt) < _SINGULAR)
        is_stuck = is_better & negation(ops.is_finite(_largest(following)))
        goes_on = (
            negation(is_found | is_stuck) & (damping > _LEAST_DAMPING) & (rounds < _MOST_ROUNDS)
        )
        terms = _terms(jacobian, [a + magnitude(b) for a, b in zip(sizes, following)])
        terms = [select(term > 0.0, term, math.inf) for term in terms]
        trial = [select(is_exact, a + b, a) for a, b in zip(trial, following)]
        return goes_on, [
            rounds + 1.0,
            select(is_better, 1.0, 0.5 * damping),
            select(is_better, _largest(list(map(div, values, terms))), norm),
            select(is_found, 1.0, 0.0),
            select(is_better, select(is_singular, 1.0, 0.0), was_singular),
            select(is_better, select(is_near, 1.0, 0.0), was_near),
            *[select(is_better, a, b) for a, b in zip(trial + following + terms, rest)],
        ]

    _, _, _, found, singular, _, *rest = equations.repeat(
        improved, [0.0, 1.0, math.inf, 0.0, 0.0, 0.0, *start, *[0.0] * size, *[1.0] * size]
    )
    reason = (
        "`solveRoot` meets a singular Jacobian (is an equation redundant, or the guess at a turn?)"
    )
    root = required(singular == 0.0, reason, rest[:size])
    root = required(found != 0.0, "`solveRoot` finds no root near its guess", root)
    return unflatten(outline, _result(equations, root, "solveRoot"))


def _is_within(steps: _Numbers, bounds: _Numbers) -> Truth:
    is_out = [negation(magnitude(step) <= bound) for step, bound in zip(steps, bounds)]
    return negation(any_of(is_out)) & ops.is_finite(_largest(bounds))


def _terms(jacobian: _Entries, sizes: _Numbers) -> _Numbers:
    """How large the terms of each equation are, if the unknowns have these sizes."""
    terms: _Numbers = [0.0] * len(sizes)
    for (row, column), entry in jacobian.items():
        terms[row] = terms[row] + magnitude(entry) * sizes[column]
    return terms


def _felt(solve: Solver, jacobian: _Entries, sizes: _Numbers) -> _Numbers:
    """Roughly how far each unknown would move, if each equation were off by its terms."""
    probe = [x * math.cos(1.0 + 2.4 * row) for row, x in enumerate(_terms(jacobian, sizes))]
    return list(map(magnitude, solve(probe)))


def _condition(solve: Solver, jacobian: _Entries, sizes: _Numbers, felt: _Numbers) -> Number:
    """An estimate that the units of the unknowns and of the equations do not change.

    An unknown near 0 gets a size from the others, but none that its equations would not feel.
    """
    lent = 1e-5 * _largest(sizes)
    scales = [a + lesser(lent, b) for a, b in zip(sizes, felt)]
    scales = [select(x > 0.0, x, select(lent > 0.0, lent, 1.0)) for x in scales]
    return _largest(list(map(div, _felt(solve, jacobian, scales), scales)))
