"""Sampling coordinates for the transmission curves.

The data fix how far the epidemic has grown by a given year, which is the log of the seed plus the
integral of the transmission rate. In the curves' own parameters that is a thin, bent ridge.
"""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.coordinates import Coordinates, Recovered
from jaxhiv.models.epp.curves import RHybrid, RSpline

_SPACING = 0.5
_SECOND_SPAN = 10
_NEWTON_STEPS = 8
_GROWING_SHARE = 0.6


def _times(curve: RHybrid | RSpline) -> Float[np.ndarray, " time"]:
    start = curve.epidemic_start + 0.5
    return np.arange(start, max(curve.last_year, start + 2 * _SECOND_SPAN), _SPACING)


class HybridGrowth(Coordinates):
    """In place of the two levels: growth until the best fit's midpoint, and over ten more years.

    The logistic rises with time, so the map is one to one. Points that no levels give have no
    density.
    """

    parameter: ClassVar[str] = "curve.levels"
    spans: Float[Array, "2 time"]

    @classmethod
    def around(cls, curve: RHybrid) -> Self:
        times = _times(curve)
        middle = jnp.clip(curve.midpoint_year, times[0] + 5, times[-1] - 5)
        later = (times >= middle) & (times < middle + _SECOND_SPAN)
        return cls(_SPACING * jnp.stack([times < middle, later]))

    def of(self, model: Any, data: Any) -> Float[Array, " 2"]:
        curve = model.curve
        growth = self.spans @ jnp.exp(curve.logistic(_times(curve)))
        return growth.at[0].add(curve.log_seed())

    def recover(self, model: Any, data: Any, own: Float[Array, " 2"]) -> Recovered:
        curve = model.curve
        growth = own.at[0].add(-curve.log_seed())
        possible = jnp.all(growth > 0)
        logs, fallen = jnp.log(jnp.where(possible, growth, 1.0)), curve.fallen(_times(curve))

        def given(drop: Array) -> tuple[Array, Array, Array]:
            """For a drop in the log rate: the log initial level, the misfit, and its slope."""
            rates = self.spans * jnp.exp(-drop * fallen)
            initial = logs - jnp.log(rates.sum(axis=1))
            mean_fallen = rates @ fallen / rates.sum(axis=1)
            return initial[0], initial[1] - initial[0], mean_fallen[1] - mean_fallen[0]

        def improved(_: int, drop: Array) -> Array:
            misfit, slope = given(drop)[1:]
            return drop - jnp.clip(misfit / slope, -2, 2)

        drop = jax.lax.fori_loop(0, _NEWTON_STEPS, improved, jnp.ones(()))
        initial, misfit, slope = given(drop)
        log_jacobian = -logs.sum() - jnp.log(slope)
        solved = possible & (jnp.abs(misfit) < 1e-9)
        levels = jnp.stack([initial, initial - drop])
        return Recovered(levels, jnp.where(solved, log_jacobian, -jnp.inf))


class SplineGrowth(Coordinates):
    """The first coefficient, plus the log of the seed spread over the years of growth."""

    parameter: ClassVar[str] = "curve.differences"

    def of(self, model: Any, data: Any) -> Float[Array, " 7"]:
        return model.curve.differences.at[0].add(_seed_as_rate(model.curve))

    def recover(self, model: Any, data: Any, own: Float[Array, " 7"]) -> Recovered:
        return Recovered(own.at[0].add(-_seed_as_rate(model.curve)), jnp.zeros(()))


def _seed_as_rate(curve: RSpline) -> Array:
    return curve.log_seed() / (_GROWING_SHARE * (curve.last_year - curve.epidemic_start))
