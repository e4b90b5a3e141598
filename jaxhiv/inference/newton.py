"""Damped Newton minimisation within bounds, with a status in place of exceptions.

Optimistix has no bounds and cannot tell an optimum from an asymptote; both matter here.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhiv.parameters import Scalar

Vector = Float[Array, "free"]
Matrix = Float[Array, "free free"]
Mask = Bool[Array, "free"]


class Status(enum.IntEnum):
    """How a fit ended. Under `vmap` each replicate has its own."""

    CONVERGED = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2
    NO_FINITE_MAXIMUM = 3
    STALLED = 4


_RUNNING = -1
_ENDINGS = (Status.NOT_FINITE, Status.NO_FINITE_MAXIMUM, Status.CONVERGED, Status.STEP_LIMIT)
# Both are in units of log-likelihood: what a full Newton step would still gain, and the
# most that may be left when rounding error prevents any further step.
_TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-5
_NEGLIGIBLE_GAIN = 1e-7
_BENDS = 3
_UNIFORM_SCALE = 1e5


class Minimum(NamedTuple):
    """Where the search ended. `heading` is 0 except in coordinates that ran towards infinity."""

    position: Vector
    value: Scalar
    curvature: Matrix
    on_bound: Mask
    heading: Vector
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Expansion(NamedTuple):
    """The objective near a point.

    `probe`, for objectives with curved valleys, gives the value at another point and the gradient
    of the misfit that the linearisation left out on the way there.
    """

    value: Scalar
    gradient: Vector
    curvature: Matrix
    probe: Callable[[Vector], tuple[Scalar, Vector]] | None = None


class _Search(NamedTuple):
    best: Minimum
    damping: Scalar
    peak_curvature: Vector
    last_gain: Scalar


class _Trial(NamedTuple):
    position: Vector
    gain: Scalar
    promised: Scalar
    damping: Scalar


def minimise(
    objective: Callable[[Vector], Scalar],
    expand: Callable[[Vector], Expansion | tuple[Scalar, Vector, Matrix]],
    start: Vector,
    lower: Vector,
    upper: Vector,
    *,
    bounded: bool,
    max_steps: int | Int[Array, ""],
) -> Minimum:
    """Minimise `objective`, whose value, gradient and curvature `expand` gives.

    The damping is Levenberg and Marquardt's, scaled by the largest curvature that each coordinate
    has shown, so that the units of the parameters do not matter. With a `probe`, steps bend to
    follow the valley, and the coordinates must share a scale, as logarithms do: scaled damping
    would let those that the data barely see take wild steps.
    """

    def iterate(search: _Search) -> _Search:
        here = search.best.position
        value, gradient, curvature, probe = Expansion(*expand(here))
        pinned = ((here <= lower) & (gradient >= 0)) | ((here >= upper) & (gradient <= 0))
        pinned |= lower == upper
        gradient = jnp.where(lower == upper, 0.0, gradient)
        curvature = jnp.where((lower == upper) | (lower == upper)[:, None], 0.0, curvature)
        finite = jnp.isfinite(value + gradient.sum() + curvature.sum())
        diagonal = jnp.abs(jnp.diag(curvature))
        peak = jnp.maximum(search.peak_curvature, diagonal)
        scale = jnp.where(peak > 0, peak, 1.0)

        ridge = 1e-10 * diagonal + 1e-14 * scale
        remaining = -gradient @ _solve(curvature, gradient, ridge, pinned, 0 * here) / 2
        settled = (remaining < _TOLERANCE) & (search.last_gain < _NEGLIGIBLE_GAIN)
        out_of_steps = search.best.steps >= max_steps
        searching = finite & ~settled & ~out_of_steps

        def destination(slope: Vector, ridge: Vector) -> Vector:
            held, step = pinned, _solve(curvature, slope, ridge, pinned, 0 * here)
            # Coordinates that cross a bound stop on it, and the others make up for them.
            for _ in range(2 if bounded else 0):
                inside = jnp.clip(step, lower - here, upper - here)
                held |= inside != step
                step = _solve(curvature, slope, ridge, held, inside)
            there = jnp.where(step <= lower - here, lower, here + step)
            return jnp.where(step >= upper - here, upper, there)

        def attempt(trial: _Trial) -> _Trial:
            damping = 4 * trial.damping
            ridge = damping * (scale if probe is None else jnp.full_like(scale, _UNIFORM_SCALE))
            there = destination(gradient, ridge)
            step = there - here
            promised = -step @ (gradient + curvature @ step / 2)
            if probe is None:
                return _Trial(there, value - objective(there), promised, damping)

            def bend(aim: Vector, _: None) -> tuple[Vector, tuple[Vector, Scalar]]:
                reached, left_out = probe(aim)
                return destination(gradient + left_out, ridge), (aim, value - reached)

            aims, gains = jax.lax.scan(bend, there, length=_BENDS + 1)[1]
            best = jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf))
            return _Trial(aims[best], gains[best], promised, damping)

        def accepted(trial: _Trial) -> Bool[Array, ""]:
            enough = (trial.promised > 0) & (trial.gain > 1e-3 * trial.promised)
            return enough & jnp.isfinite(trial.gain)

        def try_again(trial: _Trial) -> Bool[Array, ""]:
            below_rounding = jnp.abs(trial.promised) <= 1e-13 + 1e-16 * jnp.abs(value)
            return searching & ~accepted(trial) & ~below_rounding & (trial.damping < 1e20)

        untried = _Trial(here, jnp.zeros(()), jnp.ones(()), search.damping / 4)
        trial = jax.lax.while_loop(try_again, attempt, untried)
        moved = accepted(trial)
        step = jnp.where(moved, trial.position - here, 0.0)

        # Long steps that gain nothing, where the curvature has collapsed, follow an asymptote.
        collapsed = step @ curvature @ step < 1e-6 * (step**2 @ scale)
        unbounded = jnp.where(step > 0, upper == jnp.inf, lower == -jnp.inf)
        long = jnp.abs(step) > 3e-3 * (1 + jnp.abs(here))
        heading = jnp.where(moved & (trial.gain > _ROUNDING_TOLERANCE), 0.0, search.best.heading)
        runaway = (trial.gain < _NEGLIGIBLE_GAIN) & collapsed & unbounded & long
        heading = jnp.where(runaway, step, heading)

        optimal = settled | (searching & (remaining < _ROUNDING_TOLERANCE))
        status = jnp.select(
            [moved, ~finite, heading.any(), optimal, out_of_steps],
            [_RUNNING, *map(int, _ENDINGS)],
            int(Status.STALLED),
        )
        agreement = trial.gain / trial.promised
        easing = jnp.select([agreement > 0.75, agreement > 0.25], [0.2, 1.0], 2.0)
        position = jnp.where(moved, trial.position, here)
        steps = search.best.steps + moved
        best = Minimum(position, value, curvature, pinned, heading, status, steps)
        return _Search(best, jnp.maximum(trial.damping * easing, 1e-16), peak, trial.gain)

    size, zero = start.size, jnp.zeros(())
    first = Minimum(
        jnp.clip(start, lower, upper),
        zero,
        jnp.zeros((size, size)),
        jnp.zeros(size, bool),
        jnp.zeros(size),
        jnp.asarray(_RUNNING),
        jnp.asarray(0),
    )
    search = _Search(first, jnp.asarray(1e-3), jnp.zeros(size), zero)
    return jax.lax.while_loop(lambda now: now.best.status == _RUNNING, iterate, search).best


def _solve(curvature: Matrix, gradient: Vector, ridge: Vector, held: Mask, given: Vector) -> Vector:
    """The damped Newton step, equal to `given` where `held`. NaN if the system is indefinite."""
    given = jnp.where(held, given, 0.0)
    system = jnp.where(held | held[:, None], jnp.eye(held.size), curvature + jnp.diag(ridge))
    target = jnp.where(held, given, -gradient - curvature @ given)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system), True), target)
