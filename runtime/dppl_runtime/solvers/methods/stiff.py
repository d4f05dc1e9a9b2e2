"""Rodas5P (Steinebach, 2023): a Rosenbrock pair of orders 5 and 4, L-stable and stiffly accurate.

Each stage solves a linear system with the same matrix, so there is no Newton iteration:

    (I - γ h ∂f/∂y) uᵢ = f(t + cᵢ h, y + γ h Σ aᵢⱼ uⱼ) + γ Σ cᵢⱼ uⱼ + dᵢ h ∂f/∂t
"""

from dppl_runtime.solvers.methods.base import Adaptive, System, Trial, Vector
from dppl_runtime.values.kinds import Number

# fmt: off
_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0)
_DRIFTS = (_GAMMA, -2 * _GAMMA, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
           0.0, 0.0, 0.0)
_LAST = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946)
_ROWS = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _LAST,
    (*_LAST, 1.0),
    (*_LAST, 1.0, 1.0),
)
_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
# fmt: on


class Stiff(Adaptive):
    """An adaptive, L-stable method for stiff systems, with a step size for each particle."""

    _slopes, _order, _is_implicit = 20, 5, True

    def _step(self, system: System, t: Number, y: Vector, h: Number) -> Trial:
        solve, drift = system.linearised(t, y, _GAMMA * h)
        stages: list[Vector] = []
        for node, row, couplings, share in zip(_NODES, _ROWS, _COUPLINGS, _DRIFTS):
            state = system.combined(row, stages, _GAMMA * h, y) if row else y
            right = system.slope(t + node * h if node else t, state)
            right = system.combined(couplings, stages, _GAMMA, right) if row else right
            stages.append(solve(system.combined((share,), [drift], h, right) if share else right))
        error = system.combined((_GAMMA,), stages[-1:], h)
        return Trial(system.combined((1.0,), [error], 1.0, state), error)
