"""Reporting delays: Poisson counts with an effect for each period and one for each delay."""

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
        return (jnp.nansum(data.counts, axis=1) / self._seen_weight(data))[:, None] * self.weights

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
        """From the complete cells that are not too sparse to judge by."""
        shares = complete * np.asarray(self.weights)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        expected = np.where(complete, counts, 0).sum(axis=1, keepdims=True) * shares
        used = expected > 0.5
        in_column = expected / np.maximum(expected.sum(axis=0), 1e-300)
        degrees = float(((1 - shares) * (1 - in_column))[used].sum())
        statistic = float(((counts - expected)[used] ** 2 / expected[used]).sum())
        if degrees < 3:
            return Dispersion()
        return Dispersion(max(statistic / degrees, 1.0), chdtrc(degrees, statistic))

    def _seen_weight(self, data: CountData) -> Float[Array, " period"]:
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
        owed = np.minimum(counts[:, delay], 0)
        spare = np.maximum(counts[:, delay], 0) * complete[:, delay - 1]
        moved = owed + spare * min(-owed.sum() / spare.sum(), 1) if spare.any() else owed
        counts[:, delay] -= moved
        counts[:, delay - 1] += moved
    return counts.clip(0)
