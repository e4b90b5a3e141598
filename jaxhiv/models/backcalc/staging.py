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
    """Run the chain of stages on the time scale that makes its time to AIDS equal to `incubation`.

    At time t since infection the chain has run for u(t), where H_chain(u) = H_incubation(t) and H
    is the cumulative hazard of AIDS. So u(t) = t when the incubation is the chain itself.
    """
    masses = incubation.discretise(LAG_STEP, round(months * MONTH / LAG_STEP))
    lags = MONTH * np.arange(-1, months + 1)
    integrals = integrated_cdf(competing(masses, death_rate, LAG_STEP), lags)
    # Infection is uniform within month 0, as in `cohort_chances`.
    outcomes = jnp.maximum(jnp.diff(integrals, n=2) / MONTH, 0)
    leaving = outcomes.sum(axis=0)
    at_risk = jnp.maximum(1 - jnp.cumsum(leaving) + leaving, leaving + 1e-9)
    # The monthly hazards of AIDS, and of death among the rest.
    onset = outcomes[0] / at_risk
    death = outcomes[1] / (at_risk - outcomes[0])

    with_exit = with_exit_state(stages.generator(), stages.exit_rates())
    chain_times = _chain_times(stages, with_exit, -jnp.cumsum(jnp.log1p(-onset)))
    steps = transition_matrix(with_exit, jnp.diff(chain_times, prepend=0))[:, :-1]

    def month(shares: Array, inputs: tuple[Array, Scalar]) -> tuple[Array, tuple[Array, ...]]:
        step, hazard = inputs
        # u(t) is interpolated; scaling the exits removes the error that this leaves.
        exits = jnp.minimum(step[:, -1] * hazard / (shares @ step[:, -1] + _TINY), 1 - 1e-12)
        moves = step[:, :-1] * ((1 - exits) / (step[:, :-1].sum(axis=1) + _TINY))[:, None]
        following = shares @ moves
        return following / (following.sum() + _TINY), (moves, exits, shares)

    _, monthly = jax.lax.scan(month, stages.initial_shares(), (steps, onset))
    moves, exits, shares = monthly
    aids_and_death = jnp.stack([exits, (1 - exits) * death[:, None]], axis=-1)
    return Months(outcomes, moves * (1 - death)[:, None, None], aids_and_death, shares)


def _chain_times(stages: MultiState, with_exit: Array, cumulative_hazards: Array) -> Array:
    """The times at which the chain reaches these cumulative hazards of AIDS."""
    states = stages.initial_shares() @ transition_matrix(with_exit, _CHAIN_TIMES)[:, :-1]
    odds = (states[:, -1] + _TINY) / (states[:, :-1].sum(axis=1) + _TINY)
    log_hazards = jnp.log(jnp.log1p(odds))
    return jnp.exp(
        jnp.interp(jnp.log(cumulative_hazards + _TINY), log_hazards, np.log(_CHAIN_TIMES))
    )
