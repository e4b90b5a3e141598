"""A sample of single or grouped values, with a likelihood that needs only a density.

Groups are integrated by a fixed rule. The second derivatives of a gamma CDF, which would be the
other way, take several times longer to compile than all the rest of the analysis.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxhiv.durations import Duration
from jaxhiv.numerics.compiler.padding import padded_length
from jaxhiv.numerics.quadrature import tanh_sinh
from jaxhiv.numerics.special import log_sum_exp
from jaxhiv.parameters import Scalar

_NODES = 121
# In standard deviations: an open group is taken to end here.
_FARTHEST = 1e4

Values = np.ndarray | Array


class AgeSample(NamedTuple):
    """`count` has the people at each of `values`, and then those in each group.

    `nodes` and `weights` integrate over each group, and then over any truncation window.
    """

    values: Float[Values, " value"]
    nodes: Float[Values, "range node"]
    weights: Float[Values, "range node"]
    count: Float[Values, " row"]  # type: ignore[assignment]

    def log_probabilities(self, distribution: Duration) -> Float[Array, " row"]:
        """The log density of each value and log probability of each group, within the window."""
        logs = distribution.log_density(jnp.append(self.values, self.nodes))
        single, at_nodes = logs[: len(self.values)], logs[len(self.values) :]
        if not len(self.nodes):
            return single
        ranges = log_sum_exp(at_nodes.reshape(self.nodes.shape), jnp.asarray(self.weights))
        logs = jnp.append(single, ranges)
        is_truncated = len(logs) > len(self.count)
        return logs[:-1] - logs[-1] if is_truncated else logs

    def log_likelihood(self, distribution: Duration) -> Scalar:
        return jnp.where(self.count > 0, self.count * self.log_probabilities(distribution), 0).sum()

    def resampled(self, key: PRNGKeyArray) -> Self:
        """As many people again, drawn from these with replacement."""
        people = self.count.sum()
        return self._replace(
            count=jax.random.multinomial(key, jnp.round(people), self.count / people)
        )


def age_sample(
    lower: ArrayLike,
    upper: ArrayLike,
    count: ArrayLike = 1.0,
    below: float = 0.0,
    above: float = np.inf,
) -> AgeSample:
    """People in (lower, upper], or at `lower` where the ends meet, seen only in (below, above]."""
    low, high, people = np.broadcast_arrays(*(np.asarray(x, float) for x in (lower, upper, count)))
    low, high, people = low[people > 0], high[people > 0], people[people > 0]
    _, spread = typical(low, high, people)
    spread = max(spread, 1e-9)
    single = low == high
    padding = (0, padded_length(single.sum(), steps=2) - single.sum())
    starts, ends = low[~single], high[~single]
    if below > 0 or above < np.inf:
        starts, ends = np.append(starts, below), np.append(ends, above)

    shares, weights = tanh_sinh(_NODES)
    # In an open range x = start + spread u / (1 - u), so that dx = spread du / (1 - u)^2.
    odds = shares / shares[::-1]
    is_open = np.isinf(ends)[:, None]
    width = np.where(is_open, spread, (ends - starts)[:, None])
    jacobian = np.where(is_open, (odds < _FARTHEST) / shares[::-1] ** 2, 1)
    return AgeSample(
        values=np.pad(low[single], padding, mode="edge") if single.any() else low[single],
        nodes=starts[:, None] + width * np.where(is_open, np.minimum(odds, _FARTHEST), shares),
        weights=width * weights * jacobian,
        count=np.append(np.pad(people[single], padding), people[~single]),
    )


def typical(lower: np.ndarray, upper: np.ndarray, count: np.ndarray) -> tuple[float, float]:
    """A rough mean and standard deviation, from the middle of each group."""
    middles = np.where(np.isinf(upper), 1.1 * lower, (lower + upper) / 2)
    mean = np.average(middles, weights=count)
    return float(mean), float(np.average((middles - mean) ** 2, weights=count) ** 0.5)
