"""The time loop of the transmission model: second order, with one force of infection a step.

Each step has half a step of recruitment and background deaths, infection at the force of its
middle, and the other half. Half of a step's entrants to a compartment count as entering at its
start and half at its end (the trapezoid rule), so that every cohort's age is a whole number of
steps. Every flow leaves one compartment for another, so people are conserved to rounding.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.transmission.plan import ALMOST_NOBODY, ByGroup, Plan, Run, Schedule, Trajectory
from jaxhiv.numerics.filters import PlainConvolution, not_negative
from jaxhiv.numerics.lanes import SHORT_AXIS, lane_count, leading_sum, run_in_lanes, stored


class _State(NamedTuple):
    susceptible: ByGroup
    infected: ByGroup
    aids: ByGroup
    # The halves of the last step's entrants that enter at this step's start.
    newly_infected: ByGroup
    newly_diagnosed: ByGroup
    infectious_before: ByGroup
    partners_before: ByGroup
    # Where infectivity changes: `infected`, weighted by it, and `newly_infected`; both less seeds.
    weighted: tuple[ByGroup, ByGroup] | None
    filters: dict[str, Any]


def run(plan: Plan) -> Run:
    """Simulate one plan, or under `vmap` many."""
    reduces = any(isinstance(found, PlainConvolution) for found in plan.filters().values())
    history = len(plan.at_risk) * plan.clock.blocks * plan.clock.steps
    return run_in_lanes(_loop, plan, numbers=history, fuse=not reduces)


def _loop(plan: Plan) -> Run:
    nobody = jnp.zeros((len(plan.at_risk), lane_count(plan)), plan.at_risk.dtype)
    clock, filters = plan.clock, plan.filters()

    def run_year(carried: tuple[_State, Any, Any], now: Any) -> tuple[Any, Run]:
        (state, records, last_contacts), (year, contacts, schedule) = carried, now
        if last_contacts is not None:
            contacts = jnp.where(year < plan.own_contact_years, contacts, last_contacts)

        # A gradient recomputes each step, which costs less than storing its intermediates.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def run_step(carried: tuple[_State, Any], given: Any) -> tuple[Any, Any]:
            state, sums, entrants = _step(plan, carried[0], records, contacts, *given)
            return (state, jax.tree.map(jnp.add, carried[1], sums)), (entrants, sums[-1])

        inherited = {name: filters[name].open_block(records[name], year, clock) for name in filters}
        (state, (*flows, force, risk)), (entrants, risks) = jax.lax.scan(
            run_step, (state, (nobody,) * 7), (schedule, inherited), length=clock.steps
        )
        records = {
            name: filters[name].close_block(records[name], entrants[name], year) for name in filters
        }
        if last_contacts is not None:
            contacts = last_contacts = jnp.where(risk > 0, force / risk, contacts)
        trajectory = Trajectory._make([*flows, force, *state[:3]])
        return (state, records, last_contacts), Run(trajectory, risks, contacts + nobody)

    seeds = plan.seeds + nobody
    empty = {name: found.start(nobody, clock) for name, found in filters.items()}
    first = _State(
        susceptible=plan.at_risk + nobody,
        infected=seeds,
        aids=nobody,
        newly_infected=seeds,
        newly_diagnosed=nobody,
        infectious_before=seeds if plan.infectiousness is None else nobody,
        partners_before=_partners(plan, plan.at_risk + seeds),
        weighted=None if plan.infectiousness is None else (nobody, nobody),
        filters={name: state for name, (state, _) in empty.items()},
    )
    records = {name: record for name, (_, record) in empty.items()}
    years = jnp.arange(clock.blocks), plan.contacts_per_step, plan.schedule
    last_contacts = None if plan.schedule.frozen_risk is None else nobody
    return jax.lax.scan(run_year, (first, records, last_contacts), years)[1]


def _step(
    plan: Plan,
    state: _State,
    records: dict[str, Any],
    contacts: ByGroup,
    now: Schedule,
    inherited: dict[str, Any],
) -> tuple[_State, tuple[ByGroup, ...], dict[str, ByGroup]]:
    survival, filters, entrants = plan.half_step_survival, {}, {}

    def pass_through(name: str, entering: ByGroup) -> ByGroup:
        entrants[name] = entering
        filters[name], exits = plan.filters()[name].step(
            state.filters[name], entering, inherited[name], records[name]
        )
        return stored(exits)

    infected = state.infected if state.weighted is None else state.weighted[0]
    infectious = stored(infected + plan.aids_infectivity * state.aids)
    partners = stored(_partners(plan, state.susceptible + state.infected + state.aids))
    sources = not_negative(_half_a_step_on(infectious, state.infectious_before, plan.few))
    if now.infectious_seeds is not None:
        sources += now.infectious_seeds
    if now.infectivity_scale is not None:
        sources *= now.infectivity_scale
    prevalence = sources * (1 / _half_a_step_on(partners, state.partners_before, 0.0))
    risk = _weighted_sum(plan.transmission, stored(prevalence))
    if now.contact_scale is not None:
        risk *= now.contact_scale
    frozen = now.frozen_risk
    force = contacts * (risk if frozen is None else jnp.where(jnp.isnan(frozen), risk, frozen))

    exposed = state.susceptible * survival + plan.half_step_recruits
    # 1 - exp(-force) to second order: always below 1, and far cheaper than an exponential.
    odds = force + 0.5 * force * force
    infections = exposed * odds / (1 + odds)
    escaped = not_negative(exposed - infections)

    half = 0.5 * infections
    cohort = state.newly_infected + half
    exits = pass_through("progression", cohort)
    aids_cases = plan.aids_share * exits
    if plan.non_aids_death is not None:
        exits = pass_through("non_aids_death", cohort)
    non_aids_deaths = (1 - plan.aids_share) * exits
    midway = (state.infected + half) * survival - (aids_cases + non_aids_deaths)
    aids_deaths = pass_through("aids_death", state.newly_diagnosed + 0.5 * aids_cases)
    other_deaths = (1 - survival) * (
        state.susceptible + escaped + state.infected + half + midway
    ) + 2 * (plan.half_step_entrants - plan.half_step_recruits)

    weighted = None
    if plan.infectiousness is not None and state.weighted is not None:
        earlier = pass_through("infectiousness", state.weighted[1] + half)
        weighted = earlier + plan.infectiousness.newest * half, half
    following = _State(
        susceptible=escaped * survival + plan.half_step_recruits,
        infected=not_negative(midway) * survival + half,
        aids=not_negative(state.aids + aids_cases - aids_deaths),
        newly_infected=half,
        newly_diagnosed=0.5 * aids_cases,
        infectious_before=infectious,
        partners_before=partners,
        weighted=weighted,
        filters=filters,
    )
    flows = infections, aids_cases, aids_deaths, non_aids_deaths, other_deaths
    return following, (*flows, force, risk), entrants


def _half_a_step_on(now: ByGroup, before: ByGroup, few: ByGroup | float) -> ByGroup:
    """now * sqrt(now / before) by its Padé form, which is right in exponential growth.

    Growth from nobody is linear at first, and so is the extrapolation while `now` is below `few`.
    """
    return now + 2 * (now - before) * (now + few) / (now + 3 * before + 4 * few)


def _partners(plan: Plan, alive: ByGroup) -> ByGroup:
    """The people among whom a contact is drawn: everyone, or the group that mixing picks."""
    return (leading_sum(alive)[None] if plan.homogeneous else alive) + ALMOST_NOBODY


def _weighted_sum(weights: Float[Array, "source group #lane"], values: ByGroup) -> ByGroup:
    if len(values) > SHORT_AXIS and values.shape[-1] == 1:
        return jnp.matmul(weights[..., 0].T, values, precision="highest")
    return leading_sum(weights, values[:, None])
