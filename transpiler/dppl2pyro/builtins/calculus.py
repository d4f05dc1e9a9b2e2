"""The rows for derivatives and differential equations."""

from dppl2pyro.builtins.rows import Does, group, row
from dppl2pyro.methods import ODE

_HEAVY = Does.WORK | Does.FAIL
_FROM = "(Float -> nest -> nest) -> (FloatP, nest)"
_TOTAL = "(nest -> nest2) -> nest -> nest -> nest2"
_SCALAR = "(Float -> nest) -> Float -> nest"

# fmt: off
CALCULUS = {
    **group(
        "Derivatives",
        row("diffA", _TOTAL, "rt.diff", "`diffA f x dx`: the derivative of an analytic `f` at "
            "`x`, in the direction `dx`", _HEAVY, "diffA"),
        row("diffP", _TOTAL, "rt.diff", "the same for a piecewise `f`", _HEAVY, "diffP"),
        row("diff", _TOTAL, "rt.diff", "`diffP`", _HEAVY, "diffP"),
        row("diff1A", _SCALAR, "rt.diff", "`diffA f x 1.`", _HEAVY, "diffA"),
        row("diff1P", _SCALAR, "rt.diff", "`diffP f x 1.`", _HEAVY, "diffP"),
    ),
    **group(
        "Differential equations",
        row("solve", "((Float, nest) -> nest) -> nest -> FloatP -> nest", "rt.solve",
            "`solve f y0 t1`: `y(t1)`, by RK4 with step 0.01", _HEAVY, "ode"),
        row("solveode", "(Float -> nest -> nest) -> a -> FloatP -> a", "rt.solveode",
            "`solveode METHOD f y0 t1`; from `(t0, y0)` it returns `(t1, y1)`", _HEAVY, "ode", ODE),
        row("odeTrace", "(Float -> nest -> nest) -> nest -> [FloatP] -> [nest]", "rt.ode_trace",
            "`odeTrace METHOD f y0 ts`: the states at the rising times `ts`", _HEAVY, "ode",
            ODE),
        row("solveUntil", f"{_FROM} -> FloatP -> (Float -> nest -> FloatP) -> (FloatP, nest)",
            "rt.solve_until", "`solveUntil METHOD f (t0, y0) t1 g`: `(t, y)` where `g t y` first "
            "changes sign, or else at `t1`", _HEAVY, "ode", ODE),
        row("odeJumps", f"{_FROM} -> [(FloatP, nest -> nest)] -> [FloatP] -> [nest]",
            "rt.ode_jumps", "`odeJumps METHOD f (t0, y0) jumps ts`: the states at `ts`; each "
            "`(time, h)` replaces the state `y` by `h y`", _HEAVY, "ode", ODE),
    ),
    **group(
        "Tables and roots",
        row("interpolate", "[FloatP] -> [nest] -> FloatP -> nest", "rt.interpolate",
            "`interpolate ts ys t`: the line through the points, and constant beyond their ends",
            Does.FAIL, "table"),
        row("findRoot", "(Float -> FloatP) -> FloatP -> FloatP -> FloatP", "rt.find_root",
            "`findRoot f lo hi`: a zero of `f`, whose sign differs at the ends", _HEAVY, "root"),
        row("solveRoot", "(nest -> nest) -> nest -> nest", "rt.solve_root",
            "`solveRoot f guess`: a zero of `f` near the guess", _HEAVY, "root"),
    ),
}
# fmt: on
