"""The Gompertz and Gumbel families, whose tails fall doubly exponentially."""

import math
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxhiv.durations.base import infinite_where
from jaxhiv.durations.family import Family
from jaxhiv.numerics.special import (
    Tails,
    Values,
    bounded_exp,
    exprel,
    log1mexp,
    log1prel,
    log_exponential_tails,
)
from jaxhiv.parameters import POSITIVE, REAL, Scalar, parameter


class Gompertz(Family):
    """Hazard rate * exp(growth t).

    Growth 0 is the exponential. With negative growth a share exp(rate / growth) never has the
    event, so the mean and the upper quantiles are inf.
    """

    rate: Scalar = parameter(POSITIVE)
    growth: Scalar = parameter(REAL)

    _holds_at_start: ClassVar[bool] = True

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        steepness = jnp.maximum(1.28 / variation - variation, 0.1)
        return cls(math.log(2) / (time * exprel(steepness)), steepness / time)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.rate / factor, self.growth / factor)

    def _log_tails(self, t: Values) -> Tails:
        """log S(t) = -rate (exp(growth t) - 1) / growth, in a form that holds as growth nears 0."""
        exponent = self.growth * t
        near_zero = jnp.abs(exponent) < 1
        # Far out the time must cancel exactly, or rounding would break the monotonicity.
        closed_form = (bounded_exp(exponent) - 1) / jnp.where(near_zero, 1, self.growth)
        small_t = jnp.minimum(jnp.where(near_zero, t, 0), float(jnp.finfo(t.dtype).max) ** 0.25)
        log_survival = -self.rate * jnp.where(
            near_zero, small_t * exprel(self.growth * small_t), closed_form
        )
        return log1mexp(log_survival), log_survival

    def _log_hazard(self, t: Values) -> Values:
        return jnp.log(self.rate) + self.growth * t

    def _log_density(self, t: Values) -> Values:
        log_hazard = jnp.minimum(self._log_hazard(t), math.log(jnp.finfo(t.dtype).max))
        return log_hazard + self._log_tails(t)[1]

    def _quantile(self, p: Values) -> Values:
        without_growth = -jnp.log1p(-p) / self.rate
        change = self.growth * without_growth
        never = change <= -1
        return jnp.where(never, jnp.inf, without_growth * log1prel(jnp.where(never, 0, change)))

    def _moments(self) -> tuple[Scalar, Scalar]:
        return infinite_where(self.growth < 0, *super()._moments())


class Gumbel(Family):
    """The distribution of maxima: cdf exp(-exp(-(t - location) / scale)), on the whole line.

    It is not truncated: a share `cdf(0)` lies below 0, and `discretise` counts that in its
    first step.
    """

    location: Scalar = parameter(REAL)
    scale: Scalar = parameter(POSITIVE)

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        """From SD = scale pi / sqrt(6), and median = location - scale log(log 2)."""
        scale = time * variation * math.sqrt(6) / math.pi
        return cls(time + scale * math.log(math.log(2)), scale)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.location * factor, self.scale * factor)

    def _start(self) -> float:
        return -math.inf

    def _log_tails(self, t: Values) -> Tails:
        log_survival, log_cdf = log_exponential_tails((self.location - t) / self.scale)
        return log_cdf, log_survival

    def _log_density(self, t: Values) -> Values:
        minus_z = (self.location - t) / self.scale
        capped = jnp.minimum(minus_z, math.log(jnp.finfo(t.dtype).max))
        return capped - bounded_exp(minus_z) - jnp.log(self.scale)

    def _quantile(self, p: Values) -> Values:
        return self.location - self.scale * jnp.log(-jnp.log(p))

    def _moments(self) -> tuple[Scalar, Scalar]:
        return self.location + np.euler_gamma * self.scale, (math.pi * self.scale) ** 2 / 6
