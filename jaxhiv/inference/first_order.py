"""Minimisation by an Optax optimiser, for models with too many parameters for Newton's method.

Nothing here forms a matrix. Optax says nothing of convergence, so the end point is judged by one
Newton step, which conjugate gradients find from products of the Hessian with vectors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int

from jaxhiv.errors import InputError, suggestion
from jaxhiv.inference.newton import Mask, Minimum, Vector, ending, is_long, is_pinned
from jaxhiv.inference.space import FreeSpace
from jaxhiv.parameters import Constraint, Scalar

# The log-likelihood that a Newton step may still gain at an optimum.
_TOLERANCE = 1e-4
# The search stops after so many successive "quiet" steps, which gain a negligible amount.
_QUIET_STEPS = 5
_NEGLIGIBLE_GAIN = 1e-11
_MOST_CONJUGATE_STEPS = 300
# Adam's learning rate decays exponentially, to this share of itself at the last step.
_ADAM_RATE = 0.1
_ADAM_LAST_SHARE = 1e-3
# An asymptote is still downhill so many Newton steps further on.
_STEPS_AHEAD = 10


class _Run(NamedTuple):
    point: Vector
    state: Any
    value: Scalar
    quiet: Int[Array, ""]
    steps: Int[Array, ""]


def _optax(optimiser: Any, max_steps: Int[Array, ""]) -> optax.GradientTransformation:
    if isinstance(optimiser, optax.GradientTransformation):
        return optimiser
    if optimiser == "lbfgs":
        return optax.lbfgs()
    if optimiser == "adam":
        return optax.adam(lambda step: _ADAM_RATE * _ADAM_LAST_SHARE ** (step / max_steps), b2=0.99)
    hint = suggestion(str(optimiser), ("newton", "lbfgs", "adam"))
    raise InputError(f"There is no optimiser '{optimiser}'. {hint} Or pass one from Optax.")


def minimise_by_optax(
    objective: Callable[[Vector], Scalar],
    optimiser: Any,
    space: FreeSpace,
    start: Vector,
    held: Mask,
    max_steps: Int[Array, ""],
) -> Minimum:
    """Minimise in unconstrained coordinates. The result has no curvature."""
    optimiser = optax.with_extra_args_support(_optax(optimiser, max_steps))

    def position(point: Vector) -> Vector:
        return jnp.where(held, start, space.by_constraint(Constraint.fold_inside, point))

    def loss(point: Vector) -> Scalar:
        return objective(position(point))

    def advance(run: _Run) -> _Run:
        value, gradient = jax.value_and_grad(loss)(run.point)
        updates, state = optimiser.update(
            gradient, run.state, run.point, value=value, grad=gradient, value_fn=loss
        )
        is_quiet = abs(run.value - value) < _NEGLIGIBLE_GAIN + 1e-15 * abs(value)
        quiet_steps = jnp.where(is_quiet, run.quiet + 1, 0)
        return _Run(run.point + updates, state, value, quiet_steps, run.steps + 1)

    def running(run: _Run) -> Array:
        return (run.quiet < _QUIET_STEPS) & (run.steps < max_steps) & ~jnp.isnan(run.value)

    first = space.by_constraint(Constraint.fold_outside, start)
    zero = jnp.asarray(0)
    run = _Run(first, optimiser.init(first), jnp.asarray(jnp.inf, float), zero, zero)
    run = jax.lax.while_loop(running, advance, run)
    lower, upper = (jnp.where(held, start, bound) for bound in space.bounds())
    return _judged(objective, position(run.point), lower, upper, run.steps, max_steps)


def _judged(
    objective: Callable[[Vector], Scalar],
    end: Vector,
    lower: Vector,
    upper: Vector,
    steps: Int[Array, ""],
    max_steps: Int[Array, ""],
) -> Minimum:
    """The end point with its status, from the gain g' H^-1 g / 2 that a Newton step promises."""

    def newton_step(here: Vector) -> tuple[Vector, tuple[Vector, Vector, Mask, Scalar]]:
        gradient, times_hessian = jax.linearize(jax.grad(objective), here)
        pinned = is_pinned(here, gradient, lower, upper)
        step = jax.scipy.sparse.linalg.cg(
            lambda vector: jnp.where(pinned, vector, times_hessian(jnp.where(pinned, 0, vector))),
            jnp.where(pinned, 0, -gradient),
            tol=1e-10,
            maxiter=min(2 * here.size, _MOST_CONJUGATE_STEPS),
        )[0]
        # The search ends only near a bound. Coordinates that a step would take across go on it.
        crossed = (here + step < lower) | (here + step > upper)
        moved = jnp.where(crossed, jnp.clip(here + step, lower, upper), here)
        gain = -jnp.where(pinned, 0, gradient) @ step / 2
        return moved, (here, step, pinned, gain)

    passes = jax.lax.scan(lambda here, _: newton_step(here), end, length=3)[1]
    end, step, pinned, remaining = (history[-1] for history in passes)
    value = objective(end)
    is_downhill = objective(jnp.clip(end + _STEPS_AHEAD * step, lower, upper)) <= value + 1e-9
    is_level = abs(remaining) < _TOLERANCE
    heading = jnp.where(is_level & is_downhill & is_long(step, end), step, 0.0)
    status = ending(jnp.isfinite(value), heading, is_level, steps >= max_steps)
    return Minimum(end, value, jnp.zeros((0, 0)), pinned, heading, status, steps)
