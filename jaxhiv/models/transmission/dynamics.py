"""The time loop of the transmission model: second order, with one force of infection a step.

Each step has half a step of recruitment and background deaths, infection at the force of its
middle, and the other half. Half of a step's entrants to a compartment count as entering at its
start and half at its end (the trapezoid rule), so that every cohort's age is a whole number of
steps. Every flow leaves one compartment for another, so people are conserved to rounding.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.transmission.plan import ALMOST_NOBODY, ByGroup, Run, Schedule, Trajectory
from jaxhiv.numerics.compiler.stepping import run_loop
from jaxhiv.numerics.compiler.time_loop import LoopResults, Step, Stepper, Through, TimeLoop
from jaxhiv.numerics.filters import not_negative


class StepState(NamedTuple):
    """The state between steps."""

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
    # Where the risk is frozen: the year's force and risk so far.
    so_far: tuple[ByGroup, ByGroup] | None
    # Where the loop works out contact rates: those of the present year.
    last_contacts: ByGroup | None


def run(loop: TimeLoop) -> Run:
    """Simulate one draw, or under `vmap` many."""
    course = run_loop(loop)
    path, contacts = trajectory(course), course.years
    if course.states.so_far is not None:
        contacts = _implied_contacts(path.force_of_infection, course.flows[-1], contacts)
    return Run(path, course.kept, contacts)


def trajectory(course: LoopResults) -> Trajectory:
    return Trajectory._make([*course.flows[:-1], *course.states[:3]])


class Infection(Stepper):
    """The parameters as a step needs them.

    `newest_infectivity` is that of the step's own infections, where infectivity changes after
    infection. With `frozen`, a year without contact rates keeps those that the last one implied.
    """

    homogeneous: bool = eqx.field(static=True)
    dies_apart: bool = eqx.field(static=True)
    frozen: bool = eqx.field(static=True)
    at_risk: ByGroup
    seeds: ByGroup
    few: ByGroup
    half_step_survival: ByGroup
    half_step_recruits: ByGroup
    half_step_entrants: ByGroup
    transmission: Float[Array, "source group #lane"]
    aids_share: ByGroup
    aids_infectivity: ByGroup
    newest_infectivity: ByGroup | None

    def start(self, zero: Float[Array, " lane"]) -> StepState:
        nobody = jnp.broadcast_to(zero, (len(self.at_risk), len(zero)))
        seeds, is_constant = self.seeds + nobody, self.newest_infectivity is None
        return StepState(
            susceptible=self.at_risk + nobody,
            infected=seeds,
            aids=nobody,
            newly_infected=seeds,
            newly_diagnosed=nobody,
            infectious_before=seeds if is_constant else nobody,
            partners_before=self.partners(self.at_risk + seeds),
            weighted=None if is_constant else (nobody, nobody),
            so_far=(nobody, nobody) if self.frozen else None,
            last_contacts=nobody if self.frozen else None,
        )

    def open_year(
        self, state: StepState, given: tuple[ByGroup, Array]
    ) -> tuple[StepState, ByGroup]:
        contacts, is_own = given
        if state.so_far is None or state.last_contacts is None:
            return state, contacts
        contacts = jnp.where(
            is_own, contacts, _implied_contacts(*state.so_far, state.last_contacts)
        )
        nobody = jnp.zeros_like(contacts)
        return state._replace(so_far=(nobody, nobody), last_contacts=contacts), contacts

    def step(self, state: StepState, contacts: ByGroup, now: Schedule, through: Through) -> Step:
        survival = self.half_step_survival
        infected = state.infected if state.weighted is None else state.weighted[0]
        infectious = infected + self.aids_infectivity * state.aids
        partners = self.partners(state.susceptible + state.infected + state.aids)
        risk = self._risk(state, infectious, partners, now)
        frozen = now.frozen_risk
        force = contacts * (risk if frozen is None else jnp.where(jnp.isnan(frozen), risk, frozen))

        exposed = state.susceptible * survival + self.half_step_recruits
        # 1 - exp(-force) to second order: always below 1, and far cheaper than an exponential.
        odds = force + 0.5 * force * force
        infections = exposed * (odds / (1 + odds))
        escaped = not_negative(exposed - infections)

        half = 0.5 * infections
        cohort = state.newly_infected + half
        exits = not_negative(through("progression", cohort))
        aids_cases = self.aids_share * exits
        if self.dies_apart:
            exits = not_negative(through("non_aids_death", cohort))
        non_aids_deaths = (1 - self.aids_share) * exits
        midway = (state.infected + half) * survival - (aids_cases + non_aids_deaths)
        aids_deaths = not_negative(through("aids_death", state.newly_diagnosed + 0.5 * aids_cases))
        other_deaths = (1 - survival) * (
            state.susceptible + escaped + state.infected + half + midway
        ) + 2 * (self.half_step_entrants - self.half_step_recruits)

        weighted, so_far = None, state.so_far
        if self.newest_infectivity is not None and state.weighted is not None:
            earlier = through("infectiousness", state.weighted[1] + half)
            weighted = earlier + self.newest_infectivity * half, half
        following = StepState(
            susceptible=escaped * survival + self.half_step_recruits,
            infected=not_negative(midway) * survival + half,
            aids=not_negative(state.aids + aids_cases - aids_deaths),
            newly_infected=half,
            newly_diagnosed=0.5 * aids_cases,
            infectious_before=infectious,
            partners_before=partners,
            weighted=weighted,
            so_far=so_far and (so_far[0] + force, so_far[1] + risk),
            last_contacts=state.last_contacts,
        )
        flows = infections, aids_cases, aids_deaths, non_aids_deaths, other_deaths
        return Step(following, (*flows, force, risk), risk)

    def _risk(
        self, state: StepState, infectious: ByGroup, partners: ByGroup, now: Schedule
    ) -> ByGroup:
        """The chance of infection per contact, in the middle of the step."""
        sources = not_negative(_half_a_step_on(infectious, state.infectious_before, self.few))
        if now.infectious_seeds is not None:
            sources += now.infectious_seeds
        if now.infectivity_scale is not None:
            sources *= now.infectivity_scale
        before = state.partners_before
        # The reciprocal of `_half_a_step_on` without `few`, in one division.
        per_partner = (partners + 3 * before) / (partners * (3 * partners + before))
        if self.homogeneous:
            # The sum need not wait for the division.
            risk = self.risk_from(sources) * per_partner
        else:
            risk = self.risk_from(sources * per_partner)
        return risk if now.contact_scale is None else risk * now.contact_scale

    def risk_from(self, prevalence: ByGroup) -> ByGroup:
        return (self.transmission * prevalence[:, None]).sum(axis=0)

    def partners(self, alive: ByGroup) -> ByGroup:
        """The people among whom a contact is drawn: everyone, or the group that mixing picks."""
        return (alive.sum(axis=0, keepdims=True) if self.homogeneous else alive) + ALMOST_NOBODY


def _implied_contacts(force: ByGroup, risk: ByGroup, otherwise: ByGroup) -> ByGroup:
    return jnp.where(risk > 0, force / jnp.where(risk > 0, risk, 1), otherwise)


def _half_a_step_on(now: ByGroup, before: ByGroup, few: ByGroup) -> ByGroup:
    """now * sqrt(now / before) by its Padé form, which is right in exponential growth.

    Growth from nobody is linear at first, and so is the extrapolation while `now` is below `few`.
    """
    return now + 2 * (now - before) * (now + few) / (now + 3 * before + 4 * few)
