"""The families in which log time has a location and a scale."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logit, ndtri
from jaxtyping import ArrayLike

from jaxhiv.durations.family import Family
from jaxhiv.numerics.special import (
    Tails,
    Values,
    bounded_exp,
    log_exponential_tails,
    log_normal_tails,
)
from jaxhiv.parameters import POSITIVE, Scalar, parameter


class _ShapeAndScale(Family):
    shape: Scalar = parameter(POSITIVE)
    scale: Scalar = parameter(POSITIVE)

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.shape, self.scale * factor)

    def _log_power(self, t: Values) -> Values:
        """log((t / scale)**shape)."""
        return self.shape * (jnp.log(t) - jnp.log(self.scale))

    def _log_power_slope(self, t: Values) -> Values:
        """The log of the derivative of (t / scale)**shape."""
        log_scale = jnp.log(self.scale)
        return jnp.log(self.shape) - log_scale + (self.shape - 1) * (jnp.log(t) - log_scale)

    def _log_density_at_start(self) -> Scalar:
        return jnp.where(self.shape == 1, -jnp.log(self.scale), -jnp.inf)


class Weibull(_ShapeAndScale):
    """Survival exp(-(t / scale)**shape)."""

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        # An empirical approximation of the shape from the coefficient of variation.
        shape = variation**-1.086
        return cls(shape, time / math.log(2) ** (1 / shape))

    def _log_tails(self, t: Values) -> Tails:
        return log_exponential_tails(self._log_power(t))

    def _log_hazard(self, t: Values) -> Values:
        return self._log_power_slope(t)

    def _log_density(self, t: Values) -> Values:
        return self._log_power_slope(t) - bounded_exp(self._log_power(t))

    def _quantile(self, p: Values) -> Values:
        return self.scale * (-jnp.log1p(-p)) ** (1 / self.shape)

    def _moments(self) -> tuple[Scalar, Scalar]:
        """From E T^k = scale^k Gamma(1 + k / shape)."""
        first, second = gammaln(1 + 1 / self.shape), gammaln(1 + 2 / self.shape)
        mean = self.scale * jnp.exp(first)
        return mean, mean**2 * jnp.expm1(second - 2 * first)


class LogLogistic(_ShapeAndScale):
    """Survival 1 / (1 + (t / scale)**shape). The mean needs shape > 1, the variance shape > 2."""

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        return cls(math.pi / jnp.sqrt(3 * jnp.log1p(variation**2)), time)

    def _log_tails(self, t: Values) -> Tails:
        log_odds = self._log_power(t)
        return jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)

    def _log_density(self, t: Values) -> Values:
        return self._log_power_slope(t) + 2 * self._log_tails(t)[1]

    def _quantile(self, p: Values) -> Values:
        return self.scale * jnp.exp(logit(p) / self.shape)

    def _moments(self) -> tuple[Scalar, Scalar]:
        """From E T^k = scale^k b / sin(b), with b = k pi / shape."""

        def moment(order: int) -> Scalar:
            angle = math.pi * order / jnp.where(self.shape > order, self.shape, 2 * order)
            return self.scale**order * angle / jnp.sin(angle)

        return (
            jnp.where(self.shape > 1, moment(1), jnp.inf),
            jnp.where(self.shape > 2, moment(2) - moment(1) ** 2, jnp.inf),
        )


class LogNormal(Family):
    """log T is normal, with mean log(median) and standard deviation sigma."""

    median: Scalar = parameter(POSITIVE)
    sigma: Scalar = parameter(POSITIVE)

    @classmethod
    def _guess(cls, time: Scalar, variation: Scalar) -> Self:
        return cls(time, jnp.sqrt(jnp.log1p(variation**2)))

    def rescaled(self, factor: ArrayLike) -> Self:
        return type(self)(self.median * factor, self.sigma)

    def _standardised(self, t: Values) -> Values:
        return (jnp.log(t) - jnp.log(self.median)) / self.sigma

    def _log_tails(self, t: Values) -> Tails:
        return log_normal_tails(self._standardised(t))

    def _log_density(self, t: Values) -> Values:
        log_width = jnp.log(t) + jnp.log(self.sigma * math.sqrt(2 * math.pi))
        return -(self._standardised(t) ** 2) / 2 - log_width

    def _quantile(self, p: Values) -> Values:
        return self.median * jnp.exp(self.sigma * ndtri(p))

    def _moments(self) -> tuple[Scalar, Scalar]:
        mean = self.median * jnp.exp(self.sigma**2 / 2)
        return mean, mean**2 * jnp.expm1(self.sigma**2)
