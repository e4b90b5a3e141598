"""Sampling coordinates for the transmission curves.

The data fix how far the epidemic has grown by a given year, which is the log of the seed plus the
integral of the transmission rate. In the curves' own parameters that is a thin, bent ridge.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float

from jaxhiv.models.coordinates import Coordinates, Recovered
from jaxhiv.models.epp.curves import RHybrid

_SPACING = 0.5
# The second span ends soon after the random walk has taken over from the logistic.
_SECOND_FROM, _SECOND_SPAN = 2000, 10
_NEWTON_STEPS = 8
_LONGEST_NEWTON_STEP = 2
_TOLERANCE = 1e-9


class HybridGrowth(Coordinates):
    """In place of the two levels: growth until 2000, and the log of that over ten more years.

    With the logistic rate r(t) = initial exp(-drop fallen(t)), the coordinates are

        log seed + integral of r over the first span,    log of the integral of r over the second

    The ratio of the two integrals depends on `drop` alone, and monotonically, so Newton's method
    recovers it. Points that no levels give have no density.
    """

    parameter: ClassVar[str] = "curve.levels"

    def of(self, model: Any, data: Any) -> Float[Array, " 2"]:
        times, spans = _spans(model.curve)
        early, later = spans @ jnp.exp(model.curve.logistic(times))
        return jnp.stack([early + model.curve.log_seed(), jnp.log(later)])

    def recover(self, model: Any, data: Any, point: Float[Array, " 2"]) -> Recovered:
        times, spans = _spans(model.curve)
        early = point[0] - model.curve.log_seed()
        fallen = model.curve.fallen(times)
        log_integrals = jnp.stack([jnp.log(jnp.where(early > 0, early, 1.0)), point[1]])

        def at_drop(drop: Array) -> tuple[Array, Array, Array]:
            """For a drop in the log rate: the log initial level, the misfit, and its slope."""
            rates = spans * jnp.exp(-drop * fallen)
            initial = log_integrals - jnp.log(rates.sum(axis=1))
            mean_fallen = rates @ fallen / rates.sum(axis=1)
            return initial[0], initial[1] - initial[0], mean_fallen[1] - mean_fallen[0]

        def newton_step(_iteration: int, drop: Array) -> Array:
            _, misfit, slope = at_drop(drop)
            return drop - jnp.clip(misfit / slope, -_LONGEST_NEWTON_STEP, _LONGEST_NEWTON_STEP)

        drop = jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.ones(()))
        initial, misfit, slope = at_drop(drop)
        log_jacobian = -log_integrals[0] - jnp.log(slope)
        solved = (early > 0) & (jnp.abs(misfit) < _TOLERANCE)
        levels = jnp.stack([initial, initial - drop])
        return Recovered(levels, jnp.where(solved, log_jacobian, -jnp.inf))


class LogSeed(Coordinates):
    """The seed's log in place of its logit, since growth is linear in a spline's coefficients."""

    parameter: ClassVar[str] = "curve.seed_logit"

    def of(self, model: Any, data: Any) -> Float[Array, " 1"]:
        return jax.nn.sigmoid(model.curve.seed_logit)[None]

    def recover(self, model: Any, data: Any, point: Float[Array, " 1"]) -> Recovered:
        inside = (point > 0) & (point < 1)
        share = jnp.where(inside, point, 0.5)
        log_jacobian = jnp.where(inside, -jnp.log(share * (1 - share)), -jnp.inf)
        return Recovered(logit(share), log_jacobian.sum())


def _spans(curve: RHybrid) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "2 time"]]:
    """Times, and their weights in the two integrals."""
    start = curve.epidemic_start + 0.5
    middle = max(min(_SECOND_FROM, curve.last_year - _SECOND_SPAN / 2), start + _SECOND_SPAN / 2)
    times = np.arange(start, middle + _SECOND_SPAN, _SPACING)
    return times, _SPACING * np.stack([times < middle, times >= middle])
