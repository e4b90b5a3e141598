"""Sampling the transmission model by each year's force of infection, in place of its contact rate.

An early contact rate multiplies everything after it, so the rates' posterior is a narrow, curved
ridge. The forces are nearly independent. A year's force depends only on that year's rate and on
earlier years, so the map is triangular, and the loop recovers each year's rates as it goes.

Within the year a group's risk per contact starts at r, and would grow by k if all its susceptibles
were infected. At the contact rate c, its cumulative force F obeys F' = c (r + k (1 - exp(-F))),
whose solution over one year can be inverted:

    F = log(1 + r / (r + k) (exp(c (r + k)) - 1))
    c = (F + log(1 + (1 - exp(-F)) k / r)) / (r + k)

F need not be the model's true force for the posterior to be exact. In the code, r is `risk` and k
is `growth`.
"""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.coordinates import Coordinates, Recovered
from jaxhiv.models.transmission.dynamics import Infection, StepState, trajectory
from jaxhiv.models.transmission.plan import ByGroup, Schedule, Trajectory, Yearly
from jaxhiv.models.transmission.planning import plan
from jaxhiv.models.transmission.risk_groups import RiskGroups
from jaxhiv.numerics.compiler.stepping import run_loop
from jaxhiv.numerics.compiler.time_loop import Step, Stepper, Through

# Infected people, and a risk per contact, that keep r above 0.
_FEWEST_INFECTED = 0.01
_LEAST_RISK = 1e-20


class _ByForce(Stepper):
    """A year is given its contacts per step, or with `inverts` its force. It keeps r and k."""

    infection: Infection
    steps: int = eqx.field(static=True)
    inverts: bool = eqx.field(static=True)

    def start(self, zero: Float[Array, " lane"]) -> StepState:
        state = self.infection.start(zero)
        return state._replace(last_contacts=jnp.zeros_like(state.aids))

    def open_year(
        self, state: StepState, year_inputs: tuple[ByGroup, Array]
    ) -> tuple[StepState, Any]:
        infection = self.infection
        contacts, has_rates = year_inputs
        partners = infection.partners(state.susceptible + state.infected + state.aids)
        sources = state.infected + infection.aids_infectivity * state.aids + _FEWEST_INFECTED
        risk = infection.risk_from(sources / partners) + _LEAST_RISK
        same_group = np.eye(len(sources), dtype=risk.dtype)[..., None]
        growth = (infection.transmission * same_group).sum(axis=0) * state.susceptible / partners
        if self.inverts and state.last_contacts is not None:
            force = contacts
            recovered = (force + jnp.log1p(-jnp.expm1(-force) * growth / risk)) / (risk + growth)
            contacts = jnp.where(has_rates, recovered / self.steps, state.last_contacts)
        # Adding 0 * risk broadcasts the contacts to every lane.
        return state._replace(last_contacts=contacts + 0 * risk), (contacts, risk, growth)

    def step(self, state: StepState, year: Any, now: Schedule, through: Through) -> Step:
        contacts, _, _ = year
        return self.infection.step(state, contacts, now, through)


class YearlyForces(Coordinates):
    """The logarithm of F, for each year and group that has a contact rate of its own.

    With `shares_run` the likelihood is taken from the run that recovers the rates.
    """

    parameter: ClassVar[str] = "contact_rates"
    prior_sd: ClassVar[str] = "prior.change_sd"

    shares_run: bool = eqx.field(static=True)

    def of(self, model: Any, data: Any) -> Float[Array, " element"]:
        _, rates, risk, growth = run_by_force(model, len(model.contact_rates), None)
        forces = jnp.log1p(risk / (risk + growth) * jnp.expm1(rates * (risk + growth)))
        return jnp.log(forces).ravel()

    def recover(self, model: Any, data: Any, point: Float[Array, " element"]) -> Recovered:
        forces = jnp.exp(point).reshape(model.contact_rates.shape)
        path, *by_year = run_by_force(model, model.fitted_years(data), forces)
        rates, risk, growth = (values[: len(forces)] for values in by_year)
        log_likelihood = None
        if self.shares_run:
            log_likelihood = model.log_likelihood_given(model.expected_along(path), data)
        # d log c / d log F = F / (c (r + k (1 - exp(-F)))).
        log_jacobian = jnp.log(forces / rates / (risk - growth * jnp.expm1(-forces))).sum()
        return Recovered(jnp.log(rates).ravel(), log_jacobian, log_likelihood)


def run_by_force(
    model: RiskGroups, years: int, forces: Yearly | None
) -> tuple[Trajectory, Yearly, Yearly, Yearly]:
    """The trajectory, and each year's contact rates, r and k. `forces` replace the rates."""
    loop = plan(model, years)
    assert isinstance(loop.stepper, Infection)
    if forces is None:
        by_year, _ = loop.yearly
    else:
        by_year = jnp.pad(forces, ((0, years - len(forces)), (0, 0)))
    stepper = _ByForce(loop.stepper, loop.clock.steps, inverts=forces is not None)
    has_rates = np.arange(years) < len(model.contact_rates)
    course = run_loop(dataclasses.replace(loop, stepper=stepper, yearly=(by_year, has_rates)))
    contacts, risk, growth = course.years
    return trajectory(course), contacts * loop.clock.steps, risk, growth
