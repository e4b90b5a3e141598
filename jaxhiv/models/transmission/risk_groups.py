"""The parameters of the transmission model's dynamics."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhiv.models.observed import Dynamics
from jaxhiv.models.transmission.exits import Durations
from jaxhiv.models.transmission.infectivity import InfectivityProfile
from jaxhiv.models.transmission.interventions import Intervention
from jaxhiv.models.transmission.plan import Yearly
from jaxhiv.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    RATE,
    SIMPLEX,
    parameter,
)

# One number for everyone, or one for each group.
PerGroup = Float[Array, "*group"]
BetweenGroups = Float[Array, "group source"]

_GROUP, _PAIR = ("group",), ("group", "source")


def _durations(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


class RiskGroups(Dynamics):
    """All that a simulation needs. `Transmission` describes the fields, and adds the fitting."""

    _: dataclasses.KW_ONLY
    groups: tuple[str, ...] = eqx.field(static=True, converter=tuple)
    first_year: int = eqx.field(static=True)
    last_year: int = eqx.field(static=True)
    steps_per_year: int = eqx.field(static=True, default=12)
    at_risk: Float[Array, " group"] = parameter(POSITIVE, axes=_GROUP)
    initial_infected: PerGroup = parameter(RATE, axes=_GROUP, default=1.0)
    contact_rates: Yearly = parameter(RATE, axes=("year", "group"))
    infectivity: BetweenGroups = parameter(PROBABILITY, axes=_PAIR)
    mixing: BetweenGroups | None = parameter(SIMPLEX, axes=_PAIR, default=None)
    mortality: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=0.0)
    recruitment: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=0.0)
    aids_share: PerGroup = parameter(PROBABILITY, axes=_GROUP, default=1.0)
    incubation: Durations = eqx.field(converter=_durations)
    non_aids_death: Durations | None = eqx.field(converter=_durations, default=None)
    aids_survival: Durations = eqx.field(converter=_durations)
    infectivity_profile: InfectivityProfile | None = None
    aids_infectivity: PerGroup = parameter(NON_NEGATIVE, axes=_GROUP, default=1.0)
    interventions: dict[str, Intervention] = eqx.field(default_factory=dict)

    @property
    def years(self) -> range:
        """The calendar years that are simulated."""
        return range(self.first_year, self.last_year + 1)

    def yearly_contact_rates(self) -> Yearly:
        """The contact rates of every simulated year."""
        later = len(self.years) - len(self.contact_rates)
        return jnp.concatenate([self.contact_rates, jnp.repeat(self.contact_rates[-1:], later, 0)])
