"""What becomes of each cohort: its chance of AIDS, and of death, in every later period."""

import itertools
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhiv.durations import Duration
from jaxhiv.errors import InputError
from jaxhiv.parameters import Parametrised, Scalar

Edges = Float[Array, " edge"]
ByCohort = Float[Array, "period cohort"]

# A duration's density is taken as constant within steps of this many years.
LAG_STEP = 1 / 48


class ByCalendarTime(Parametrised):
    """A waiting time that depends on when it begins: `durations[k + 1]` from `changes[k]` on."""

    durations: tuple[Duration, ...] = eqx.field(converter=tuple)
    changes: tuple[float, ...] = eqx.field(static=True, converter=tuple)

    def __check_init__(self) -> None:
        if len(self.durations) != len(self.changes) + 1 or (np.diff(self.changes) <= 0).any():
            raise InputError(
                "ByCalendarTime needs times of change in rising order, and one more duration."
            )


class Course(eqx.Module):
    """Chances by period of AIDS and of death before it, for those infected in each period.

    `death_after_aids` is for those who developed AIDS in each period.
    """

    onset: ByCohort
    death_before_aids: ByCohort
    death_after_aids: ByCohort


def eras(waiting: Duration | ByCalendarTime, edges: Edges) -> Iterator[tuple[Duration, Edges]]:
    """Each duration, with the edges of the parts of the periods to which it applies."""
    if isinstance(waiting, Duration):
        yield waiting, edges
        return
    limits = itertools.pairwise([-np.inf, *waiting.changes, np.inf])
    for duration, (first, last) in zip(waiting.durations, limits, strict=True):
        yield duration, jnp.clip(edges, first, last)


def competing(
    masses: Float[Array, "... lag"], death_rate: Scalar | float, step: float
) -> Float[Array, "2 ... lag"]:
    """The chances in each step of the event and of death before it, at a constant death rate.

    With m_k the event's mass in step k, S_k its survival to the step's end, h the step and mu the
    death rate, and with events placed in the middle of their step:

        event_k = exp(-mu k h) m_k exp(-mu h / 2)
        death_k = exp(-mu k h) (m_k (1 - exp(-mu h / 2)) + S_k (1 - exp(-mu h)))
    """
    remaining = jnp.maximum(1 - jnp.cumsum(masses, axis=-1), 0)
    alive = jnp.exp(-death_rate * step * np.arange(masses.shape[-1]))
    dies_in_half_step = -jnp.expm1(-death_rate * step / 2)
    dies_in_step = -jnp.expm1(-death_rate * step)
    event = masses * (1 - dies_in_half_step)
    death = masses * dies_in_half_step + remaining * dies_in_step
    return alive * jnp.stack([event, death])


def integrated_cdf(masses: Float[Array, "... lag"], lags: ArrayLike) -> Float[Array, "..."]:
    """The integral from 0 to each lag of the distribution function with these masses by step."""
    cdf_before = jnp.cumsum(masses, axis=-1) - masses
    areas = cdf_before + masses / 2
    steps = jnp.maximum(jnp.asarray(lags) / LAG_STEP, 0)
    index = jnp.minimum(steps.astype(int), masses.shape[-1] - 1)
    fraction = steps - index
    full_steps = (jnp.cumsum(areas, axis=-1) - areas)[..., index]
    return LAG_STEP * (
        full_steps + fraction * (cdf_before[..., index] + fraction * masses[..., index] / 2)
    )


def cohort_chances(
    waiting: Duration | ByCalendarTime, edges: Edges, lags: int, death_rate: Scalar | float = 0.0
) -> Float[Array, "2 period cohort"]:
    """The chances of the event, and of death before it, for starts uniform within each period.

    For a start in (a, b), the chance of the event by time t is (G(t - a) - G(t - b)) / (b - a),
    where G is the integral of the distribution function. `lags` steps must span the edges.
    """
    integrals = sum(
        integrated_cdf(
            competing(duration.discretise(LAG_STEP, lags), death_rate, LAG_STEP),
            edges[:, None] - era_edges,
        )
        for duration, era_edges in eras(waiting, edges)
    )
    chances = -jnp.diff(jnp.diff(jnp.asarray(integrals), axis=2), axis=1) / jnp.diff(edges)
    return jnp.where(chances > 0, chances, 0)
