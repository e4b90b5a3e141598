"""Turning the transmission model's parameters into what its time loop needs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.transmission import interventions
from jaxhiv.models.transmission.dynamics import Infection
from jaxhiv.models.transmission.exits import Durations, convolution, each, exit_filter
from jaxhiv.models.transmission.infectivity import InfectivityProfile
from jaxhiv.models.transmission.plan import ALMOST_NOBODY, Schedule
from jaxhiv.models.transmission.risk_groups import RiskGroups
from jaxhiv.numerics.compiler.time_loop import TimeLoop
from jaxhiv.numerics.filters import Clock
from jaxhiv.numerics.special import exprel


def plan(
    model: RiskGroups,
    years: int,
    plain: bool = False,
    frozen_risk: Float[Array, "year step group"] | None = None,
) -> TimeLoop:
    """The loop for the first `years` years."""
    clock = Clock(years, model.steps_per_year)
    half_step = 0.5 / model.steps_per_year
    mortality = model.mortality.reshape(-1)
    entrants = model.recruitment * model.at_risk * half_step
    mixing = 1.0 if model.mixing is None else model.mixing
    contact_scale, infectivity_scale = interventions.scales(
        model.interventions.values(), model.groups, model.first_year, clock
    )
    filters = {
        "progression": exit_filter(model.incubation, mortality, clock, plain),
        "aids_death": exit_filter(model.aids_survival, jnp.zeros_like(mortality[:1]), clock, plain),
    }
    if model.non_aids_death:
        filters["non_aids_death"] = exit_filter(model.non_aids_death, mortality, clock, plain)
    profile = model.infectivity_profile
    newest_infectivity = infectious_seeds = None
    if profile:
        # Even places are whole steps since infection, and odd places the middles of steps.
        weights = _infectiousness(model, profile, clock)
        filters["infectiousness"] = convolution(weights[2::2], plain)
        newest_infectivity = weights[0]
        infectious_seeds = (model.initial_infected * weights[1::2]).reshape(*clock, -1)
    # With a profile, the extrapolated count leaves the seeds out and so starts from nobody.
    initial = model.initial_infected.reshape(-1)
    few = jnp.maximum(initial.mean() / 2 - (0 * initial if profile else initial), 0)
    epidemic = Infection(
        homogeneous=model.mixing is None,
        dies_apart="non_aids_death" in filters,
        frozen=frozen_risk is not None,
        at_risk=model.at_risk,
        seeds=initial,
        few=few + ALMOST_NOBODY,
        half_step_survival=jnp.exp(-mortality * half_step),
        half_step_recruits=entrants * exprel(-mortality * half_step),
        half_step_entrants=entrants,
        transmission=(mixing * model.infectivity).T,
        aids_share=model.aids_share.reshape(-1),
        aids_infectivity=model.aids_infectivity.reshape(-1),
        newest_infectivity=newest_infectivity,
    )
    has_rates = None if frozen_risk is None else np.arange(years) < len(model.contact_rates)
    return TimeLoop(
        clock,
        epidemic,
        filters,
        dict.fromkeys(filters, len(model.groups)),
        yearly=(model.yearly_contact_rates()[:years] / clock.steps, has_rates),
        by_step=Schedule(contact_scale, infectivity_scale, infectious_seeds, frozen_risk),
    )


def _infectiousness(
    model: RiskGroups, profile: InfectivityProfile, clock: Clock
) -> Float[Array, "age #group"]:
    """Infectiousness at every half step after infection."""
    step = 1 / clock.steps
    # Whole steps serve the cohorts, and the halves between them the seeds.
    ages = np.arange(2 * clock.blocks * clock.steps + 1) * step / 2

    def expected(durations: Durations) -> Float[Array, "age #group"]:
        return jnp.stack([profile.expected(part, ages, step) for part in each(durations)], axis=-1)

    weights = expected(model.incubation)
    if model.non_aids_death is not None:
        share = model.aids_share
        weights = share * weights + (1 - share) * expected(model.non_aids_death)
    return weights * jnp.exp(-model.mortality * ages[:, None].astype(weights.dtype))
