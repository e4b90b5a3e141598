"""The yearly loop of the age-structured model: a cohort-component projection around the HIV steps.

Each year has, in this order:

1. ageing by one year, and entry at 15;
2. background deaths and, in a mid-year projection, migration;
3. births, which enter 15 years later;
4. the ten HIV steps;
5. scaling to the target population or else, in a calendar projection, migration.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import (
    AGE_50,
    AGES,
    ART_DURATIONS,
    CD4_STAGES,
    FEMALE,
    FIRST_AGE,
    GROUP_SIZES,
    GROUPS,
    SEXES,
    Country,
)
from jaxhiv.models.epp.hiv_steps import YearInputs, run_hiv_steps
from jaxhiv.models.epp.loops import run_years
from jaxhiv.models.epp.schedule import Demand, Force, Rates, Year, constant_rates, yearly_inputs
from jaxhiv.models.epp.state import ByAge, BySex, People, by_group, moved_on, ratio, total
from jaxhiv.models.epp.treatment import fertile_with_hiv
from jaxhiv.numerics.compiler.chunks import in_one_lane
from jaxhiv.numerics.compiler.lanes import lane_count, run_in_lanes

Inputs = tuple[Array, Array, Rates, Year]

_OLDEST_IN_GROUP = np.cumsum(GROUP_SIZES) - 1
# The share of migrant children of mothers with HIV who are taken to have died of it by 15.
_MIGRANT_CHILD_DEATHS = 0.088
_NUMBERS_A_YEAR = 1200


class Projection(NamedTuple):
    """Adults at the end of each projection year, and the events of that year.

    Ages run from 15 to 80 and over, and males come first. `fertile_with_hiv` counts women with
    HIV in the age groups below 50, each weighted by her relative fertility. Totals are cheaper
    from the sums by age group, since the larger arrays then never leave the loop.
    """

    negative: Float[Array, "year age sex"]
    positive: Float[Array, "year age sex"]
    off_art: Float[Array, "year stage group sex"]
    on_art: Float[Array, "year duration stage group sex"]
    infections: Float[Array, "year age sex"]
    aids_deaths: Float[Array, "year age sex"]
    excess_deaths: Float[Array, "year age sex"]
    art_starts: Float[Array, "year stage group sex"]
    infections_by_group: Float[Array, "year group sex"]
    aids_deaths_by_group: Float[Array, "year group sex"]
    on_art_by_group: Float[Array, "year group sex"]
    background_deaths: Float[Array, "year age sex"]
    pregnant_prevalence: Float[Array, " year"]
    fertile_with_hiv: Float[Array, "year group-1"]


class _Children(NamedTuple):
    """The cohorts that have yet to enter, oldest first, and HIV among their mothers."""

    born: Float[Array, "15 sex lane"]
    mothers_prevalence: Float[Array, "15 lane"]


def project(
    country: Country, force: Force, demand: Demand, fertility_scale: Array, plain: bool
) -> Projection:
    """The whole projection. Compiled code works out only the fields that are used.

    The `plain` form is slower in batches, but its derivatives compile far more quickly.
    """
    years = yearly_inputs(country, force, demand)
    rates = constant_rates(country, fertility_scale)
    inputs = (country.base_population, country.cohort_size, rates, years)
    untreated_years = 0 if plain else max(country.art_first_index - 1, 0)
    switches = jax.tree.map(lambda _: None, country)
    loop = functools.partial(_loop, switches, untreated_years)
    if plain:
        later = in_one_lane(loop, inputs)
    else:
        later = run_in_lanes(loop, inputs, numbers=_NUMBERS_A_YEAR * len(country.years))
    # The first year has the base population, and no HIV or events.
    padded = jax.tree.map(_with_first_year, later)
    negative = jnp.concatenate([country.base_population[None], later.negative])
    return padded._replace(negative=negative)


def _with_first_year(later: Float[Array, "year-1 ..."]) -> Float[Array, "year ..."]:
    widths = [(0, 0)] * later.ndim
    widths[0] = (1, 0)
    return jnp.pad(later, widths)


def _loop(country: Country, untreated_years: int, inputs: Inputs) -> Projection:
    """The `untreated_years` before ART run apart, since they have less than half of the state.

    `country` holds only its switches.
    """
    adults, cohorts, rates, years = inputs
    lanes = lane_count(inputs)

    def nobody(*shape: int) -> Array:
        return jnp.zeros((*shape, lanes), adults.dtype)

    people = People(
        negative=adults + nobody(AGES, SEXES),
        positive=nobody(AGES, SEXES),
        off_art=nobody(CD4_STAGES, GROUPS, SEXES),
        on_art=None,
    )
    children = _Children(cohorts + nobody(FIRST_AGE, SEXES), nobody(FIRST_AGE))
    advance = functools.partial(_year, country, rates)
    parts = []
    for span in (slice(untreated_years), slice(untreated_years, None)):
        years_in_span = jax.tree.map(lambda values, span=span: values[span], years)
        if len(years_in_span.survival):
            (people, children), part = run_years(advance, (people, children), years_in_span)
            parts.append(part)
        people = people._replace(on_art=nobody(ART_DURATIONS, CD4_STAGES, GROUPS, SEXES))
    return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *parts)


def _year(
    country: Country, rates: Rates, state: tuple[People, _Children], year: Year
) -> tuple[tuple[People, _Children], Projection]:
    last, children = state
    people = _aged(last, year, *_entrants(children, year, country.match_population))
    background_deaths = (people.negative + people.positive) * (1 - year.survival)
    factor = year.survival
    if not country.calendar:
        # Migrants arrive through the year, and so meet half of its mortality.
        survivors = factor * (people.negative + people.positive)
        factor *= 1 + ratio(year.migration * (1 + year.survival) / 2, survivors)
    people = _rescaled(people, factor)

    # Births are to the mean of last year's women and this year's.
    women = (last.negative + last.positive + people.negative + people.positive)[:AGE_50, FEMALE]
    births = by_group(year.fertility * women / 2)
    last_negative = by_group(last.negative)
    setting = YearInputs(country, rates, year, births, last_negative)
    people, flows, group_flows = run_hiv_steps(people, setting)

    everyone = people.negative + people.positive
    if country.match_population:
        people = _rescaled(people, ratio(year.target_population, everyone))
    elif country.calendar:
        people = _rescaled(people, 1 + ratio(year.migration, everyone))

    fertile = fertile_with_hiv(people.off_art, people.on_art, rates, year)
    with_hiv = fertile + fertile_with_hiv(last.off_art, last.on_art, rates, year)
    without_hiv = last_negative[:-1, FEMALE] + by_group(people.negative[:AGE_50, FEMALE])
    born = total(births)
    pregnant_prevalence = ratio(total(births * ratio(with_hiv, with_hiv + without_hiv)), born)
    newest = _Children(year.birth_sex_share * born, pregnant_prevalence)
    children = jax.tree.map(
        lambda old, new: jnp.concatenate([old[1:], new[None]]), children, newest
    )
    on_art = people.on_art
    if on_art is None:
        on_art = jnp.zeros((ART_DURATIONS, *people.off_art.shape))
    record = Projection(
        negative=people.negative,
        positive=people.positive,
        off_art=people.off_art,
        on_art=on_art,
        infections=flows.infections,
        aids_deaths=flows.aids_deaths,
        excess_deaths=flows.excess_deaths,
        art_starts=flows.art_starts,
        infections_by_group=group_flows.infections,
        aids_deaths_by_group=group_flows.aids_deaths,
        on_art_by_group=total(total(on_art)),
        background_deaths=background_deaths,
        pregnant_prevalence=pregnant_prevalence,
        fertile_with_hiv=fertile,
    )
    return (people, children), record


def _entrants(children: _Children, year: Year, match_population: bool) -> tuple[BySex, BySex]:
    """Those who turn 15, without HIV and with it."""
    prevalence = year.entrant_prevalence
    if match_population:
        return year.entrant_total * (1 - prevalence), year.entrant_total * prevalence
    survivors = children.born[0] * year.cohort_survival
    migrants = year.cohort_migration
    # The cohort's survival leaves out AIDS, so all who were ever infected are taken off.
    negative = survivors * (1 - ratio(prevalence, year.child_hiv_survival))
    negative += migrants * (1 - _MIGRANT_CHILD_DEATHS * children.mothers_prevalence[0])
    return negative, (survivors + migrants) * prevalence


def _aged(people: People, year: Year, negative: BySex, positive: BySex) -> People:
    """Everyone a year older, with the entrants at 15."""

    def older(by_age: ByAge, entrants: BySex) -> ByAge:
        youngest = jnp.broadcast_to(entrants, by_age[:1].shape)
        return jnp.concatenate([youngest, by_age[:-2], by_age[-2:-1] + by_age[-1:]])

    # The share of a group's people with HIV who are at its oldest age moves to the next group.
    oldest = [people.positive[age] for age in _OLDEST_IN_GROUP[:-1]]
    oldest.append(jnp.zeros_like(oldest[0]))
    leaving = ratio(jnp.stack(oldest), by_group(people.positive))

    def regrouped(by_state: Array, entrant_shares: Array) -> Array:
        axis = by_state.ndim - 3
        entering = (positive * entrant_shares)[..., None, :, :]
        in_first_group = [(0, 0)] * by_state.ndim
        in_first_group[axis] = (0, GROUPS - 1)
        entering = jnp.pad(entering, in_first_group)
        return by_state * (1 - leaving) + moved_on(by_state * leaving, axis) + entering

    return People(
        older(people.negative, negative),
        older(people.positive, positive),
        regrouped(people.off_art, year.entrant_off_art),
        None if people.on_art is None else regrouped(people.on_art, year.entrant_on_art),
    )


def _rescaled(people: People, factor: ByAge) -> People:
    """Everyone of an age and sex multiplied alike, whatever their HIV status."""
    positive = people.positive * factor
    in_group = ratio(by_group(positive), by_group(people.positive), empty=1.0)
    on_art = None if people.on_art is None else people.on_art * in_group
    return People(people.negative * factor, positive, people.off_art * in_group, on_art)
