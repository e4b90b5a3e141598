"""Running the transmission model with the risk per contact frozen in the observed years.

That cuts the feedback from infections to risk: groups no longer affect one another, and cases are
nearly linear in contact rates. Afterwards the epidemic runs freely, at the contact rates that the
last observed year's infections imply.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.transmission.dynamics import run
from jaxhiv.models.transmission.model import Transmission
from jaxhiv.models.transmission.plan import Run
from jaxhiv.models.transmission.planning import plan
from jaxhiv.models.transmission.summaries import summarise
from jaxhiv.programs import jit

Risk = Float[Array, "year step group"]


@jit
def quantities_and_risk(model: Transmission) -> tuple[dict[str, Array], Risk]:
    """The derived quantities, and each step's risk per contact; NaN after the rates' own years."""
    result = run(plan(model, len(model.years)))
    risk = result.risk.at[len(model.contact_rates) :].set(jnp.nan)
    return model.summary_of(result.trajectory), risk


def frozen_quantities(model: Transmission, risk: Risk) -> dict[str, Array]:
    """The model's derived quantities under `risk`, and the contact rates that they imply."""
    result = _run(model, risk)
    implied = result.contacts_per_step * model.steps_per_year
    rates = implied[: len(model.contact_rates)]
    averted = None
    if model.interventions:
        # The baseline needs the feedback, so both arms run freely from the first intervention.
        first_start = jnp.stack([change.start for change in model.interventions.values()]).min()
        runs_freely = (np.array(model.years) + 1 > first_start)[:, None, None]
        # The force is the contact rate times the risk, so this scale keeps it as it was.
        risk_scale = jnp.where(implied > 0, model.yearly_contact_rates() / implied, 0)[:, None]
        with_rates = model.replace({"contact_rates": rates})
        with_interventions, baseline = (
            _run(arm, jnp.where(runs_freely, jnp.nan, risk * risk_scale)).trajectory.infections
            for arm in (with_rates, with_rates.without_interventions())
        )
        averted = baseline - with_interventions
    return summarise(result.trajectory, model.initial_infected, averted) | {"contact_rates": rates}


def _run(model: Transmission, risk: Risk) -> Run:
    return run(plan(model, len(model.years), frozen_risk=risk))
