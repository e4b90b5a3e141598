"""Contact rates from which a calibration can start, worked out from the counts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.counts import CountData
from jaxhiv.models.transmission.risk_groups import RiskGroups

# New infections a year per infected person, at the start of the epidemic.
_GROWTH_RATES = np.geomspace(0.01, 8, 64)
_LEAST_AIDS_SHARE = 0.05
# Added before taking logarithms: one case, or a proportion that is as small beside its data.
_COUNT_OFFSET, _PROPORTION_OFFSET = 1, 1e-4


def steady_contact_rates(model: RiskGroups, data: CountData) -> Float[Array, " group"]:
    """Constant rates that split infections as the cases are split, and best match their size."""
    shares = _mean_counts(model, data) / jnp.maximum(model.aids_share, _LEAST_AIDS_SHARE)
    if model.mixing is None:
        risk = model.infectivity @ shares / model.at_risk.sum()
    else:
        risk = (model.mixing * model.infectivity) @ (shares / model.at_risk)
    reachable = risk > 0
    unit_rates = jnp.where(reachable, shares / model.at_risk / jnp.where(reachable, risk, 1), 1)

    offsets = jnp.full(data.counts.shape, _COUNT_OFFSET, float)
    for name, rows in model.rows().items():
        is_count = model.observations[name].kind == "counts"
        offsets = offsets.at[rows].set(_COUNT_OFFSET if is_count else _PROPORTION_OFFSET)

    def misfit(growth: Float[Array, ""]) -> Float[Array, ""]:
        expected = model.replace({"contact_rates": growth * unit_rates}).predict(data)
        return jnp.sum(
            jnp.log((expected + offsets) / (abs(data.counts) + offsets)) ** 2, where=data.seen
        )

    candidates = jnp.asarray(_GROWTH_RATES)
    return unit_rates * candidates[jnp.nanargmin(jax.vmap(misfit)(candidates))]


def _mean_counts(model: RiskGroups, data: CountData) -> Float[Array, " group"]:
    """Each group's mean count in any series of its own. Without them, the groups' sizes."""
    if not model.observations:
        return (jnp.nansum(data.counts, axis=0) + 0.5) / jnp.maximum(data.seen.sum(axis=0), 1)
    for name, rows in model.rows().items():
        series = model.observations[name]
        if series.kind == "counts" and set(model.groups) <= set(series.groups):
            in_group = np.array(series.groups)[:, None] == np.array(model.groups)
            counted = in_group & data.seen[rows, None]
            total = jnp.sum(data.counts[rows, None] + 0.0 * counted, axis=0, where=counted)
            return (total + 0.5) / jnp.maximum(counted.sum(axis=0), 1)
    return model.at_risk
