"""The prior under which the transmission model is calibrated."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.parameters import POSITIVE, Parametrised, Scalar, parameter


class CalibrationPrior(Parametrised):
    """Normal distributions on the log scale.

    Each group's log contact rate begins at `first_rates`, give or take `level_sd`, and changes from
    year to year with SD `change_sd`. Successive changes have the correlation `persistence`. Each
    parameter in `centres` is log-normal about its value there, with `relative_sd`. `offsets` moves
    the centres, in standard deviations, for the bootstrap.

    The changes d_t of a log rate are thus a stationary AR(1) process, with rho = `persistence`:

        d_1 ~ Normal(0, change_sd^2),    d_t ~ Normal(rho d_(t-1), (1 - rho^2) change_sd^2)
    """

    _: dataclasses.KW_ONLY
    change_sd: Scalar = parameter(POSITIVE)
    level_sd: Scalar
    first_rates: Float[Array, " group"]
    relative_sd: Scalar
    centres: dict[str, Array] = eqx.field(
        converter=lambda values_by_name: dict(sorted(values_by_name.items()))
    )
    offsets: Float[Array, " term"] | None = None
    persistence: float = eqx.field(static=True, default=0.0)
    estimates_sd: bool = eqx.field(static=True, default=False)

    def deviations(self, values: Mapping[str, Array]) -> Float[Array, " term"]:
        """How many standard deviations each independent term is from its centre."""
        log_rates = jnp.log(values["contact_rates"])
        changes = jnp.diff(log_rates, axis=0) / self.change_sd
        terms = [
            (log_rates[0] - jnp.log(self.first_rates)) / self.level_sd,
            changes[:1],
            (changes[1:] - self.persistence * changes[:-1]) / (1 - self.persistence**2) ** 0.5,
        ]
        for name, centre in self.centres.items():
            # A value of 0 has no logarithm, and stays 0.
            is_positive = centre > 0
            ratio = jnp.where(is_positive, values[name], 1) / jnp.where(is_positive, centre, 1)
            terms.append(jnp.log(ratio) / self.relative_sd)
        deviations = jnp.concatenate([term.ravel() for term in terms])
        return deviations if self.offsets is None else deviations - self.offsets

    def log_density(self, values: Mapping[str, Array]) -> Scalar:
        """Up to a constant, which includes `change_sd` unless that is estimated."""
        total = -0.5 * jnp.sum(self.deviations(values) ** 2)
        changes = values["contact_rates"][1:].size
        return total - changes * jnp.log(self.change_sd) if self.estimates_sd else total

    def free_parameters(self) -> tuple[str, ...]:
        """What a calibration estimates besides the contact rates, by the model's names."""
        if self.estimates_sd:
            return (*self.centres, "prior.change_sd")
        return tuple(self.centres)

    def redrawn(self, key: PRNGKeyArray, values: Mapping[str, Array]) -> Self:
        """The prior with its centres moved by a draw from itself."""
        offsets = jax.random.normal(key, self.deviations(values).shape)
        return eqx.tree_at(
            lambda old: old.offsets, self, offsets, is_leaf=lambda node: node is None
        )
