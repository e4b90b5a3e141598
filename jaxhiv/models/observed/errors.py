"""Error distributions for proportions and estimates, with the interface of `CountErrors`."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import expit, gammaln, logit
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhiv.models.counts import Cells, CountErrors, log_rising_product
from jaxhiv.parameters import NON_NEGATIVE, Scalar, parameter

# Keeps logarithms finite where a model expects nobody or everybody.
_MARGIN = 1e-12

SCALES = ("linear", "log", "logit")


def _inside(share: Cells) -> Cells:
    return jnp.clip(share, _MARGIN, 1 - _MARGIN)


def _log_choose(size: Cells, positive: Cells) -> Cells:
    return gammaln(size + 1) - gammaln(positive + 1) - gammaln(size - positive + 1)


def _binomial_share(key: PRNGKeyArray, size: Cells, chance: Cells) -> Cells:
    trials = jnp.maximum(jnp.round(size), 1)
    return jax.random.binomial(key, trials, chance).astype(chance.dtype) / trials


class Binomial(CountErrors):
    """The share of `size` people who are positive. A design effect makes `size` fractional."""

    size: Float[Array, " row"]

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        chance, positive = _inside(expected), observed * self.size
        logs = positive * jnp.log(chance) + (self.size - positive) * jnp.log1p(-chance)
        return logs + _log_choose(self.size, positive)

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return _inside(expected) * (1 - _inside(expected)) / self.size

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        return _binomial_share(key, self.size, _inside(expected))


class BetaBinomial(CountErrors):
    """A binomial share whose chance is Beta(p / overdispersion, (1 - p) / overdispersion).

    People in one sample have correlation overdispersion / (1 + overdispersion); 0 is binomial.
    """

    size: Float[Array, " row"]
    overdispersion: Scalar = parameter(NON_NEGATIVE, default=0.001)

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        """For k positives among n, with R = `log_rising_product` and a the overdispersion:

        log binomial + R(k, a / p) + R(n - k, a / (1 - p)) - R(n, a)
        """
        chance, positive = _inside(expected), observed * self.size
        # One call for the three products compiles a third as much.
        counts = jnp.stack([positive, self.size - positive, jnp.asarray(self.size)])
        steps = self.overdispersion / jnp.stack([chance, 1 - chance, jnp.ones_like(chance)])
        ones, zeros, everyone = log_rising_product(counts, steps)
        return Binomial(self.size).log_probability(observed, expected) + ones + zeros - everyone

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        inflation = (1 + self.size * self.overdispersion) / (1 + self.overdispersion)
        return Binomial(self.size).variance(observed, expected) * inflation

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        mixing_key, count_key = jax.random.split(key)
        chance, precision = _inside(expected), 1 / jnp.maximum(self.overdispersion, 1e-12)
        mixed = jax.random.beta(mixing_key, chance * precision, (1 - chance) * precision)
        return _binomial_share(count_key, self.size, mixed)


class NormalErrors(CountErrors):
    """Estimates that are normal on one of `SCALES`, with standard error `se` on that scale."""

    se: Float[Array, " row"]
    scale: str = eqx.field(static=True, default="linear")

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        """The normal density on the scale, times the Jacobian of the scale."""
        logs = jax.scipy.stats.norm.logpdf(self._scaled(observed), self._scaled(expected), self.se)
        return logs - jnp.log(self._inverse_link_slope(observed))

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return (self.se * self._inverse_link_slope(expected)) ** 2

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        drawn = self._scaled(expected) + self.se * jax.random.normal(key, expected.shape)
        if self.scale == "linear":
            return drawn
        return jnp.exp(drawn) if self.scale == "log" else expit(drawn)

    def _scaled(self, value: Cells) -> Cells:
        if self.scale == "linear":
            return value
        return jnp.log(value) if self.scale == "log" else logit(_inside(value))

    def _inverse_link_slope(self, value: Cells) -> Cells:
        """How far the value moves for a unit step on the scale."""
        if self.scale == "linear":
            return jnp.ones_like(value)
        return value if self.scale == "log" else _inside(value) * (1 - _inside(value))


class StackedErrors(CountErrors):
    """Independent series end to end, each of `lengths` rows with its own errors."""

    parts: tuple[CountErrors, ...]
    lengths: tuple[int, ...] = eqx.field(static=True)

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        return jnp.concatenate(
            [part.log_probability(observed[rows], expected[rows]) for part, rows in self._rows()]
        )

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return jnp.concatenate(
            [part.variance(observed[rows], expected[rows]) for part, rows in self._rows()]
        )

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        keyed = zip(self._rows(), jax.random.split(key, len(self.parts)), strict=True)
        return jnp.concatenate(
            [part.sample(part_key, expected[rows]) for (part, rows), part_key in keyed]
        )

    def _rows(self) -> list[tuple[CountErrors, slice]]:
        ends = [0, *itertools.accumulate(self.lengths)]
        return list(zip(self.parts, map(slice, ends, ends[1:]), strict=True))
