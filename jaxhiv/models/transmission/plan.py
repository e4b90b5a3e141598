"""What goes into the transmission model's time loop, and what comes out."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from jaxhiv.numerics.filters import Clock, Filter

ByGroup = Float[Array, "#group #lane"]
ByStep = Float[Array, "year step #group #lane"]
Yearly = Float[Array, "year group"]

# People: keeps ratios finite where a group is empty.
ALMOST_NOBODY = 1e-15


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


class Run(NamedTuple):
    """A trajectory, the risk per contact in each step, and each year's mean contacts per step."""

    trajectory: Trajectory
    risk: Float[Array, "year step group"]
    contacts_per_step: Yearly


class Infectiousness(eqx.Module):
    """Infectivity that changes after infection: that of earlier entrants, and of the newest."""

    earlier: Filter
    newest: ByGroup


class Schedule(NamedTuple):
    """What is given for each step, where the model has it.

    Where infectivity changes after infection, the seeds all change at one moment. Extrapolation
    would smear that, so their infectiousness is given. `frozen_risk`, where it is not NaN, stands
    in for the risk per contact.
    """

    contact_scale: ByStep | None
    infectivity_scale: ByStep | None
    infectious_seeds: ByStep | None
    frozen_risk: ByStep | None


class Plan(eqx.Module):
    """The parameters as the loop needs them. `run` adds the lane axis."""

    clock: Clock = eqx.field(static=True)
    homogeneous: bool = eqx.field(static=True)
    own_contact_years: int = eqx.field(static=True)
    at_risk: ByGroup
    seeds: ByGroup
    few: ByGroup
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
    schedule: Schedule

    def filters(self) -> dict[str, Filter]:
        """The filters in use, by name."""
        named = {
            "progression": self.progression,
            "non_aids_death": self.non_aids_death,
            "aids_death": self.aids_death,
            "infectiousness": self.infectiousness.earlier if self.infectiousness else None,
        }
        return {name: found for name, found in named.items() if found is not None}
