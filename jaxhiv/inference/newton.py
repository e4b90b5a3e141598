"""Damped Newton minimisation within bounds, with a status in place of exceptions.

A step solves (H + damping * diag(scale)) step = -g, for the gradient g and the curvature H
(Levenberg 1944, Marquardt 1963). The damping rises until a step gains some of what the quadratic
promised, and falls after steps that gain most of it.

Optimistix has no bounds and cannot tell an optimum from an asymptote; both matter here.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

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
# Both are in units of log-likelihood: what a full Newton step would still gain, and the
# most that may be left when rounding error prevents any further step.
_TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-5
_NEGLIGIBLE_GAIN = 1e-7
# With a `probe`: how often a step is corrected for the valley's curve, and the damping's scale.
_BENDS = 3
_UNIFORM_SCALE = 1e5
_FIRST_DAMPING = 1e-3
_LEAST_DAMPING = 1e-16
_MOST_DAMPING = 1e20
# A step is accepted if it gains this share of what the quadratic promised.
_SUFFICIENT_GAIN = 1e-3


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
    """A proposed point, with its actual gain and the one that the quadratic promised."""

    position: Vector
    gain: Scalar
    promised: Scalar
    damping: Scalar

    @property
    def accepted(self) -> Bool[Array, ""]:
        return (
            (self.promised > 0)
            & (self.gain > _SUFFICIENT_GAIN * self.promised)
            & jnp.isfinite(self.gain)
        )


class _Neighbourhood(NamedTuple):
    """The quadratic about `here`, and the bounds. `pinned` coordinates cannot move downhill."""

    here: Vector
    expansion: Expansion
    pinned: Mask
    scale: Vector
    lower: Vector
    upper: Vector
    bounded: bool

    def remaining(self) -> Scalar:
        """What a full Newton step would gain."""
        _, gradient, curvature, _ = self.expansion
        ridge = 1e-10 * jnp.abs(jnp.diag(curvature)) + 1e-14 * self.scale
        return -gradient @ _solve(curvature, gradient, ridge, self.pinned, 0 * self.here) / 2

    def destination(self, slope: Vector, ridge: Vector) -> Vector:
        """Where the Newton step for this slope and added diagonal ends, within the bounds."""
        here, curvature, held = self.here, self.expansion.curvature, self.pinned
        step = _solve(curvature, slope, ridge, held, 0 * here)
        # Coordinates that cross a bound stop on it, and the others make up for them.
        for _ in range(2 if self.bounded else 0):
            inside = jnp.clip(step, self.lower - here, self.upper - here)
            held |= inside != step
            step = _solve(curvature, slope, ridge, held, inside)
        there = jnp.where(step <= self.lower - here, self.lower, here + step)
        return jnp.where(step >= self.upper - here, self.upper, there)

    def attempt(self, objective: Callable[[Vector], Scalar], damping: Scalar) -> _Trial:
        """The damped step or, with a probe, the best of it and its successive corrections."""
        value, gradient, curvature, probe = self.expansion
        scale = self.scale if probe is None else jnp.full_like(self.scale, _UNIFORM_SCALE)
        there = self.destination(gradient, damping * scale)
        step = there - self.here
        promised = -step @ (gradient + curvature @ step / 2)
        if probe is None:
            return _Trial(there, value - objective(there), promised, damping)

        def bend(aim: Vector, _: None) -> tuple[Vector, tuple[Vector, Scalar]]:
            reached, left_out = probe(aim)
            return self.destination(gradient + left_out, damping * scale), (aim, value - reached)

        aims, gains = jax.lax.scan(bend, there, length=_BENDS + 1)[1]
        best = jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf))
        return _Trial(aims[best], gains[best], promised, damping)

    def heading(self, trial: _Trial, earlier: Vector) -> Vector:
        """Long steps that gain nothing, where the curvature has collapsed, follow an asymptote."""
        step = jnp.where(trial.accepted, trial.position - self.here, 0.0)
        collapsed = step @ self.expansion.curvature @ step < 1e-6 * (step**2 @ self.scale)
        unbounded = jnp.where(step > 0, self.upper == jnp.inf, self.lower == -jnp.inf)
        runaway = (trial.gain < _NEGLIGIBLE_GAIN) & collapsed & unbounded & is_long(step, self.here)
        kept = jnp.where(trial.accepted & (trial.gain > _ROUNDING_TOLERANCE), 0.0, earlier)
        return jnp.where(runaway, step, kept)


def minimise(
    objective: Callable[[Vector], Scalar],
    expand: Callable[[Vector], Expansion],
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
        held = lower == upper
        value, gradient, curvature, probe = expand(here)
        pinned = held | is_pinned(here, gradient, lower, upper)
        gradient = jnp.where(held, 0.0, gradient)
        curvature = jnp.where(held | held[:, None], 0.0, curvature)
        peak = jnp.maximum(search.peak_curvature, jnp.abs(jnp.diag(curvature)))
        scale = jnp.where(peak > 0, peak, 1.0)
        expansion = Expansion(value, gradient, curvature, probe)
        near = _Neighbourhood(here, expansion, pinned, scale, lower, upper, bounded)
        return _advance(objective, near, search._replace(peak_curvature=peak), max_steps)

    start = jnp.clip(start, lower, upper)
    zeros, zero = jnp.zeros(start.size), jnp.zeros(())
    first = Minimum(
        position=start,
        value=zero,
        curvature=jnp.diag(zeros),
        on_bound=zeros > 0,
        heading=zeros,
        status=jnp.asarray(_RUNNING),
        steps=jnp.asarray(0),
    )
    search = _Search(first, jnp.asarray(_FIRST_DAMPING), peak_curvature=zeros, last_gain=zero)
    return jax.lax.while_loop(lambda now: now.best.status == _RUNNING, iterate, search).best


def _advance(
    objective: Callable[[Vector], Scalar],
    near: _Neighbourhood,
    search: _Search,
    max_steps: int | Int[Array, ""],
) -> _Search:
    """Raise the damping until a step is accepted. If none is, the search ends."""
    value, gradient, curvature, _ = near.expansion
    remaining = near.remaining()
    finite = jnp.isfinite(value + gradient.sum() + curvature.sum())
    settled = (remaining < _TOLERANCE) & (search.last_gain < _NEGLIGIBLE_GAIN)
    out_of_steps = search.best.steps >= max_steps
    searching = finite & ~settled & ~out_of_steps

    def try_again(trial: _Trial) -> Bool[Array, ""]:
        below_rounding = jnp.abs(trial.promised) <= 1e-13 + 1e-16 * jnp.abs(value)
        return searching & ~trial.accepted & ~below_rounding & (trial.damping < _MOST_DAMPING)

    # Each attempt quadruples the damping, so the first has that of the search.
    untried = _Trial(near.here, jnp.zeros(()), jnp.ones(()), search.damping / 4)
    trial = jax.lax.while_loop(
        try_again, lambda last: near.attempt(objective, 4 * last.damping), untried
    )
    moved = trial.accepted
    heading = near.heading(trial, search.best.heading)
    optimal = settled | (searching & (remaining < _ROUNDING_TOLERANCE))
    status = jnp.where(moved, _RUNNING, ending(finite, heading, optimal, out_of_steps))
    position = jnp.where(moved, trial.position, near.here)
    steps = search.best.steps + moved
    best = Minimum(position, value, curvature, near.pinned, heading, status, steps)
    # As in a trust region, the damping falls where the quadratic predicted the gain well.
    agreement = trial.gain / trial.promised
    factor = jnp.select([agreement > 0.75, agreement > 0.25], [0.2, 1.0], 2.0)
    damping = jnp.maximum(trial.damping * factor, _LEAST_DAMPING)
    return _Search(best, damping, search.peak_curvature, trial.gain)


def ending(finite: Array, heading: Vector, optimal: Array, out_of_steps: Array) -> Int[Array, ""]:
    """The status of a search that has stopped."""
    statuses = (Status.NOT_FINITE, Status.NO_FINITE_MAXIMUM, Status.CONVERGED, Status.STEP_LIMIT)
    conditions = [~finite, heading.any(), optimal, out_of_steps]
    return jnp.select(conditions, list(map(int, statuses)), int(Status.STALLED))


def is_pinned(here: Any, gradient: Any, lower: Any, upper: Any) -> Any:
    """The coordinates on a bound, for which downhill lies beyond it."""
    return ((here <= lower) & (gradient >= 0)) | ((here >= upper) & (gradient <= 0))


def is_long(step: Vector, here: Vector) -> Mask:
    """The coordinates that the step moves further than one near an optimum would."""
    return abs(step) > 3e-3 * (1 + abs(here))


def _solve(
    curvature: Matrix, gradient: Vector, ridge: Vector, held: Mask, held_step: Vector
) -> Vector:
    """The damped Newton step, or `held_step` where `held`. NaN if the system is indefinite."""
    held_step = jnp.where(held, held_step, 0.0)
    system = jnp.where(held | held[:, None], jnp.eye(held.size), curvature + jnp.diag(ridge))
    target = jnp.where(held, held_step, -gradient - curvature @ held_step)
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(system), True), target)
