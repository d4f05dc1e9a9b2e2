"""A random ODE gives SciPy's result in any units, at any offset, from any start and to any end."""

import math
import random
import warnings
from itertools import pairwise

import dppl_runtime as rt
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from support import module, numbers

TIMES = [0.7, 3.0, 6.5, 10.0]
SHARP = [1e-6, 1e-3]  # levels of half saturation that make a system stiff
NAMES = ["a", "b", "c", "d"]
# With these, a slope is both CoreDPPL and Python.
IN_PYTHON = {**vars(math), "absf": abs, "gate": lambda x: float(x > 0)}


def random_input(rng):
    """Of the time. It is over by 10."""
    at, width = round(rng.uniform(1, 8), 2), rng.choice([0.01, 0.1, 0.5])
    x = f"((t - {at}) / {width})"
    return rng.choice(
        [
            f"exp (-{x} * {x}) / {width}",
            f"gate (exp (-{x} * {x}) - 0.5) / {width}",
            f"(tanh ({x} + 1.) - tanh ({x} - 1.)) / {width}",
            f"1. / (1. + {x} * {x} * {x} * {x}) / {width}",
            f"gate (1. - absf ({x})) / {width}",
            f"gate (10. - t) * (1. + sin ({at} * t))",
            "t * t * t * t * t * t * exp (-2. * t)",
        ]
    )


def random_flow(rng, source, other):
    """Out of a state, and 0 when that is."""
    rate, half = round(rng.uniform(0.2, 3), 2), rng.choice([*SHARP, 0.5])
    return f"{rate} * " + rng.choice(
        [
            source,
            source,
            f"{source} / ({half} + {source})",
            f"{source} * {other}",
            f"{source} * {source} / (0.3 + {source} * {source})",
            f"{source} * gate (t - {rate})",
            f"{source} * exp (-4. * ({other} - 0.5) * ({other} - 0.5))",
        ]
    )


def random_system(rng):
    """Compartments, most of which start empty. The last one may go through a trough instead."""
    names = NAMES[: rng.randint(1, len(NAMES))]
    slopes, start = dict.fromkeys(names, "0."), [rng.choice([0.0, 0.0, 1.0, 2.5]) for _ in names]
    if has_trough := rng.random() < 0.25:
        slopes[names.pop()] = f"{rng.choice([2.0, 8.0, 20.0])} * sin (-0.2 * pi * t) * TROUGH"
        start[-1] = 1.0
    for place, name in enumerate(names):
        flow, target = random_flow(rng, name, rng.choice(names)), rng.choice([*names, None])
        slopes[name] += f" - {flow}"
        if target not in (name, None):
            slopes[target] += f" + {flow}"
        if not place or rng.random() < 0.2:
            slopes[name] += f" + {random_input(rng)}"
    return (
        {name: slope.replace("TROUGH", name) for name, slope in slopes.items()},
        start,
        has_trough,
    )


def by_scipy(slopes, start, has_trough):
    """The states at the times, and the peak of each."""
    code = compile(f"[{', '.join(slopes.values())}]", "slopes", "eval")

    def slope(t, y):
        return eval(
            code, IN_PYTHON, dict(zip(slopes, np.maximum(y, 0.0)), t=t)
        )  # stays off the poles

    atol = [1e-13] * (len(start) - 1) + [1e-80 if has_trough else 1e-13]
    states, peaks = [start], np.abs(start)
    for span in pairwise([0.0, *TIMES]):
        found = solve_ivp(slope, span, states[-1], "LSODA", rtol=1e-11, atol=atol, max_step=4e-3)
        assume(found.success and np.isfinite(found.y).all())  # it may give up at a switch
        states.append(found.y[:, -1])
        peaks = np.maximum(peaks, np.abs(found.y).max(1))
    return np.array(states[1:]), peaks


def in_any_units(slopes, method):
    """One program, and so one kernel, for all changes."""
    own = "".join(
        f"let {name} = get y {i} / get units {i} - get offsets {i} in "
        for i, name in enumerate(slopes)
    )
    changes = ", ".join(f"get units {i} / second * ({x})" for i, x in enumerate(slopes.values()))
    return module(f"""
    let gate = lam x. if x > 0. then 1. else 0.
    let states = lam units : [Float]. lam offsets : [Float]. lam second. lam t0. lam y0. lam times.
      let slope = lam clock. lam y. let t = (clock - t0) / second in {own}[{changes}] in
      odeJumps ({method} {{}}) slope (t0, y0) [] times
    """).states


def check(seed, engine):
    rng = random.Random(seed)
    slopes, start, has_trough = system = random_system(rng)
    (expected, peaks), size = by_scipy(*system), len(start)
    method = rng.choice(["Dopri5", "Stiff"])
    if engine != "fused" and any(f"({half} +" in str(slopes) for half in SHARP):
        method = "Stiff"  # `Dopri5` would take minutes to give up there
    states = in_any_units(slopes, method)
    plain = {"units": [1.0] * size, "offsets": [0.0] * size, "second": 1.0, "t0": 0.0, "end": []}
    offsets = [rng.choice([-1, 1]) * 10 ** rng.uniform(0, 5) for _ in range(size)]
    changes = [
        {
            "units": [10 ** rng.uniform(-12, 12) for _ in start],
            "second": 10 ** rng.uniform(-12, 12),
        },
        # A trough that is below the rounding of an offset is not in the numbers at all.
        {"offsets": [*offsets[:-1], 0.0 if has_trough else offsets[-1]]},
        {"t0": rng.choice([-1, 1]) * 10 ** rng.uniform(0, 6)},
        {"end": [10 ** rng.uniform(1.1, 3 if has_trough or method == "Dopri5" else 6)]},
    ]
    for change in changes if engine == "fused" else [rng.choice(changes[:3])]:
        units, offsets, second, t0, end = {**plain, **change}.values()
        y0 = [unit * (y + offset) for unit, y, offset in zip(units, start, offsets)]
        times = [t0 + second * t for t in [*TIMES, *end]]
        with rt.settings(engine=engine), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rt.DpplWarning)
            try:
                found = states(units, offsets, second, t0, y0, times)
            except rt.DpplError as error:
                assert method == "Dopri5" and "too stiff" in str(error), (slopes, start, change)
                continue
        found = numbers(found).reshape(-1, size)[: len(TIMES)] / units - offsets
        is_doubted = any("digits" in str(warning.message) for warning in caught)
        assert has_trough or not is_doubted, (slopes, start, method, change)
        allowed = (2e-4 if has_trough else 1e-5) * peaks + 1e-11 * np.abs(offsets) + 1e-12
        is_right = np.abs(found - expected) <= allowed
        assert is_doubted or is_right.all(), (slopes, start, method, change, found - expected)


@settings(max_examples=max(10, settings().max_examples // 20))
@given(st.integers(0, 2**32))
def test_no_change_of_coordinates_changes_a_result(seed):
    check(seed, "fused")


@settings(max_examples=max(3, settings().max_examples // 200))
@given(st.integers(0, 2**32))
def test_nor_on_the_reference_engine(seed):
    check(seed, "torchdiffeq")
