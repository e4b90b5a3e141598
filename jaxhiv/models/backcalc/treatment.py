"""The incubation of each infection cohort once treatment exists (Heisterkamp and others).

For a cohort, the chance of AIDS in calendar month m is the mixture

    untreated(m) + sum over s <= m, class c and stage k of starts(s, c, k) treated(m - s | c, k)

`untreated` and `starts` come from following the cohort through the CD4 stages (`staging.py`), and
`treated` from the pathways (`pathways.py`). Death before AIDS competes in both parts.
"""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.durations import Duration, MultiState
from jaxhiv.models.backcalc.course import LAG_STEP, ByCalendarTime, Edges, competing, eras
from jaxhiv.models.backcalc.pathways import Pathways
from jaxhiv.models.backcalc.staging import MONTH, Months, untreated_months
from jaxhiv.parameters import NON_NEGATIVE, PROBABILITY, Parametrised, Scalar, parameter

Chances = Float[Array, "month treatment stage"]
Membership = Float[Array, "cohort month"]
# By calendar month: AIDS and death among the untreated, and starts of treatment.
Flows = tuple[Float[Array, "month cohort 2"], Float[Array, "month cohort treatment stage"]]

# The down-weighted tail is summed over a century, whatever the length of the series.
_TAIL_MONTHS = 1200


class Uptake(Parametrised):
    """The chance of starting each treatment: 0 before the first year, then linear, then level."""

    years: Float[Array, " year"]
    chances: Float[Array, "year treatment stage"] = parameter(
        PROBABILITY, axes=("year", "treatment", "stage")
    )

    def at(self, times: Float[Array, " month"]) -> Chances:
        interpolate = jax.vmap(lambda column: jnp.interp(times, self.years, column, left=0), 1, 1)
        return interpolate(self.chances.reshape(len(self.years), -1)).reshape(
            -1, *self.chances.shape[1:]
        )


class Treatment(Parametrised):
    """CD4 stages, the uptake of each class of treatment, and the pathways from it to AIDS.

    An uptake is a chance on each arrival in a stage, infection included, or a chance in each year.
    With a `kappa`, the paper's down-weighting of the untreated curve replaces the exact mixture.
    """

    stages: MultiState
    uptake: Uptake
    pathways: Pathways
    kappa: Scalar | None = parameter(NON_NEGATIVE, default=None)
    per: Literal["arrival", "year"] = eqx.field(static=True, default="arrival")


def treated_chances(
    treatment: Treatment,
    incubation: Duration | ByCalendarTime,
    edges: Edges,
    lags: int,
    death_rate: Scalar,
    present: Scalar,
) -> Float[Array, "2 period cohort"]:
    """The chances of AIDS, and of death before it, treated or not, in monthly steps."""
    months = math.ceil(lags * LAG_STEP / MONTH)
    starts = edges[0] + MONTH * np.arange(months)
    chances = treatment.uptake.at(starts + MONTH / 2)
    parts = []
    for duration, era_edges in eras(incubation, edges):
        elapsed = jnp.clip(era_edges[:, None] - starts, 0, MONTH)
        members = jnp.diff(elapsed, axis=0) / jnp.diff(edges)[:, None]
        length = months if treatment.kappa is None else max(months, _TAIL_MONTHS)
        untreated = untreated_months(treatment.stages, duration, death_rate, length)
        if treatment.kappa is None:
            parts.append(_mixture(untreated, chances, members, treatment.per))
        else:
            past = starts + MONTH / 2 < present
            parts.append(_down_weighted(untreated, chances, members, past, treatment.kappa))
    leaving, starting = jax.tree.map(lambda *flows: sum(flows), *parts)

    # Treatment starts mid-month. A Gumbel time below 0 counts in that month.
    cdf = treatment.pathways.cdf(MONTH * (np.arange(months) + 0.5))
    onward = competing(jnp.maximum(jnp.diff(cdf, prepend=0), 0), death_rate, MONTH)
    month_in_period = jnp.diff(jnp.clip((edges[:, None] - starts) / MONTH, 0, 1), axis=0)
    return jnp.einsum("pm,mco->opc", month_in_period, leaving + _spread(starting, onward))


def _spread(
    starting: Float[Array, "month cohort treatment stage"],
    onward: Float[Array, "2 treatment stage lag"],
) -> Float[Array, "month cohort 2"]:
    """The outcomes of those who start treatment: a convolution over months."""
    size = 2 * len(starting)
    spectrum = jnp.einsum(
        "fcts,otsf->fco", jnp.fft.rfft(starting, size, axis=0), jnp.fft.rfft(onward, size)
    )
    outcomes = jnp.fft.irfft(spectrum, size, axis=0)[: len(starting)]
    begun = jnp.cumsum(starting.sum(axis=(2, 3)), axis=0) > 0
    return jnp.where(begun[..., None] & (outcomes > 0), outcomes, 0)


def _mixture(untreated: Months, chances: Chances, members: Membership, per: str) -> Flows:
    """Follow those infected in every month through the stages, losing some to treatment."""
    months, _, stages = chances.shape
    on_arrival = per == "arrival"
    total = chances.sum(axis=1, keepdims=True)
    if per == "year":
        # 1 - (1 - p)^(1 / 12), divided among the treatments in proportion.
        monthly = -jnp.expm1(MONTH * jnp.log1p(-jnp.minimum(total, 1 - 1e-12)))
        chances = chances * jnp.where(total > 0, monthly / jnp.where(total > 0, total, 1), MONTH)
    # Reversed, a slice of the lags lines up with the months of infection.
    table = jnp.concatenate([untreated.moves, untreated.exits], axis=-1)[::-1]
    table = jnp.pad(table, ((0, months), (0, 0), (0, 0))).transpose(1, 2, 0)

    # A month's move of two stages, or of one and on to AIDS, arrives in a stage on the way.
    origin, end, middle = np.indices((stages, stages + 2, stages))
    via = (end <= stages) & (abs(end - origin) > 1) & (middle == origin + np.sign(end - origin))
    # With uptake by year, passing through a stage brings no chance of treatment.
    via = via.astype(float) if on_arrival else np.zeros(via.shape)
    passing = jnp.einsum("oem,oel->oml", via, table)

    def month(waiting: Array, inputs: tuple[Array, Array]) -> tuple[Array, Flows]:
        """`waiting` holds the untreated by stage and month of infection."""
        now, chance = inputs
        uptake = chance.sum(axis=0)
        step, passes = (
            jax.lax.dynamic_slice_in_dim(part, months - 1 - now, months, axis=2)
            for part in (table, passing)
        )
        infected = untreated.shares[0][:, None] * (np.arange(months) == now)
        # Infection is an arrival in the first stage.
        offered_at_infection = 1.0 if on_arrival else 0.0
        waiting += infected * (1 - offered_at_infection * uptake[:, None])
        kept = step * (1 - via @ uptake)[..., None]
        moved = sum(waiting[stage] * kept[stage] for stage in range(stages))
        present, leaving = jnp.split(jnp.asarray(moved), [stages])
        # `offered` may start treatment this month. Of them, `ending` end it in that same stage.
        offered = ending = present
        if on_arrival:
            ending = jnp.maximum(present - waiting * step[np.arange(stages), np.arange(stages)], 0)
            offered = ending + infected + sum(waiting[k] * passes[k] for k in range(stages))
        by_cohort = members @ jnp.concatenate([leaving, offered]).T
        waiting = present - ending * uptake[:, None]
        outcomes = by_cohort[:, :2]
        starting = by_cohort[:, None, 2:] * chance
        return waiting, (outcomes, starting)

    _, flows = jax.lax.scan(month, jnp.zeros((stages, months)), (jnp.arange(months), chances))
    return flows


def _down_weighted(
    untreated: Months, chances: Chances, members: Membership, past: Array, kappa: Scalar
) -> Flows:
    """The paper's approximation. With p the mean uptake so far, the untreated curve is weighted by

        1                        before treatment exists
        1 - p                    for those infected since
        (1 - p) exp(-kappa t)    for those infected earlier, at t years since infection

    Whoever the weights remove starts treatment at infection, or when treatment first exists.
    """
    months = np.arange(len(chances))
    in_era = jnp.cumsum(chances.sum(axis=(1, 2))) > 0
    first_month = jnp.where(in_era.any(), jnp.argmax(in_era), len(months))
    counted = in_era & (past | (months == first_month))
    mean_uptake = jnp.tensordot(counted / jnp.maximum(counted.sum(), 1), chances, 1)
    share_treated = mean_uptake.sum(axis=0).mean()

    fading = jnp.exp(-kappa * MONTH * np.arange(untreated.outcomes.shape[1]))
    lag = np.maximum(months[:, None] - months, 0)
    weights = jnp.where(in_era[:, None], (1 - share_treated) * jnp.where(in_era, 1, fading[lag]), 1)
    curves = np.tri(len(months)) * weights * untreated.outcomes[:, lag]

    leaving = untreated.outcomes.sum(axis=0)
    leaving = leaving.at[-1].add(jnp.maximum(1 - leaving.sum(), 0))
    removed_from = jnp.cumsum((leaving * (1 - (1 - share_treated) * fading))[::-1])[::-1]
    wait = jnp.maximum(first_month - months, 0)
    removed = jnp.where(in_era, share_treated, removed_from[wait])
    begins = months[:, None] == months + wait
    by_stage = removed[:, None] * untreated.shares[wait]
    starting = jnp.einsum("mi,ics->mcs", begins * 1.0, members.T[..., None] * by_stage[:, None])
    class_shares = mean_uptake.mean(axis=1) / jnp.where(share_treated > 0, share_treated, 1)
    return jnp.einsum("omi,ci->mco", curves, members), starting[:, :, None] * class_shares[:, None]
