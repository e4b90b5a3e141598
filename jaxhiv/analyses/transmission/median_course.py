"""One model that stands for a posterior: its epidemic follows the medians of the draws.

The median contact rates would not do, because their errors compound from year to year.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhiv.inference.fitting import Fit
from jaxhiv.inference.options import Intervals
from jaxhiv.models.transmission import Transmission
from jaxhiv.models.transmission.forces import run_by_force
from jaxhiv.models.transmission.plan import ALMOST_NOBODY, Yearly
from jaxhiv.programs import jit

# The forces of infection are found by fixed-point iteration, with each round's factor kept within
# these limits.
_ROUNDS = 30
_FACTORS = (0.2, 2)
_LARGEST_FORCE = 20


def median_course(fitted: Fit[Transmission], posterior: Intervals) -> Fit[Transmission]:
    """The fit moved to that model. Its other parameters are at their own medians."""
    years = len(fitted.model.contact_rates)
    by_group = posterior["projection.infections"].value[:years]
    susceptible = posterior["projection.susceptible"].value[:years]
    yearly = posterior["totals.infections"].value[:years]
    ever = posterior["totals.ever_infected"].value[:years]
    # Medians do not add up, so the yearly totals and the running total are met half way.
    totals = (yearly + np.diff(ever, prepend=ever[0] - yearly[0])) / 2
    wanted = by_group * (totals / (by_group.sum(axis=1) + ALMOST_NOBODY))[:, None] + ALMOST_NOBODY
    medians = {name: posterior[name].value for name in fitted.space.names}
    return fit_with_infections(fitted, medians, wanted, wanted / (wanted + susceptible))


@partial(jit, brief=True)
def fit_with_infections(
    fitted: Fit[Transmission], medians: Any, wanted: Any, forces: Any
) -> Fit[Transmission]:
    """The fit at `medians`, with rates that give the `wanted` infections, from first `forces`."""
    model = fitted.model.replace(medians)

    def rescale_forces(_: Any, carried: tuple[Yearly, Yearly, Any]) -> tuple[Yearly, Yearly, Any]:
        current_forces, _, _ = carried
        path, rates, *_ = run_by_force(model, len(wanted), current_forces)
        ratios = jnp.clip(wanted / (path.infections + ALMOST_NOBODY), *_FACTORS)
        # A group that nobody infects in a year keeps its median rate.
        rates = jnp.where(path.infections > ALMOST_NOBODY, rates, model.contact_rates)
        next_forces = jnp.minimum(current_forces * ratios, _LARGEST_FORCE)
        return next_forces, rates, model.expected_along(path)

    first = forces, model.contact_rates, jnp.zeros_like(fitted.data.counts)
    _, rates, expected = jax.lax.fori_loop(0, _ROUNDS, rescale_forces, first)
    model = model.replace({"contact_rates": rates})
    log_likelihood = model.log_likelihood_given(expected, fitted.data)
    return dataclasses.replace(
        fitted,
        model=model,
        position=fitted.space.position(model),
        log_likelihood=log_likelihood,
        log_posterior=log_likelihood + model.log_prior(),
    )
