"""The prior under which the transmission model is calibrated."""

from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.parameters import Scalar


class CalibrationPrior(eqx.Module):
    """Independent normal laws on the log scale.

    Each group's log contact rate begins at `first_rates`, give or take `level_sd`, and changes from
    year to year by `change_sd`. Each parameter in `centres` is log-normal about its value there,
    with `relative_sd`. `offsets` moves the centres, in standard deviations, for the bootstrap.
    """

    change_sd: Scalar
    level_sd: Scalar
    first_rates: Float[Array, " group"]
    relative_sd: Scalar
    centres: dict[str, Array] = eqx.field(converter=lambda given: dict(sorted(given.items())))
    offsets: Float[Array, " term"] | None = None

    def deviations(self, values: Mapping[str, Array]) -> Float[Array, " term"]:
        """How many standard deviations each term is from its centre."""
        log_rates = jnp.log(values["contact_rates"])
        terms = [
            (log_rates[0] - jnp.log(self.first_rates)) / self.level_sd,
            jnp.diff(log_rates, axis=0) / self.change_sd,
        ]
        for name, centre in self.centres.items():
            # A value of 0 has no logarithm, and stays 0.
            moves = centre > 0
            ratio = jnp.where(moves, values[name], 1) / jnp.where(moves, centre, 1)
            terms.append(jnp.log(ratio) / self.relative_sd)
        deviations = jnp.concatenate([term.ravel() for term in terms])
        return deviations if self.offsets is None else deviations - self.offsets

    def redrawn(self, key: PRNGKeyArray, values: Mapping[str, Array]) -> Self:
        """The prior with its centres moved by a draw from itself."""
        offsets = jax.random.normal(key, self.deviations(values).shape)
        return eqx.tree_at(lambda old: old.offsets, self, offsets, is_leaf=lambda x: x is None)
