"""Turning the transmission model's parameters into what its time loop needs."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.transmission import interventions
from jaxhiv.models.transmission.exits import Durations, convolution, each, exit_filter
from jaxhiv.models.transmission.infectivity import InfectivityProfile
from jaxhiv.models.transmission.plan import ALMOST_NOBODY, Infectiousness, Plan, Schedule
from jaxhiv.numerics.filters import Clock
from jaxhiv.numerics.special import exprel

if TYPE_CHECKING:
    from jaxhiv.models.transmission.model import Transmission


def plan(
    model: "Transmission",
    years: int,
    plain: bool = False,
    frozen_risk: Float[Array, "year step group"] | None = None,
) -> Plan:
    """The plan for the first `years` years."""
    clock, half_step = Clock(years, model.steps_per_year), 0.5 / model.steps_per_year
    mortality = model.mortality.reshape(-1)
    entrants = model.recruitment * model.at_risk * half_step
    mixing = 1.0 if model.mixing is None else model.mixing
    contact_scale, infectivity_scale = interventions.scales(
        model.interventions.values(), model.groups, model.first_year, clock
    )
    profile, other_death = model.infectivity_profile, model.non_aids_death
    infectiousness, seeds = (
        _infectiousness(model, profile, clock, plain) if profile else (None, None)
    )
    # With a profile, the extrapolated count leaves the seeds out and so starts from nobody.
    initial = model.initial_infected.reshape(-1)
    few = jnp.maximum(initial.mean() / 2 - (0 * initial if profile else initial), 0)
    return Plan(
        clock=clock,
        homogeneous=model.mixing is None,
        own_contact_years=len(model.contact_rates),
        at_risk=model.at_risk,
        seeds=initial,
        few=few + ALMOST_NOBODY,
        half_step_survival=jnp.exp(-mortality * half_step),
        half_step_recruits=entrants * exprel(-mortality * half_step),
        half_step_entrants=entrants,
        contacts_per_step=model.yearly_contact_rates()[:years] / clock.steps,
        transmission=(mixing * model.infectivity).T,
        aids_share=model.aids_share.reshape(-1),
        aids_infectivity=model.aids_infectivity.reshape(-1),
        progression=exit_filter(model.incubation, mortality, clock, plain),
        non_aids_death=exit_filter(other_death, mortality, clock, plain) if other_death else None,
        aids_death=exit_filter(model.aids_survival, jnp.zeros_like(mortality[:1]), clock, plain),
        infectiousness=infectiousness,
        schedule=Schedule(contact_scale, infectivity_scale, seeds, frozen_risk),
    )


def _infectiousness(
    model: "Transmission", profile: InfectivityProfile, clock: Clock, plain: bool
) -> tuple[Infectiousness, Float[Array, "year step group"]]:
    """The infectiousness of those whom the model infects, and of its seeds in every step."""
    step = 1 / clock.steps
    # Whole steps serve the cohorts, and the halves between them the seeds.
    ages = np.arange(2 * clock.blocks * clock.steps + 1) * step / 2

    def expected(durations: Durations) -> Float[Array, "age #group"]:
        return jnp.stack([profile.expected(part, ages, step) for part in each(durations)], axis=-1)

    weights = expected(model.incubation)
    if model.non_aids_death is not None:
        share = model.aids_share
        weights = share * weights + (1 - share) * expected(model.non_aids_death)
    weights *= jnp.exp(-model.mortality * ages[:, None].astype(weights.dtype))
    seeds = (model.initial_infected * weights[1::2]).reshape(*clock, -1)
    return Infectiousness(convolution(weights[2::2], plain), weights[0]), seeds
