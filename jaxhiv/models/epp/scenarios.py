"""Scenarios of ART coverage, in place of a file's own targets."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhiv.models.epp.country import STEP, STEPS, Country
from jaxhiv.models.epp.schedule import Demand, target_demand
from jaxhiv.parameters import PROBABILITY, Parametrised, Scalar, parameter


class ArtScenarios(Parametrised):
    """After the year `start` everyone with HIV is eligible, and the target for each sex moves
    evenly from the file's own to the share `coverage`, which it reaches in the year `end`.
    """

    start: int = eqx.field(static=True)
    end: int = eqx.field(static=True)
    coverage: Float[Array, " scenario"] = parameter(PROBABILITY, axes=("scenario",))

    def names(self) -> tuple[str, ...]:
        """Such as "90% scenario". A sweep that varies the share keeps the name."""
        if isinstance(self.coverage, jax.core.Tracer):
            return ()
        return tuple(f"{100 * share:g}% scenario" for share in np.asarray(self.coverage))

    def applied(self, country: Country, coverage: Scalar, active: Scalar) -> tuple[Country, Demand]:
        """The inputs under one scenario, or the file's own if `active` is 0 rather than 1."""
        elapsed = country.years[:-1, None] + STEP * np.arange(1, STEPS + 1) - self.start
        weight = active * np.clip(elapsed / (self.end - self.start), 0, 1)[..., None]
        count, share, kept = ((1 - weight) * part for part in target_demand(country))
        everyone = (country.years > self.start) & (active > 0)
        # The reported median CD4 count belongs to the file's own targets.
        changed = dataclasses.replace(
            country,
            eligible_stage=jnp.where(everyone, 0, country.eligible_stage),
            median_cd4=jnp.where(everyone, 0, country.median_cd4),
            art_first_index=min(country.art_first_index, self.start + 1 - country.first_year),
        )
        return changed, Demand(count, share + weight * coverage, kept)
