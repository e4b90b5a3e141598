"""Reporting delays: Poisson counts with an effect for each period and one for each delay.

    n[p, d] ~ Poisson(size_p w_d),  in the cells that are complete

Given the weights w, size_p = n_p / W_p, where n_p is the period's count so far and W_p the sum of
the weights of its complete cells. Up to a constant, the profile log-likelihood is then

    sum over d of n_d log w_d - sum over p of n_p log W_p

This is the Poisson regression of Brookmeyer and Damiano (1989), and gives the chain ladder's
estimates.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from scipy.special import chdtrc

from jaxhiv.models.base import Model, Order
from jaxhiv.models.counts import CountData
from jaxhiv.models.labels import element_labels
from jaxhiv.models.tallies import Labels, Tally, multinomial
from jaxhiv.parameters import PROBABILITY, RATE, Constraint, Scalar, parameter

# Pearson's statistic leaves out sparser cells, and is not used with fewer degrees of freedom.
_LEAST_EXPECTED = 0.5
_LEAST_DEGREES_OF_FREEDOM = 3


class Dispersion(NamedTuple):
    """The cells' variance over that of Poisson counts, at least 1, and Pearson's test of it."""

    ratio: float = 1.0
    p_value: float = np.nan


class ReportingDelays(Model):
    """E[cases of period p reported at delay d] = size_p weights_d.

    The data are counts by period and delay, with NaN in the cells that are not yet complete. Each
    size has a closed form given the weights, so only those are searched for. Their scale is
    arbitrary: hold one of them fixed.
    """

    weights: Float[Array, " delay"] = parameter(RATE, axes=("delay",))
    delays: tuple[str, ...] = eqx.field(static=True, default=())

    def predict(self, data: CountData) -> Float[Array, "period delay"]:
        sizes = jnp.nansum(data.counts, axis=1) / self._seen_weight(data)
        return sizes[:, None] * self.weights

    def log_likelihood(self, data: CountData) -> Scalar:
        counts = jnp.nan_to_num(data.counts)
        by_period, by_delay = counts.sum(axis=1), counts.sum(axis=0)
        constant = (xlogy(by_period, by_period) - by_period).sum() - gammaln(counts + 1).sum()
        return (
            by_delay @ jnp.log(jnp.where(by_delay > 0, self.weights, 1))
            - by_period @ jnp.log(self._seen_weight(data))
            + constant
        )

    def simulate_data(self, key: PRNGKeyArray, data: CountData) -> CountData:
        return CountData(jnp.where(data.seen, jax.random.poisson(key, self.predict(data)), jnp.nan))

    def predictive_checks(self, data: CountData, key: PRNGKeyArray) -> dict[str, Tally]:
        """Each period keeps its total, as its expectation does. Otherwise misfit is hidden."""
        expected = self.predict(data)
        totals = jnp.nansum(data.counts, axis=1)
        shares = data.seen * expected / jnp.where(totals > 0, totals, 1)[:, None]
        cells = Labels(element_labels(self, "count", ("period", "delay"), expected.shape))
        counts = (data.counts, expected, multinomial(key, totals, shares))
        return {"counts": Tally(cells, *map(jnp.ravel, counts))}

    def derived(self, data: CountData) -> dict[str, Array]:
        """`outstanding` is each period's cases yet to come, for each one in a complete cell."""
        cumulative = jnp.cumsum(self.weights)
        return {
            "reported_by": cumulative / cumulative[-1],
            "outstanding": (1.0 * ~data.seen) @ self.weights / self._seen_weight(data),
        }

    def derived_constraints(self) -> dict[str, Constraint]:
        """`final` is each period's eventual count, which an analysis predicts."""
        return {"reported_by": PROBABILITY, "outstanding": RATE, "final": RATE}

    def derived_order(self, data: CountData) -> Order:
        return Order(rising=("reported_by",))

    def derived_axes(self, name: str) -> tuple[str, ...]:
        return ("delay",) if name == "reported_by" else ("period",)

    def starting_values(self, data: CountData) -> dict[str, Array]:
        """A delay at which nothing was reported starts at 0, and stays there."""
        return {"weights": jnp.nansum(data.counts, axis=0) / jnp.maximum(data.seen.sum(axis=0), 1)}

    def axis_labels(self) -> dict[str, tuple[str, ...]]:
        return {"delay": self.delays}

    def dispersion(
        self, counts: Float[np.ndarray, "period delay"], complete: Bool[np.ndarray, "period delay"]
    ) -> Dispersion:
        """Pearson's chi-squared over its degrees of freedom, in complete cells that are not sparse.

        A cell adds (1 - its share of its row) (1 - its share of its column) degrees of freedom. In
        a full table these sum to the usual (rows - 1) (columns - 1).
        """
        row_shares = complete * np.asarray(self.weights)
        row_shares /= np.maximum(row_shares.sum(axis=1, keepdims=True), 1e-300)
        expected = np.where(complete, counts, 0).sum(axis=1, keepdims=True) * row_shares
        used = expected > _LEAST_EXPECTED
        column_shares = expected / np.maximum(expected.sum(axis=0), 1e-300)
        degrees = float(((1 - row_shares) * (1 - column_shares))[used].sum())
        statistic = float(((counts - expected)[used] ** 2 / expected[used]).sum())
        if degrees < _LEAST_DEGREES_OF_FREEDOM:
            return Dispersion()
        return Dispersion(max(statistic / degrees, 1.0), chdtrc(degrees, statistic))

    def _seen_weight(self, data: CountData) -> Float[Array, " period"]:
        """W_p, or 1 for a period with no weight in its complete cells."""
        weight = (1.0 * data.seen) @ self.weights
        return jnp.where(weight > 0, weight, 1)


def without_corrections(
    counts: Float[np.ndarray, "period delay"], complete: Bool[np.ndarray, "period delay"]
) -> Float[np.ndarray, "period delay"]:
    """Counts that are not negative, with the same totals by period and, if possible, by delay.

    The estimates depend on those totals alone. A negative count is set against the delay before
    it, and other periods move as many cases the opposite way. A delay whose total is negative ends
    at 0, since its weight can go no lower.
    """
    counts = np.where(complete, counts, 0.0)
    for delay in range(counts.shape[1] - 1, 0, -1):
        negative = np.minimum(counts[:, delay], 0)
        positive = np.maximum(counts[:, delay], 0) * complete[:, delay - 1]
        moved = negative
        if positive.any():
            moved = negative + positive * min(-negative.sum() / positive.sum(), 1)
        counts[:, delay] -= moved
        counts[:, delay - 1] += moved
    return counts.clip(0)
