"""The numbers that are reported from a trajectory."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.base import Order
from jaxhiv.models.transmission.plan import Trajectory, Yearly

HEADLINES = ("ever_infected", "living_with_hiv", "cumulative_aids_cases", "cumulative_hiv_deaths")
COLUMNS = (*(name for name in Trajectory._fields if name != "force_of_infection"), *HEADLINES)
_TABLES = ("totals", "projection")
NEVER_NEGATIVE = (
    *HEADLINES,
    "peak_yearly_infections",
    *(f"{table}.{name}" for table in _TABLES for name in COLUMNS),
)
STOCKS = ("susceptible", "infected", "aids", "alive", *HEADLINES)
_CUMULATIVE = ("ever_infected", "cumulative_aids_cases", "cumulative_hiv_deaths")
_PARTS_OF_EVER_INFECTED = ("living_with_hiv", "cumulative_aids_cases", "cumulative_hiv_deaths")
ORDER = Order(
    rising=tuple(f"{table}.{name}" for table in _TABLES for name in _CUMULATIVE),
    at_most=tuple(
        (f"{table}.{name}", f"{table}.ever_infected")
        for table in _TABLES
        for name in _PARTS_OF_EVER_INFECTED
    ),
)


def outputs(path: Trajectory, seeds: Float[Array, "*group"]) -> dict[str, Yearly]:
    """What observations can attach to."""
    return _columns(path, seeds) | {
        "hiv_deaths": path.aids_deaths + path.non_aids_deaths,
        "alive": path.susceptible + path.infected + path.aids,
    }


def _columns(path: Trajectory, seeds: Float[Array, "*group"]) -> dict[str, Yearly]:
    return {name: values for name, values in path._asdict().items() if name in COLUMNS} | {
        "ever_infected": seeds + _running_total(path.infections),
        "living_with_hiv": path.infected + path.aids,
        "cumulative_aids_cases": _running_total(path.aids_cases),
        "cumulative_hiv_deaths": _running_total(path.aids_deaths + path.non_aids_deaths),
    }


def summarise(
    path: Trajectory, seeds: Float[Array, "*group"], averted: Yearly | None
) -> dict[str, Array]:
    """Headline numbers at the end, "totals.X" by year, and "projection.X" by year and group.

    `averted` is each year's infections without the interventions, less those with them.
    """
    columns = _columns(path, seeds)
    # Summed directly, so that a sweep of headlines never works out the running totals.
    headlines = {
        "ever_infected": (seeds + path.infections.sum(axis=0)).sum(),
        "living_with_hiv": (path.infected[-1] + path.aids[-1]).sum(),
        "cumulative_aids_cases": path.aids_cases.sum(),
        "cumulative_hiv_deaths": (path.aids_deaths + path.non_aids_deaths).sum(),
        "peak_yearly_infections": path.infections.sum(axis=1).max(),
    }
    if averted is not None:
        columns["baseline_infections"] = path.infections + averted
        columns["infections_averted"] = _running_total(averted)
        headlines["infections_averted"] = averted.sum()
    return (
        headlines
        | {f"totals.{name}": values.sum(axis=1) for name, values in columns.items()}
        | {f"projection.{name}": values for name, values in columns.items()}
    )


def _running_total(flows: Yearly) -> Yearly:
    # A product with a triangle: on the CPU, `cumsum` costs several simulations.
    return jnp.matmul(np.tri(len(flows), dtype=flows.dtype), flows, precision="highest")
