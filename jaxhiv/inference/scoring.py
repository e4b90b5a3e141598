"""Plain Fisher scoring, for the many small fits of a search for the smoothing weight.

`fit` spends most of a small problem's time on bounds, damping and telling asymptotes apart. Without
bounds and with a curvature that is never negative, one factorisation a step is enough.
A search over 15 to 60 periods takes about twice as long with `fit`, so this is kept apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.newton import Matrix, Status
from jaxhiv.inference.objective import Objective
from jaxhiv.inference.space import AnyModel, FreeSpace, Position
from jaxhiv.parameters import Scalar

# At an optimum a full step would gain nothing. Along an asymptote it would still be long.
_TOLERANCE, _SHORT = 1e-8, 0.01
_ROUNDING = 1e-13
_MOST_STEPS = 200


class _Point(NamedTuple):
    position: Position
    value: Scalar
    curvature: Matrix
    step: Position
    promised: Scalar


_State = tuple[_Point, Scalar, Int[Array, ""]]


def fit_by_scoring(model: AnyModel, data: Any, space: FreeSpace, start: Position) -> Fit[AnyModel]:
    """The fit of a count model from `start`. Any failure ends with the status STEP_LIMIT."""
    objective = Objective(model, data, space)

    def settled(point: _Point) -> Array:
        return (point.promised < _TOLERANCE) & (jnp.abs(point.step).max() < _SHORT)

    def advance(state: _State) -> _State:
        here, share, count = state
        position = here.position + share * here.step
        value, gradient, curvature = objective.expand(position)
        root = jax.lax.linalg.cholesky(curvature, symmetrize_input=False)
        step = -jax.scipy.linalg.cho_solve((root, True), gradient)
        there = _Point(position, value, curvature, step, -gradient @ step / 2)
        # Log-likelihoods of large counts are small differences of large terms.
        gain = here.value - value + _ROUNDING * jnp.nansum(data.counts)
        accepted = (gain > 0) & jnp.isfinite(value + there.promised)
        agreed = gain > here.promised * share * (2 - share) / 4
        share = jnp.where(accepted & agreed, jnp.minimum(2 * share, 1), share / 2)
        return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), there, here), share, count + 1

    zeros, nowhere = jnp.zeros(space.size), jnp.zeros(space.size, bool)
    first = _Point(start, jnp.asarray(jnp.inf), jnp.eye(space.size), zeros, jnp.ones(()))
    best, _, steps = jax.lax.while_loop(
        lambda state: ~settled(state[0]) & (state[2] < _MOST_STEPS),
        advance,
        (first, jnp.ones(()), jnp.asarray(0)),
    )
    fitted = space.place(model, best.position)
    return Fit(
        model=fitted,
        data=data,
        space=space,
        position=best.position,
        log_likelihood=-best.value - fitted.log_prior(),
        log_posterior=-best.value,
        information=best.curvature,
        held=nowhere,
        on_bound=nowhere,
        heading=zeros,
        status=jnp.where(settled(best), int(Status.CONVERGED), int(Status.STEP_LIMIT)),
        steps=steps,
    )
