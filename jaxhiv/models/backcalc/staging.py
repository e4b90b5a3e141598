"""Untreated progression through CD4 stages, month by month, in step with any incubation time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration, MultiState
from jaxhiv.models.backcalc.course import LAG_STEP, competing, integrated_cdf
from jaxhiv.numerics.matrix_exponential import transition_matrix, with_exit_state
from jaxhiv.parameters import Scalar

MONTH = 1 / 12
_TINY = 1e-100
_CHAIN_TIMES = np.geomspace(1e-4, 1e3, 256)


class Months(NamedTuple):
    """By calendar months since the month of infection, which is month 0.

    `outcomes` are the chances of AIDS and of death before it. From each stage, `moves` gives the
    chance of each stage a month on, and `exits` those of AIDS and of death. `shares` are the stages
    of those still free of both as the month begins.
    """

    outcomes: Float[Array, "2 lag"]
    moves: Float[Array, "lag stage stage"]
    exits: Float[Array, "lag stage 2"]
    shares: Float[Array, "lag stage"]


def untreated_months(
    stages: MultiState, incubation: Duration, death_rate: Scalar, months: int
) -> Months:
    """Run the chain of stages on the clock that makes its time to AIDS equal to `incubation`.

    The clock keeps ordinary time when the incubation is the chain itself.
    """
    masses = incubation.discretise(LAG_STEP, round(months * MONTH / LAG_STEP))
    lags = MONTH * np.arange(-1, months + 1)
    integrals = integrated_cdf(competing(masses, death_rate, LAG_STEP), lags)
    outcomes = jnp.maximum(jnp.diff(integrals, n=2) / MONTH, 0)
    leaving = outcomes.sum(axis=0)
    at_risk = jnp.maximum(1 - jnp.cumsum(leaving) + leaving, leaving + 1e-9)
    onset, death = outcomes[0] / at_risk, outcomes[1] / (at_risk - outcomes[0])

    closed = with_exit_state(stages.generator(), stages.exit_rates())
    clock = _chain_times(stages, closed, -jnp.cumsum(jnp.log1p(-onset)))
    steps = transition_matrix(closed, jnp.diff(clock, prepend=0))[:, :-1]

    def month(shares: Array, inputs: tuple[Array, Scalar]) -> tuple[Array, tuple[Array, ...]]:
        step, wanted = inputs
        # The clock is interpolated; scaling the exits removes what error that leaves.
        exits = jnp.minimum(step[:, -1] * wanted / (shares @ step[:, -1] + _TINY), 1 - 1e-12)
        moves = step[:, :-1] * ((1 - exits) / (step[:, :-1].sum(axis=1) + _TINY))[:, None]
        following = shares @ moves
        return following / (following.sum() + _TINY), (moves, exits, shares)

    _, monthly = jax.lax.scan(month, stages.initial_shares(), (steps, onset))
    moves, exits, shares = monthly
    both = jnp.stack([exits, (1 - exits) * death[:, None]], axis=-1)
    return Months(outcomes, moves * (1 - death)[:, None, None], both, shares)


def _chain_times(stages: MultiState, closed: Array, cumulative_hazards: Array) -> Array:
    """The times at which the chain reaches these cumulative hazards of AIDS."""
    states = stages.initial_shares() @ transition_matrix(closed, _CHAIN_TIMES)[:, :-1]
    odds = (states[:, -1] + _TINY) / (states[:, :-1].sum(axis=1) + _TINY)
    known = jnp.log(jnp.log1p(odds))
    return jnp.exp(jnp.interp(jnp.log(cumulative_hazards + _TINY), known, np.log(_CHAIN_TIMES)))
