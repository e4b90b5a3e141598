"""The gamma family."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxhiv.durations.family import Family
from jaxhiv.numerics.incomplete_gamma import log_gamma_kernel, log_gamma_tails
from jaxhiv.numerics.special import Tails, Values
from jaxhiv.parameters import POSITIVE, Scalar, parameter


class Gamma(Family):
    """Density proportional to t**(shape - 1) exp(-rate t)."""

    shape: Scalar = parameter(POSITIVE)
    rate: Scalar = parameter(POSITIVE)

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        return cls(variation**-2, variation**-2 / time)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.shape, self.rate / factor)

    def _standardised(self, t: Values) -> Values:
        limits = jnp.finfo(t.dtype)
        return jnp.clip(self.rate * t, limits.tiny, limits.max * limits.eps)

    def _log_tails(self, t: Values) -> Tails:
        return log_gamma_tails(self.shape, self._standardised(t))

    def _log_density(self, t: Values) -> Values:
        return log_gamma_kernel(self.shape, self._standardised(t)) - jnp.log(t)

    def _log_density_at_start(self) -> Scalar:
        return jnp.where(self.shape == 1, jnp.log(self.rate), -jnp.inf)

    def _moments(self) -> tuple[Scalar, Scalar]:
        return self.shape / self.rate, self.shape / self.rate**2

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Values:
        return jax.random.gamma(key, self.shape, shape, self._dtype()) / self.rate
