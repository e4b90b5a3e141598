"""What goes into the transmission model's time loop, and what comes out."""

from typing import NamedTuple

from jaxtyping import Array, Float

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
