"""Plain Fisher scoring, for the many small fits of a search for the smoothing weight.

`fit` spends most of a small problem's time on bounds, damping and telling asymptotes apart. Without
bounds and with a curvature that is never negative, one factorisation a step is enough.
A search over 15 to 60 periods takes about twice as long with `fit`, so this is kept apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhiv.inference.newton import Matrix, Minimum, Status, Vector
from jaxhiv.inference.objective import Objective
from jaxhiv.parameters import Scalar

# At an optimum a full step would gain nothing. Along an asymptote it would still be long.
_TOLERANCE = 1e-8
_SHORT_STEP = 0.01
_ROUNDING = 1e-13
_MOST_STEPS = 200


class _Point(NamedTuple):
    position: Vector
    value: Scalar
    curvature: Matrix
    step: Vector
    promised: Scalar

    @property
    def settled(self) -> Array:
        return (self.promised < _TOLERANCE) & (jnp.abs(self.step).max() < _SHORT_STEP)


class _State(NamedTuple):
    """The best point so far, the share of its Newton step to try next, and the steps tried."""

    best: _Point
    share: Scalar
    steps: Int[Array, ""]


def minimise_by_scoring(objective: Objective, start: Vector) -> Minimum:
    """For a count model. Any failure ends with the status STEP_LIMIT."""

    def advance(state: _State) -> _State:
        here, share, count = state
        position = here.position + share * here.step
        value, gradient, curvature, _ = objective.expand(position)
        root = jax.lax.linalg.cholesky(curvature, symmetrize_input=False)
        step = -jax.scipy.linalg.cho_solve((root, True), gradient)
        there = _Point(position, value, curvature, step, -gradient @ step / 2)
        # Log-likelihoods of large counts are small differences of large terms.
        gain = here.value - value + _ROUNDING * jnp.nansum(objective.data.counts)
        accepted = (gain > 0) & jnp.isfinite(value + there.promised)
        # The quadratic promises share * (2 - share) of a full step's gain. A quarter will do.
        agreed = gain > here.promised * share * (2 - share) / 4
        share = jnp.where(accepted & agreed, jnp.minimum(2 * share, 1), share / 2)
        best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), there, here)
        return _State(best, share, count + 1)

    zeros = jnp.zeros(start.size)
    first = _Point(start, jnp.asarray(jnp.inf), jnp.eye(start.size), zeros, jnp.ones(()))
    best, _, steps = jax.lax.while_loop(
        lambda state: ~state.best.settled & (state.steps < _MOST_STEPS),
        advance,
        _State(first, jnp.ones(()), jnp.asarray(0)),
    )
    status = jnp.where(best.settled, int(Status.CONVERGED), int(Status.STEP_LIMIT))
    return Minimum(
        best.position,
        best.value,
        best.curvature,
        on_bound=zeros > 0,
        heading=zeros,
        status=status,
        steps=steps,
    )
