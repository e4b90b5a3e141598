"""Contact rates from which a calibration can start, worked out from the counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.counts import CountData
from jaxhiv.models.transmission.risk_groups import RiskGroups

# New infections a year per infected person, at the start of the epidemic.
_GROWTH_RATES = np.geomspace(0.01, 8, 64)


def steady_contact_rates(model: RiskGroups, data: CountData) -> Float[Array, " group"]:
    """Constant rates that split infections as the cases are split, and best match their size."""
    shares = _mean_counts(model, data) / jnp.maximum(model.aids_share, 0.05)
    if model.mixing is None:
        pressure = model.infectivity @ shares / model.at_risk.sum()
    else:
        pressure = (model.mixing * model.infectivity) @ (shares / model.at_risk)
    reachable = pressure > 0
    unit_rates = jnp.where(reachable, shares / model.at_risk / jnp.where(reachable, pressure, 1), 1)

    # One case, or for shares a size that is as small beside them.
    few = jnp.ones(data.counts.shape)
    for name, rows in model.rows().items():
        few = few.at[rows].set(1 if model.observations[name].kind == "counts" else 1e-4)

    def misfit(growth: Float[Array, ""]) -> Float[Array, ""]:
        expected = model.replace({"contact_rates": growth * unit_rates}).predict(data)
        return jnp.sum(jnp.log((expected + few) / (abs(data.counts) + few)) ** 2, where=data.seen)

    candidates = jnp.asarray(_GROWTH_RATES)
    return unit_rates * candidates[jnp.nanargmin(jax.vmap(misfit)(candidates))]


def _mean_counts(model: RiskGroups, data: CountData) -> Float[Array, " group"]:
    """Each group's mean count in any series of its own. Without them, the groups' sizes."""
    if not model.observations:
        return (jnp.nansum(data.counts, axis=0) + 0.5) / jnp.maximum(data.seen.sum(axis=0), 1)
    for name, rows in model.rows().items():
        series = model.observations[name]
        if series.kind == "counts" and set(model.groups) <= set(series.groups):
            own = (np.array(series.groups)[:, None] == np.array(model.groups)) & data.seen[
                rows, None
            ]
            total = jnp.sum(data.counts[rows, None] + 0.0 * own, axis=0, where=own)
            return (total + 0.5) / jnp.maximum(own.sum(axis=0), 1)
    return model.at_risk
