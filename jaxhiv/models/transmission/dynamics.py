"""The time loop of the transmission model: second order, with one force of infection a step.

Each step has half a step of recruitment and background deaths, infection at the force of its
middle, and the other half. Half of a step's entrants to a compartment count as entering at its
start and half at its end (the trapezoid rule), so that every cohort's age is a whole number of
steps. Every flow leaves one compartment for another, so people are conserved to rounding.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.numerics.filters import (
    BlockedConvolution,
    Clock,
    Filter,
    Index,
    PlainConvolution,
    not_negative,
)
from jaxhiv.numerics.lanes import SHORT_AXIS, lane_count, run_in_lanes, short_sum

ByGroup = Float[Array, "#group #lane"]
ByStep = Float[Array, "year step #group #lane"]
Yearly = Float[Array, "year group"]

# People: keeps the extrapolation smooth where a group has no infection.
_ALMOST_NOBODY = 1e-15


class Trajectory(NamedTuple):
    """Flows during each year, then compartment sizes at its end.

    `force_of_infection` is the year's cumulative hazard of infection for a susceptible.
    """

    infections: Yearly
    aids_cases: Yearly
    aids_deaths: Yearly
    non_aids_deaths: Yearly
    other_deaths: Yearly
    force_of_infection: Yearly
    susceptible: Yearly
    infected: Yearly
    aids: Yearly


class Infectiousness(eqx.Module):
    """Infectivity that changes after infection: of earlier entrants, the newest, and the seeds.

    The seeds all change at one moment, which extrapolation would smear, so theirs is given exactly.
    """

    earlier: Filter
    newest: ByGroup
    seeds: ByStep


class Plan(eqx.Module):
    """The parameters as the loop needs them. `run` adds the lane axis."""

    clock: Clock = eqx.field(static=True)
    homogeneous: bool = eqx.field(static=True)
    at_risk: ByGroup
    seeds: ByGroup
    half_step_survival: ByGroup
    half_step_recruits: ByGroup
    half_step_entrants: ByGroup
    contacts_per_step: Float[Array, "year group #lane"]
    transmission: Float[Array, "source group #lane"]
    aids_share: ByGroup
    aids_infectivity: ByGroup
    progression: Filter
    non_aids_death: Filter | None
    aids_death: Filter
    infectiousness: Infectiousness | None
    contact_scale: ByStep | None
    infectivity_scale: ByStep | None

    def filters(self) -> dict[str, Filter]:
        """The filters in use, by name."""
        named = {
            "progression": self.progression,
            "non_aids_death": self.non_aids_death,
            "aids_death": self.aids_death,
            "infectiousness": self.infectiousness and self.infectiousness.earlier,
        }
        return {name: found for name, found in named.items() if found is not None}


class _State(NamedTuple):
    susceptible: ByGroup
    infected: ByGroup
    aids: ByGroup
    # The halves of the last step's entrants that enter at this step's start.
    newly_infected: ByGroup
    newly_diagnosed: ByGroup
    infectious_before: ByGroup
    partners_before: ByGroup
    # Only where infectivity changes after infection: the weighted infected, seeds apart.
    weighted_infected: ByGroup | None
    memories: dict[str, Any]


def run(plan: Plan) -> Trajectory:
    """Simulate one plan, or under `vmap` many."""
    groups, kinds = len(plan.at_risk), set(map(type, plan.filters().values()))
    reduces = PlainConvolution in kinds or (
        BlockedConvolution in kinds and plan.clock.steps > SHORT_AXIS
    )
    return run_in_lanes(_loop, plan, rows=groups, fuse=groups <= SHORT_AXIS and not reduces)


def _loop(plan: Plan) -> Trajectory:
    nobody = jnp.zeros((len(plan.at_risk), lane_count(plan)), plan.at_risk.dtype)
    clock, filters = plan.clock, plan.filters()

    def run_year(state: _State, year: Index) -> tuple[_State, Trajectory]:
        contacts = _at(plan.contacts_per_step, year)

        def run_step(carried: tuple[_State, Any], step: Index) -> tuple[Any, None]:
            state, flows = _step(plan, carried[0], contacts, year, step)
            return (state, jax.tree.map(jnp.add, carried[1], flows)), None

        memories = {
            name: filters[name].open_block(memory, year, clock)
            for name, memory in state.memories.items()
        }
        opening = state._replace(memories=memories), (nobody,) * 6
        (state, flows), _ = jax.lax.scan(run_step, opening, jnp.arange(clock.steps))
        return state, Trajectory(*flows, *state[:3])

    seeds = plan.seeds + nobody
    first = _State(
        susceptible=plan.at_risk + nobody,
        infected=seeds,
        aids=nobody,
        newly_infected=seeds,
        newly_diagnosed=nobody,
        infectious_before=seeds if plan.infectiousness is None else nobody,
        partners_before=_partners(plan, plan.at_risk + seeds),
        weighted_infected=None if plan.infectiousness is None else nobody,
        memories={name: found.start(nobody, clock) for name, found in filters.items()},
    )
    return jax.lax.scan(run_year, first, jnp.arange(clock.blocks))[1]


def _step(
    plan: Plan, state: _State, contacts: ByGroup, year: Index, step: Index
) -> tuple[_State, tuple[ByGroup, ...]]:
    memories, survival, profile = dict(state.memories), plan.half_step_survival, plan.infectiousness

    def pass_through(name: str, entrants: ByGroup) -> ByGroup:
        memories[name], exits = plan.filters()[name].step(
            memories[name], entrants, year, step, plan.clock
        )
        return exits

    weighted = state.infected if state.weighted_infected is None else state.weighted_infected
    infectious = weighted + plan.aids_infectivity * state.aids
    partners = _partners(plan, state.susceptible + state.infected + state.aids)
    sources = _half_a_step_on(infectious, state.infectious_before)
    if profile is not None:
        sources += _at(_at(profile.seeds, year), step)
    if plan.infectivity_scale is not None:
        sources *= _at(_at(plan.infectivity_scale, year), step)
    if plan.contact_scale is not None:
        contacts *= _at(_at(plan.contact_scale, year), step)
    prevalence = sources * (1 / _half_a_step_on(partners, state.partners_before))
    force = contacts * _weighted_sum(plan.transmission, prevalence)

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

    weighted_infected = None
    if profile is not None:
        unseeded = jnp.where((year == 0) & (step == 0), half, cohort)
        weighted_infected = pass_through("infectiousness", unseeded) + profile.newest * half
    following = _State(
        susceptible=escaped * survival + plan.half_step_recruits,
        infected=not_negative(midway) * survival + half,
        aids=not_negative(state.aids + aids_cases - aids_deaths),
        newly_infected=half,
        newly_diagnosed=0.5 * aids_cases,
        infectious_before=infectious,
        partners_before=partners,
        weighted_infected=weighted_infected,
        memories=memories,
    )
    return following, (infections, aids_cases, aids_deaths, non_aids_deaths, other_deaths, force)


def _half_a_step_on(now: ByGroup, before: ByGroup) -> ByGroup:
    """now * sqrt(now / before) by its Padé form: right in exponential growth, never negative."""
    return now * (3 * now + before + _ALMOST_NOBODY) / (now + 3 * before + _ALMOST_NOBODY)


def _partners(plan: Plan, alive: ByGroup) -> ByGroup:
    """The people among whom a contact is drawn: everyone, or the group that mixing picks."""
    return (short_sum(alive)[None] if plan.homogeneous else alive) + _ALMOST_NOBODY


def _weighted_sum(weights: Float[Array, "source group #lane"], values: ByGroup) -> ByGroup:
    if len(values) > SHORT_AXIS and weights.shape[-1] == 1:
        return jnp.matmul(weights[..., 0].T, values, precision="highest")
    return short_sum(weights * values[:, None])


def _at(array: Array, index: Index) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
