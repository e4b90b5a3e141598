"""A year of infection, progression, death and treatment, in ten Euler steps.

For each age group and sex, with U_m the people off ART in CD4 stage m, and A_um those on ART for
the duration u who started it in stage m:

    U_m'  = cd4_at_infection_m infections + progression_(m-1) U_(m-1) + dropouts_m - starts_m
            - (progression_m + mortality_off_m + excess_off_m) U_m
    A_um' = advance_(u-1) A_(u-1)m - (advance_u + mortality_on_um + excess_on_um + dropout) A_um

Those who start join the first duration, and `advance` is 2 a year in the first two. With a
transmission curve r(t), incidence at ages 15-49 is

    r(t) (people with HIV - (1 - art_infectiousness) people on ART) / population

These are the equations of Eaton and others (2019).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.epp import treatment
from jaxhiv.models.epp.country import AGE_50, FEMALE, STEP, STEPS, Country
from jaxhiv.models.epp.loops import run_steps
from jaxhiv.models.epp.schedule import Demand, Force, Rates, Year
from jaxhiv.models.epp.state import (
    ByAge,
    ByGroup,
    BySex,
    ByStage,
    People,
    at_each_age,
    by_group,
    moved_on,
    ratio,
    total,
)
from jaxhiv.numerics.compiler import fusion


class Flows(NamedTuple):
    """Numbers of events. `excess_deaths` are those of people with HIV from causes besides AIDS."""

    infections: ByAge
    aids_deaths: ByAge
    excess_deaths: ByAge
    art_starts: ByStage


class GroupFlows(NamedTuple):
    """The events that totals need, by age group."""

    infections: ByGroup
    aids_deaths: ByGroup


class YearInputs(NamedTuple):
    """What stays the same through a year's steps. Of `country`, only the switches are read."""

    country: Country
    rates: Rates
    year: Year
    births: Float[Array, "group-1 lane"]
    last_negative: ByGroup


class _Running(NamedTuple):
    """The people, with their sums by age group, which are cheaper to update than to add up."""

    people: People
    negative: ByGroup
    positive: ByGroup
    events: GroupFlows


def run_hiv_steps(people: People, setting: YearInputs) -> tuple[People, Flows, GroupFlows]:
    zero_by_age = jnp.zeros_like(people.negative)
    zero_by_stage = jnp.zeros_like(people.off_art)
    start = _Running(
        people=people,
        negative=by_group(people.negative),
        positive=by_group(people.positive),
        events=GroupFlows(infections=zero_by_stage[0], aids_deaths=zero_by_stage[0]),
    )
    no_flows = Flows(zero_by_age, zero_by_age, zero_by_age, zero_by_stage)
    year_left = 1 - STEP * np.arange(STEPS)[:, None]
    steps = (setting.year.force, setting.year.demand, year_left)
    end, flows = run_steps(_step, setting, start, no_flows, steps)
    return end.people, flows, end.events


def _step(
    setting: YearInputs, now: _Running, flows: Flows, inputs: tuple[Force, Demand, Array]
) -> tuple[_Running, Flows]:
    """Every flow is worked out from the people off and on ART at the start of the step."""
    country, rates, year = setting.country, setting.rates, setting.year
    force, demand, year_left = inputs
    off_art, on_art = now.people.off_art, now.people.on_art
    treated_by_stage = None if on_art is None else total(on_art)
    treated = None if treated_by_stage is None else total(treated_by_stage)

    infected, infected_by_group = _infections(setting, now, treated, force, year_left)
    negative, positive = now.negative - infected_by_group, now.positive + infected_by_group

    # Off ART: death, progression and new infections.
    dying = rates.mortality_off * off_art
    if country.scale_mortality and treated_by_stage is not None:
        # The sickest of each stage are the first to start ART.
        dying *= ratio(off_art, off_art + treated_by_stage, empty=1.0)
    leaving = dying + rates.excess_off * off_art
    progressing = rates.progression * off_art
    aids_deaths = total(dying)
    deaths = total(leaving)
    untreated = off_art + STEP * (moved_on(progressing) - progressing - leaving)
    untreated += rates.cd4_at_infection * infected_by_group

    # On ART: death and dropout, and then as many starts as the target asks for.
    starts = jnp.zeros_like(untreated)
    if on_art is not None and treated is not None:
        course = treatment.continue_art(on_art, rates, year, country.dropout_recovers)
        untreated += STEP * course.dropouts
        aids_deaths = aids_deaths + course.aids_deaths
        deaths = deaths + course.deaths
        women = negative[:-1, FEMALE] + treatment.fertile_with_hiv(off_art, on_art, rates, year)
        pregnant = rates.fertility_scale * ratio(setting.births, women)
        eligible = treatment.eligible_people(off_art, pregnant, year)
        continuing = total(treated - STEP * (course.deaths + year.dropout * treated))
        method = country.allocation_method
        wanted = treatment.starting_art(eligible, continuing, demand, rates, year, method)
        starts = jnp.minimum(wanted, untreated)
        in_first_duration = ((0, 2), (0, 0), (0, 0), (0, 0), (0, 0))
        on_art = course.on_art + jnp.pad(starts[None], in_first_duration)

    # Each group's deaths are divided among its single ages, in proportion to people with HIV.
    living = now.people.positive + infected

    def among_ages(yearly: ByGroup) -> ByAge:
        return living * at_each_age(ratio(STEP * yearly, positive))

    survivors = living - among_ages(deaths)
    people = People(
        negative=now.people.negative - infected,
        positive=survivors,
        off_art=untreated - starts,
        on_art=on_art,
    )
    events = Flows(
        infections=infected,
        aids_deaths=among_ages(aids_deaths),
        excess_deaths=among_ages(deaths - aids_deaths),
        art_starts=starts,
    )
    in_groups = jax.tree.map(jnp.add, now.events, GroupFlows(infected_by_group, STEP * aids_deaths))
    following = _Running(people, negative, positive - STEP * deaths, in_groups)
    return following, jax.tree.map(jnp.add, flows, events)


def _infections(
    setting: YearInputs, now: _Running, treated: ByGroup | None, force: Force, year_left: Array
) -> tuple[ByAge, ByGroup]:
    """The step's infections, spread by the incidence ratios of sex and age."""
    year = setting.year
    aged_15_to_49 = slice(-1)
    if force.transmission is None:
        groups = slice(None) if setting.country.incidence_15plus else aged_15_to_49
        susceptible = total(setting.last_negative[groups])
        incidence = force.given
    else:
        groups = aged_15_to_49
        susceptible = total(now.negative[groups])
        infectious = _infectious_share(now, susceptible, treated, year_left, setting.rates)
        incidence = force.given + force.transmission * infectious
    weighted = year.sex_weight * susceptible
    infections = STEP * incidence * total(susceptible) * ratio(weighted, total(weighted))
    at_risk = year.age_ratio * now.people.negative
    at_risk_by_group = by_group(at_risk)
    if not fusion.on_cpu():
        # Otherwise the total below would repeat these sums in a kernel of its own.
        at_risk_by_group = jax.lax.optimization_barrier(at_risk_by_group)
    risk = ratio(infections, total(at_risk_by_group[groups]))
    return risk * at_risk, risk * at_risk_by_group


def _infectious_share(
    now: _Running, susceptible: BySex, treated: ByGroup | None, year_left: Array, rates: Rates
) -> Float[Array, " lane"]:
    """Prevalence at exact ages 15-49, with those on ART counted as less infectious.

    Everyone ages at the start of the year, so part of age 15 is still 14, and of age 50 still 49.
    """
    negative, positive = now.people.negative, now.people.positive
    too_young = year_left * ratio(positive[0], now.positive[0])
    still_49 = year_left * ratio(positive[AGE_50], now.positive[-1])

    def aged_15_to_49(people: ByGroup) -> Array:
        return total(total(people[:-1]) - too_young * people[0] + still_49 * people[-1])

    living = aged_15_to_49(now.positive)
    everyone = living + total(susceptible + year_left * (negative[AGE_50] - negative[0]))
    if treated is not None:
        living -= (1 - rates.art_infectiousness) * aged_15_to_49(treated)
    return ratio(living, everyone)
