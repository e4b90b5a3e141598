"""The time loop of the transmission model: second order, with one force of infection a step.

Each step has half a step of recruitment and background deaths, infection at the force of its
middle, and the other half. Half of a step's entrants to a compartment count as entering at its
start and half at its end (the trapezoid rule), so that every cohort's age is a whole number of
steps. Every flow leaves one compartment for another, so people are conserved to rounding.

In a step, with F the force of infection summed over it and S the susceptibles at its middle:

    infections  = S x / (1 + x),  with x = F + F^2 / 2
    AIDS cases  = aids_share sum over k of incubation kernel[k] infections k steps ago
    AIDS deaths = sum over k of survival kernel[k] AIDS cases k steps ago

`exits.py` gives the kernels. The prevalence behind F is extrapolated to the middle of the step.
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
    path = trajectory(course)
    contacts = course.years
    if course.states.so_far is not None:
        yearly_risk = course.flows[-1]
        contacts = _implied_contacts(path.force_of_infection, yearly_risk, contacts)
    return Run(path, course.kept, contacts)


def trajectory(course: LoopResults) -> Trajectory:
    *flows, _risk = course.flows
    states = course.states
    return Trajectory._make([*flows, states.susceptible, states.infected, states.aids])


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
        seeds = self.seeds + nobody
        is_constant = self.newest_infectivity is None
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
        self, state: StepState, year_inputs: tuple[ByGroup, Array]
    ) -> tuple[StepState, ByGroup]:
        contacts, has_rates = year_inputs
        if state.so_far is None or state.last_contacts is None:
            return state, contacts
        contacts = jnp.where(
            has_rates, contacts, _implied_contacts(*state.so_far, state.last_contacts)
        )
        nobody = jnp.zeros_like(contacts)
        return state._replace(so_far=(nobody, nobody), last_contacts=contacts), contacts

    def step(self, state: StepState, contacts: ByGroup, now: Schedule, through: Through) -> Step:
        survival = self.half_step_survival
        infected = state.infected if state.weighted is None else state.weighted[0]
        infectious = infected + self.aids_infectivity * state.aids
        partners = self.partners(state.susceptible + state.infected + state.aids)
        risk = self._risk(state, infectious, partners, now)
        applied_risk = risk
        if now.frozen_risk is not None:
            applied_risk = jnp.where(jnp.isnan(now.frozen_risk), risk, now.frozen_risk)
        force = contacts * applied_risk

        exposed = state.susceptible * survival + self.half_step_recruits
        # 1 - exp(-force) to second order: always below 1, and far cheaper than an exponential.
        odds = force + 0.5 * force * force
        infections = exposed * (odds / (1 + odds))
        escaped = not_negative(exposed - infections)

        half_infections = 0.5 * infections
        cohort = state.newly_infected + half_infections
        exits = not_negative(through("progression", cohort))
        aids_cases = self.aids_share * exits
        if self.dies_apart:
            exits = not_negative(through("non_aids_death", cohort))
        non_aids_deaths = (1 - self.aids_share) * exits
        midway = (state.infected + half_infections) * survival - (aids_cases + non_aids_deaths)
        aids_deaths = not_negative(through("aids_death", state.newly_diagnosed + 0.5 * aids_cases))
        # Background deaths in the two half steps, and among recruits before their half step ends.
        other_deaths = (1 - survival) * (
            state.susceptible + escaped + state.infected + half_infections + midway
        ) + 2 * (self.half_step_entrants - self.half_step_recruits)

        weighted = None
        if self.newest_infectivity is not None and state.weighted is not None:
            _, newly_infected = state.weighted
            earlier = through("infectiousness", newly_infected + half_infections)
            weighted = earlier + self.newest_infectivity * half_infections, half_infections
        following = StepState(
            susceptible=escaped * survival + self.half_step_recruits,
            infected=not_negative(midway) * survival + half_infections,
            aids=not_negative(state.aids + aids_cases - aids_deaths),
            newly_infected=half_infections,
            newly_diagnosed=0.5 * aids_cases,
            infectious_before=infectious,
            partners_before=partners,
            weighted=weighted,
            so_far=_accumulated(state.so_far, force, risk),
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


def _accumulated(
    so_far: tuple[ByGroup, ByGroup] | None, force: ByGroup, risk: ByGroup
) -> tuple[ByGroup, ByGroup] | None:
    """The year's force and risk after one more step, if they are being summed."""
    if so_far is None:
        return None
    force_so_far, risk_so_far = so_far
    return force_so_far + force, risk_so_far + risk


def _implied_contacts(force: ByGroup, risk: ByGroup, otherwise: ByGroup) -> ByGroup:
    """The contacts per step that turn a year's summed risk into its summed force."""
    return jnp.where(risk > 0, force / jnp.where(risk > 0, risk, 1), otherwise)


def _half_a_step_on(now: ByGroup, before: ByGroup, few: ByGroup) -> ByGroup:
    """now * sqrt(now / before) by its Padé form, which is right in exponential growth.

    Growth from nobody is linear at first, and so is the extrapolation while `now` is below `few`.
    """
    return now + 2 * (now - before) * (now + few) / (now + 3 * before + 4 * few)
