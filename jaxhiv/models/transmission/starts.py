"""Contact rates from which a calibration can start, worked out from the counts."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.counts import CountData

if TYPE_CHECKING:
    from jaxhiv.models.transmission.model import Transmission

# New infections a year per infected person, at the start of the epidemic.
_GROWTH_RATES = np.geomspace(0.01, 8, 64)


def steady_contact_rates(model: "Transmission", data: CountData) -> Float[Array, " group"]:
    """Constant rates that split infections as the cases are split, and best match their size."""
    cases = (jnp.nansum(data.counts, axis=0) + 0.5) / jnp.maximum(data.seen.sum(axis=0), 1)
    shares = cases / jnp.maximum(model.aids_share, 0.05)
    if model.mixing is None:
        pressure = model.infectivity @ shares / model.at_risk.sum()
    else:
        pressure = (model.mixing * model.infectivity) @ (shares / model.at_risk)
    reachable = pressure > 0
    unit_rates = jnp.where(reachable, shares / model.at_risk / jnp.where(reachable, pressure, 1), 1)

    def misfit(growth: Float[Array, ""]) -> Float[Array, ""]:
        expected = model.replace({"contact_rates": growth * unit_rates}).predict(data)
        return jnp.sum((jnp.log1p(expected) - jnp.log1p(data.counts)) ** 2, where=data.seen)

    candidates = jnp.asarray(_GROWTH_RATES)
    return unit_rates * candidates[jnp.nanargmin(jax.vmap(misfit)(candidates))]
