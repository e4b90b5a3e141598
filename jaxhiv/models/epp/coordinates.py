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


class HybridGrowth(Coordinates):
    """In place of the two levels: growth until 2000, and the log of that over ten more years.

    The logistic rises with time, so the map is one to one. Points that no levels give have no
    density.
    """

    parameter: ClassVar[str] = "curve.levels"

    def of(self, model: Any, data: Any) -> Float[Array, " 2"]:
        times, spans = _spans(model.curve)
        early, later = spans @ jnp.exp(model.curve.logistic(times))
        return jnp.stack([early + model.curve.log_seed(), jnp.log(later)])

    def recover(self, model: Any, data: Any, own: Float[Array, " 2"]) -> Recovered:
        times, spans = _spans(model.curve)
        early, fallen = own[0] - model.curve.log_seed(), model.curve.fallen(times)
        logs = jnp.stack([jnp.log(jnp.where(early > 0, early, 1.0)), own[1]])

        def given(drop: Array) -> tuple[Array, Array, Array]:
            """For a drop in the log rate: the log initial level, the misfit, and its slope."""
            rates = spans * jnp.exp(-drop * fallen)
            initial = logs - jnp.log(rates.sum(axis=1))
            mean_fallen = rates @ fallen / rates.sum(axis=1)
            return initial[0], initial[1] - initial[0], mean_fallen[1] - mean_fallen[0]

        def improved(_: int, drop: Array) -> Array:
            misfit, slope = given(drop)[1:]
            return drop - jnp.clip(misfit / slope, -2, 2)

        drop = jax.lax.fori_loop(0, _NEWTON_STEPS, improved, jnp.ones(()))
        initial, misfit, slope = given(drop)
        log_jacobian = -logs[0] - jnp.log(slope)
        solved = (early > 0) & (jnp.abs(misfit) < 1e-9)
        levels = jnp.stack([initial, initial - drop])
        return Recovered(levels, jnp.where(solved, log_jacobian, -jnp.inf))


class LogSeed(Coordinates):
    """The seed's log in place of its logit, since growth is linear in a spline's coefficients."""

    parameter: ClassVar[str] = "curve.seed_logit"

    def of(self, model: Any, data: Any) -> Float[Array, " 1"]:
        return jax.nn.sigmoid(model.curve.seed_logit)[None]

    def recover(self, model: Any, data: Any, own: Float[Array, " 1"]) -> Recovered:
        inside = (own > 0) & (own < 1)
        share = jnp.where(inside, own, 0.5)
        log_jacobian = jnp.where(inside, -jnp.log(share * (1 - share)), -jnp.inf)
        return Recovered(logit(share), log_jacobian.sum())


def _spans(curve: RHybrid) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "2 time"]]:
    """Times, and their weights in the two integrals."""
    start = curve.epidemic_start + 0.5
    middle = max(min(_SECOND_FROM, curve.last_year - _SECOND_SPAN / 2), start + _SECOND_SPAN / 2)
    times = np.arange(start, middle + _SECOND_SPAN, _SPACING)
    return times, _SPACING * np.stack([times < middle, times >= middle])
