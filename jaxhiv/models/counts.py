"""Models of counts, and the distributions by which counts scatter about their expectation."""

import abc
from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhiv.errors import InputError
from jaxhiv.models.base import Model
from jaxhiv.numerics.special import log1p_ratio
from jaxhiv.parameters import NON_NEGATIVE, POSITIVE, Parametrised, Scalar, parameter

Cells = Float[Array, "*cell"]

# Keeps logarithms and Fisher weights finite where a model expects nobody.
_LEAST_EXPECTED = 1e-12
# Below this step, the difference of log gamma functions in `log_rising_product` loses digits.
_STIRLING_BELOW = 0.05


class CountErrors(Parametrised):
    """How observed counts scatter about expected ones. Counts may be fractional."""

    @abc.abstractmethod
    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        """The log probability of each count."""

    @abc.abstractmethod
    def variance(self, observed: Cells, expected: Cells) -> Cells:
        """The variance of each count; its inverse is the Fisher weight."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        """Random counts."""


class Poisson(CountErrors):
    """Variance equal to the mean."""

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        return observed * jnp.log(expected) - expected - gammaln(observed + 1)

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return expected

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        return jax.random.poisson(key, expected).astype(expected.dtype)


class NegativeBinomial(CountErrors):
    """Variance `mean + overdispersion * mean**2`. Overdispersion 0 is Poisson."""

    overdispersion: Float[Array, "..."] = parameter(NON_NEGATIVE, default=0.01)

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        """For the count y, mean m and overdispersion a, in a form that holds at a = 0:

        P(y) = 1 (1 + a) ... (1 + (y - 1) a) / y! * (m / (1 + a m))^y * (1 + a m)^(-1 / a)
        """
        excess = self.overdispersion * expected
        return (
            log_rising_product(observed, self.overdispersion)
            + observed * (jnp.log(expected) - jnp.log1p(excess))
            - expected * log1p_ratio(excess)
            - gammaln(observed + 1)
        )

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return expected * (1 + self.overdispersion * expected)

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        """Poisson counts whose means are multiplied by gamma variables with mean 1."""
        mixing_key, count_key = jax.random.split(key)
        size = 1 / jnp.maximum(self.overdispersion, 1e-12)
        frailty = jax.random.gamma(mixing_key, size, expected.shape) / size
        return Poisson().sample(count_key, expected * frailty)


class RelativeError(CountErrors):
    """Least squares of (expected - observed) / observed, in units of `tolerance`.

    The standard deviation never falls below one case, so that counts of 0 can be fitted.
    """

    tolerance: Scalar = parameter(POSITIVE, default=0.02)

    def log_probability(self, observed: Cells, expected: Cells) -> Cells:
        deviation = jnp.sqrt(self.variance(observed, expected))
        return jax.scipy.stats.norm.logpdf(observed, expected, deviation)

    def variance(self, observed: Cells, expected: Cells) -> Cells:
        return jnp.maximum(self.tolerance * observed, 1.0) ** 2

    def sample(self, key: PRNGKeyArray, expected: Cells) -> Cells:
        deviation = jnp.sqrt(self.variance(expected, expected))
        return jnp.maximum(expected + deviation * jax.random.normal(key, expected.shape), 0.0)


def _checked_counts(values: Any) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values, float)
    try:
        counts = np.asarray(values, jnp.result_type(float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The counts are not an array of numbers ({error}). Give numbers, in rows of one "
            "length, with NaN where nothing was observed."
        ) from None
    wrong = np.argwhere((counts < 0) | np.isinf(counts))
    if wrong.size:
        raise InputError(
            f"The count at {wrong[0].tolist()} is {counts[tuple(wrong[0])]:g}. Give counts of 0 or "
            "more, with NaN where nothing was observed."
        )
    return jax.device_put(counts) if isinstance(values, jax.Array) else counts


class CountData(eqx.Module):
    """Observed counts, with NaN where nothing was observed. Subclass it to add a design."""

    counts: Cells = eqx.field(converter=_checked_counts)

    @property
    def seen(self) -> Bool[Array, "*cell"]:
        return ~jnp.isnan(self.counts)


class CountModel(Model):
    """A model whose `predict` gives expected counts.

    `fit` uses Fisher scoring on it, or the exact curvature if `log_likelihood` is overridden.
    """

    # Whether the parameters, all on the log scale, trade off along narrow, curved valleys.
    curved: ClassVar[bool] = False

    @abc.abstractmethod
    def count_errors(self) -> CountErrors:
        """The distribution of the counts about `predict`."""

    def log_likelihood(self, data: Any) -> Scalar:
        return self.log_likelihood_given(self.predict(data), data) + self.side_log_likelihood(data)

    def side_log_likelihood(self, data: Any) -> Scalar:
        """The log-likelihood of any data that are not counts."""
        return jnp.zeros(())

    def side_parameters(self) -> tuple[str, ...]:
        """The parameters on which `side_log_likelihood` may depend."""
        return tuple(self.parameters()) if overrides(self, "side_log_likelihood") else ()

    def log_likelihood_given(self, expected: Cells, data: CountData) -> Scalar:
        """The log-likelihood of the counts, when their expectation is already at hand."""
        terms = self.count_errors().log_probability(*_safe_pair(expected, data))
        return jnp.sum(terms, where=data.seen)

    def fisher_weights(self, expected: Cells, data: CountData) -> Cells:
        """The inverse variance of each observed count, and 0 for the rest."""
        return data.seen / self.count_errors().variance(*_safe_pair(expected, data))

    def pearson_residuals(self, expected: Cells, data: CountData) -> Cells:
        """(observed - expected) / standard deviation; NaN where nothing was observed."""
        return (data.counts - expected) * jnp.sqrt(self.fisher_weights(expected, data))

    def simulate_data(self, key: PRNGKeyArray, data: Any) -> Any:
        counts = self.simulate_counts_given(key, self.predict(data), data)
        return eqx.tree_at(lambda old: old.counts, data, counts)

    def simulate_counts_given(self, key: PRNGKeyArray, expected: Cells, data: CountData) -> Cells:
        """Random counts about an expectation that is at hand; NaN where nothing was observed."""
        _, expected = _safe_pair(expected, data)
        counts = self.count_errors().sample(key, expected)
        return jnp.where(data.seen, counts, jnp.nan)


def overrides(model: CountModel, method: str) -> bool:
    """Whether the model's class replaces this method of `CountModel`."""
    defined_in = next(cls for cls in type(model).__mro__ if method in vars(cls))
    return defined_in is not CountModel


def suits_scoring(model: Model) -> TypeGuard[CountModel]:
    """Whether the counts and `side_log_likelihood` are known to be the whole likelihood."""
    return isinstance(model, CountModel) and not overrides(model, "log_likelihood")


def poisson_deviance(expected: Cells, data: CountData) -> Scalar:
    """Twice the Poisson log-likelihood ratio against a perfect fit, over the observed counts."""
    observed, expected = _safe_pair(expected, data)
    terms = xlogy(observed, observed) - observed * jnp.log(expected) - observed + expected
    return 2 * jnp.sum(terms, where=data.seen)


def _safe_pair(expected: Cells, data: CountData) -> tuple[Cells, Cells]:
    """The observed and expected counts, with 1 for both where nothing was observed."""
    if jnp.ndim(expected) and jnp.shape(expected) != jnp.shape(data.counts):
        # Broadcasting would set every count against every expectation.
        raise InputError(
            f"The model predicts an array of shape {jnp.shape(expected)}, but the counts have "
            f"shape {jnp.shape(data.counts)}. Give the counts alone, in the prediction's shape."
        )
    return (
        jnp.where(data.seen, data.counts, 1.0),
        jnp.where(data.seen, expected + _LEAST_EXPECTED, 1.0),
    )


def log_rising_product(count: Cells, step: Array) -> Cells:
    """log of 1 (1 + step) ... (1 + (count - 1) step), by Stirling's series as step nears 0.

    With r = 1 / step this is log Gamma(count + r) - log Gamma(r) - count log r.
    """
    small = step < _STIRLING_BELOW
    size = 1 / jnp.where(small, 1.0, step)
    small_step = jnp.where(small, step, 0.0)
    direct = gammaln(count + size) - gammaln(size) - count * jnp.log(size)

    def stirling_remainder(inverse: Array) -> Array:
        """log Gamma(x) less Stirling's approximation of it, at x = 1 / `inverse`."""
        square = inverse * inverse
        return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))

    growth = count * small_step
    series = (
        (count - 0.5) * jnp.log1p(growth)
        + count * (log1p_ratio(growth) - 1)
        + stirling_remainder(small_step / (1 + growth))
        - stirling_remainder(small_step)
    )
    return jnp.where(small, series, direct)
