"""The same work in JAX and diffrax, in float64. Each function returns what to time."""

from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

STEP = 1e-3


def _slope(θ, y):
    meetings = y[0] * y[1]
    return θ * y[0] - meetings, meetings - 3 * y[1]


def _case_c(prey_at, θ, σ, counts):
    """The particles are given. That spares a peer the drawing, and lets answers be compared."""

    def particle(θ, σ):
        fitted = jnp.concatenate([jnp.ones(1), prey_at(θ, 10, 100)])
        _, sensitivity = jax.jvp(lambda θ: prey_at(θ, 200, 50), (θ,), (1.0,))
        return norm.logpdf(jnp.asarray(counts), fitted, σ).sum(), sensitivity

    @jax.jit
    def run(θ, σ):
        log_weights, traces = jax.vmap(particle)(θ, σ)
        return {"log_weights": jax.nn.log_softmax(log_weights), "traces": traces}

    return lambda: jax.device_get(run(θ, σ))


def case_c_jax(θ, σ, counts, unroll):
    def prey_at(θ, points, steps):
        def moved(y, *terms):
            return tuple(y[i] + STEP * sum(w * k[i] for w, k in terms) for i in range(2))

        def step(y, _):
            k1 = _slope(θ, y)
            k2 = _slope(θ, moved(y, (1 / 3, k1)))
            k3 = _slope(θ, moved(y, (-1 / 3, k1), (1, k2)))
            k4 = _slope(θ, moved(y, (1, k1), (-1, k2), (1, k3)))
            return moved(y, (1 / 8, k1), (3 / 8, k2), (3 / 8, k3), (1 / 8, k4)), None

        def stretch(y, _):
            y, _ = jax.lax.scan(step, y, length=steps, unroll=unroll)
            return y, y[0]

        return jax.lax.scan(stretch, (jnp.ones_like(θ), jnp.ones_like(θ)), length=points)[1]

    return _case_c(prey_at, θ, σ, counts)


class _ThreeEighths(diffrax.AbstractERK):
    """diffrax has no RK4 of its own, and Tsit5 would have to do half as much work again."""

    tableau: ClassVar = diffrax.ButcherTableau(
        a_lower=(np.array([1 / 3]), np.array([-1 / 3, 1]), np.array([1.0, -1, 1])),
        b_sol=np.array([1, 3, 3, 1]) / 8,
        b_error=np.zeros(4),
        c=np.array([1 / 3, 2 / 3, 1]),
    )
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms):
        return 4


def case_c_diffrax(θ, σ, counts):
    def prey_at(θ, points, steps):
        times = STEP * steps * jnp.arange(1, points + 1)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, θ: _slope(θ, y)),
            _ThreeEighths(),
            *(0.0, times[-1], STEP, (1.0, 1.0), θ),
            saveat=diffrax.SaveAt(ts=times),
            adjoint=diffrax.ForwardMode(),
            max_steps=points * steps + 10,
        ).ys[0]

    return _case_c(prey_at, θ, σ, counts)


def case_b_diffrax(paths):
    times = 0.05 * jnp.arange(1, 101)

    def one(key):
        # The coarsest tree that resolves a step; dppl2pyro's has 24 more levels.
        path = diffrax.VirtualBrownianTree(0.0, 5.0, tol=1e-4, shape=(), key=key)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: jnp.sin(path.evaluate(t)) - y),
            diffrax.Euler(),
            *(0.0, 5.0, 1e-4, 0.0),
            saveat=diffrax.SaveAt(ts=times),
            adjoint=diffrax.ForwardMode(),
            max_steps=50_010,
        ).ys
        return ys, jax.vmap(path.evaluate)(times)

    run = jax.jit(jax.vmap(one))
    return lambda: jax.device_get(run(jax.random.split(jax.random.key(0), paths)))[0]
